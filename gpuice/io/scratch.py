"""A table that is written a row at a time and read back in strips of columns."""

import errno
import shutil
import tempfile
from collections.abc import Iterator
from typing import IO

import numpy as np

from gpuice.errors import InputError
from gpuice.geometry.cell import Floats


class ScratchTable:
    """Held in memory if it fits in `memory` bytes, else in a nameless temporary file."""

    def __init__(self, rows: int, columns: int, memory: float) -> None:
        self._shape, self._written, size = (rows, columns), 0, 8 * rows * columns
        self._width = max(1, min(columns, int(memory // (8 * rows))))
        self._array = np.empty((rows, self._width))
        self._file: IO[bytes] | None = None
        if self._width < columns:
            if shutil.disk_usage(tempfile.gettempdir()).free < size:
                raise self._no_room()
            self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115 (closed by close)

    def close(self) -> None:
        if self._file is not None:
            self._file.close()

    def append(self, row: Floats) -> None:
        """The next row, in any shape."""
        if self._file is None:
            self._array[self._written].reshape(row.shape)[...] = row
        else:
            data = np.ascontiguousarray(row).data.cast("B")
            try:
                while data:
                    data = data[self._file.write(data) :]
            except OSError as error:
                if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                    raise self._no_room() from None
                raise
        self._written += 1

    def strips(self) -> Iterator[tuple[slice, Floats]]:
        """All rows of some columns at a time. A strip may be changed; the next overwrites it."""
        rows, columns = self._shape
        for start in range(0, columns, self._width):
            strip = self._array[:, : min(self._width, columns - start)]
            for row in range(rows if self._file is not None else 0):
                assert self._file is not None
                self._file.seek(8 * (row * columns + start))
                strip[row] = np.frombuffer(self._file.read(strip[row].nbytes))
            yield slice(start, start + strip.shape[1]), strip

    def _no_room(self) -> InputError:
        return InputError(
            f"{tempfile.gettempdir()} has no room for {8e-9 * self._shape[0] * self._shape[1]:.3g} "
            "GB of scratch data; set TMPDIR to a larger disk, or select fewer frames or atoms"
        )
