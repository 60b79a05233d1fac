"""Sums over all time origins, by FFT in double precision."""

import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuice.backend import Array, Backend
from gpuice.geometry.cell import Floats


class LagSums(NamedTuple):
    """Tables indexed [group, frame or lag], summed over each group's series."""

    squares: Floats  # x(t)²
    differences: Floats  # Σ_t [x(t + lag) - x(t)]²


def lag_sums(
    chunks: Iterable[tuple[Floats, NDArray[np.intp]]], frames: int, groups: int, backend: Backend
) -> LagSums:
    """Each chunk is an array of (frames, series), and the group of each series.

    Power spectra are summed first, so there is one forward FFT a series and one inverse a group.
    """
    from scipy.fft import next_fast_len

    length = int(next_fast_len(2 * frames - 1, real=True))  # padded, so that nothing wraps round
    width = 1 << max(0, (backend.tile_elements // length).bit_length() - 1)
    squares, power = np.zeros((groups, frames)), np.zeros((groups, length // 2 + 1))
    for series, group in chunks:
        order = np.argsort(group, kind="stable")
        members = np.split(order, np.flatnonzero(np.diff(group[order])) + 1)
        tiles = [some[at : at + width] for some in members for at in range(0, len(some), width)]
        sums = backend.map(functools.partial(_tile, backend, series, length), tiles)
        for tile, (tile_squares, tile_power) in zip(tiles, sums, strict=True):
            squares[group[tile[0]]] += tile_squares
            power[group[tile[0]]] += tile_power
    products = np.fft.irfft(power, length)[:, :frames]
    ends = np.cumsum(squares, axis=1) + np.cumsum(squares[:, ::-1], axis=1)
    differences = np.maximum(ends[:, ::-1] - 2 * products, 0.0)
    differences[:, 0] = 0.0
    return LagSums(squares, differences)


def _tile(backend: Backend, series: Floats, length: int, columns: NDArray[np.intp]) -> list[Floats]:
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
