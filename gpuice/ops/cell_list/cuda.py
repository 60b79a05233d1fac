"""The cell list on the GPU. Only the number of groups comes back to the host."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuice.backend import Array
from gpuice.backend.cupy import CupyBackend, Kernel
from gpuice.geometry.grid import Grid
from gpuice.ops.atoms import Atoms
from gpuice.ops.pairs.job import grid_struct

LOCATE, MARK_GROUPS, COUNT_CANDIDATES = KERNELS = [
    Kernel("cell_list.cu", f"gpuice::{name}")
    for name in ("locate", "mark_groups", "count_candidates")
]
_SIZES_DTYPE = np.dtype([(name, "i4") for name in ("atoms", "groups", "stencil_rows", "dense")])


class CellList(NamedTuple):
    """In the order in which the kernels take them; see SortedAtoms in kernels/cuda/sweep.h."""

    sizes: NDArray[np.void]
    positions: Array
    labels: Array
    keys: Array
    cell_starts: Array
    group_starts: Array
    stencil: Array


def build(atoms: Atoms, plan: Grid, backend: CupyBackend) -> tuple[CellList, Array]:
    """The cell list, and each sorted atom's place in the input."""
    cp, grid = backend.cupy, grid_struct(plan)
    count, cells = len(atoms.species), math.prod(plan.shape)
    wrapped, keys = cp.empty((3, count), dtype="float64"), cp.empty(count, dtype="int64")
    positions = backend.asarray(atoms.positions, "float64")
    backend.launch_each(LOCATE, count, grid, np.int32(count), positions, wrapped, keys)
    order = cp.argsort(keys)
    keys = keys.take(order)
    rows = [atoms.species] if atoms.molecules is None else [atoms.species, atoms.molecules]
    labels = backend.asarray(np.stack(rows), "int32").take(order, axis=1)

    dense = cells <= 4 * count + 4096  # else space is mostly empty, and the keys are searched
    cell_starts = cp.searchsorted(keys, cp.arange(cells + 1 if dense else 1, dtype="int64"))
    cell_starts = cell_starts.astype("int32")

    def sizes(groups: int) -> NDArray[np.void]:
        return np.array([(count, groups, len(plan.stencil), dense)], dtype=_SIZES_DTYPE)

    marks = cp.empty(count + 1, dtype="bool")
    backend.launch_each(MARK_GROUPS, count + 1, grid, sizes(0), keys, cell_starts, marks)
    group_starts = cp.flatnonzero(marks)
    return CellList(
        sizes(len(group_starts) - 1),
        cp.ascontiguousarray(wrapped.take(order, axis=1)),
        cp.ascontiguousarray(labels),
        keys,
        cell_starts,
        cp.ascontiguousarray(group_starts),
        backend.asarray(plan.stencil, "int32"),
    ), order


def count_candidates(plan: Grid, backend: CupyBackend, cells: CellList) -> Array:
    """For each group, how many atoms and images its stencil holds."""
    counts = backend.cupy.empty(len(cells.group_starts) - 1, dtype="int64")
    index = cells.keys, cells.cell_starts, cells.group_starts, cells.stencil
    backend.launch_each(
        COUNT_CANDIDATES, len(counts), grid_struct(plan), cells.sizes, *index, counts
    )
    return counts
