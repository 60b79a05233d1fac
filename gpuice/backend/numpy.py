"""The numpy backend: portable code, with nothing compiled."""

import numpy as np

from gpuice.backend.base import Array, Backend, to_host


class NumpyBackend(Backend):
    name = "numpy"
    xp = np

    def describe(self) -> str:
        return f"NumPy {np.__version__}, one thread"

    def asarray(self, array: Array, dtype: str) -> Array:
        return np.asarray(to_host(array), dtype)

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
