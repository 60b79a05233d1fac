"""The numpy backend: portable code, with nothing compiled."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuice.backend.base import Array, Backend, to_host


def running_sum(steps: NDArray[Any]) -> NDArray[np.float64]:
    """Along the first axis. For long rows, a loop is several times as fast as `np.cumsum`."""
    sums = steps.astype(np.float64)
    if sums[0].size < 256:
        return np.cumsum(sums, axis=0, out=sums)
    for before, row in itertools.pairwise(sums):
        row += before
    return sums


class NumpyBackend(Backend):
    name = "numpy"
    xp = np
    threads: int | None = 1

    def describe(self) -> str:
        return f"NumPy {np.__version__}, one thread"

    def asarray(self, array: Array, dtype: str) -> Array:
        return np.asarray(to_host(array), dtype)

    def upload(self, arrays: list[Any], dtype: str) -> Callable[[], Array]:
        joined = np.ascontiguousarray(super().upload(arrays, dtype)())
        return lambda: joined

    def running_sum(self, steps: Array) -> Array:
        return running_sum(steps)

    def compact(self, keep: Array, *arrays: Array) -> tuple[None, list[Array]]:
        # Several times faster than boolean indexing, which branches on every element.
        kept = np.flatnonzero(keep)
        return None, [array.take(kept) for array in arrays]

    def scatter_add(self, table: Array, index: Array, values: Array, keep: Array | None) -> Array:
        if keep is not None:
            index, values = index[keep], np.broadcast_to(values, keep.shape)[keep]
        if isinstance(values, int) and table.size <= index.size:
            table += values * np.bincount(index, minlength=table.size)
        else:
            np.add.at(table, index, np.asarray(values, dtype=table.dtype))
        return table
