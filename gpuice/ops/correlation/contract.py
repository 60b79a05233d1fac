"""Sums over all time origins, by FFT in double precision."""

import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from gpuice.backend import Array, Backend
from gpuice.backend.cupy import CupyBackend
from gpuice.ops.correlation import cpu, cuda, portable
from gpuice.ops.correlation.portable import Chunk, Spectra
from gpuice.ops.forms import Forms
from gpuice.ops.gpu_check import require_once

PLANS = Forms[Callable[..., portable.Plan]](portable=portable.plan, cpu=cpu.plan)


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
    sums = lag_sums_on_host(chunks, frames, groups, backend)
    with backend.scope():
        return LagSums(*(backend.asarray(table, "float64") for table in sums))


def lag_sums_on_host(
    chunks: Iterable[Chunk], frames: int, groups: int, backend: Backend
) -> LagSums:
    """The same in NumPy. A chunk whose series are all of one group may give just that."""
    with backend.scope():
        length, squares, power = _SPECTRA.on(backend)(chunks, frames, groups, backend)
    products = np.fft.irfft(power, length)[:, :frames]
    ends = np.cumsum(squares, axis=1) + np.cumsum(squares[:, ::-1], axis=1)
    differences = np.maximum(ends[:, ::-1] - 2 * products, 0.0)
    differences[:, 0] = 0.0
    return LagSums(squares, differences, products)


def spectra_agree(backend: Backend) -> bool:
    """Whether the CUDA kernels match NumPy on a few short series."""
    random = np.random.default_rng(0)
    series, groups = random.normal(size=(7, 45)), random.integers(0, 3, 45)
    with backend.scope():
        found = cuda.summed_spectra([(series, groups)], 7, 3, cast(CupyBackend, backend))
    members = groups == np.arange(3)[:, None]
    power = np.abs(np.fft.rfft(series.T, found.length)) ** 2
    return np.allclose(found.squares, members @ series.T**2) and np.allclose(
        found.power, members @ power
    )


def _on_cuda(chunks: Iterable[Chunk], frames: int, groups: int, backend: CupyBackend) -> Spectra:
    require_once(backend, "spectra over time", lambda: spectra_agree(backend))
    return cuda.summed_spectra(chunks, frames, groups, backend)


def _by_tiles(chunks: Iterable[Chunk], frames: int, groups: int, backend: Backend) -> Spectra:
    length, width, transform = PLANS.on(backend)(frames, backend)
    totals: dict[int, list[Array]] = {}
    for series, group in chunks:
        series = backend.asarray(series, "float64")
        owners, tiles = _tiles(group, series.shape[1], width)
        sums = backend.map(functools.partial(transform, series), tiles)
        for owner, found in zip(owners, sums, strict=True):
            before = totals.get(owner)
            totals[owner] = [before[0] + found[0], before[1] + found[1]] if before else found
    squares, power = np.zeros((groups, frames)), np.zeros((groups, length // 2 + 1))
    for table, rows in zip((squares, power), zip(*totals.values(), strict=True), strict=False):
        table[list(totals)] = backend.to_host(backend.xp.stack(rows))
    return Spectra(length, squares, power)


_SPECTRA = Forms[Callable[..., Spectra]](portable=_by_tiles, cuda=_on_cuda)


def _tiles(
    group: NDArray[np.intp] | int, count: int, width: int
) -> tuple[list[int], list[portable.Tile]]:
    """The columns of a chunk in tiles of one group each, and those groups."""
    if isinstance(group, int):
        runs: list[portable.Tile] = [range(count)[at : at + width] for at in range(0, count, width)]
        return [group] * len(runs), runs
    # NumPy sorts short integers in linear time.
    order = np.argsort(group.astype(np.min_scalar_type(group.max(initial=0))), kind="stable")
    members = np.split(order, np.flatnonzero(np.diff(group[order])) + 1)
    tiles = [some[at : at + width] for some in members for at in range(0, len(some), width)]
    return [int(group[tile[0]]) for tile in tiles], [*tiles]
