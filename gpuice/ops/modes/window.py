"""The smooth window with which atoms are spread over a grid, and its Fourier transform.

It is exp(β (√(1 - z²) - 1)), of Barnett, Magland and af Klinteberg, SIAM J. Sci. Comput. 41, C479
(2019). An atom at x grid steps reaches the points floor(x) + j. Point g is also given the sign
(-1)^g, which moves the wanted modes to the middle of the FFT's output, where one slice takes them.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuice.backend import Array


class Window(NamedTuple):
    points: int  # the twins are in kernels/common/window.h
    oversampling: float  # grid points for each mode, along an axis
    real: str
    complex: str

    def weights(self, xp: Any, distances: Array) -> Array:
        """Of points that lie `distances` = j - (x - floor(x)) grid steps on from an atom."""
        z = (distances - (self.points / 2 - 1)) * (2 / self.points)
        beta = 0.97 * math.pi * self.points * (1 - 0.5 / self.oversampling)
        return xp.exp(beta * (xp.sqrt(xp.abs(1 - z * z)) - 1))


# Less oversampling would save time, but undoing the window then magnifies the grid's rounding.
WINDOWS = {
    "single": Window(8, 1.5, "float32", "complex64"),
    "double": Window(12, 2.0, "float64", "complex128"),
}


@functools.cache
def polynomials(window: Window) -> NDArray[Any]:
    """The signed weights as the kernels take them: [term from the highest, point, 2]."""
    terms, steps = window.points + 2, np.arange(window.points)
    t = np.cos((np.arange(terms) + 0.5) * np.pi / terms)
    values = window.weights(np, steps - (t[:, None] + 1) / 2) * (-1.0) ** steps
    return np.linalg.solve(np.vander(t), values)[..., None].repeat(2, axis=2).astype(window.real)


@functools.lru_cache(maxsize=64)
def correction(window: Window, modes: int, size: int) -> NDArray[Any]:
    """The factors that undo the window, for the `modes` in the middle of an axis of `size`."""
    if size == 1:
        return np.ones(1, window.complex)
    nodes, weights = np.polynomial.legendre.leggauss(8 * window.points)
    middle, half = window.points / 2 - 1, window.points / 2
    angles = 2 * np.pi * (np.arange(modes) - modes // 2) / size
    values = weights * half * window.weights(np, middle + half * nodes)
    transform = (np.cos(np.outer(angles, half * nodes)) * values).sum(axis=1)
    return np.asarray(np.exp(-1j * angles * middle) / transform, window.complex)
