"""Power spectra of a tile of series, in array code."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuice.backend import Array, Backend
from gpuice.geometry.cell import Floats


class Plan(NamedTuple):
    length: int  # padded, so that nothing wraps round
    width: int  # series in a tile
    #: From the series and a tile's columns: their summed squares and their summed power.
    transform: Callable[[Array, NDArray[np.intp]], list[Floats]]


def plan(frames: int, backend: Backend) -> Plan:
    from scipy.fft import next_fast_len

    length = int(next_fast_len(2 * frames - 1, real=True))
    width = 1 << max(0, (backend.tile_elements // length).bit_length() - 1)
    return Plan(length, width, functools.partial(_tile, backend, length))


def _tile(backend: Backend, length: int, series: Array, columns: NDArray[np.intp]) -> list[Floats]:
    padded = np.full(1 << (len(columns) - 1).bit_length(), -1)  # JAX sees few shapes
    padded[: len(columns)] = columns
    with backend.scope():
        sums = backend.jit(_spectra)((backend.xp, length), series, backend.asarray(padded, "int64"))
        return [backend.to_host(table) for table in sums]


def _spectra(static: tuple[Any, int], series: Array, columns: Array) -> tuple[Array, Array]:
    xp, length = static
    values = xp.where(columns >= 0, xp.take(series, xp.maximum(columns, 0), axis=1), 0.0)
    spectrum = xp.fft.rfft(values.T, n=length, axis=1)
    return xp.sum(values * values, axis=1), xp.sum(xp.real(spectrum * xp.conj(spectrum)), axis=0)
