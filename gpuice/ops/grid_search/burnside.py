"""Counts a grid's irreducible points without visiting any, by Burnside's lemma.

The count is the mean, over the group, of the points that an operation R leaves in place. In the
zone, R fixes a few points, lines or planes, found once from the Smith form of R - 1. How many
points of a grid lie on one of those follows from a greatest common divisor.
"""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuice.geometry.integer import Integers, adjugate, cross, determinant, smith
from gpuice.geometry.symmetry import IDENTITY, PointGroup

#: Twice each shift, Γ first.
HALVES = np.array(list(itertools.product((0, 1), repeat=3)))
_PARTS = 12  # the fixed sets pass through twelfths of the reciprocal cell


class _FixedSet(NamedTuple):
    operations: int  # in the class
    origins: Integers  # a row for each point, line or plane, in twelfths
    directions: Integers  # none, one or two rows


class Counter:
    """Grids must keep the group `kept`, and are folded by its subgroup `folding`.

    An operation acts on k as R @ k, and so on a lattice vector as v @ R.
    """

    def __init__(self, kept: PointGroup, folding: PointGroup, gamma: bool | None) -> None:
        self._generators, self._order = kept.generators, len(folding)
        self._halves = HALVES[
            slice(None) if gamma is None else slice(0, 1) if gamma else slice(1, 8)
        ]
        members, sizes = folding.classes()
        self._fixed = [_fixed_set(*pair) for pair in zip(members[1:], sizes[1:], strict=True)]

    def symmetric(self, matrices: Integers) -> NDArray[np.bool_]:
        """Which superlattices the group keeps."""
        return acting_on(matrices, self._generators)[1]

    def count(self, matrices: Integers) -> tuple[Integers, Integers, Integers]:
        """For each shift that keeps the symmetry of each symmetric matrix: the matrix's number,
        twice the shift, and the irreducible points."""
        actions = acting_on(matrices, self._generators)[0]
        moved = (actions - IDENTITY) @ self._halves.T & 1
        owner, shift = np.nonzero(~moved.any(axis=(1, 2)))
        halves, total = self._halves[shift], np.abs(determinant(matrices))[owner]
        for fixed in self._fixed:
            total += fixed.operations * _points_on(fixed, matrices, owner, halves)
        return owner, halves, total // self._order


def acting_on(matrices: Integers, operations: Integers) -> tuple[Integers, NDArray[np.bool_]]:
    """H R H⁻¹ as [matrix, operation], and the matrices for which all of them are whole."""
    scaled = matrices[:, None] @ operations @ adjugate(matrices)[:, None]
    actions, remainders = np.divmod(scaled, determinant(matrices)[:, None, None, None])
    return actions, np.asarray(~remainders.any(axis=(1, 2, 3)))


def _fixed_set(operation: Integers, operations: int) -> _FixedSet:
    _, sizes, right = smith((operation - IDENTITY).tolist())
    steps = itertools.product(*(range(0, _PARTS, _PARTS // max(size, 1)) for size in sizes))
    columns = np.array(right).T
    return _FixedSet(operations, np.array(list(steps)) @ columns, columns[np.equal(sizes, 0)])


def _points_on(fixed: _FixedSet, matrices: Integers, owner: Integers, halves: Integers) -> Integers:
    # In the grid's own coordinates H k, a point of the grid is a whole vector plus the shift.
    transposed = matrices.swapaxes(1, 2)
    misses = (fixed.origins @ transposed)[owner] - _PARTS // 2 * halves[:, None]
    points = np.ones(len(matrices), dtype=np.int64)
    if len(fixed.directions):
        spans = fixed.directions @ transposed
        line = len(fixed.directions) == 1
        axis = spans[:, 0] if line else cross(spans[:, 0], spans[:, 1])
        points = np.gcd.reduce(axis, axis=1)
        axis = (axis // points[:, None])[owner, None]
        misses = cross(axis, misses) if line else (axis * misses).sum(axis=2, keepdims=True)
    return np.asarray(points[owner] * (~(misses % _PARTS).any(axis=2)).sum(axis=1))
