"""Each atom's step from the frame before. docs/msd.md gives the reasons."""

from gpuice.geometry.cell import Floats, Periodicity
from gpuice.ops.forms import Forms
from gpuice.ops.steps import fused, portable
from gpuice.ops.steps.job import ChangingCells, Moves, TakenSteps

_IN_ONE_CELL = Forms(portable=portable.in_one_cell, fused=fused.in_one_cell)
_IN_CHANGING_CELLS = Forms(portable=portable.in_changing_cells, fused=fused.in_changing_cells)


def steps_in_one_cell(moves: Moves, basis: Floats, unwrapped: Periodicity) -> TakenSteps:
    """In Å, without the vectors of `basis` that are crossed along the `unwrapped` axes."""
    return _IN_ONE_CELL.on(moves.now.backend)(moves, basis, unwrapped)


def steps_in_changing_cells(moves: Moves, cells: ChangingCells) -> TakenSteps:
    """The change of each atom's fractions, crossings included, times `cells.to_stored`."""
    return _IN_CHANGING_CELLS.on(moves.now.backend)(moves, cells)
