"""Arrays that do not change during a run, sent to the device once."""

from collections.abc import Callable, Hashable
from typing import Any

from numpy.typing import NDArray

from gpuice.backend.base import Array, Backend

_MOST_KEPT = 32
_SMALL = 4096  # elements


class Constants:
    """Keeps the latest few, so input whose species change in every frame fills no memory."""

    def __init__(self, backend: Backend) -> None:
        self.backend = backend
        self._kept: dict[Hashable, tuple[Any, Any]] = {}

    def on_device(self, array: NDArray[Any], dtype: str) -> Array:
        """A small array is known by its contents, and a large one by its identity."""
        if array.size > _SMALL:
            return self.remember(
                (id(array), dtype), lambda: self.backend.asarray(array, dtype), array
            )
        key = array.tobytes(), array.dtype, array.shape, dtype
        return self.remember(key, lambda: self.backend.asarray(array.copy(), dtype), None)

    def remember(self, key: Hashable, make: Callable[[], Any], owner: object) -> Any:
        """What `make` gave for this key. `owner` is kept alive, so its id may be in the key."""
        entry = self._kept.pop(key, None) or (make(), owner)
        self._kept[key] = entry
        if len(self._kept) > _MOST_KEPT:
            del self._kept[next(iter(self._kept))]
        return entry[0]
