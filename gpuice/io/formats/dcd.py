"""DCD files from CHARMM, NAMD, OpenMM and LAMMPS, decoded by MDAnalysis's DCD class."""

import struct
from collections.abc import Generator, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from gpuice.errors import FileError, InputError, warn
from gpuice.geometry.cell import Floats, as_cell
from gpuice.system.source import RawFrame, Source

_LAST_VERSION_WITH_ANGLES = 24  # also the version that NAMD, OpenMM and LAMMPS claim


class DcdSource(Source):
    """Frames carry no time: writers disagree on its unit."""

    path: Path
    location: Path

    def __init__(self, path: Path) -> None:
        self.path, self.location = path, path.absolute()
        with path.open("rb") as stream:
            head = stream.read(92)
        if len(head) < 92 or head[4:8] != b"CORD":
            raise FileError(path, "this is no DCD file")
        order = "<" if head[0] == 84 else ">"
        self._version: int = struct.unpack_from(order + "i", head, 84)[0]
        try:
            with self._open() as file:
                self._frames = int(file.n_frames)
                self._periodic = bool(file.header["is_periodic"])
                whole = file._header_size + file._firstframesize + (len(self) - 1) * file._framesize
        except (OSError, ValueError, ArithmeticError, MemoryError, StopIteration) as error:
            raise FileError(path, f"the DCD header or first frame is damaged: {error}") from None
        if self._frames < 1 or whole > path.stat().st_size:
            raise FileError(path, "the file holds no whole frame")
        if whole < path.stat().st_size:
            warn(f"{path}: the last frame is incomplete; using the {len(self):,} before it")

    def __len__(self) -> int:
        return self._frames

    def read(self, indices: Iterable[int]) -> Generator[RawFrame, None, None]:
        index = 0
        try:
            with self._open() as file:
                for index in indices:
                    file.seek(index)
                    frame = file.read()
                    cell = self._cell(frame.unitcell) if self._periodic else None
                    yield RawFrame(np.array(frame.xyz, dtype=np.float64, order="C"), cell)
        except (OSError, EOFError, StopIteration, InputError) as error:
            raise FileError(self.path, f"frame {index} cannot be read: {error}") from None

    def _open(self) -> Any:
        from MDAnalysis.lib.formats.libdcd import DCDFile

        return DCDFile(str(self.location))

    def _cell(self, stored: Floats) -> Floats | None:
        lengths, angles = stored[[0, 2, 5]], stored[[4, 3, 1]]
        if not lengths.any():
            return None
        if self._version > _LAST_VERSION_WITH_ANGLES and not (angles == 90).any():
            # CHARMM stores a symmetric matrix. Lengths and angles would lose its orientation.
            return as_cell(stored[[0, 1, 3, 1, 2, 4, 3, 4, 5]])
        if (np.abs(angles) <= 1).all():
            angles = 90 - np.degrees(np.arcsin(angles))
        return as_cell(np.concatenate([lengths, angles]))
