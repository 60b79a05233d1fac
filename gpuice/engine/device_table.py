"""A `Series` that stays on the device, with the interface of the tables in gpuice/io/scratch.py."""

from typing import Any

from numpy.typing import NDArray

from gpuice.backend import Array, Backend
from gpuice.backend.base import read_only

#: So many pieces become one, so that a strip is made from few; or fewer, with so many numbers.
_JOINED, _MOST_JOINED = 64, 1 << 26


class DeviceTable:
    def __init__(self, backend: Backend, accumulate: bool) -> None:
        self._backend, self._accumulate = backend, accumulate
        self._joined: list[Array] = []
        self._pieces: list[Array] = []

    def close(self) -> None:
        self._joined, self._pieces = [], []

    def extend(self, rows: Array) -> None:
        """`rows` are the engine's own copy."""
        self._pieces.append(rows)
        if len(self._pieces) == _JOINED or len(self._pieces) * rows.size >= _MOST_JOINED:
            self._join()

    def _join(self) -> None:
        with self._backend.scope():
            pieces, self._pieces = self._pieces, []
            self._joined += [self._backend.xp.concat(pieces)] if len(pieces) > 1 else pieces

    def strip(self, columns: slice, runs: list[range]) -> Array:
        """All rows of some columns."""
        backend, xp = self._backend, self._backend.xp
        self._join()
        with backend.scope():
            strip = xp.concat([backend.rows(piece, columns, axis=1) for piece in self._joined])
            if not self._accumulate:
                return strip
            wide = xp.float64 if strip.dtype == xp.float32 else strip.dtype
            return xp.cumulative_sum(strip, axis=0, dtype=wide)

    def whole(self) -> NDArray[Any]:
        width = (self._joined or self._pieces)[0].shape[1]
        found: NDArray[Any] = read_only(self._backend.to_host(self.strip(slice(0, width), [])))
        return found
