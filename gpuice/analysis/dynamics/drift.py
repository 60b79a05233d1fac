"""The atoms whose centre of mass an MSD is measured from."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from gpuice import FrameBatch
from gpuice.errors import InputError, warn
from gpuice.geometry.cell import Floats
from gpuice.system import Frame
from gpuice.system.frame import Labels, species_set
from gpuice.system.species import atomic_mass

#: Species, or True or False for each atom.
Chosen = str | int | Iterable[str | int] | np.ndarray


class Reference(NamedTuple):
    """Some of all the atoms, selected or not, and each one's share of their mass."""

    species: frozenset[str] | None
    shares: Floats

    def among(self, frames: FrameBatch) -> FrameBatch:
        everything = frames.unselected
        return everything if self.species is None else everything.select(*self.species)


def as_chosen(chosen: Any) -> frozenset[str] | np.ndarray:
    if not isinstance(chosen, str | int | set | frozenset) and np.asarray(chosen).dtype == bool:
        return np.array(chosen)
    return species_set(chosen)


def reference_of(first: Frame, chosen: frozenset[str] | np.ndarray | None) -> Reference:
    """`first` has all atoms."""
    labels = first.labels
    if chosen is None:
        return Reference(None, mass_shares(labels, matters=True))
    if isinstance(chosen, frozenset):
        labels.require(chosen, " to take the drift from")
        return Reference(chosen, mass_shares(first.only(chosen).labels, matters=True))
    if chosen.shape != (len(first),) or not chosen.any():
        raise InputError(
            f"drift_from needs True or False for each of all {len(first):,} atoms, and one True"
        )
    shares = np.zeros(len(first))
    shares[chosen] = mass_shares(labels.subset(np.flatnonzero(chosen)), matters=True)
    return Reference(None, shares)


def mass_shares(labels: Labels, matters: bool) -> Floats:
    masses = np.array([atomic_mass(name) or 0.0 for name in labels.names])
    if not masses.all():
        if matters and len(masses) > 1:
            warn(
                f"species {labels.names[masses.argmin()]!r} is no element, so the drift gives "
                "every atom the same mass; map it with species= (--species)"
            )
        masses[:] = 1.0
    return np.asarray(masses[labels.codes] / (masses @ labels.counts() or 1.0))
