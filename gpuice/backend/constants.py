"""What a run keeps from frame to frame: arrays that are sent once, sizes, and its pace."""

from collections.abc import Callable, Hashable
from typing import Any

from numpy.typing import NDArray

from gpuice.backend.base import Array, Backend
from gpuice.backend.pace import Pace

_MOST_KEPT, _MOST_SMALL = 48, 128
_SMALL = 4096  # elements
#: Compiled code outlives a run, and so do the sizes that it was compiled for.
_COMPILED_ROOMS: dict[Hashable, int] = {}


class Constants:
    """Keeps the latest few, so input whose species change in every frame fills no memory."""

    def __init__(self, backend: Backend) -> None:
        self.backend = backend
        #: The engine sets another while it runs ahead of a GPU.
        self.pace = Pace(backend)
        #: What earlier frames have shown, which the next is likely to. No result depends on it.
        self.guesses: dict[Hashable, Any] = {}
        self._kept: dict[Hashable, tuple[Any, Any]] = {}
        self._small: dict[Hashable, Array] = {}
        self._rooms = _COMPILED_ROOMS if backend.compiles else {}

    def on_device(self, array: NDArray[Any], dtype: str) -> Array:
        """A small array is known by its contents, and a large one by its identity."""
        if array.size > _SMALL:
            return self.remember(
                (id(array), dtype), lambda: self.backend.asarray(array, dtype), array
            )
        key = array.tobytes(), array.dtype, array.shape, dtype
        sent = self._small.pop(key, None)
        self._small[key] = self.backend.asarray(array.copy(), dtype) if sent is None else sent
        if len(self._small) > _MOST_SMALL:  # apart, so that a changing cell evicts no large one
            del self._small[next(iter(self._small))]
        return self._small[key]

    def room(self, key: Hashable, needed: int) -> int:
        """A size for arrays that must hold `needed`, which stays the same from frame to frame.

        So code is compiled once, and a search seldom finds that it has too little room.
        """
        kept = self._rooms.get(key, 0)
        if not needed <= kept <= 4 * needed + 4:
            step = max(1, 1 << needed.bit_length() >> 3)
            kept = self._rooms[key] = -(-(needed + needed // 8 + 1) // step) * step
        return kept

    def last_room(self, key: Hashable) -> int:
        """What `room` last gave, or 0."""
        return self._rooms.get(key, 0)

    def remember(self, key: Hashable, make: Callable[[], Any], owner: object) -> Any:
        """What `make` gave for this key. `owner` is kept alive, so its id may be in the key."""
        entry = self._kept.pop(key, None) or (make(), owner)
        self._kept[key] = entry
        if len(self._kept) > _MOST_KEPT:
            del self._kept[next(iter(self._kept))]
        return entry[0]
