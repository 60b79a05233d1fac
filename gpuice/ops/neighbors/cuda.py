"""The neighbour search on the kernels in kernels/cuda/neighbors.cu and harmonics.cu.

One pass over the candidates leaves each atom's neighbours in a table on the device. Harmonics and
lists are made from that table, so whoever asks later needs no further search.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuice.backend import Array
from gpuice.backend.cupy import PLAIN_SHARED_BYTES, CupyBackend, Kernel
from gpuice.geometry.cell import Floats
from gpuice.geometry.grid import Stack
from gpuice.ops.cell_list.cuda import SortedStack
from gpuice.ops.harmonics.invariants import NOISE, SINGLE_NOISE
from gpuice.ops.harmonics.portable import MAX_DEGREE, components
from gpuice.ops.neighbors.job import Bonds, Found, NeighborJob
from gpuice.ops.neighbors.search import FusedSearch
from gpuice.ops.progress import Progress

# The twins of these are in kernels/cuda.
_THREADS, _SLICE, _LIST_THREADS = 128, 32, 8
_SEARCH_DTYPE = np.dtype(
    [("edges", "f4", (3, 3))]
    + [(name, "f4") for name in ("reach2", "margin", "short2")]
    + [(name, "i4") for name in ("centres", "species", "nearest", "row_bits", "first_atom")]
)
_MOST_ROOM = 128  # for each atom, while it may be that only counts are wanted
_REALS = {False: "float", True: "double"}


def search_kernel(double: bool, nearest: bool) -> Kernel:
    return Kernel("neighbors.cu", f"gpuice::find_neighbors<{_REALS[double]}, {nearest}>".lower())


def harmonics_kernel(double: bool, degree: int) -> Kernel:
    return Kernel("harmonics.cu", f"gpuice::sum_harmonics<{_REALS[double]}, {degree}>")


LOCALIZE, LIST_BONDS = (Kernel("neighbors.cu", f"gpuice::{n}") for n in ("localize", "list_bonds"))
KERNELS = [
    LOCALIZE,
    LIST_BONDS,
    *(search_kernel(double, nearest) for double in _REALS for nearest in (False, True)),
    *(harmonics_kernel(double, degree) for double in _REALS for degree in range(MAX_DEGREE + 1)),
]


class _Table(NamedTuple):
    """The neighbours of some centres of a stack. These are the first arguments of each kernel."""

    grid: NDArray[np.void]
    search: NDArray[np.void]
    sizes: NDArray[np.void]
    positions: Array
    locals: Array
    keys: Array
    stencil: Array
    order: Array
    centres: Array
    slice_starts: Array
    neighbors: Array
    lengths: Array


class _Pass(NamedTuple):
    """The search of one stack in one round."""

    rows: slice
    cells: SortedStack
    cutoffs2: Floats
    table: _Table
    is_cut: bool  # whether an atom has more neighbours than the table has room for


class CudaSearch(FusedSearch):
    backend: CupyBackend
    _passes: list[_Pass]

    @property
    def noise(self) -> float:
        return NOISE if self.double else SINGLE_NOISE

    def rows(
        self, degrees: tuple[int, ...], vectors: bool, widest: int, progress: Progress
    ) -> Found:
        self._search(progress)  # so that nothing need be guessed
        if self._longest > widest:
            return self.count((), progress)
        return super().rows(degrees, vectors, widest, progress)

    def fill(self, bonds: Bonds, degrees: tuple[int, ...], progress: Progress) -> Array:
        self._search(progress)
        backend, size = self.backend, 8 if self.double else 4
        if not (degrees or len(bonds.partners) or len(bonds.vectors)):
            return self.counts
        self._passes = [self._whole(one) if one.is_cut else one for one in self._passes]
        for rows, _, _, table, _ in self._passes:
            own, centres = bonds.of_atoms(rows), len(table.centres)
            for degree, part in zip(degrees, components(degrees), strict=True):
                backend.launch(
                    harmonics_kernel(self.double, degree),
                    -(-centres // _THREADS),
                    _THREADS,
                    *table,
                    *np.array([part.start, own.sums.shape[1]], np.int32),
                    own.sums,
                    shared=_THREADS * (4 + size * (2 * degree + 1)),
                )
            if len(own.partners) or len(own.vectors):
                partners = np.int32(len(own.partners) > 0), own.partners
                vectors = np.int32(len(own.vectors) > 0), own.vectors
                threads = centres * _LIST_THREADS
                backend.launch_each(LIST_BONDS, threads, *table, own.starts, *partners, *vectors)
        return self.counts

    def _search(self, progress: Progress) -> None:
        if self.counts is not None:
            return
        counts = self.backend.cupy.zeros((self.total, self.atoms.n_species), dtype="int32")
        self._passes, self._longest = [], self.nearest
        for job in self.rounds(lambda: counts, progress):
            for cells in job.cells.sorted:
                rows = self.atoms.rows(cells.stack.frames)
                if found := self._search_stack(job, cells, rows, counts[rows]):
                    self._passes.append(found)
        self.note_room(self._longest)
        self.counts = counts

    def _most(self, counts: Array) -> int:
        return self._longest

    def _search_stack(
        self, job: NeighborJob, cells: SortedStack, rows: slice, counts: Array
    ) -> _Pass | None:
        cp, (stack, atoms, order) = self.backend.cupy, cells
        if job.wanted is None:
            centres = cp.arange(len(order), dtype="int32")
        elif not len(centres := cp.flatnonzero(job.wanted[rows].take(order)).astype("int32")):
            return None
        local = cp.empty((0 if self.double else len(order), 4), dtype="float32")
        if not self.double:
            located = np.int32(len(order)), atoms.positions, atoms.keys
            self.backend.launch_each(LOCALIZE, len(order), stack.grid, *located, local)
        cutoffs2 = job.cutoffs2[stack.frames.start]
        whole = len(centres), self.atoms.n_species, self.nearest, len(stack.stencil).bit_length()
        search = np.array([(*_bounds(stack, cutoffs2.max()), *whole, rows.start)], _SEARCH_DTYPE)
        slices, room = (
            -(-len(centres) // _SLICE),
            self.nearest or min(self.likely_room(), _MOST_ROOM),
        )
        table = _Table(
            stack.grid,
            search,
            atoms.sizes,
            atoms.positions,
            local,
            atoms.keys,
            atoms.stencil,
            order,
            centres,
            slice_starts=cp.arange(slices + 1, dtype="int64") * (room * _SLICE),
            neighbors=cp.empty((slices * room * _SLICE, 2), dtype="int32"),
            lengths=cp.zeros(slices * _SLICE, dtype="int32"),
        )
        self._launch(table, cells, cutoffs2, counts)
        most = self.nearest or int(table.lengths.max())
        self._longest = max(self._longest, most)
        return _Pass(rows, cells, cutoffs2, table, most > room)

    def _whole(self, cut: _Pass) -> _Pass:
        """The same search again, with just the room that each slice needs."""
        cp, lengths = self.backend.cupy, cut.table.lengths
        widths = lengths.reshape(-1, _SLICE).max(axis=1).astype("int64") * _SLICE
        starts = self.backend.xp.cumulative_sum(widths, include_initial=True)
        neighbors = cp.empty((int(starts[-1]), 2), dtype="int32")
        table = cut.table._replace(slice_starts=starts, neighbors=neighbors)
        counts = cp.zeros((len(table.order), self.atoms.n_species), dtype="int32")
        self._launch(table, cut.cells, cut.cutoffs2, counts)
        return cut._replace(table=table, is_cut=False)

    def _launch(self, table: _Table, cells: SortedStack, cutoffs2: Array, counts: Array) -> None:
        backend, send = self.backend, self.atoms.constants.on_device
        real, blocks = np.dtype("f8" if self.double else "f4"), -(-len(table.centres) // _THREADS)
        held = _THREADS * self.nearest
        is_spilled = held * real.itemsize > PLAIN_SHARED_BYTES
        backend.launch(
            search_kernel(self.double, self.nearest > 0),
            blocks,
            _THREADS,
            *table,
            cells.arrays.cell_starts,
            cells.arrays.labels,
            send(cutoffs2, "float64"),
            send(cutoffs2, "float32"),
            np.int32(is_spilled),
            backend.cupy.empty(blocks * held if is_spilled else 0, dtype=real),
            counts,
            shared=0 if is_spilled else held * real.itemsize,
        )


def _bounds(stack: Stack, reach2: float) -> tuple[Array, float, float, float]:
    """The edges of a grid's cell, and how far single precision can be trusted on it.

    A bond is a sum of terms no longer than `size`, and a few roundings of 6e-8 each are in it.
    """
    edges = stack.grid["cell"][0] / stack.grid["shape"][0][:, None]
    steps = np.abs(stack.stencil).max(axis=0)
    size = np.linalg.norm(edges, axis=1) @ [steps[0] + 2, steps[1] + 2, steps[2:].max() + 2]
    # The corner of a cell is itself rounded, in double precision.
    corner = np.abs(stack.grid["cell"]).sum() * (1 + np.abs(stack.grid["low"]).max())
    error = 7e-7 * size + 1e-15 * corner
    margin = error * (2 * np.sqrt(reach2) + error) + 5e-7 * reach2
    # This one changes sums, so it must not depend on the stencil, which frames may share.
    short = (3 * np.linalg.norm(edges, axis=1).sum() + np.sqrt(reach2)) / 50 + 1e-10 * corner
    return edges, reach2 + 2 * margin, margin, short**2
