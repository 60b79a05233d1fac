"""Runs a `PairJob` on the compiled CPU kernels."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuice.backend.cpu import CpuBackend
from gpuice.ops.pairs.job import PairJob
from gpuice.ops.progress import Progress


def run(job: PairJob, backend: CpuBackend, progress: Progress) -> list[NDArray[Any]]:
    tables: dict[str, NDArray[Any]]
    if job.q is not None:
        tables = {"sums": np.zeros(job.table_shape)}
    else:
        names = ("counts", "offsets") if job.offsets else ("counts",)
        tables = {name: np.zeros(job.table_shape, dtype=np.int64) for name in names}
    grids = job.cells.grids
    terms = grids.most_pairs * (1 if job.q is None else len(job.q))
    backend.kernels.sum_pairs(
        cells=job.cells.sorted,
        range=job.range_struct().tobytes(),
        stencil_rows=grids.stencil_rows,
        stencil_spans=grids.stencil_spans,
        double_precision=job.double,
        part=job.part.number,
        parts=job.part.parts,
        simd=backend.simd,
        threads=backend.threads_for(terms),
        progress=progress,
        q=job.q,
        **tables,
    )
    return list(tables.values())
