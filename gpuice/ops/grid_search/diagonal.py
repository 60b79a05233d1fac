"""Diagonal meshes on the crystal's given basis: what a search is measured against."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from gpuice.geometry.integer import Integers, ranges, unimodular_inverse
from gpuice.geometry.lattice import ROUNDING
from gpuice.ops.grid_search.reduced_cell import Demand, ReducedCell, pieces


class Diagonals:
    """A `Family`."""

    growth = 3.0

    def __init__(self, cell: ReducedCell) -> None:
        self._given = unimodular_inverse(cell.reduction)
        self._lengths = np.linalg.norm(cell.given, axis=1)
        self._slab = cell.slab
        # diag(n) keeps R if n[i] R[i, j] is a multiple of n[j], and so if their gcd's is.
        self._links = np.gcd.reduce(self._given @ cell.kept.matrices @ cell.reduction)

    @property
    def shapes(self) -> Integers:
        """Meshes of each kind: which shifts suit one depends only on the twos in its ratios."""
        counts = [(1,) if axis == self._slab else (1, 2, 4, 8) for axis in range(3)]
        return np.asarray(np.array(list(itertools.product(*counts)))[:, :, None] * self._given)

    def __call__(self, demand: Demand, low: int, high: int) -> Iterator[Integers]:
        least = [max(1, math.ceil(demand.r_min * (1 - ROUNDING) / n)) for n in self._lengths]
        most = [1 if axis == self._slab else high for axis in range(3)]
        firsts = np.arange(least[0], min(most[0], high // (least[1] * least[2])) + 1)
        owner, seconds = ranges(least[1], np.minimum(most[1], high // (firsts * least[2])))
        pairs = self._symmetric(np.column_stack([firsts[owner], seconds]))
        cells = pairs.prod(axis=1)
        lowest = np.maximum(least[2], -(-max(low, demand.points) // cells))
        owner, thirds = ranges(lowest, np.minimum(most[2], high // cells))
        meshes = self._symmetric(np.column_stack([pairs[owner], thirds]))
        for part in pieces(len(meshes), 32):
            yield meshes[part, :, None] * self._given

    def _symmetric(self, meshes: Integers) -> Integers:
        """Of meshes with their first few numbers."""
        for i, j in np.argwhere(self._links[: meshes.shape[1], : meshes.shape[1]]):
            if i != j:
                meshes = meshes[meshes[:, i] * self._links[i, j] % meshes[:, j] == 0]
        return meshes
