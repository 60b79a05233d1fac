"""Sorts atoms in space, once for each reach that is asked of them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpuice.geometry.cell import Floats
from gpuice.geometry.grid import Grids, plan_grids
from gpuice.ops.atoms import DeviceAtoms
from gpuice.ops.cell_list import cpu, cuda, portable
from gpuice.ops.forms import Forms
from gpuice.ops.progress import Progress

FORMS = Forms[Callable[..., Any]](portable=portable.build, cpu=cpu.build, cuda=cuda.build)


class CellList(NamedTuple):
    grids: Grids
    sorted: Any  # as the backend's form has it


def cell_list(
    atoms: DeviceAtoms,
    reach: float | Floats,
    least_group: int,
    progress: Progress,
    *,
    both_ways: bool = False,
    keep: bool = True,
) -> CellList:
    """With `keep`, the atoms hold it for whoever asks next. The rest is as in `plan_grids`."""
    key = np.asarray(reach).tobytes(), least_group, both_ways
    found: CellList | None = atoms.cell_lists.get(key)
    if found is None:
        grids = plan_grids(atoms.boxes, atoms.frames, atoms.count, reach, least_group, both_ways)
        found = CellList(grids, FORMS.on(atoms.backend)(atoms, grids, atoms.backend, progress))
        if keep:
            atoms.cell_lists[key] = found
    return found
