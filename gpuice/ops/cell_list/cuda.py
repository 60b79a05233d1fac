"""The cell list on the GPU, by a counting sort."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuice.backend import Array
from gpuice.backend.cupy import CupyBackend, Kernel
from gpuice.geometry.grid import GRID_DTYPE, Grids, Stack
from gpuice.ops.atoms import DeviceAtoms
from gpuice.ops.cell_list.job import Sorting
from gpuice.ops.counting_sort import key_counts, sort_counted
from gpuice.ops.fused import NULL, address_of
from gpuice.ops.progress import Progress

LOCATE, GATHER_SORTED, LIST_GROUPS = KERNELS = [
    Kernel("cell_list.cu", f"gpuice::{name}") for name in ("locate", "gather_sorted", "list_groups")
]
# Their twins are in kernels/cuda/cell_index.h and kernels/common/grid.h.
_SIZES = np.dtype(
    [(name, "i4") for name in ("atoms", "atoms_a_frame", "frames", "stencil_rows", "apart")]
)
_CELL_INDEX = np.dtype([("keys", "u8"), ("starts", "u8"), ("atoms", "i4")], align=True)
SORTED_FRAME = np.dtype(
    [
        ("grid", GRID_DTYPE),
        ("index", _CELL_INDEX),
        ("position", "u8", 3),
        ("order", "u8"),
        ("first_key", "i8"),
        ("first_atom", "i8"),
    ]
)


class SortedStack(NamedTuple):
    """The arrays are those of `gather_sorted` in kernels/cuda/cell_list.cu. Some may be NULL."""

    stack: Stack
    sizes: NDArray[np.void]
    positions: Array
    labels: Array
    keys: Array
    cell_starts: Array  # NULL where the keys are searched
    stencil: Array
    order: Array  # each sorted atom's place in the stack
    locals: Array  # for a search of neighbours
    is_crowded: Array  # a word that is set if the sort has failed, until the host knows


def build(
    atoms: DeviceAtoms, grids: Grids, sorting: Sorting, progress: Progress
) -> list[SortedStack]:
    return [_sort(atoms, stack, sorting) for stack in grids.stacks()]


def _sort(atoms: DeviceAtoms, stack: Stack, sorting: Sorting) -> SortedStack:
    """Counting serves unless space is mostly empty, or some cells are crowded."""
    frames, guesses = len(stack.frames), atoms.constants.guesses
    apart = atoms.n_species if sorting.by_species else 1
    keys = apart * frames * math.prod(stack.grid["shape"][0].tolist())
    sizes = np.array(
        [(frames * atoms.count, atoms.count, frames, len(stack.stencil), apart)], _SIZES
    )
    crowded = "crowded", atoms.count, sorting
    if keys <= 4 * frames * atoms.count + 4096 and crowded not in guesses:
        found = _sorted(atoms, stack, sizes, sorting, keys)
        if atoms.constants.pace.holds(found.is_crowded, lambda word: not word[0]):
            return found
        guesses[crowded] = True
    return _sorted(atoms, stack, sizes, sorting, None)


def _sorted(
    atoms: DeviceAtoms, stack: Stack, sizes: NDArray[np.void], sorting: Sorting, counted: int | None
) -> SortedStack:
    """By counting so many keys, or else by CuPy's sort."""
    backend, pace, send = atoms.backend, atoms.constants.pace, atoms.constants.on_device
    assert isinstance(backend, CupyBackend)
    count, species = int(sizes["atoms"][0]), send(atoms.species, "int32")
    wrapped, keys = pace.scratch((count, 3), "float64"), pace.scratch(count, "int64")
    counts = NULL if counted is None else key_counts(pace, counted)
    given = atoms.stored.struct(stack.frames.start), species
    backend.launch_each(LOCATE, count, stack.grid, sizes, *given, wrapped, keys, counts)
    if counted is None:
        starts, placed = NULL, backend.cupy.argsort(keys).astype("int32")
    else:
        starts, placed = sort_counted(pace, keys, counts)
    found = SortedStack(
        stack,
        sizes,
        positions=pace.scratch((3, count), "float64"),
        labels=pace.scratch((1 if atoms.molecules is None else 2, count), "int32"),
        keys=pace.scratch(count, "int64"),
        cell_starts=starts,
        stencil=send(stack.stencil, "int32"),
        order=pace.scratch(count, "int32"),
        locals=pace.scratch((count, 4), "float32") if sorting.both_ways else NULL,
        is_crowded=NULL if counted is None else pace.counters(1, "uint64"),
    )
    molecules = NULL if atoms.molecules is None else send(atoms.molecules, "int32")
    unsorted = placed, starts, keys, wrapped, species, molecules
    outputs = found.positions, found.labels, found.keys, found.order, found.locals, found.is_crowded
    backend.launch_each(GATHER_SORTED, count, stack.grid, sizes, *unsorted, *outputs)
    return found


def sorted_frame(stacks: list[SortedStack], frame: int) -> NDArray[np.void]:
    """As `cell_list.contract.sorted_frame`."""
    cells = next(one for one in stacks if frame in one.stack.frames)
    grid, (count, atoms, *_) = cells.stack.grid, cells.sizes[0].tolist()
    place, first = frame - cells.stack.frames.start, address_of(cells.positions)
    starts = 0 if cells.cell_starts is NULL else address_of(cells.cell_starts)
    index = address_of(cells.keys), starts, count
    arrays = [first + 8 * count * axis for axis in range(3)], address_of(cells.order)
    offsets = place * math.prod(grid["shape"][0].tolist()), place * atoms
    return np.array([(grid[0], index, *arrays, *offsets)], SORTED_FRAME)
