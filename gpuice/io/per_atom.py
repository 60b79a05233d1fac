"""Streams per-atom values to a .npy or an extended XYZ file, a frame at a time."""

import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from gpuice.errors import FileError, InputError
from gpuice.io.atomic import PathLike
from gpuice.io.gate import check_output, writing
from gpuice.io.writers.extxyz import SUFFIXES, frame_text
from gpuice.system.frame import Frame

STREAM_SUFFIXES = (".npy", *SUFFIXES)


class AtomWriter:
    """A .npy file holds one array of (frames, atoms, values)."""

    def __init__(self, file: BinaryIO, suffix: str) -> None:
        self._file, self._is_npy = file, suffix == ".npy"
        self._frames = self._atoms = 0
        self._columns: tuple[Any, ...] = ()

    def write(self, frame: Frame, values: dict[str, NDArray[Any]]) -> None:
        """A value of (atoms, 3) takes the columns NAME_0 to NAME_2."""
        columns = {}
        for name, value in values.items():
            if value.dtype.kind == "c" and not self._is_npy:
                raise InputError(f"{name!r} is complex, which .xyz cannot hold; stream to .npy")
            if not self._is_npy and not re.fullmatch(r"[\w.-]+", name):
                raise InputError(f"{name!r} cannot name a column of .xyz; use letters and digits")
            if value.ndim == 1:
                columns[name] = value
            else:
                flat = value.reshape(len(value), -1)
                columns |= {f"{name}_{k}": column for k, column in enumerate(flat.T)}
        (self._write_npy if self._is_npy else self._write_xyz)(frame, columns)

    def _write_npy(self, frame: Frame, values: dict[str, NDArray[Any]]) -> None:
        self.extend(np.stack(list(values.values()), axis=1)[None])

    def extend(self, table: NDArray[Any]) -> None:
        """Adds frames to a .npy file."""
        if self._frames and table.shape[1] != self._atoms:
            raise InputError("the number of atoms changes, which .npy cannot hold; stream to .xyz")
        if self._frames and (table.dtype, table.shape[2:]) != self._columns:
            raise InputError("the type or number of the values changes, which .npy cannot hold")
        self._frames, self._atoms = self._frames + len(table), table.shape[1]
        self._columns = table.dtype, table.shape[2:]
        # NumPy pads the header so that the first axis can grow without moving the data.
        shape = self._frames, *table.shape[1:]
        self._file.seek(0)
        npy.write_array_header_1_0(
            self._file, {"descr": table.dtype.str, "fortran_order": False, "shape": shape}
        )
        self._file.seek(0, 2)
        self._file.write(table.data)

    def _write_xyz(self, frame: Frame, values: dict[str, NDArray[Any]]) -> None:
        self._file.writelines(map(str.encode, frame_text(frame, values)))


@contextmanager
def streaming(path: PathLike | None) -> Iterator[AtomWriter | None]:
    """The file appears under its name only if the block ends without an error."""
    if path is None:
        yield None
        return
    suffix = check_output(path, STREAM_SUFFIXES)
    with writing(path) as file:
        yield AtomWriter(file, suffix)


def join_streams(parts: list[Path], path: PathLike) -> None:
    """Writes one file with the frames of several of its format."""
    for part in parts:
        if not part.is_file():
            raise FileError(part, "this scratch file is missing")
    suffix = check_output(path, STREAM_SUFFIXES)
    with writing(path) as file:
        writer = AtomWriter(file, suffix)
        for part in parts:
            if suffix == ".npy":
                writer.extend(np.load(part, mmap_mode="r"))
            else:
                with part.open("rb") as text:
                    shutil.copyfileobj(text, file)
