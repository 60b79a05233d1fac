"""Each atom's step between two frames in one cell, without the cell's vectors that it crosses."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpuice.backend import Array, Backend
from gpuice.backend.cpu import CpuBackend
from gpuice.ops.forms import Forms


class Moves(NamedTuple):
    """On the device, as (frames, atoms, 3)."""

    before: Array
    now: Array
    flagged: Array | None  # the crossings that image flags state
    by_flags: Array | None  # (frames, 1, 1): whether they count, and not the nearest image


def steps_in_cell(
    moves: Moves, cell: tuple[Array, Array], shares: Array, is_single: bool, backend: Backend
) -> tuple[Array, Array]:
    """`cell` is the basis, and what gives fractions along its periodic axes and 0 along others.

    Returns the steps as (frames, 3, atoms), and for each frame their mean by `shares` and the
    longest as a share of the cell. A step is far shorter than its positions, so if those are in
    single precision, it loses nothing by being so too.
    """
    return FORMS.on(backend)(moves, cell, shares, is_single, backend)


def _portable(
    moves: Moves, cell: tuple[Array, Array], shares: Array, is_single: bool, backend: Backend
) -> tuple[Array, Array]:
    xp, (frames, atoms, _) = backend.xp, moves.now.shape

    def of_tile(tile: slice) -> tuple[Array, Array, Array]:
        before, now, flagged = (
            None if array is None else backend.rows(array, tile, axis=1) for array in moves[:3]
        )
        arrays = Moves(before, now, flagged, moves.by_flags), cell, backend.rows(shares, tile)
        found: tuple[Array, Array, Array] = backend.jit(_of_tile)((backend, is_single), *arrays)
        return found

    # So few atoms that they stay in the cache, and that BLAS starts no threads for them.
    tiles = backend.tiles(atoms, 1 if backend.on_gpu else 32 * frames)
    parts, drifts, longest = zip(*backend.map(of_tile, tiles), strict=True)
    summary = [xp.sum(xp.stack(drifts), axis=0), xp.max(xp.stack(longest), axis=0)]
    return xp.concat(parts, axis=2), xp.concat(summary, axis=1)


def _of_tile(
    static: tuple[Backend, bool], moves: Moves, cell: tuple[Array, Array], shares: Array
) -> tuple[Array, Array, Array]:
    xp, step = static[0].xp, moves.now - moves.before
    fractions = step @ cell[1]
    crossings = xp.round(fractions)
    if moves.flagged is not None:
        crossings = xp.where(moves.by_flags, moves.flagged, crossings)
    step -= crossings @ cell[0]
    fractions -= crossings
    longest = xp.max(xp.reshape(xp.abs(fractions), (step.shape[0], -1)), axis=1, keepdims=True)
    by_axis = xp.stack([step[..., k] for k in range(3)], axis=1)
    return xp.astype(by_axis, xp.float32) if static[1] else by_axis, by_axis @ shares, longest


def _on_cpu(
    moves: Moves, cell: tuple[Array, Array], shares: Array, is_single: bool, backend: CpuBackend
) -> tuple[Array, Array]:
    if moves.flagged is not None:
        return _portable(moves, cell, shares, is_single, backend)
    frames, atoms, _ = moves.now.shape
    steps = np.empty((frames, 3, atoms), np.float32 if is_single else np.float64)
    arrays = *map(np.ascontiguousarray, (*moves[:2], *cell)), shares

    def of_tile(tile: slice) -> Array:
        summary = np.zeros((frames, 4))
        backend.kernels.take_steps(*arrays, tile.start, tile.stop, steps, summary)
        return summary

    tiles = np.array(list(backend.map(of_tile, backend.tiles(atoms, 4))))
    return steps, np.concatenate([tiles[..., :3].sum(axis=0), tiles[..., 3:].max(axis=0)], axis=1)


FORMS = Forms[Callable[..., tuple[Array, Array]]](portable=_portable, cpu=_on_cpu)
