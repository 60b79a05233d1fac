"""Which oxygens belong to water, and not to a guest, a solute or a mineral."""

import numpy as np
from numpy.typing import NDArray

from gpuice.engine.context import FrameContext
from gpuice.system.species import atomic_number

HYDROGENS = frozenset("HDT")
# In Å. Water comes within an oxide's bond length of a small cation, and only its hydrogens tell
# it apart. So a model without them loses just the oxygens that have a covalent bond.
_TO_HYDROGEN, _COVALENT, _OXIDE = 1.3, 1.8, 2.2


def water_oxygens(f: FrameContext) -> FrameContext:
    """The oxygens that have two hydrogens, or no bond to any other element."""
    oxygens, names = f.select("O", missing_ok=True), frozenset(f.species_names)
    others = frozenset(filter(atomic_number, names)) - HYDROGENS - {"O"}
    if not (others and oxygens.n_atoms):
        return oxygens
    whole = _around_oxygens(f, names & HYDROGENS, _TO_HYDROGEN) >= 2
    if whole.all():
        return oxygens
    bonds = _around_oxygens(f, others, _OXIDE if whole.any() else _COVALENT)
    return oxygens.subset(whole | (bonds == 0))


def _around_oxygens(f: FrameContext, species: frozenset[str], reach: float) -> NDArray[np.integer]:
    """How many atoms of these species each oxygen has within reach."""
    both = f.select("O", *species)
    is_oxygen = both.labels.codes == both.species_names.index("O")
    if not species:
        return np.zeros(both.n_atoms, np.int32)
    counts = both.neighbors({("O", name): reach for name in species}).on_host().counts
    return np.asarray(counts[is_oxygen])
