"""Runs a `NeighborJob` on the compiled CPU kernels."""

import numpy as np

from gpuice.backend.cpu import CpuBackend
from gpuice.ops.harmonics.portable import recurrence_table
from gpuice.ops.neighbors.job import Bonds, NeighborJob
from gpuice.ops.pairs.job import grid_struct
from gpuice.ops.progress import Progress


def run(job: NeighborJob, backend: CpuBackend, bonds: Bonds, progress: Progress) -> None:
    backend.kernels.find_bonds(
        positions=np.ascontiguousarray(job.atoms.positions),
        species=job.atoms.species,
        grid=grid_struct(job.grid).tobytes(),
        rule=job.rule_struct(bonds).tobytes(),
        stencil=job.grid.stencil,
        wanted=job.wanted,
        cutoffs2=job.cutoffs2,
        table=recurrence_table(job.degrees),
        simd=backend.simd,
        threads=backend.threads_for(job.grid.most_pairs),
        progress=progress,
        **bonds._asdict(),
    )
