"""A second file that names the atoms of a trajectory."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuice.errors import InputError
from gpuice.geometry.cell import Floats, Periodicity
from gpuice.system.labels import Codes, factorize, same_array
from gpuice.system.sites import Sites
from gpuice.system.source import RawFrame
from gpuice.system.species import guess_species


@dataclass(frozen=True, eq=False)
class Topology:
    """Its cell and its units serve frames that state none."""

    sites: Sites
    ids: NDArray[np.int64] | None = None
    cell: Floats | None = None
    pbc: Periodicity = (True, True, True)
    units: str | None = None  # a key of `UNIT_SYSTEMS`, if it states that of the run
    files: tuple[Path, ...] = ()

    def rows_of(self, frame: RawFrame) -> NDArray[np.intp] | None:
        """Each atom's place in the topology, or -1. None if they are its atoms, in its order."""
        atoms, named = frame.positions.shape[0], len(self.sites.codes)
        if atoms == named and (
            frame.ids is None or self.ids is None or same_array(frame.ids, self.ids)
        ):
            return None
        if frame.ids is None:
            raise InputError(f"there are {atoms:,} atoms, but the topology has {named:,}")
        ids = np.arange(1, named + 1) if self.ids is None else self.ids
        order = np.argsort(ids, kind="stable")
        rows = order[np.minimum(np.searchsorted(ids, frame.ids, sorter=order), named - 1)]
        return np.where(ids[rows] == frame.ids, rows, -1)


class AtomNamer:
    """Names each frame's atoms from a topology: by id, and by the frame's own types.

    Types may change in a run, as under LAMMPS's `fix atom/swap`, and atoms may be added. What a
    type stands for is declared by the topology, or is learnt from the `first` frame.
    """

    def __init__(self, topology: Topology, first: RawFrame) -> None:
        self.topology, sites = topology, topology.sites
        self._kinds = (*sites.kinds, *(sites.types or {}).values())
        #: For a type or name in the frames: the kinds that it may be.
        self._meanings: dict[str, list[int]] = {}
        self._last: list[Any] = []
        if first.sites is not None:
            self._learn(first.sites, topology.rows_of(first))

    def sites_of(self, frame: RawFrame) -> Sites:
        """Frames of the same ids and types share the answer."""
        last = self._last.copy()  # several threads may ask
        if (
            last
            and same_array(last[0], frame.ids)
            and _are_alike(last[1], frame.sites)
            and last[2] == len(frame.positions)
        ):
            found: Sites = last[3]
            return found
        found = self._named(frame)
        self._last = [frame.ids, frame.sites, len(frame.positions), found]
        return found

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_last": []}

    def _named(self, frame: RawFrame) -> Sites:
        own, rows = self.topology.sites, self.topology.rows_of(frame)
        codes = own.codes if rows is None else np.where(rows < 0, -1, own.codes[rows])
        if frame.sites is not None:
            codes = self._retyped(codes, frame.sites)
        if codes is own.codes:
            return own
        if frame.ids is not None and (codes < 0).any():
            raise InputError(f"the topology has no atom with id {frame.ids[codes.argmin()]}")
        used, codes = factorize(codes)
        kinds = tuple(self._kinds[code] for code in used.tolist())
        if rows is None:
            return replace(own, kinds=kinds, codes=codes)
        sites = replace(own.take(np.maximum(rows, 0)), kinds=kinds, codes=codes)
        sites = replace(sites, molecules=self._molecules(frame, rows))
        if not (is_new := rows < 0).any():
            return sites
        # The topology knows no more of an added atom than its type tells.
        known = np.flatnonzero(~is_new)
        bonds = None if own.bonds is None else known[own.take(rows[known]).bonds].astype(np.int32)
        charges = None if sites.charges is None else np.where(is_new, np.nan, sites.charges)
        return Sites(kinds, codes, sites.molecules, bonds=bonds, charges=charges)

    @cached_property
    def _species(self) -> list[str]:
        guesses = guess_species(self._kinds)
        return [guess or site.name for site, guess in zip(self._kinds, guesses, strict=True)]

    def _learn(self, first: Sites, rows: NDArray[np.intp] | None) -> None:
        own, names = self.topology.sites, {site.name for site in first.kinds}
        if own.types and names <= own.types.keys():
            for name, site in own.types.items():
                self._meanings[name] = [self._kinds.index(site)]
        elif names == set(self._species):
            for code, species in enumerate(self._species):
                self._meanings.setdefault(species, []).append(code)
        else:
            known = slice(None) if rows is None else rows >= 0
            codes = own.codes if rows is None else own.codes[rows[known]]
            pairs = np.unique(first.codes[known].astype(np.int64) * len(own.kinds) + codes)
            for label, code in zip(*np.divmod(pairs, len(own.kinds)), strict=True):
                self._meanings.setdefault(first.kinds[label].name, []).append(int(code))

    def _retyped(self, codes: Codes, stated: Sites) -> Codes:
        """`codes`, but for the atoms whose type in the frame is not one that they can have."""
        fits = np.zeros((len(stated.kinds), len(self._kinds) + 1), bool)  # the last column is -1
        for label, site in enumerate(stated.kinds):
            fits[label, self._meanings.get(site.name, [])] = True
        changed = np.flatnonzero(~fits[stated.codes, codes])
        if not len(changed):
            return codes
        table = np.zeros(len(stated.kinds), np.int32)
        for label in np.unique(stated.codes[changed]):
            name = stated.kinds[label].name
            meanings = self._meanings.get(name, [])
            if len({self._species[code] for code in meanings}) != 1:
                raise InputError(
                    f"some atoms have become {name!r}, and the topology does not tell what that "
                    "is; leave the topology out, and name the types with species= (--species)"
                )
            table[label] = meanings[0]
        codes = codes.copy()
        codes[changed] = table[stated.codes[changed]]
        return codes

    def _molecules(self, frame: RawFrame, rows: NDArray[np.intp] | None) -> Codes | None:
        """An atom that the topology lacks is a molecule of its own, unless the frame knows more."""
        known = self.topology.sites.molecules
        stated = None if frame.sites is None else frame.sites.molecules
        if rows is not None and stated is not None and (rows < 0).any():
            return stated
        if rows is None or known is None:
            return known
        return factorize(np.where(rows < 0, np.arange(-len(rows), 0), known[rows]))[1]


def _are_alike(a: Sites | None, b: Sites | None) -> bool:
    if a is None or b is None:
        return a is b
    return (
        a.kinds == b.kinds and same_array(a.codes, b.codes) and same_array(a.molecules, b.molecules)
    )
