"""Sorts atoms in space, once for each reach that is asked of them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuice.backend import Backend
from gpuice.geometry.cell import Floats
from gpuice.geometry.grid import MAX_CELLS_PER_AXIS, Grids, plan_grids
from gpuice.ops.atoms import DeviceAtoms
from gpuice.ops.cell_list import cpu, cuda, portable
from gpuice.ops.cell_list.job import Sorting
from gpuice.ops.forms import Forms
from gpuice.ops.progress import Progress

FORMS = Forms[Callable[..., Any]](portable=portable.build, cpu=cpu.build, cuda=cuda.build)
_CELLS_PER_AXIS_BY_SPECIES = 1 << 16


class CellList(NamedTuple):
    grids: Grids
    sorted: Any  # as the backend's form has it


def cell_list(
    atoms: DeviceAtoms,
    reach: float | Floats,
    sorting: Sorting,
    progress: Progress,
    keep: bool = True,
) -> CellList:
    """With `keep`, the atoms hold it for whoever asks next."""
    key = np.asarray(reach).tobytes(), sorting
    found: CellList | None = atoms.cell_lists.get(key)
    if found is None:
        # A key then holds the species too, so the cells of a vast, empty box must be fewer.
        finest = _CELLS_PER_AXIS_BY_SPECIES if sorting.by_species else MAX_CELLS_PER_AXIS
        grids = plan_grids(atoms.boxes, atoms.frames, atoms.count, reach, *sorting[:2], finest)
        found = CellList(grids, FORMS.on(atoms.backend)(atoms, grids, sorting, progress))
        if keep:
            atoms.cell_lists[key] = found
    return found


def sorted_frame(cells: CellList, frame: int, backend: Backend) -> NDArray[np.void]:
    """For a work: the `SortedFrame` of kernels/common/grid.h. Keep `cells` while it runs."""
    if backend.form == "cuda":
        return cuda.sorted_frame(cells.sorted, frame)
    return np.frombuffer(cells.sorted.frame(frame), cuda.SORTED_FRAME)
