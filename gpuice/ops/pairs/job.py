"""One sum over pairs, described once for all drivers, and laid out as the kernels' structs."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuice.geometry.cell import Floats
from gpuice.geometry.grid import Grid
from gpuice.ops.atoms import Atoms

# The twins of these are in kernels/common.
OFFSET_STEPS = 256
GRID_DTYPE = np.dtype(
    [
        ("cell", "f8", (3, 3)),
        ("inverse", "f8", (3, 3)),
        ("low", "f8", 3),
        ("shape", "i4", 3),
        ("periodic", "i4", 3),
        ("group_size", "i4"),
        ("group_span", "i4"),
    ]
)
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
    """The pairs of every `parts`-th group of atoms, from group `part` on.

    Groups depend on the backend. On one backend, the shares of a frame hold each pair once.
    """

    part: int
    parts: int


ALL_PAIRS = PairPart(0, 1)


def grid_struct(grid: Grid) -> NDArray[np.void]:
    fields = grid.box.cell, grid.inverse, grid.box.low, grid.shape, grid.box.periodic
    return np.array([(*fields, grid.group_size, grid.group_span)], dtype=GRID_DTYPE)


@dataclass(frozen=True)
class PairJob:
    """A histogram, or with `q` a Debye sum.

    A driver meets each pair once, in either order, and returns tables of `table_shape`: the
    counts, then the offsets if asked; or the sums. The last slot of each row is spare.
    """

    atoms: Atoms
    grid: Grid
    reach2: float
    bins: int
    double: bool
    r_min: float = 0.0
    scale: float = 0.0
    offsets: bool = False
    q: Floats | None = None
    window: float = 0.0
    share: PairPart = ALL_PAIRS

    @property
    def table_shape(self) -> tuple[int, int, int]:
        return self.atoms.n_species, self.atoms.n_species, self.bins + 1

    def range_struct(self) -> NDArray[np.void]:
        fields = self.r_min, self.scale, self.reach2, self.window, self.bins, self.atoms.n_species
        return np.array([fields], dtype=RANGE_DTYPE)
