"""Runs a `NeighborJob` on the CUDA kernel in kernels/cuda/neighbors.cu."""

import numpy as np

from gpuice.backend.cupy import CupyBackend, Kernel
from gpuice.ops.harmonics.portable import recurrence_table
from gpuice.ops.neighbors.job import Bonds, NeighborJob
from gpuice.ops.progress import Progress, within

KERNELS = [Kernel("neighbors.cu", "gpuice::find_neighbors")]
ATOMS_PER_LAUNCH = 1 << 18


def run(job: NeighborJob, backend: CupyBackend, bonds: Bonds, progress: Progress) -> None:
    cp, send = backend.cupy, job.atoms.constants.on_device
    step = ATOMS_PER_LAUNCH // max(1, job.nearest // 8)
    for stack, cells, order in job.cells.sorted:
        rows = job.atoms.rows(stack.frames)
        own, structs = bonds.of_atoms(rows), (stack.grid, job.rule_struct(bonds, rows.start))
        centres = cp.ascontiguousarray(cp.flatnonzero(job.wanted[rows].take(order)))
        tables = job.cutoffs2[stack.frames.start], recurrence_table(job.degrees)
        index = cells.sizes, cells.positions, cells.labels, cells.keys, cells.cell_starts
        arrays = [*index, cells.stencil, order, *(send(table, "float64") for table in tables)]
        arrays += [own.starts, own.counts, own.sums, own.partners, own.vectors]
        report = within(progress, stack.frames.start, stack.frames.stop, job.atoms.frames)
        for start in range(0, len(centres), step):
            part = centres[start : start + step]
            backend.launch_each(KERNELS[0], len(part), *structs, np.int32(len(part)), part, *arrays)
            backend.synchronize()
            report((start + len(part)) / len(centres))
