"""Which oxygens belong to water, and not to a guest, a solute or a mineral."""

import numpy as np

from gpuice.backend import Array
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
    if f.xp.all(whole):
        return oxygens
    bonds = _around_oxygens(f, others, _OXIDE if f.xp.any(whole) else _COVALENT)
    return oxygens.subset(whole | (bonds == 0))


def _around_oxygens(f: FrameContext, species: frozenset[str], reach: float) -> Array:
    """How many atoms of these species each oxygen has within reach."""
    both = f.select("O", *species)
    if not species:
        return f.xp.zeros(both.n_atoms, dtype=f.xp.int32)
    oxygen = both.species_names.index("O")
    places = both.cached("oxygens", lambda: np.flatnonzero(both.labels.codes == oxygen))
    counts = both.neighbors({("O", name): reach for name in species}).counts
    return f.xp.take(counts, f.constant(places))
