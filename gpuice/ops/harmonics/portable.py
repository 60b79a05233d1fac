"""Real spherical harmonics of bonds, by recurrence: the twin of kernels/common/harmonics.h.

Degree l has 2l + 1 components: m = 0, then the cosine and the sine part of m = 1 ... l. They are
Schmidt-normalised, so those of one direction form a unit vector, q_l is the length of their mean,
and dot products are the same as between complex q_lm.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuice.backend import Array
from gpuice.errors import InputError
from gpuice.geometry.cell import Floats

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
def recurrence_table(degrees: tuple[int, ...]) -> Floats:
    """Rows of (a, b, component or -1) for each m, then each l >= m.

    P_l = a z P_(l-1) - b P_(l-2), from P_m = a. The factor sin^m is left to (x + iy)^m.
    """
    first = {degree: part.start for degree, part in zip(degrees, components(degrees), strict=True)}
    rows, diagonal, top = [], 1.0, max(degrees, default=0)
    for m in range(top + 1):
        diagonal *= math.sqrt(1 - 0.5 / m) if m > 1 else 1.0
        for n in range(m, top + 1):
            a, b, norm = diagonal, 0.0, math.sqrt(n * n - m * m)
            if n > m:
                a, b = (2 * n - 1) / norm, math.sqrt((n - 1) ** 2 - m * m) / norm
            rows.append((a, b, first[n] + max(0, 2 * m - 1) if n in first else -1))
    return np.array(rows)


def harmonics(xp: Any, degrees: tuple[int, ...], vectors: Array) -> Array:
    """(components, bonds), from bond vectors of any length as (3, bonds)."""
    length = xp.sqrt(xp.sum(vectors * vectors, axis=0))
    x, y, z = (vectors[k, :] / length for k in range(3))
    rows, found = iter(recurrence_table(degrees).tolist()), {}
    real, imaginary = xp.ones_like(x), xp.zeros_like(x)
    for m in range(max(degrees) + 1):
        before, legendre = 0.0, 0.0
        for n in range(m, max(degrees) + 1):
            a, b, component = next(rows)
            before, legendre = legendre, a * z * legendre - b * before if n > m else a
            if component >= 0:
                found[int(component)] = legendre * real
                if m:
                    found[int(component) + 1] = legendre * imaginary
        real, imaginary = real * x - imaginary * y, real * y + imaginary * x
    return xp.stack([found[component] for component in range(len(found))])
