"""Sorts items by small whole keys on the GPU, in three launches and with no wait."""

from typing import cast

import numpy as np

from gpuice.backend import Array
from gpuice.backend.cupy import CupyBackend, Kernel
from gpuice.backend.pace import Pace

SUM_CHUNKS, FIND_STARTS, PLACE_ITEMS = KERNELS = [
    Kernel("counting_sort.cu", f"gpuice::{name}")
    for name in ("sum_chunks", "find_starts", "place_items")
]
# The twins of these are in kernels/cuda/counting_sort.cu.
_THREADS, _CHUNK, _SHARED = 256, 4096, 4 * (256 + 16)


def key_counts(pace: Pace, keys: int) -> Array:
    """Zeros, to which a kernel adds 1 at each item's key. `sort_counted` must follow."""
    step = max(_CHUNK, 1 << keys.bit_length() >> 4)  # so that a cell which breathes keeps its size
    return pace.scratch((keys // step + 1) * step, "int32", is_clear=True)


def sort_counted(pace: Pace, keys: Array, counts: Array) -> tuple[Array, Array]:
    """Where each key starts, with one more for the end; and the items by key, in int32.

    Those of one key are in no order. `keys` are of int64.
    """
    backend, chunks = cast(CupyBackend, pace.backend), len(counts) // _CHUNK
    sums, starts, order = (pace.scratch(n, "int32") for n in (chunks, len(counts), len(keys)))
    backend.launch(SUM_CHUNKS, chunks, _THREADS, counts, sums, shared=_SHARED)
    backend.launch(FIND_STARTS, chunks, _THREADS, counts, sums, starts, shared=_SHARED)
    backend.launch_each(PLACE_ITEMS, len(keys), np.int32(len(keys)), keys, starts, counts, order)
    return starts, order
