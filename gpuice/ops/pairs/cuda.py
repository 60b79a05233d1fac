"""Runs a `PairJob` on the CUDA kernels in kernels/cuda/pairs.cu.

The work is cut into tasks of bounded size, and those into launches, so progress and Ctrl-C work.
A table that shared memory cannot hold is served one window of bins at a time. Atoms are sorted in
space, so each window skips most candidates by their distance to a group's bounding box.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from gpuice.backend import Array
from gpuice.backend.cupy import PLAIN_SHARED_BYTES, CupyBackend, Kernel
from gpuice.geometry.grid import Stack
from gpuice.ops.cell_list.cuda import KernelAtoms, count_candidates, with_groups
from gpuice.ops.pairs.job import PairJob
from gpuice.ops.progress import Progress, within

#: Pairs, or pairs times q values. Below 2^32, so that no 32-bit count can overflow.
TERMS_PER_LAUNCH = 1 << 31
#: The host waits after so many, to report progress and to answer Ctrl-C. Most frames need fewer.
LAUNCHES_PER_WAIT = 32
MAX_WINDOWS = 32
_SLICE = 4096
_SEARCHES = ("kAllPairs", "kCellList", "kCellListExcluding")
_SLACK = 1e-5  # rounding must not cull a pair from the window that its bin is in

# The twins of these are in kernels/cuda.
_MAX_THREADS = 512
_TILE_BYTES = {False: 9 * 1024, True: 13 * 1024}
_DEBYE_BYTES_PER_THREAD = 24
_LAUNCH_DTYPE = np.dtype(
    [("first_task", "i8"), ("end_task", "i8"), ("floor2", "f8")]
    + [(name, "i4") for name in ("slice", "first_bin", "window", "row_stride")]
)


def _histogram_kernel(double: bool, search: str, offsets: bool, private: bool) -> Kernel:
    real, flags = "double" if double else "float", f"{offsets}, {private}".lower()
    return Kernel("pairs.cu", f"gpuice::pair_histogram<{real}, gpuice::Search::{search}, {flags}>")


def _debye_kernel(search: str) -> Kernel:
    return Kernel("pairs.cu", f"gpuice::debye_sum<gpuice::Search::{search}>")


_BOTH = (False, True)
KERNELS = [
    *itertools.starmap(_histogram_kernel, itertools.product(_BOTH, _SEARCHES, _BOTH, _BOTH)),
    *map(_debye_kernel, _SEARCHES),
]


class _Plan(NamedTuple):
    kernel: Kernel
    threads: int
    shared: int  # bytes
    slice: int  # candidates in a task
    window: int  # bins or q values in a launch
    private: bool = False


def run(job: PairJob, backend: CupyBackend, progress: Progress) -> list[Array]:
    cp = backend.cupy
    dtype = "uint64" if job.q is None else "float64"
    tables = cp.zeros((1 + job.offsets, *job.table_shape), dtype=dtype)
    for stack, cells, _ in job.cells.sorted:
        report = within(progress, stack.frames.start, stack.frames.stop, job.atoms.frames)
        _add_stack(job, backend, stack, with_groups(stack, backend, cells), tables, report)
    tables = tables.view("int64") if job.q is None else tables
    return [tables[number] for number in range(len(tables))]


def _add_stack(
    job: PairJob,
    backend: CupyBackend,
    stack: Stack,
    cells: KernelAtoms,
    tables: Array,
    progress: Progress,
) -> None:
    cp, search = backend.cupy, _search(job, stack)
    if search == "kAllPairs":
        candidates = job.atoms.count - cells.group_starts[:-1]
    else:
        candidates = count_candidates(stack, backend, cells)
    if job.q is None:
        plan = _plan_histogram(job, search, backend.limits["MaxSharedMemoryPerBlockOptin"])
        outputs = [tables]
    else:
        shared = _TILE_BYTES[True] + 256 * _DEBYE_BYTES_PER_THREAD
        plan = _Plan(_debye_kernel(search), 256, shared, slice=256, window=256)
        outputs = [job.atoms.constants.on_device(job.q, "float64"), tables]
    if job.part.parts > 1:
        candidates = candidates * (cp.arange(len(candidates)) % job.part.parts == job.part.number)
    task_ends = cp.cumsum((candidates + (plan.slice - 1)) // plan.slice)
    _sweep(job, backend, stack, plan, int(task_ends[-1]), [*cells, task_ends, *outputs], progress)


def _search(job: PairJob, stack: Stack) -> str:
    if job.atoms.molecules is not None:
        return "kCellListExcluding"
    one_cluster = len(stack.frames) == 1 and not any(job.atoms.pbc)
    in_reach = (stack.grid["cell"] ** 2).sum() < job.reach2
    return "kAllPairs" if one_cluster and in_reach else "kCellList"


def _plan_histogram(job: PairJob, search: str, shared_limit: int) -> _Plan:
    tile, bytes_per_bin = _TILE_BYTES[job.double], 4 * job.atoms.n_species**2
    room = (shared_limit - tile) // bytes_per_bin
    private = job.private and job.bins <= room * MAX_WINDOWS
    window = math.ceil(job.bins / math.ceil(job.bins / room)) if private else job.bins
    shared = tile + private * window * bytes_per_bin
    # A multiprocessor holds few blocks with a large table, so each brings more threads.
    threads = _MAX_THREADS if shared > PLAIN_SHARED_BYTES // 2 else 256
    kernel = _histogram_kernel(job.double, search, job.offsets, private)
    return _Plan(kernel, threads, shared, _SLICE, window, private)


def _sweep(
    job: PairJob,
    backend: CupyBackend,
    stack: Stack,
    plan: _Plan,
    tasks: int,
    arrays: list[Array],
    progress: Progress,
) -> None:
    limits, grid = backend.limits, stack.grid
    resident = min(
        limits["MaxSharedMemoryPerMultiprocessor"] // plan.shared,
        limits["MaxThreadsPerMultiProcessor"] // plan.threads,
    )
    # Each block clears and flushes its table once a launch, so no more start than can run.
    most_blocks = limits["MultiProcessorCount"] * max(1, resident)
    terms = stack.group_size * plan.slice * (1 if job.q is None else plan.window)
    step, launches = max(1, TERMS_PER_LAUNCH // terms), 0
    for first_bin in range(0, job.bins, plan.window):
        window = min(plan.window, job.bins - first_bin)
        pair_range, floor2 = job.range_struct(), 0.0
        if job.q is None:
            near, far = (job.r_min + edge / job.scale for edge in (first_bin, first_bin + window))
            floor2, pair_range["reach2"] = (near * (1 - _SLACK)) ** 2, (far * (1 + _SLACK)) ** 2
        stride = window if plan.private else job.bins + 1
        for first in range(0, tasks, step):
            end = min(tasks, first + step)
            launch = np.array(
                [(first, end, floor2, plan.slice, first_bin, window, stride)], _LAUNCH_DTYPE
            )
            blocks = min(end - first, most_blocks)
            backend.launch(
                plan.kernel,
                blocks,
                plan.threads,
                grid,
                pair_range,
                launch,
                *arrays,
                shared=plan.shared,
            )
            if (launches := launches + 1) % LAUNCHES_PER_WAIT == 0:
                backend.synchronize()
                progress((first_bin + window * end / tasks) / job.bins)
