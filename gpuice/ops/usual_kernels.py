"""The CUDA kernels of g(r), S(q), Q_l, CHILL+ and the MSD, which most runs begin with.

Each takes a tenth to half a second to compile, and a first run would wait for them in turn.
"""

import functools

from gpuice.backend import Backend
from gpuice.backend.cupy import CupyBackend, Kernel
from gpuice.ops import counting_sort, positions
from gpuice.ops.cell_list import cuda as cell_list
from gpuice.ops.correlation import cuda as correlation
from gpuice.ops.correlation import strips
from gpuice.ops.harmonics import chill, fused_order
from gpuice.ops.neighbors import cuda_table
from gpuice.ops.pairs import cuda as pairs
from gpuice.ops.steps import fused as steps


@functools.cache
def usual_kernels() -> tuple[Kernel, ...]:
    """Roughly in the order in which they are needed."""
    works = [
        fused_order.SUM_ORDER,
        chill.COUNT_TWISTS,
        chill.LABEL_ICE,
        steps.TAKE_STEPS,
        strips.SUM_STRIP,
        *correlation.WORKS,
    ]
    return (
        positions.READ_POSITIONS.kernel,
        *cell_list.KERNELS,
        *counting_sort.KERNELS,
        *(pairs.histogram_kernel(False, offsets, False) for offsets in (False, True)),
        cuda_table.search_kernel(False, False),
        cuda_table.LIST_BONDS,
        *(cuda_table.harmonics_kernel(False, degree) for degree in (4, 6, 3)),
        *(work.kernel for work in works),
    )


def compile_usual_kernels(backend: Backend) -> None:
    """Returns at once: other threads compile them."""
    if isinstance(backend, CupyBackend) and backend.form == "cuda":
        backend.compile_ahead(usual_kernels())
