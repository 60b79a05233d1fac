"""What a search asks of a grid, and the basis in which it looks."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from gpuice.geometry.cell import Floats, completed
from gpuice.geometry.integer import Integers, cross, unimodular_inverse
from gpuice.geometry.lattice import ROUNDING, reducing_matrix
from gpuice.geometry.symmetry import PointGroup, in_basis
from gpuice.ops.grid_search.job import Request

#: A lattice whose shortest vector is r has at least this times r² of area, or r³ of volume.
DENSEST_AREA, DENSEST_VOLUME = math.sqrt(3) / 2, math.sqrt(0.5)
_FAR = 1e8  # Å


class Demand(NamedTuple):
    r_min: float
    points: int


@dataclass(frozen=True, eq=False)
class ReducedCell:
    """The crystal's lattice in a reduced basis, `reduction @` the given one, shortest vector first.

    A slab's vacuum vector comes last, upright and so long that it never sets r_min.
    """

    reduction: Integers
    lattice: Floats
    kept: PointGroup  # acts on a lattice vector as v @ R
    folding: PointGroup
    gamma: bool | None
    slab: int | None

    @classmethod
    def of(cls, request: Request) -> "ReducedCell":
        lattice, slab = request.lattice, request.slab
        if slab is not None:
            lattice = completed(lattice, request.periodic)
            lattice[slab] *= _FAR
        reduction = reducing_matrix(lattice)
        kept, folding = (
            PointGroup(in_basis(group, reduction).swapaxes(1, 2))
            for group in (request.kept, request.folding)
        )
        return cls(reduction, reduction @ lattice, kept, folding, request.gamma, slab)

    @property
    def dimensions(self) -> int:
        return 3 if self.slab is None else 2

    @cached_property
    def given(self) -> Floats:
        """The lattice in its given basis."""
        return np.asarray(unimodular_inverse(self.reduction) @ self.lattice)

    @cached_property
    def order(self) -> int:
        """The most points in an orbit. A mirror in a slab's plane moves none."""
        if self.slab is None:
            return len(self.folding)
        return len(np.unique(self.folding.matrices[:, :2, :2], axis=0))

    @cached_property
    def lengths(self) -> Floats:
        return np.asarray(np.linalg.norm(self.lattice, axis=1))

    @cached_property
    def volume(self) -> float:
        return abs(float(np.linalg.det(self.lattice)))

    @cached_property
    def area(self) -> float:
        return float(np.linalg.norm(cross(*self.lattice[:2])))

    def packing(self, r_min: float) -> float:
        """No grid with fewer points reaches r_min: its line, its plane and its cell need room."""
        bounds = r_min / self.lengths[0], DENSEST_AREA * r_min**2 / self.area
        volume = DENSEST_VOLUME * r_min**3 / self.volume if self.slab is None else 0
        return max(1.0, float(max(*bounds, volume)) * (1 - 4 * ROUNDING))

    def fewest(self, demand: Demand) -> int:
        """No grid that meets the demand has fewer points."""
        return max(demand.points, math.ceil(self.packing(demand.r_min)))


class Family(Protocol):
    """Superlattices among which a search chooses."""

    #: How fast to widen the range of sizes: a family that grows steeply takes small steps.
    growth: float

    def __call__(self, demand: Demand, low: int, high: int) -> Iterator[Integers]:
        """Batches of matrices, in the reduced basis, with at least `demand.points` points.

        Each superlattice has a *floor*: its points, or a better lower bound on its irreducible
        points times `ReducedCell.order`. The batches hold every symmetric one that reaches
        `demand.r_min` and has its floor from `low` to `high`. They may hold others too.
        """


def pieces(count: int, cost: float, budget: int = 1 << 19) -> Iterator[slice]:
    """Slices of `count` items, each of which makes `cost` array elements."""
    step = max(1, int(budget / max(cost, 1)))
    return (slice(start, min(count, start + step)) for start in range(0, count, step))
