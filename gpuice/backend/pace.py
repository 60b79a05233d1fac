"""Whether the host waits for the device's answers, or runs ahead of it on guesses.

Code that needs an answer, such as whether a buffer was large enough, asks `holds`. At the plain
`Pace` that waits and tells. `RunningAhead` says yes, and looks a frame later; if it was wrong, the
engine does that frame again at the plain pace. Until then kernels work on what may be garbage, so
they keep within their arrays whatever the data.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable
from typing import Any, TypeAlias

from numpy.typing import NDArray

from gpuice.backend.base import Array, Backend
from gpuice.backend.cupy import CupyBackend

Shape: TypeAlias = int | tuple[int, ...]
Test: TypeAlias = Callable[[NDArray[Any]], Any]
_PAGE_WORDS = 1 << 15


class Later:
    """A value that is on its way to the host. Indexing it gives that part of it, later."""

    def __init__(self, get: Callable[[], Any]) -> None:
        self.get = get

    def __getitem__(self, index: Any) -> "Later":
        return Later(lambda: self.get()[index])


class Pace:
    """Waits for each answer, and takes new memory for each array."""

    is_ahead = False

    def __init__(self, backend: Backend) -> None:
        self.backend = backend

    def scratch(self, shape: Shape, dtype: str, *, is_clear: bool = False) -> Array:
        """An array that lasts for this batch of frames. One that `is_clear` must be left so."""
        return self.result(shape, dtype, is_clear=is_clear)

    def result(self, shape: Shape, dtype: str, *, is_clear: bool = False) -> Array:
        """A new array, which nothing changes once it is filled. So the engine need not copy it."""
        xp = self.backend.xp
        return (xp.zeros if is_clear else xp.empty)(shape, dtype=getattr(xp, dtype))

    def counters(self, shape: Shape, dtype: str) -> Array:
        """A few 64-bit zeros for a kernel to add to, and then for `holds` or `later`."""
        return self.result(shape, dtype, is_clear=True)

    def holds(self, array: Array, test: Test) -> bool:
        """Whether `test` is true of the array in NumPy."""
        return bool(test(self.backend.to_host(array)))

    def later(self, function: Callable[..., Any], *arrays: Array) -> Any:
        """`function` of the arrays in NumPy, or else a `Later` for it."""
        return function(*map(self.backend.to_host, arrays))


class _Page:
    """The counters of one batch, side by side, so that one copy brings them all."""

    def __init__(self, backend: CupyBackend) -> None:
        self.words = backend.cupy.zeros(_PAGE_WORDS, dtype="uint64")
        self._views: dict[Hashable, Array] = {}

    def view(self, start: int, shape: tuple[int, ...], dtype: str) -> Array:
        """Most batches ask for the same ones."""
        if (key := (start, shape, dtype)) not in self._views:
            if len(self._views) > 4096:
                self._views.clear()
            words = self.words[start : start + math.prod(shape)]
            self._views[key] = words.view(dtype).reshape(shape)
        return self._views[key]


class Spares:
    """The device's memory that one batch leaves to the next."""

    def __init__(self) -> None:
        self.scratch: dict[Hashable, list[Array]] = defaultdict(list)
        self.pages: list[_Page] = []


class RunningAhead(Pace):
    """For one batch: its launches, `send`, the launches of the next, and then `was_right`."""

    is_ahead = True
    backend: CupyBackend

    @staticmethod
    def serves(backend: Backend) -> bool:
        """Array code needs its answers at once, and a CPU has nobody to run ahead of."""
        return backend.form == "cuda"

    def __init__(self, backend: Backend, spares: Spares) -> None:
        super().__init__(backend)
        self._spares, self._taken = spares, defaultdict[Hashable, list[Array]](list)
        self._page = spares.pages.pop() if spares.pages else _Page(self.backend)
        self._used = 0
        #: Of the results and the copies to the host, which last until the batch is counted.
        self.held_bytes = 0
        #: By their ids, with the arrays, which keep those ids taken.
        self._counters: dict[int, tuple[Array, int]] = {}
        self._results: dict[int, Array] = {}
        self._tests: list[tuple[Test, Callable[[], NDArray[Any]]]] = []

    def scratch(self, shape: Shape, dtype: str, *, is_clear: bool = False) -> Array:
        spare = self._spares.scratch[key := (shape, dtype, is_clear)]
        array = spare.pop() if spare else super().result(shape, dtype, is_clear=is_clear)
        self._taken[key].append(array)
        return array

    def result(self, shape: Shape, dtype: str, *, is_clear: bool = False) -> Array:
        array = super().result(shape, dtype, is_clear=is_clear)
        self._results[id(array)] = array
        self.held_bytes += array.nbytes
        return array

    def kept(self, array: Array) -> Array:
        """That array if it is a `result`, and else a copy."""
        if id(array) in self._results:
            return array
        self.held_bytes += array.nbytes
        return array.copy()

    def counters(self, shape: Shape, dtype: str) -> Array:
        shape = (shape,) if isinstance(shape, int) else shape
        if not 0 < (size := math.prod(shape)) <= _PAGE_WORDS - self._used:
            return super().counters(shape, dtype)
        view = self._page.view(self._used, shape, dtype)
        self._counters[id(view)] = view, self._used
        self._used += size
        return view

    def is_counter(self, array: Array) -> bool:
        return id(array) in self._counters

    def holds(self, array: Array, test: Test) -> bool:
        self._tests.append((test, self._on_host(array)))
        return True

    def later(self, function: Callable[..., Any], *arrays: Array) -> Later:
        getters = list(map(self._on_host, arrays))
        return Later(lambda: function(*(get() for get in getters)))

    def _on_host(self, array: Array) -> Callable[[], NDArray[Any]]:
        """Counters are read as they are at the end of the batch, and others as they are now."""
        if not self.is_counter(array):
            self.held_bytes += array.nbytes
            return self.backend.start_download(array).copy
        start, shape, dtype = self._counters[id(array)][1], array.shape, array.dtype
        return lambda: self._words[start : start + math.prod(shape)].view(dtype).reshape(shape)

    def send(self) -> None:
        """Ends the batch's launches. What it has not used of the spare memory is let go."""
        self._words = self.backend.start_download(self._used_words())
        self._arrived = self.backend.end_downloads()
        self._spares.scratch, self._results = self._taken, {}

    def was_right(self) -> bool:
        """Whether all that it took for granted holds. After this, each `Later` has its value."""
        self._arrived()
        self._words = self._words.copy()  # the pinned memory is for later copies
        if self._words.any():
            self._used_words().fill(0)
        self._spares.pages.append(self._page)
        # Each test is run, as some note a size for later frames.
        tests, self._tests = self._tests, []  # they refer to the batch's arrays, and to this
        return all([test(get()) for test, get in tests])  # noqa: C419

    def _used_words(self) -> Array:
        return self._page.view(0, (max(1, self._used),), "uint64")
