"""Real spherical harmonics of bonds, by recurrence: the twin of kernels/common/harmonics.h.

Degree l has 2l + 1 components: m = 0, then the cosine and the sine part of m = 1 ... l. They are
Schmidt-normalised, so those of one direction form a unit vector, q_l is the length of their mean,
and dot products are the same as between complex q_lm.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from gpuice.backend import Array
from gpuice.errors import InputError

MAX_DEGREE = 20


def as_degrees(given: int | Sequence[int]) -> tuple[int, ...]:
    values = np.atleast_1d(given)
    sound = values.ndim == 1 and values.dtype.kind in "iu" and 0 < len(set(values)) == len(values)
    if not sound or values.min() < 0 or values.max() > MAX_DEGREE:
        raise InputError(f"l must be distinct whole numbers from 0 to {MAX_DEGREE}, not {given!r}")
    return tuple(values.tolist())


def components(degrees: tuple[int, ...]) -> list[slice]:
    """Where each degree lies among the components."""
    ends = np.cumsum([2 * degree + 1 for degree in degrees]).tolist()
    return [slice(end - 2 * degree - 1, end) for degree, end in zip(degrees, ends, strict=True)]


@functools.cache
def _recurrence(degree: int) -> tuple[float, list[tuple[float, float]]]:
    """P_l, and (a, b) for m = l - 1 down to 0: P_m = a z P_(m+1) - b (x² + y²) P_(m+2).

    That is Legendre's equation, differentiated m times. The factor sin^m is left to (x + iy)^m.
    """
    steps = []
    for m in reversed(range(degree)):
        norm = (1 if m else 2) * (degree - m) * (degree + m + 1)
        onward = (degree - m - 1) * (degree + m + 2)
        steps.append((2 * (m + 1) / math.sqrt(norm), math.sqrt(onward / norm)))
    return math.prod(math.sqrt(1 - 0.5 / m) for m in range(2, degree + 1)), steps


def harmonics(
    xp: Any, degrees: tuple[int, ...], x: Array, y: Array, z: Array, weight: Array
) -> Iterator[Array]:
    """Yields each component, times `weight`, for bond vectors of any length."""
    length = xp.sqrt(x * x + y * y + z * z)
    x, y, z = x / length, y / length, z / length
    sine2, powers = x * x + y * y, [(x, y)]
    while len(powers) < max(degrees):
        real, imaginary = powers[-1]
        powers.append((real * x - imaginary * y, real * y + imaginary * x))
    for degree in degrees:
        top, steps = _recurrence(degree)
        legendre = [0.0, top * weight]
        for a, b in steps:
            legendre.append(a * z * legendre[-1] - b * sine2 * legendre[-2])
        yield legendre.pop()
        for real, imaginary in powers[:degree]:
            yield (factor := legendre.pop()) * real
            yield factor * imaginary
