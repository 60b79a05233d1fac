"""The cell list on the GPU. Only the number of groups ever comes back to the host."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuice.backend import Array
from gpuice.backend.cupy import CupyBackend, Kernel
from gpuice.geometry.grid import Grids, Stack
from gpuice.ops.atoms import DeviceAtoms
from gpuice.ops.progress import Progress

LOCATE, MARK_GROUPS, COUNT_CANDIDATES = KERNELS = [
    Kernel("cell_list.cu", f"gpuice::{name}")
    for name in ("locate", "mark_groups", "count_candidates")
]
_SIZES_DTYPE = np.dtype([(name, "i4") for name in ("atoms", "groups", "stencil_rows", "dense")])


class KernelAtoms(NamedTuple):
    """In the order in which the kernels take them; see SortedAtoms in kernels/cuda/sweep.h."""

    sizes: NDArray[np.void]
    positions: Array
    labels: Array
    keys: Array
    cell_starts: Array
    group_starts: Array  # None until `with_groups`
    stencil: Array


class SortedStack(NamedTuple):
    stack: Stack
    arrays: KernelAtoms
    order: Array  # each sorted atom's place in the stack


def build(
    atoms: DeviceAtoms, grids: Grids, backend: CupyBackend, progress: Progress
) -> list[SortedStack]:
    return [_sort(atoms, stack, backend) for stack in grids.stacks()]


def _sort(atoms: DeviceAtoms, stack: Stack, backend: CupyBackend) -> SortedStack:
    cp, grid, frames = backend.cupy, stack.grid, len(stack.frames)
    count, cells = frames * atoms.count, frames * math.prod(grid["shape"][0].tolist())
    wrapped, keys = cp.empty((3, count), dtype="float64"), cp.empty(count, dtype="int64")
    positions, counts = atoms.positions_of(stack.frames), (np.int32(count), np.int32(atoms.count))
    backend.launch_each(LOCATE, count, grid, *counts, positions, wrapped, keys)
    order = cp.argsort(keys)
    keys = keys.take(order)
    rows = [atoms.species] if atoms.molecules is None else [atoms.species, atoms.molecules]
    places = order if frames == 1 else order % atoms.count
    labels = cp.stack([atoms.constants.on_device(row, "int32").take(places) for row in rows])

    dense = cells <= 4 * count + 4096  # else space is mostly empty, and the keys are searched
    cell_starts = cp.searchsorted(keys, cp.arange(cells + 1 if dense else 1, dtype="int64"))
    cell_starts = cell_starts.astype("int32")

    arrays = KernelAtoms(
        np.array([(count, 0, len(stack.stencil), dense)], dtype=_SIZES_DTYPE),
        cp.ascontiguousarray(wrapped.take(order, axis=1)),
        cp.ascontiguousarray(labels),
        keys,
        cell_starts,
        None,
        atoms.constants.on_device(stack.stencil, "int32"),
    )
    return SortedStack(stack, arrays, order)


def with_groups(stack: Stack, backend: CupyBackend, cells: KernelAtoms) -> KernelAtoms:
    cp, sizes = backend.cupy, cells.sizes.copy()
    marks = cp.empty(len(cells.keys) + 1, dtype="bool")
    index = cells.keys, cells.cell_starts
    backend.launch_each(MARK_GROUPS, len(marks), stack.grid, cells.sizes, *index, marks)
    group_starts = cp.ascontiguousarray(cp.flatnonzero(marks))
    sizes["groups"] = len(group_starts) - 1
    return cells._replace(sizes=sizes, group_starts=group_starts)


def count_candidates(stack: Stack, backend: CupyBackend, cells: KernelAtoms) -> Array:
    """For each group, how many atoms and images its stencil holds."""
    counts = backend.cupy.empty(len(cells.group_starts) - 1, dtype="int64")
    index = cells.keys, cells.cell_starts, cells.group_starts, cells.stencil
    backend.launch_each(COUNT_CANDIDATES, len(counts), stack.grid, cells.sizes, *index, counts)
    return counts
