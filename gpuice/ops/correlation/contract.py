"""Sums over all time origins, by FFT in double precision."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gpuice.backend import Array, Backend
from gpuice.backend.cpu import CpuBackend
from gpuice.geometry.cell import Floats

_Indices: TypeAlias = NDArray[np.intp]
# The kernel holds up to 16 series at once. Longer ones leave the cache, and go one by one.
_MOST_FUSED_FRAMES = 1 << 15


class LagSums(NamedTuple):
    """Tables indexed [group, frame or lag], summed over each group's series."""

    squares: Floats  # x(t)²
    differences: Floats  # Σ_t [x(t + lag) - x(t)]²


def lag_sums(
    chunks: Iterable[tuple[Floats, _Indices]], frames: int, groups: int, backend: Backend
) -> LagSums:
    """Each chunk is an array of (frames, series), and the group of each series.

    Power spectra are summed first, so there is one forward FFT a series and one inverse a group.
    """
    length, width, transform = _plan(frames, backend)
    squares, power = np.zeros((groups, frames)), np.zeros((groups, length // 2 + 1))
    for series, group in chunks:
        order = np.argsort(group, kind="stable")
        members = np.split(order, np.flatnonzero(np.diff(group[order])) + 1)
        tiles = [some[at : at + width] for some in members for at in range(0, len(some), width)]
        sums = backend.map(functools.partial(transform, series), tiles)
        for tile, (tile_squares, tile_power) in zip(tiles, sums, strict=True):
            squares[group[tile[0]]] += tile_squares
            power[group[tile[0]]] += tile_power
    products = np.fft.irfft(power, length)[:, :frames]
    ends = np.cumsum(squares, axis=1) + np.cumsum(squares[:, ::-1], axis=1)
    differences = np.maximum(ends[:, ::-1] - 2 * products, 0.0)
    differences[:, 0] = 0.0
    return LagSums(squares, differences)


def _plan(frames: int, backend: Backend) -> tuple[int, int, Callable[..., list[Floats]]]:
    """The padded length, at which nothing wraps round; the series a tile; the tile's function."""
    if isinstance(backend, CpuBackend) and frames <= _MOST_FUSED_FRAMES:
        length = max(8, 1 << (2 * frames - 2).bit_length())
        twiddles = np.exp(np.arange(length) * (-2j * np.pi / length))[:, None].view(np.float64)
        natural = np.arange(length).reshape([2] * (length.bit_length() - 1)).T.ravel()
        return length, (1 << 21) // length, functools.partial(_fused, backend, twiddles, natural)
    from scipy.fft import next_fast_len

    length = int(next_fast_len(2 * frames - 1, real=True))
    width = 1 << max(0, (backend.tile_elements // length).bit_length() - 1)
    return length, width, functools.partial(_tile, backend, length)


def _fused(
    backend: CpuBackend, twiddles: Floats, natural: _Indices, series: Floats, columns: _Indices
) -> list[Floats]:
    """As `_tile`. kernels/cpu/spectra.h explains the order of the power."""
    squares, power = np.empty(len(series)), np.empty(len(natural))
    backend.kernels.sum_spectra(series, columns, twiddles, backend.simd, squares, power)
    k = np.arange(len(power) // 2 + 1)
    return [squares, (power[natural[k]] + power[natural[-k]]) / 2]


def _tile(backend: Backend, length: int, series: Floats, columns: _Indices) -> list[Floats]:
    """The sums of some series of one group."""
    count, first = len(columns), columns[0]
    part = series[:, first : first + count] if columns[-1] - first < count else series[:, columns]
    # One series a row, padded here as NumPy's own padding is slower; JAX sees few shapes.
    rows = np.zeros((1 << (count - 1).bit_length(), length))
    rows[:count, : len(series)] = part.T
    with backend.scope():
        sums = backend.jit(_spectra)((backend.xp, len(series)), backend.asarray(rows, "float64"))
        return [backend.to_host(table) for table in sums]


def _spectra(static: tuple[Any, int], rows: Array) -> tuple[Array, Array]:
    xp, frames = static
    spectrum, values = xp.fft.rfft(rows, axis=1), rows[:, :frames]
    return xp.sum(values * values, axis=0), xp.sum(xp.real(spectrum * xp.conj(spectrum)), axis=0)
