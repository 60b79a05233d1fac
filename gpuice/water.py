"""Which oxygens belong to water, and not to a guest, a solute or a mineral."""

import numpy as np
from numpy.typing import NDArray

from gpuice.backend import Backend
from gpuice.ops import Atoms, find_bonds
from gpuice.system import Frame
from gpuice.system.species import atomic_number

HYDROGENS = frozenset("HDT")
# In Å. Water comes within an oxide's bond length of a small cation, and only its hydrogens tell
# it apart. So a model without them loses just the oxygens that have a covalent bond.
_TO_HYDROGEN, _COVALENT, _OXIDE = 1.3, 1.8, 2.2


def water_oxygens(frame: Frame, backend: Backend) -> Frame:
    """The oxygens that have two hydrogens, or no bond to any other element."""
    oxygens, names = frame.only({"O"}), frozenset(frame.labels.names)
    others = frozenset(filter(atomic_number, names)) - HYDROGENS - {"O"}
    if not (others and len(oxygens)):
        return oxygens
    whole = _around_oxygens(frame, names & HYDROGENS, _TO_HYDROGEN, backend) >= 2
    if whole.all():
        return oxygens
    bonds = _around_oxygens(frame, others, _OXIDE if whole.any() else _COVALENT, backend)
    return oxygens.subset(whole | (bonds == 0))


def _around_oxygens(
    frame: Frame, species: frozenset[str], reach: float, backend: Backend
) -> NDArray[np.int32]:
    """How many atoms of these species each oxygen has within reach."""
    both = frame.only(species | {"O"})
    other = both.labels.codes != both.labels.names.index("O")
    atoms = Atoms(both.positions, other.astype(np.int32), 2, frame.cell, frame.pbc)
    counts = find_bonds(atoms, backend, cutoffs=np.full((2, 2), reach)).counts
    return np.asarray(counts[~other, 1])
