"""Runs a `NeighborJob` on the compiled CPU kernels."""

from gpuice.backend.cpu import CpuBackend
from gpuice.ops.harmonics.portable import recurrence_table
from gpuice.ops.neighbors.job import Bonds, NeighborJob
from gpuice.ops.progress import Progress


def run(job: NeighborJob, backend: CpuBackend, bonds: Bonds, progress: Progress) -> None:
    grids = job.cells.grids
    backend.kernels.find_bonds(
        cells=job.cells.sorted,
        rule=job.rule_struct(bonds).tobytes(),
        stencil_rows=grids.stencil_rows,
        stencil_spans=grids.stencil_spans,
        wanted=job.wanted,
        cutoffs2=job.cutoffs2,
        table=recurrence_table(job.degrees),
        simd=backend.simd,
        threads=backend.threads_for(grids.most_pairs),
        progress=progress,
        **bonds._asdict(),
    )
