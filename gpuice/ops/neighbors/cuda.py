"""Runs a `NeighborJob` on the CUDA kernel in kernels/cuda/neighbors.cu."""

import numpy as np

from gpuice.backend import Array
from gpuice.backend.cupy import CupyBackend, Kernel
from gpuice.ops.cell_list import cuda as cell_list_cuda
from gpuice.ops.harmonics.portable import recurrence_table
from gpuice.ops.neighbors.job import Bonds, NeighborJob
from gpuice.ops.pairs.job import grid_struct
from gpuice.ops.progress import Progress

KERNELS = [Kernel("neighbors.cu", "gpuice::find_neighbors")]
ATOMS_PER_LAUNCH = 1 << 18


def run(job: NeighborJob, backend: CupyBackend, bonds: Bonds, progress: Progress) -> None:
    cp = backend.cupy
    cells, order = cell_list_cuda.build(job.atoms, job.grid, backend)
    centres = cp.ascontiguousarray(cp.flatnonzero(backend.asarray(job.wanted, "bool").take(order)))
    tables = (
        backend.asarray(table, "float64") for table in (job.cutoffs2, recurrence_table(job.degrees))
    )
    inputs = [*cells[:5], cells.stencil, order, *tables, backend.asarray(bonds.starts, "int64")]
    outputs: tuple[Array, ...] = bonds.counts, bonds.sums, bonds.partners, bonds.vectors
    first_pass = job.wanted.all()
    on_device = [
        cp.zeros(host.shape, dtype=host.dtype)
        if first_pass
        else backend.asarray(host, host.dtype.name)
        for host in outputs
    ]
    structs, step = (
        (grid_struct(job.grid), job.rule_struct(bonds)),
        ATOMS_PER_LAUNCH // max(1, job.nearest // 8),
    )
    for start in range(0, len(centres), step):
        part = centres[start : start + step]
        backend.launch_each(
            KERNELS[0], len(part), *structs, np.int32(len(part)), part, *inputs, *on_device
        )
        backend.synchronize()
        progress((start + len(part)) / len(centres))
    for host, device in zip(outputs, on_device, strict=True):
        host[...] = backend.to_host(device)
