"""The superlattices of a triclinic crystal, all of which keep its symmetry.

There are about N² of each size N, but a good one is nearly as dense as a lattice can be. The three
vectors of its reduced basis have a product of at most √2 times its volume, so each is only just
longer than r_min. They are picked from that thin shell.
"""

from collections.abc import Iterator

import numpy as np

from gpuice.geometry.cell import Floats
from gpuice.geometry.integer import Integers, cross
from gpuice.geometry.lattice import ROUNDING, cartesian, dot, vectors_between
from gpuice.ops.grid_search.reduced_cell import DENSEST_VOLUME, Demand, ReducedCell, pieces

_SLACK = 1 + 10 * ROUNDING


class Shell:
    """A `Family`."""

    growth = 1.25

    def __init__(self, cell: ReducedCell) -> None:
        self._cell = cell

    def __call__(self, demand: Demand, low: int, high: int) -> Iterator[Integers]:
        cell, low = self._cell, max(low, demand.points)
        shortest = max(demand.r_min, cell.lengths[0]) / _SLACK
        product = high * cell.volume / DENSEST_VOLUME * _SLACK
        # A superlattice of N cells holds N times each of the crystal's vectors.
        longest = min(product / shortest**2, high * cell.lengths[2] * _SLACK)
        vectors, lengths = vectors_between(cell.lattice, shortest, longest)
        x = cartesian(vectors, cell.lattice)
        for first, second in self._pairs(x, lengths, product):
            normals = cross(vectors[first], vectors[second])
            fits = np.gcd.reduce(normals, axis=1) <= high
            first, second, normals = first[fits], second[fits], normals[fits].astype(np.float64)
            ends = np.searchsorted(lengths, product / (lengths[first] * lengths[second]), "right")
            order = np.argsort(-ends, kind="stable")
            for part in pieces(len(order), ends.max(initial=0)):
                rows = order[part]
                points = np.abs(normals[rows] @ vectors[: ends[rows[0]]].T)
                row, k = np.nonzero((points >= low) & (points <= high))
                i, j = first[rows[row]], second[rows[row]]
                reduced = (k > j) & _leans_little(x[k], x[i]) & _leans_little(x[k], x[j])
                yield vectors[np.column_stack([i, j, k])[reduced]]

    def _pairs(
        self, x: Floats, lengths: Floats, product: float
    ) -> Iterator[tuple[Integers, Integers]]:
        """The numbers of the two shortest vectors of a reduced basis."""
        squares = lengths**2
        firsts = int(np.searchsorted(lengths, product ** (1 / 3), "right"))
        seconds = np.searchsorted(squares, product / lengths[:firsts], "right")
        for part in pieces(firsts, seconds.max(initial=0)):
            others = slice(part.start, seconds[part.start])
            leans = np.abs(x[part] @ x[others].T)
            i, j = np.nonzero(2 * leans <= squares[part, None] * _SLACK)
            lean, i, j = leans[i, j], i + part.start, j + part.start
            # The third vector is at least as long as the second. It is lowest above the centre of
            # the circle through a triangle of the layer, and the volume is then area × height.
            both = squares[i] * squares[j]
            volume2 = (both - lean**2) * squares[j] - both * (
                squares[i] + squares[j] - 2 * lean
            ) / 4
            keep = (j > i) & (volume2 <= (product * DENSEST_VOLUME) ** 2)
            yield i[keep], j[keep]


def _leans_little(a: Floats, b: Floats) -> np.ndarray:
    """Whether adding or subtracting b cannot shorten a."""
    return 2 * np.abs(dot(a, b)) <= dot(b, b) * _SLACK
