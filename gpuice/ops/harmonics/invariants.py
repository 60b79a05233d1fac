"""Rotational invariants of real q_lm, in the order and norm of gpuice.ops.harmonics."""

import functools
import itertools
import math
from fractions import Fraction

import numpy as np

from gpuice.errors import InputError
from gpuice.geometry.cell import Floats

_VANISHES = 1e-9  # below this q_l, its direction is rounding noise


def check_directions(sums: Floats) -> None:
    """A bond of no length has no direction, and leaves NaN in its atom's sums."""
    if np.isnan(sums.sum()):
        atom = int(np.isnan(sums).any(axis=1).argmax())
        raise InputError(f"atom {atom} lies on top of another, so their bond has no direction")


def lengths(q_lm: Floats, parts: list[slice]) -> Floats:
    """q_l of each row, for each part."""
    squares = [np.einsum("...m,...m", q_lm[..., part], q_lm[..., part]) for part in parts]
    return np.asarray(np.sqrt(np.stack(squares, axis=-1)))


def normalized_w(q_lm: Floats) -> Floats:
    """ŵ_l = Σ (l l l; m₁ m₂ m₃) q_lm₁ q_lm₂ q_lm₃ / (Σ |q_lm|²)^(3/2) of each row; 0 if q_l is."""
    degree = q_lm.shape[1] // 2
    total = np.zeros(len(q_lm))
    for start in range(0, len(q_lm) if degree % 2 == 0 else 0, 4096):  # it vanishes for odd l
        real = q_lm[start : start + 4096].T
        upper = (real[1::2] + 1j * real[2::2]) * math.sqrt(0.5)
        signs = (-1.0) ** np.arange(1, degree + 1)[:, None]
        q = np.concatenate([upper.conj()[::-1], real[:1], signs * upper])
        for (a, b, c), weight in _wigner_terms(degree):
            total[start : start + 4096] += weight * (q[a] * q[b] * q[c]).real
    norm = lengths(q_lm, [slice(None)])[:, 0]
    return np.asarray(np.where(norm < _VANISHES, 0.0, total) / np.maximum(norm, _VANISHES) ** 3)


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
