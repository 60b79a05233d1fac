"""Sums over all time origins, by FFT in double precision."""

import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuice.backend import Array, Backend
from gpuice.ops.correlation import cpu, portable
from gpuice.ops.forms import Forms

FORMS = Forms[Callable[..., portable.Plan]](portable=portable.plan, cpu=cpu.plan)


class LagSums(NamedTuple):
    """Tables on the device, indexed [group, frame or lag] and summed over each group's series."""

    squares: Array  # x(t)²
    differences: Array  # Σ_t [x(t + lag) - x(t)]²
    products: Array  # Σ_t x(t + lag) x(t)


def lag_sums(
    chunks: Iterable[tuple[Array, NDArray[np.intp]]], frames: int, groups: int, backend: Backend
) -> LagSums:
    """Each chunk is an array of (frames, series), and the group of each series.

    Power spectra are summed first, so there is one forward FFT a series and one inverse a group.
    """
    length, width, transform = FORMS.on(backend)(frames, backend)
    squares, power = np.zeros((groups, frames)), np.zeros((groups, length // 2 + 1))
    for series, group in chunks:
        with backend.scope():
            series = backend.asarray(series, "float64")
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
    with backend.scope():
        return LagSums(*(backend.asarray(t, "float64") for t in (squares, differences, products)))
