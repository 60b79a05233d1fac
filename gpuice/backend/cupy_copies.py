"""Copies between pinned host memory and the GPU. Those to the GPU have a stream of their own.

CuPy's pool gives out a pinned buffer again as soon as no array refers to it. So whoever starts a
copy holds the buffer until the copy has ended.
"""

import math
import weakref
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuice.backend.base import Array

#: More copies under way than this, and the host waits for the oldest.
_MOST_UNDER_WAY = 4


class Copier:
    def __init__(self, cupy: Any, device: int) -> None:
        self._cupy, self._device, self._stream = cupy, device, None
        self._pinned = weakref.WeakValueDictionary[int, NDArray[Any]]()  # by address
        self._under_way: deque[tuple[Any, NDArray[Any], Array]] = deque()
        self._targets = weakref.WeakValueDictionary[int, Array]()  # by id
        self._spares: list[Array] = []
        self._downloads: dict[int, NDArray[Any]] = {}  # under way, by id
        self._started: list[int] = []  # those of them that have no event yet

    def buffer(self, shape: tuple[int, ...], dtype: Any) -> NDArray[Any]:
        """As `np.empty`, but pinned. Any thread may call it."""
        count = math.prod(shape)
        with self._cupy.cuda.Device(self._device):  # a new thread starts on GPU 0
            memory = self._cupy.cuda.alloc_pinned_memory(max(1, count) * np.dtype(dtype).itemsize)
        flat = np.frombuffer(memory, dtype, count)
        self._pinned[flat.ctypes.data] = flat
        return flat.reshape(shape)

    def pinned(self, arrays: list[NDArray[Any]], dtype: Any) -> NDArray[Any]:
        """The arrays end to end in pinned memory. One that is there already is not copied."""
        first = arrays[0]
        is_ready = first.ctypes.data in self._pinned and first.flags.c_contiguous
        if len(arrays) == 1 and is_ready and first.dtype == dtype:
            return first
        joined = self.buffer((sum(map(len, arrays)), *first.shape[1:]), dtype)
        return np.concatenate(arrays, out=joined)

    def start(self, source: NDArray[Any]) -> Callable[[], Array]:
        """Starts to copy a pinned array. The function makes the current stream wait for it."""
        cuda, waiting = self._cupy.cuda, self._under_way
        while waiting and (len(waiting) >= _MOST_UNDER_WAY or waiting[0][0].done):
            self._finish_oldest()
        stream = self._stream = self._stream or cuda.Stream(non_blocking=True)
        target = self._spares.pop() if self._spares else None
        if target is None or (target.shape, target.dtype) != (source.shape, source.dtype):
            target = self._cupy.empty(source.shape, dtype=source.dtype)
            self._targets[id(target)] = target
        # Kernels that are still queued may use the memory that has just been given out again.
        stream.wait_event(cuda.get_current_stream().record())
        target.set(source, stream=stream)
        copied = stream.record()
        waiting.append((copied, source, target))

        def arrived() -> Array:
            cuda.get_current_stream().wait_event(copied)
            return target

        return arrived

    def recycle(self, array: Array) -> None:
        """For a later copy to write, if it was the target of one."""
        if self._under_way and id(array) in self._targets:
            self._spares.append(array)

    def start_download(self, array: Array) -> NDArray[Any]:
        """On the current stream, so that later kernels may write the array again."""
        target = self.buffer(array.shape, array.dtype)
        if array.size:
            self._downloads[id(target)] = target
            self._started.append(id(target))
            whole = array if array.flags.c_contiguous else self._cupy.ascontiguousarray(array)
            whole.get(out=target, blocking=False)
        return target

    def end_downloads(self) -> Callable[[], None]:
        event, started = self._cupy.cuda.get_current_stream().record(), self._started
        self._started = []

        def wait() -> None:
            event.synchronize()
            for key in started:
                self._downloads.pop(key, None)

        return wait

    def finish(self) -> None:
        """Waits for all copies, and lets go of their buffers."""
        if self._downloads:
            self.end_downloads()()
        self._downloads, self._spares = {}, []
        while self._under_way:
            self._finish_oldest()

    def _finish_oldest(self) -> None:
        if not (copied := self._under_way[0][0]).done:
            copied.synchronize()
        self._under_way.popleft()
