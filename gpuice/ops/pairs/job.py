"""One sum over pairs, described once for all forms, and laid out as the kernels' structs."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuice.geometry.cell import Floats
from gpuice.ops.atoms import DeviceAtoms
from gpuice.ops.cell_list.contract import CellList

# The twins of these are in kernels/common/pair.h.
OFFSET_STEPS = 256
RANGE_DTYPE = np.dtype(
    [
        ("r_min", "f8"),
        ("scale", "f8"),
        ("reach2", "f8"),
        ("window", "f8"),
        ("bins", "i4"),
        ("species", "i4"),
    ]
)


class PairPart(NamedTuple):
    """The pairs of every `parts`-th group of atoms, from group `number` on.

    Groups depend on the backend. On one backend, the parts of a frame hold each pair once.
    """

    number: int
    parts: int


ALL_PAIRS = PairPart(0, 1)


@dataclass(frozen=True)
class PairJob:
    """A histogram, or with `q` a Debye sum. A form meets each pair of each frame once."""

    atoms: DeviceAtoms
    cells: CellList
    reach2: float
    bins: int
    double: bool
    r_min: float = 0.0
    scale: float = 0.0
    offsets: bool = False
    q: Floats | None = None
    window: float = 0.0
    part: PairPart = ALL_PAIRS

    @property
    def table_shape(self) -> tuple[int, int, int]:
        """With a spare slot at the end of each row, for the pairs that are out of range."""
        return self.atoms.n_species, self.atoms.n_species, self.bins + 1

    def range_struct(self) -> NDArray[np.void]:
        fields = self.r_min, self.scale, self.reach2, self.window, self.bins, self.atoms.n_species
        return np.array([fields], dtype=RANGE_DTYPE)
