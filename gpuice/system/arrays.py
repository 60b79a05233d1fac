"""Positions that are already in an array."""

from collections.abc import Generator, Iterable
from typing import Any

import numpy as np
from array_api_compat import is_dask_array

from gpuice.errors import InputError
from gpuice.system.frame import as_positions
from gpuice.system.source import RawFrame, Source


class ArraySource(Source):
    def __init__(self, positions: Any) -> None:
        array = as_positions(positions)
        if any(size != size for size in array.shape):
            raise InputError("the array's size is unknown; call its compute_chunk_sizes() first")
        if array.ndim not in (2, 3) or array.shape[-1] != 3:
            raise InputError(f"positions must have shape (N, 3) or (T, N, 3), not {array.shape}")
        self._array = array if array.ndim == 3 else array[None, ...]
        self.dask_array = self._array if is_dask_array(array) else None

    def __len__(self) -> int:
        return int(self._array.shape[0])

    def read(self, indices: Iterable[int]) -> Generator[RawFrame, None, None]:
        if self.dask_array is None:
            yield from (RawFrame(self._array[index, ...]) for index in indices)
            return
        if len(indices := list(indices)) == 1:
            yield RawFrame(self._array[indices[0]].compute())
            return
        # dask computes a whole chunk to give one frame of it, so the chunk is kept.
        starts = np.cumsum((0, *self._array.chunks[0]))
        held = None
        for index in indices:
            chunk = int(np.searchsorted(starts, index, side="right")) - 1
            if chunk != held:
                held, frames = chunk, self._array[starts[chunk] : starts[chunk + 1]].compute()
            yield RawFrame(frames[index - starts[chunk]])
