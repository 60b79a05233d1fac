"""The steps in array code."""

from typing import NamedTuple

import numpy as np

from gpuice.backend import Array, Backend
from gpuice.geometry.cell import Floats, Periodicity
from gpuice.ops.steps.job import ChangingCells, Moves, TakenSteps
from gpuice.system.unwrapping import OWN_CELL, wrapped


class _Arrays(NamedTuple):
    """As (frames, atoms, 3), but for `by_flags`."""

    before: Array
    now: Array
    flagged: Array | None
    by_flags: Array | None


def in_one_cell(moves: Moves, basis: Floats, unwrapped: Periodicity) -> TakenSteps:
    atoms, whole = moves.now, _arrays(moves)
    backend, xp, static = atoms.backend, atoms.backend.xp, (atoms.backend, moves.is_single)
    cell = [
        atoms.constants.on_device(m, "float64") for m in (basis, np.linalg.inv(basis) * unwrapped)
    ]

    def of_tile(tile: slice) -> tuple[Array, Array, Array]:
        some = (None if array is None else backend.rows(array, tile, axis=1) for array in whole[:3])
        arrays = _Arrays(*some, whole.by_flags), cell, backend.rows(moves.shares, tile)  # type: ignore[call-arg]
        found: tuple[Array, Array, Array] = backend.jit(_of_tile)(static, *arrays)
        return found

    # So few atoms that they stay in the cache, and that BLAS starts no threads for them.
    tiles = backend.tiles(atoms.count, 1 if backend.on_gpu else 32 * atoms.frames)
    parts, drifts, longest = zip(*map(of_tile, tiles), strict=True)
    summary = [xp.sum(xp.stack(drifts), axis=0), xp.max(xp.stack(longest), axis=0)]
    flat = xp.reshape(xp.concat(parts, axis=2), (atoms.frames, -1))
    return TakenSteps(flat, backend.to_host(xp.concat(summary, axis=1)))


def in_changing_cells(moves: Moves, cells: ChangingCells) -> TakenSteps:
    backend = moves.now.backend
    sent: list[Array] = [one if one is None else backend.asarray(one, "float64") for one in cells]
    static, arrays = (backend, moves.is_single), _arrays(moves)
    steps, summary = backend.jit(_in_a_changed_cell)(
        static, arrays, ChangingCells(*sent), moves.shares
    )
    return TakenSteps(backend.xp.reshape(steps, (moves.now.frames, -1)), backend.to_host(summary))


def _arrays(moves: Moves) -> _Arrays:
    xp, atoms = moves.now.backend.xp, moves.now
    now, before = (
        xp.reshape(atoms.positions, (atoms.frames, -1, 3)),
        moves.before.positions[None, ...],
    )
    before = before if atoms.frames == 1 else xp.concat([before, now[:-1, ...]])
    return _Arrays(before, now, moves.flagged, moves.by_flags)


def _of_tile(
    static: tuple[Backend, bool], moves: _Arrays, cell: list[Array], shares: Array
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


def _in_a_changed_cell(
    static: tuple[Backend, bool], moves: _Arrays, cells: ChangingCells, shares: Array
) -> tuple[Array, Array]:
    """Returns the steps, and for each frame the drift, the longest, the window and the centre."""
    xp = static[0].xp
    before = cells.to_fractions[:-1, ...] @ moves.before.mT
    before -= cells.corners[:-1, ...]
    # A file may wrap its atoms into a cell whose corner it does not state.
    low, high = xp.min(before, axis=2), xp.max(before, axis=2)
    middle = (low + high) / 2
    windows = xp.where((high - low < 1.5) & (xp.abs(middle - 0.5) <= 1), middle, float(OWN_CELL[0]))
    within = turned = wrapped(xp, before, windows, cells.periodic)
    if cells.unflips is not None:
        before, turned = cells.unflips @ before, cells.unflips @ within
    steps = cells.to_fractions[1:, ...] @ moves.now.mT
    steps -= cells.corners[1:, ...]
    steps -= before
    own = steps if cells.shears is None else steps - cells.shears @ turned
    crossings = xp.round(own)
    if moves.flagged is not None:
        crossings = xp.where(moves.by_flags, moves.flagged.mT, crossings)
    crossings *= cells.periodic
    steps -= crossings
    own = steps if cells.shears is None else own - crossings
    longest = xp.maximum(xp.max(own, axis=2), -xp.min(own, axis=2)) * cells.periodic[:, 0]
    by_axis = cells.to_stored @ steps
    if cells.carried is not None:
        by_axis += cells.carried @ within + cells.shifts
    summary = [by_axis @ shares, xp.max(longest, axis=1, keepdims=True), windows, within @ shares]
    return xp.astype(by_axis, xp.float32) if static[1] else by_axis, xp.concat(summary, axis=1)
