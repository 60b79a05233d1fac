"""The steps by the works in kernels/common/steps.h."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuice.backend import Array
from gpuice.geometry.cell import Floats, Periodicity
from gpuice.ops.fused import Work, address_of, from_rising, periodic_cell, run_work
from gpuice.ops.positions import POSITIONS
from gpuice.ops.steps.job import ChangingCells, Moves, TakenSteps
from gpuice.system.unwrapping import OWN_CELL

TAKE_STEPS, FIND_EXTENTS, TAKE_CHANGING_STEPS = WORKS = [
    Work("steps.h", name) for name in ("take_steps", "find_extents", "take_changing_steps")
]
_MOVES = np.dtype(
    [("before", POSITIONS), ("now", POSITIONS)]
    + [(name, "u8") for name in ("flagged", "by_flags", "steps", "is_single")]
)
_ARROW = np.dtype([("xyz", "f8", 3)])


def in_one_cell(moves: Moves, basis: Floats, unwrapped: Periodicity) -> TakenSteps:
    return _take(moves, TAKE_STEPS, 3, *_laid_out(moves), periodic_cell(basis, unwrapped))


def in_changing_cells(moves: Moves, cells: ChangingCells) -> TakenSteps:
    atoms, (steps, struct) = moves.now, _laid_out(moves)
    changes = atoms.backend.asarray(_changes(cells, atoms.frames), "float64")
    extents = atoms.constants.pace.counters((atoms.frames, 6), "uint64")
    items = atoms.frames * atoms.count
    run_work(atoms.backend, FIND_EXTENTS, items, struct, changes, highest=extents)
    window = np.array([(cells.periodic[:, 0],)], _ARROW), float(OWN_CELL[0])
    return _take(moves, TAKE_CHANGING_STEPS, 9, steps, struct, changes, extents, *window)


def _laid_out(moves: Moves) -> tuple[Array, NDArray[np.void]]:
    """The array for the steps, and the struct of the moves."""
    atoms, dtype = moves.now, "float32" if moves.is_single else "float64"
    steps = atoms.constants.pace.result((atoms.frames, 3 * atoms.count), dtype)
    positions = moves.before.struct()[0], atoms.stored.struct()[0]
    pointers = map(address_of, (moves.flagged, moves.by_flags, steps))
    return steps, np.array([(*positions, *pointers, moves.is_single)], _MOVES)


def _take(moves: Moves, work: Work, columns: int, steps: Array, *arguments: Any) -> TakenSteps:
    atoms, pace = moves.now, moves.now.constants.pace
    sums = pace.counters((atoms.frames, columns), "float64")
    longest, items = pace.counters(atoms.frames, "uint64"), atoms.frames * atoms.count
    run_work(atoms.backend, work, items, *arguments, moves.shares, sums=sums, highest=longest)
    return TakenSteps(steps, pace.later(_summary, sums, longest))


def _summary(sums: Floats, longest: NDArray[np.uint64]) -> Floats:
    return np.column_stack([sums[:, :3], from_rising(longest), sums[:, 6:], sums[:, 3:6]])


def _changes(cells: ChangingCells, frames: int) -> Floats:
    """A `CellChange` for each frame. Its matrices act on rows."""

    def each(given: Floats | None, otherwise: Floats) -> Floats:
        found = np.broadcast_to(otherwise if given is None else given, (frames, *otherwise.shape))
        return found.mT.reshape(frames, -1)

    none, nowhere = np.zeros((3, 3)), np.zeros((3, 1))
    matrices = cells.to_fractions[:-1], cells.to_fractions[1:]
    columns = [each(one, none) for one in matrices] + [each(cells.unflips, np.eye(3))]
    columns += [each(one, none) for one in (cells.shears, cells.to_stored, cells.carried)]
    columns += [each(one, nowhere) for one in (cells.corners[:-1], cells.corners[1:], cells.shifts)]
    return np.ascontiguousarray(np.hstack(columns))
