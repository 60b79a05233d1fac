"""Rotational invariants of real q_lm, in the order and norm of gpuice.ops.harmonics."""

import functools
import itertools
import math
from collections import defaultdict
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuice.backend import Array
from gpuice.errors import InputError
from gpuice.geometry.cell import Floats

#: Harmonics shorter than this have no direction but that of their rounding: in double, and single.
NOISE, SINGLE_NOISE = 1e-9, 5e-5


def check_directions(sums: Floats) -> None:
    """A bond of no length has no direction, and leaves NaN in its atom's sums."""
    if np.isnan(sums.sum()):
        atom = int(np.isnan(sums).any(axis=1).argmax())
        raise InputError(f"atom {atom} lies on top of another, so their bond has no direction")


def lengths(q_lm: Floats, parts: list[slice]) -> Floats:
    """q_l of each row, for each part."""
    squares = [np.einsum("...m,...m", q_lm[..., part], q_lm[..., part]) for part in parts]
    return np.asarray(np.sqrt(np.stack(squares, axis=-1)))


def normalized_w(
    q_lm: Array, xp: Any = np, terms: tuple[Array, Array] | None = None, noise: float = NOISE
) -> Array:
    """ŵ_l = Σ (l l l; m₁ m₂ m₃) q_lm₁ q_lm₂ q_lm₃ / (Σ |q_lm|²)^(3/2) of each row; 0 if q_l is.

    `terms` are the `cubic_terms` on the device of `q_lm`.
    """
    factors, weights = cubic_terms(q_lm.shape[1] // 2) if terms is None else terms
    columns = xp.stack([q_lm[:, m] for m in range(q_lm.shape[1])])
    a, b, c = (xp.take(columns, factors[k, :], axis=0) for k in range(3))
    total, norm = weights @ (a * b * c), xp.sqrt(xp.sum(columns * columns, axis=0))
    return xp.where(norm < noise, 0.0, total) / xp.maximum(norm, noise) ** 3


@functools.cache
def cubic_terms(degree: int) -> tuple[NDArray[np.int64], Floats]:
    """The sum in w_l as products of real components: (3, terms) of them, and each one's weight."""

    def real_parts(m: int) -> list[tuple[int, complex]]:
        if m == 0:
            return [(0, 1.0)]
        factor = math.sqrt(0.5) * ((-1) ** m if m > 0 else 1)
        return [(2 * abs(m) - 1, factor), (2 * abs(m), factor * math.copysign(1, m) * 1j)]

    sums: dict[tuple[int, ...], float] = defaultdict(float, {(0, 0, 0): 0.0})
    for places, weight in _wigner_terms(degree) if degree % 2 == 0 else []:  # it is 0 for odd l
        for parts in itertools.product(*(real_parts(place - degree) for place in places)):
            if value := (weight * math.prod(factor for _, factor in parts)).real:
                sums[tuple(sorted(component for component, _ in parts))] += value
    return np.array([*sums], np.int64).T.copy(), np.array([*sums.values()])


@functools.cache
def _wigner_terms(n: int) -> list[tuple[tuple[int, int, int], float]]:
    """For even l = n, each m₁ <= m₂ <= m₃ (counted from -l) with its symbol times its orderings."""
    f, terms = math.factorial, []
    for a, b in itertools.combinations_with_replacement(range(-n, n + 1), 2):
        if not b <= (c := -a - b) <= n:
            continue
        # Racah's formula, in exact arithmetic: its terms cancel almost wholly.
        series = sum(
            Fraction((-1) ** k, f(k) * f(k + a) * f(k - b) * f(n - k) * f(n - k - a) * f(n - k + b))
            for k in range(max(0, -a, b), min(n, n - a, n + b) + 1)
        )
        square = Fraction(
            f(n) ** 3 * math.prod(f(n + m) * f(n - m) for m in (a, b, c)), f(3 * n + 1)
        )
        symbol = (-1) ** c * math.copysign(math.sqrt(square * series**2), series)
        terms.append(((a + n, b + n, c + n), symbol * len(set(itertools.permutations((a, b, c))))))
    return terms
