"""The symmetry-preserving superlattices of every crystal that has an axis, and of slabs.

The rotation of highest order keeps a plane. A superlattice is then a *layer* within that plane
and a third vector, which the rotation may move only by a vector of the layer. That leaves at most
four stackings for each height. Nothing here depends on which of the 14 lattices it is.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpuice.geometry.integer import (
    Integers,
    bezout,
    determinant,
    ranges,
    smith,
    unimodular_inverse,
)
from gpuice.geometry.lattice import ROUNDING, cartesian, dot, vectors_between
from gpuice.geometry.symmetry import IDENTITY, distinct
from gpuice.ops.grid_search.burnside import acting_on
from gpuice.ops.grid_search.reduced_cell import DENSEST_AREA, Demand, ReducedCell, pieces

# By the trace of a rotation of order 2, 3, 4 and 6: where in a layer's reduced basis the next may
# sit, times R - 1; and after how many layers one lies straight above the first.
_STACKINGS = {
    -1: ([(0, 0), (1, 0), (0, 1), (1, 1)], 2),
    0: ([(0, 0), (1, 0), (2, 0)], 3),
    1: ([(0, 0), (1, 0)], 2),
    2: ([(0, 0)], 1),
}


class _Stackings(NamedTuple):
    """Under a two-fold axis, only a straight one of even height can be shifted off the mirror."""

    clear: bool | None  # whether they are those, or the others; None for all
    mirrors: int  # 1 if a layer's worth of points must lie on the mirror in the plane
    period: int


def proper_rotations(operations: Integers) -> Integers:
    """Those that matter to a lattice, which is its own inverse; without the identity."""
    return distinct(operations * determinant(operations)[:, None, None])[1:]


class Layers:
    """A `Family`. It works in a basis whose first two vectors span the plane."""

    growth = 3.0

    def __init__(self, cell: ReducedCell) -> None:
        self._slab, operations = cell.slab is not None, cell.kept.matrices
        turn = self._basis = IDENTITY
        if not self._slab:
            turns = proper_rotations(operations)
            turn = turns[np.trace(turns, axis1=1, axis2=2).argmax()]
            self._basis = unimodular_inverse(np.array(smith((turn - IDENTITY).tolist()).right))
        inverse = unimodular_inverse(self._basis)
        self._turn, operations = self._basis @ turn @ inverse, self._basis @ operations @ inverse

        # A lattice is symmetric only within symprec. Layers are built in its symmetric mean, where
        # an orbit's vectors are equally long, and no symmetric superlattice has a shorter r_min.
        lattice, keeping = self._basis @ cell.lattice, _keeping_the_plane(operations)
        mean = (keeping @ lattice @ lattice.T @ keeping.swapaxes(1, 2)).mean(axis=0)
        upright = np.linalg.cholesky(mean)
        self._plane, self._spacing = upright[:2], float(upright[2, 2])
        self._area = float(upright[0, 0] * upright[1, 1])
        self._flat = _signless(keeping[:, :2, :2])

        # With Γ, a mirror in the plane fixes a layer's worth of points, and a turn about the axis
        # one point in each layer.
        folding = _keeping_the_plane(self._basis @ cell.folding.matrices @ inverse)[1:]
        mirrors = (folding[:, :2] == IDENTITY[:2]).all(axis=(1, 2)).any() and not self._slab
        rotations = ((folding[:, 2, 2] > 0) & (determinant(folding) > 0)).sum()
        self._turns = int(rotations) if cell.gamma else 0
        period = 1 if self._slab else _STACKINGS[self._turn.trace()][1]
        self._kinds = [_Stackings(None, int(bool(mirrors and cell.gamma)), period)]
        if mirrors and not cell.gamma and self._turn.trace() == -1:
            self._kinds = [_Stackings(True, 0, 1), _Stackings(False, 1, period)]

    def __call__(self, demand: Demand, low: int, high: int) -> Iterator[Integers]:
        for kind in self._kinds:
            yield from self._of_kind(kind, demand, low, high)

    def _of_kind(self, kind: _Stackings, demand: Demand, low: int, high: int) -> Iterator[Integers]:
        shortest = demand.r_min * (1 - ROUNDING)
        indices = np.arange(max(1, math.ceil(DENSEST_AREA * shortest**2 / self._area)), high + 1)
        lowest, highest = self._heights(kind, indices, demand, low, high)
        indices = indices[lowest <= highest]
        for layers in self._layers(indices, shortest) if len(indices) else ():
            lowest, highest = self._heights(kind, _index(layers), demand, low, high)
            owner, heights = ranges(
                np.maximum(lowest, self._least_height(layers, shortest)), highest
            )
            for part in pieces(len(owner), 32):
                yield self._stacked(layers[owner[part]], heights[part], kind.clear) @ self._basis

    def _heights(
        self, kind: _Stackings, indices: Integers, demand: Demand, low: int, high: int
    ) -> tuple[Integers, Integers]:
        """The range of heights, in the crystal's planes, for layers of so many cells."""
        mirrors, rotations = kind.mirrors, self._turns
        least = max(1, math.ceil(demand.r_min / (kind.period * self._spacing) - ROUNDING))
        lowest = -np.minimum(
            (mirrors * indices - low) // (indices + rotations), -demand.points // indices
        )
        highest = (high - mirrors * indices) // (indices + rotations)
        highest = highest - highest % 2 if kind.clear else highest
        return np.maximum(lowest, least), np.minimum(highest, 1) if self._slab else highest

    def _least_height(self, layers: Integers, shortest: float) -> np.ndarray | int:
        """The least height of each layer's successor, where a two-fold axis is the highest.

        It then lies at best above the middle of the shorter diagonal.
        """
        if self._turn.trace() != -1:
            return 1
        a, b = cartesian(layers, self._plane).swapaxes(0, 1)
        diagonal2 = dot(a, a) + dot(b, b) - 2 * np.abs(dot(a, b))
        return np.asarray(np.sqrt(np.maximum(shortest**2 - diagonal2 / 4, 0)) / self._spacing)

    def _layers(self, indices: Integers, shortest: float) -> Iterator[Integers]:
        """Reduced bases of the symmetric layers of these sizes, built on their shortest vector."""
        longest = math.sqrt(indices[-1] * self._area / DENSEST_AREA) * (1 + ROUNDING)
        vectors, lengths = vectors_between(self._plane, shortest, longest)
        images = vectors @ self._flat
        spanned = _index(np.stack(np.broadcast_arrays(vectors, images), axis=2))
        # An image that is not parallel is just as short, so the two are a basis. Of each orbit,
        # one vector is enough.
        rank = np.abs(images @ [1 << 24, 1])
        leading = np.abs(vectors @ [1 << 24, 1]) == rank.max(axis=0)
        operation, number = np.nonzero(np.isin(spanned, indices) & leading)
        yield self._symmetric(np.stack([vectors[number], images[operation, number]], axis=1))
        # A vector whose images are all parallel leaves the second vector to be chosen.
        alone = ~spanned.any(axis=0)
        vectors, cells = vectors[alone], lengths[alone] ** 2 * DENSEST_AREA / self._area
        for part in pieces(len(vectors), len(indices), 1 << 17):
            yield self._symmetric(self._completed(vectors[part], cells[part], indices))

    def _completed(self, vectors: Integers, cells: np.ndarray, indices: Integers) -> Integers:
        """Every layer of these sizes in which one of `vectors` is a primitive vector."""
        multiples = np.gcd(*vectors.T)
        units = vectors // multiples[:, None]
        x, y = bezout(*units.T)
        fits = (indices >= cells[:, None] * (1 - 4 * ROUNDING)) & (
            indices % multiples[:, None] == 0
        )
        number, size = np.nonzero(fits)
        owner, slide = ranges(0, multiples[number] - 1)
        number, rows = number[owner], (indices[size] // multiples[number])[owner]
        first = vectors[number]
        second = rows[:, None] * np.column_stack([-y, x])[number] + slide[:, None] * units[number]
        a, b = cartesian(first, self._plane), cartesian(second, self._plane)
        second -= np.rint(dot(a, b) / dot(a, a)).astype(np.int64)[:, None] * first
        return np.stack([first, second], axis=1)

    def _symmetric(self, layers: Integers) -> Integers:
        """Those that are reduced, and that the plane's operations keep."""
        a, b = cartesian(layers, self._plane).swapaxes(0, 1)
        shortest = dot(a, a) / (1 + 4 * ROUNDING)
        layers = layers[
            (shortest <= dot(b, b)) & (2 * np.abs(dot(a, b)) <= shortest * (1 + 8 * ROUNDING))
        ]
        if len(self._flat) == 1:
            return layers
        return layers[acting_on(_raised(layers), _raised(self._flat[1:]))[1]]

    def _stacked(self, layers: Integers, heights: Integers, clear: bool | None) -> Integers:
        if self._slab:
            return _raised(layers)
        # The third vector (x, height) moves by x @ (R - 1) + height * R[2]: a vector of the layer.
        (a, b), (c, d) = self._turn[:2, :2] - IDENTITY[:2, :2]
        places = np.array(_STACKINGS[self._turn.trace()][0])
        moves = places @ layers - heights[:, None, None] * self._turn[2, :2]
        across, remainders = np.divmod(moves @ np.array([[d, -b], [-c, a]]), a * d - b * c)
        is_clear = (heights[:, None] % 2 == 0) & ~places.any(axis=1)
        number, place = np.nonzero(
            ~remainders.any(axis=2) & ((is_clear == clear) | (clear is None))
        )
        matrices = _raised(layers[number])
        matrices[:, 2, :2], matrices[:, 2, 2] = across[number, place], heights[number]
        return matrices


def _keeping_the_plane(operations: Integers) -> Integers:
    return operations[~operations[:, :2, 2].any(axis=1)]


def _signless(flat: Integers) -> Integers:
    """One of each pair ±R of 2x2 matrices, the identity first."""
    leading = np.where(flat[:, 0, 0] != 0, flat[:, 0, 0], flat[:, 0, 1])
    return distinct(_raised(flat * np.sign(leading)[:, None, None]))[:, :2, :2]


def _index(layers: Integers) -> Integers:
    """How many of the plane's cells a layer's cell holds."""
    return np.abs(layers[..., 0, 0] * layers[..., 1, 1] - layers[..., 0, 1] * layers[..., 1, 0])


def _raised(flat: Integers) -> Integers:
    """2x2 matrices as 3x3 ones that leave the third axis alone."""
    matrices = np.tile(IDENTITY, (len(flat), 1, 1))
    matrices[:, :2, :2] = flat
    return matrices
