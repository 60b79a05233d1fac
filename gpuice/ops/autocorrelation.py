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
    width = max(1, backend.tile_elements // length)
    squares, power = np.zeros((groups, frames)), np.zeros((groups, length // 2 + 1))
    for series, group in chunks:
        work = functools.partial(_tile, backend, series, group, length, min(width, len(group)))
        for present, tile_squares, tile_power in backend.map(work, range(0, len(group), width)):
            squares[present] += tile_squares
            power[present] += tile_power
    products = np.fft.irfft(power, length)[:, :frames]
    ends = np.cumsum(squares, axis=1) + np.cumsum(squares[:, ::-1], axis=1)
    differences = np.maximum(ends[:, ::-1] - 2 * products, 0.0)
    differences[:, 0] = 0.0
    return LagSums(squares, differences)


def _tile(
    backend: Backend, series: Floats, group: NDArray[np.intp], length: int, width: int, start: int
) -> tuple[NDArray[Any], ...]:
    """The groups among `width` series, and their sums. Shapes are padded, so JAX sees few."""
    part, part_group = series[:, start : start + width], group[start : start + width]
    rows = np.zeros((width, len(series)))
    rows[: len(part_group)] = part.T
    present, place = np.unique(part_group, return_inverse=True)
    members = np.zeros((1 << (len(present) - 1).bit_length(), width))
    members[place, np.arange(len(place))] = 1.0
    with backend.scope():
        arrays = backend.asarray(rows, "float64"), backend.asarray(members, "float64")
        sums = backend.jit(_spectra)((backend.xp, length), *arrays)
        return present, *(backend.to_host(table)[: len(present)] for table in sums)


def _spectra(static: tuple[Any, int], rows: Array, members: Array) -> tuple[Array, Array]:
    xp, length = static
    spectrum = xp.fft.rfft(rows, n=length, axis=1)
    real, imaginary = xp.real(spectrum), xp.imag(spectrum)
    return members @ (rows * rows), members @ (real * real + imaginary * imaginary)
