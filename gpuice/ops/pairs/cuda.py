"""Runs a `PairJob` on the CUDA kernels in kernels/cuda/pairs.cu.

A block counts in shared memory. If a row for each two species does not fit there, the atoms are
sorted by species, so that a task has one row. If that does not fit either, it is served one window
of bins at a time, and each window skips most candidates by their distance to a group's bounding
box. Long work is cut into launches, so that progress and Ctrl-C work.
"""

import itertools
import math
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from gpuice.backend import Array, Backend
from gpuice.backend.cupy import PLAIN_SHARED_BYTES, CupyBackend, Kernel
from gpuice.ops.cell_list.cuda import LIST_GROUPS, SortedStack
from gpuice.ops.fused import NULL
from gpuice.ops.pairs.job import PairJob
from gpuice.ops.progress import Progress, within

#: Pairs, or pairs times q values.
TERMS_PER_LAUNCH = 1 << 34
#: The host waits after so many, to report progress and to answer Ctrl-C. Most frames need fewer.
LAUNCHES_PER_WAIT = 8
#: So many tasks for each block even out their different lengths.
_TASKS_A_BLOCK = 16
_SLACK = 1e-5  # rounding must not cull a pair from the window that its bin is in

# The twins of these are in kernels/cuda.
_MAX_THREADS, _HELD, _SPARE_WORDS = 512, 4, 32
_TILE_BYTES = {False: 9 * 1024, True: 13 * 1024}
_DEBYE_BYTES_PER_CANDIDATE = 24
_LAUNCH = np.dtype(
    [("floor2", "f8")]
    + [
        (name, "i4") for name in ("first_bin", "window", "slices", "turn", "turns", "part", "parts")
    ],
    align=True,
)


def histogram_kernel(double: bool, offsets: bool, excluding: bool) -> Kernel:
    real, flags = "double" if double else "float", f"{offsets}, {excluding}".lower()
    return Kernel("pairs.cu", f"gpuice::pair_histogram<{real}, {flags}>")


def _debye_kernel(excluding: bool) -> Kernel:
    return Kernel("pairs.cu", f"gpuice::debye_sum<{excluding}>".lower())


_BOTH = (False, True)
KERNELS = [
    *itertools.starmap(histogram_kernel, itertools.product(_BOTH, repeat=3)),
    *map(_debye_kernel, _BOTH),
]


class _Plan(NamedTuple):
    kernel: Kernel
    threads: int
    shared: int  # bytes
    window: int  # bins or q values in a launch


def needs_species_apart(backend: Backend, species: int, bins: int, double: bool) -> bool:
    """Whether a histogram's atoms are to be sorted by species.

    Mixed species cost one instruction more for each pair, but their groups are more compact.
    """
    if backend.form != "cuda" or species == 1:
        return False
    return species**2 * (bins + _SPARE_WORDS) > _room(cast(CupyBackend, backend), double)


def run(job: PairJob, backend: CupyBackend, progress: Progress) -> list[Array]:
    constants, kinds = job.atoms.constants, job.atoms.n_species
    dtypes = ["int64"] * (1 + job.offsets) if job.q is None else ["float64"]
    tables = [constants.pace.result((kinds, kinds, job.bins), one, is_clear=True) for one in dtypes]
    if job.q is None:
        outputs = [*tables, NULL][:2]
    else:
        outputs = [constants.on_device(job.q, "float64"), *tables]
    for cells in job.cells.sorted:
        frames = cells.stack.frames
        _sweep(
            job,
            backend,
            cells,
            outputs,
            within(progress, frames.start, frames.stop, job.atoms.frames),
        )
    return tables


def _room(backend: CupyBackend, double: bool) -> int:
    """The words of a block's table."""
    return (backend.limits["MaxSharedMemoryPerBlockOptin"] - _TILE_BYTES[double]) // 4


