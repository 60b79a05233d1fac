"""Short vectors of a lattice and of its superlattices. Vectors are rows of whole coordinates."""

import numpy as np
from numpy.typing import NDArray

from gpuice.geometry.cell import Floats, Periodicity, completed
from gpuice.geometry.integer import Integers, cross, ranges

#: Lengths that differ by less than this share count as equal.
ROUNDING = 1e-9
#: One of each pair ± of the sums of a basis; first those of two rows, then the third row alone.
_SUMS = np.array(
    [(1, 0, 0), (0, 1, 0), (1, 1, 0), (1, -1, 0), (0, 0, 1)]
    + [(a, b, 1) for a in (-1, 0, 1) for b in (-1, 0, 1) if a or b]
)


def cartesian(vectors: Integers, lattice: Floats) -> Floats:
    return (vectors.reshape(-1, len(lattice)) @ lattice).reshape(*vectors.shape[:-1], 3)


def dot(a: Floats, b: Floats) -> Floats:
    return np.asarray(np.einsum("...k,...k", a, b))


def reduce_bases(
    bases: Integers, lattice: Floats, shortest: float = 0.0
) -> tuple[Integers, Floats]:
    """Minkowski's reduction of a stack of superlattices: their bases, and their shortest lengths.

    The rows come shortest first. A superlattice with a vector below `shortest` is left out.
    This is the greedy method of Nguyen and Stehlé (ACM Trans. Algorithms 5, 46, 2009).
    """
    reduced, lengths2 = np.empty_like(bases), np.zeros(len(bases))
    numbers = np.arange(len(bases))
    while len(numbers):
        x = cartesian(bases, lattice)
        norms2 = dot(x, x)
        long_enough = norms2.min(axis=1) >= shortest**2
        order = np.flatnonzero(long_enough)[:, None], norms2[long_enough].argsort(1, kind="stable")
        numbers, bases, x, norms2 = numbers[long_enough], bases[order], x[order], norms2[order]
        trial = _shortened(bases, x, norms2)
        x = cartesian(trial, lattice)
        gains = dot(x, x) < norms2 * (1 - 1e-12)
        going = gains.any(axis=1)
        reduced[numbers[~going]], lengths2[numbers[~going]] = bases[~going], norms2[~going, 0]
        bases, numbers = np.where(gains[..., None], trial, bases)[going], numbers[going]
    return reduced[lengths2 > 0], np.sqrt(lengths2[lengths2 > 0])


def _shortened(bases: Integers, x: Floats, norms2: Floats) -> Integers:
    """Each row less the nearest point of the lattice that the rows before it span."""
    lean2, lean3 = (dot(x[:, k], x[:, 0]) / norms2[:, 0] for k in (1, 2))
    upright = x[:, 1] - lean2[:, None] * x[:, 0]
    height2 = np.maximum(dot(upright, upright), 1e-12 * norms2[:, 1])
    row = dot(x[:, 2], upright) / height2
    # The nearest point is in one of the two nearest rows.
    rows = np.floor(row) + np.array([[0], [1]])
    places = np.rint(along := lean3 - rows * lean2)
    misses = (row - rows) ** 2 * height2 + (along - places) ** 2 * norms2[:, 0]
    upper = misses[1] < misses[0]
    steps = np.stack([np.rint(lean2), *(np.where(upper, a[1], a[0]) for a in (places, rows))])
    back, place, nearest_row = steps.astype(np.int64)[..., None]
    first, second, third = bases.swapaxes(0, 1)
    return np.stack([first, second - back * first, third - place * first - nearest_row * second], 1)


def canonical_bases(reduced: Integers, lattice: Floats, dimensions: int = 3) -> Integers:
    """Of each superlattice, the one reduced basis that does not depend on how it was reached.

    Each row is the shortest vector that can follow those before it. Of equally short ones, it is
    the last in the order of a dictionary. With two `dimensions` the third row stays.
    """
    vectors = _SUMS @ reduced
    leading = np.take_along_axis(vectors, (vectors != 0).argmax(axis=2)[..., None], 2)
    vectors *= np.sign(leading)
    x = cartesian(vectors, lattice)
    norms2 = dot(x, x)

    def shortest(fits: NDArray[np.bool_]) -> Integers:
        least = np.where(fits, norms2, np.inf).min(axis=1, keepdims=True)
        fits = fits & (norms2 <= least * (1 + ROUNDING))
        for column in vectors.transpose(2, 0, 1):
            fits &= column == np.where(fits, column, column.min()).max(axis=1, keepdims=True)
        return np.asarray(fits.argmax(axis=1))

    allowed = (_SUMS[:, 2] == 0) | (dimensions == 3)
    a = shortest(allowed)
    b = shortest(allowed & (np.gcd.reduce(cross(_SUMS[a, None], _SUMS), axis=2) == 1))
    completes = np.abs(cross(_SUMS[a], _SUMS[b]) @ _SUMS.T) == 1
    c = shortest(completes) if dimensions == 3 else np.full_like(a, 4)
    return np.take_along_axis(vectors, np.column_stack([a, b, c])[..., None], 1)


def reducing_matrix(lattice: Floats) -> Integers:
    """The unimodular matrix whose product with `lattice` is Minkowski-reduced."""
    return np.asarray(reduce_bases(np.eye(3, dtype=np.int64)[None], lattice)[0][0])


def vectors_between(lattice: Floats, low: float, high: float) -> tuple[Integers, Floats]:
    """One of each pair ±v with `low` <= |v| <= `high`, shortest first, and their lengths.

    `lattice` has two or three rows. A thin shell costs no more than its surface.
    """
    upper = np.linalg.qr(lattice.T).R
    found, used = np.zeros((1, 0), dtype=np.int64), np.zeros(1)
    for axis in reversed(range(len(lattice))):
        centre = -(found @ upper[axis, axis + 1 :]) / upper[axis, axis]
        inner, outer = (
            np.sqrt(np.maximum(radius**2 - used, 0)) / abs(upper[axis, axis])
            for radius in (0.0 if axis else low, high)
        )
        split = np.floor(centre - inner)
        least = np.where(found.any(axis=1), -np.inf, 0 if axis else 1)
        starts = np.maximum([centre - outer, np.maximum(centre + inner, split + 1)], least)
        owner, values = ranges(starts.ravel(), np.concatenate([split, centre + outer]))
        owner %= max(1, len(found))
        used = used[owner] + ((values - centre[owner]) * upper[axis, axis]) ** 2
        found = np.column_stack([values, found[owner]])
    order: NDArray[np.intp] = used.argsort(kind="stable")
    return found[order], np.sqrt(used[order])


def greatest_width(cell: Floats | None, pbc: Periodicity) -> float:
    """The narrowest width between periodic faces, in the basis in which it is largest."""
    normals = np.asarray(np.linalg.inv(completed(cell, pbc)).T, np.float64)
    longest = np.linalg.norm(normals[list(pbc)], axis=1).max()
    normals[np.logical_not(pbc)] *= 1e-3 * longest  # an open axis is no limit
    if np.triu(normals @ normals.T, 1).any():
        longest = min(longest, np.linalg.norm(reducing_matrix(normals) @ normals, axis=1).max())
    return float(1 / longest)