def _plan(job: PairJob, backend: CupyBackend, apart: int) -> _Plan:
    excluding, tile = job.atoms.molecules is not None, _TILE_BYTES[job.double]
    if job.q is not None:
        shared = tile + 256 * _HELD * _DEBYE_BYTES_PER_CANDIDATE + 4
        return _Plan(_debye_kernel(excluding), 256, shared, window=256)
    rows = 1 if apart > 1 else job.atoms.n_species**2
    window = math.ceil(
        job.bins / math.ceil(job.bins / (_room(backend, job.double) // rows - _SPARE_WORDS))
    )
    shared = tile + 4 * rows * (window + _SPARE_WORDS)
    # A multiprocessor holds few blocks with a large table, so each brings more threads.
    threads = 128 if shared <= PLAIN_SHARED_BYTES // 2 else 256
    threads = _MAX_THREADS if shared > PLAIN_SHARED_BYTES else threads
    return _Plan(histogram_kernel(job.double, job.offsets, excluding), threads, shared, window)


def _groups_and_pairs(job: PairJob, cells: SortedStack, tallies: Array) -> tuple[int, int]:
    """They only shape the launches, so ahead of the GPU those of an earlier frame will do."""
    guesses, key = job.atoms.constants.guesses, ("pairs", job.atoms.count, job.reach2)
    frames = len(cells.stack.frames)

    def note(found: NDArray[Any]) -> bool:
        guesses[key] = int(found[:-1].sum()) / frames, int(found[-1]) / frames
        return True

    job.atoms.constants.pace.holds(tallies, note)
    if key not in guesses:
        note(job.atoms.backend.to_host(tallies))
    groups, pairs = (max(1, math.ceil(one * frames)) for one in guesses[key])
    return groups, pairs


def _sweep(
    job: PairJob, backend: CupyBackend, cells: SortedStack, outputs: list[Array], progress: Progress
) -> None:
    pace, limits, grid = job.atoms.constants.pace, backend.limits, cells.stack.grid
    count, apart = int(cells.sizes["atoms"][0]), int(cells.sizes["apart"][0])
    is_cluster = len(cells.stack.frames) == 1 and not any(job.atoms.pbc)
    meets_all = is_cluster and (grid["cell"] ** 2).sum() < job.reach2
    index = cells.keys, cells.cell_starts, NULL if meets_all else cells.stencil
    listed = pace.scratch((count, 2), "int32"), pace.counters(apart + 1, "uint64")
    backend.launch_each(LIST_GROUPS, count, grid, cells.sizes, *index, *listed)
    (groups, pairs), plan = _groups_and_pairs(job, cells, listed[1]), _plan(job, backend, apart)

    resident = min(
        limits["MaxSharedMemoryPerMultiprocessor"] // plan.shared,
        _MAX_THREADS // plan.threads,  # their registers allow no more
    )
    # Each block clears and flushes its table, so no more start than can run.
    most_blocks = limits["MultiProcessorCount"] * max(1, resident)
    terms = pairs / job.part.parts * (1 if job.q is None else plan.window)
    turns = math.ceil(terms / TERMS_PER_LAUNCH)
    steps = math.ceil(pairs / count / apart / (_HELD * plan.threads))  # of an average task
    wanted = _TASKS_A_BLOCK * most_blocks * turns * job.part.parts * apart
    slices = min(steps, math.ceil(wanted / groups))
    blocks = min(most_blocks, math.ceil(groups * apart * slices / turns))

    arrays = cells.sizes, cells.positions, cells.labels, *index, *listed, *outputs
    launches = list(itertools.product(range(0, job.bins, plan.window), range(turns)))
    for done, (first_bin, turn) in enumerate(launches, 1):
        window = min(plan.window, job.bins - first_bin)
        pair_range, floor2 = job.range_struct(), 0.0
        if job.q is None:
            near, far = (job.r_min + edge / job.scale for edge in (first_bin, first_bin + window))
            floor2, pair_range["reach2"] = (near * (1 - _SLACK)) ** 2, (far * (1 + _SLACK)) ** 2
        launch = np.array([(floor2, first_bin, window, slices, turn, turns, *job.part)], _LAUNCH)
        backend.launch(
            plan.kernel, blocks, plan.threads, grid, pair_range, launch, *arrays, shared=plan.shared
        )
        if done % LAUNCHES_PER_WAIT == 0:
            backend.synchronize()
            progress(done / len(launches))
