"""GROMACS XTC and TRR files. MDAnalysis's xdrfile class decodes XTC without our kernels.

The frames are found here, by hopping from header to header: the library's own index takes a
half-written frame for a whole one, and its decoder trusts the sizes in a header.
"""

import functools
import struct
from abc import abstractmethod
from array import array
from collections.abc import Generator, Iterable, Sequence
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuice.backend.cpu import kernels_if_built
from gpuice.errors import FileError, reading, warn
from gpuice.geometry.cell import as_periodicity
from gpuice.io.formats import xtc_frame
from gpuice.system.columns import FORCES, VELOCITIES, Columns
from gpuice.system.singles import Singles
from gpuice.system.source import RawFrame, Source
from gpuice.system.units import KILOJOULE_PER_MOLE

_ANGSTROM_PER_NM = 10.0


class _Header(NamedTuple):
    length: int  # of the frame, in bytes
    atoms: int
    step: int
    time: float
    has_positions: bool = True


class _XdrSource(Source):
    steps: Sequence[int]
    times: Sequence[float]
    path: Path
    location: Path
    kind: str
    units = "nm and ps"

    def __init__(self, path: Path) -> None:
        self.path, self.location = path, path.absolute()
        self._offsets, steps, times = array("q"), array("q"), array("d")
        size, offset, atoms = path.stat().st_size, 0, None
        with path.open("rb", buffering=0) as file:
            while offset < size:
                file.seek(offset)
                try:
                    found = self.measure(file.read(100))
                except struct.error:  # the header itself is cut
                    break
                if found is None or found.atoms != (atoms or found.atoms):
                    where = f"frame {len(self)}, at byte {offset:,}, is damaged"
                    raise FileError(path, where if offset else f"this is no {self.kind} file")
                if offset + found.length > size:
                    break
                if found.has_positions:
                    self._offsets.append(offset)
                    steps.append(found.step)
                    times.append(found.time)
                offset, atoms = offset + found.length, found.atoms
        # The counter has 32 bits, which a long run outgrows.
        gaps = np.diff(np.array(steps, np.int32), prepend=np.int32(0))
        self.steps, self.times = array("q", gaps.cumsum(dtype=np.int64).tobytes()), times
        self._atoms = atoms or 0
        if not self._offsets:
            raise FileError(path, "the file holds no whole frame with positions")
        if offset < size:
            warn(f"{path}: the last frame is incomplete; using the {len(self):,} before it")

    @abstractmethod
    def measure(self, header: bytes) -> _Header | None:
        """None if it makes no sense."""

    def __len__(self) -> int:
        return len(self._offsets)

    def _unreadable(self, index: int, error: Exception) -> FileError:
        return FileError(self.path, f"frame {index} cannot be read: {error}")

    def _raw_frame(self, positions: Any, box: Any, time: float, index: int) -> RawFrame:
        cell = box.astype(np.float64) * _ANGSTROM_PER_NM
        is_single, pbc = positions.dtype == np.float32, as_periodicity(cell.any(axis=1))
        stored = Singles(positions, _ANGSTROM_PER_NM) if is_single else positions * _ANGSTROM_PER_NM
        step = self.steps[index]
        return RawFrame(stored, cell if cell.any() else None, None, pbc, float(time), step)


class XtcSource(_XdrSource):
    kind = "XTC"

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.reads_in_threads = self.threads_by_default = kernels_if_built() is not None

    def read(self, indices: Iterable[int]) -> Generator[RawFrame, None, None]:
        if (kernels := kernels_if_built()) is None:
            yield from self._by_mdanalysis(indices)
            return
        index, allocate = 0, self.allocate or np.empty
        try:
            with self.location.open("rb") as file:
                for index in indices:
                    file.seek(self._offsets[index])
                    positions, box = xtc_frame.decoded(file, self._atoms, kernels, allocate)
                    yield self._raw_frame(positions, box, self.times[index], index)
        except (OSError, struct.error) as error:
            raise self._unreadable(index, error) from None

    def _by_mdanalysis(self, indices: Iterable[int]) -> Generator[RawFrame, None, None]:
        from MDAnalysis.lib.formats import libmdaxdr

        index = 0
        try:
            with (
                self.location.open("rb") as raw,
                libmdaxdr.XTCFile(str(self.location)) as file,
            ):
                file.set_offsets(np.array(self._offsets))
                for index in indices:
                    raw.seek(self._offsets[index])
                    if not xtc_frame.is_sound(raw):
                        raise OSError(xtc_frame.DAMAGED)
                    file.seek(index)
                    frame = file.read()
                    yield self._raw_frame(frame.x, frame.box, frame.time, index)
        except (OSError, EOFError, StopIteration, struct.error) as error:
            raise self._unreadable(index, error) from None

    def measure(self, header: bytes) -> _Header | None:
        magic, atoms, step, time = struct.unpack_from(">3if", header)
        if magic != 1995 or atoms < 1 or struct.unpack_from(">i", header, 52)[0] != atoms:
            return None
        if atoms <= 9:  # too few to compress
            return _Header(56 + 12 * atoms, atoms, step, time)
        precision, *bounds, small_index, size = struct.unpack_from(">f8i", header, 56)
        sane = (
            precision > 0 and all(map(int.__le__, bounds[:3], bounds[3:])) and 9 <= small_index < 74
        )
        if not sane or not atoms // 8 < size <= 14.4 * atoms:
            return None
        return _Header(92 + (size + 3) // 4 * 4, atoms, step, time)


class TrrSource(_XdrSource):
    kind = "TRR"

    def read(self, indices: Iterable[int]) -> Generator[RawFrame, None, None]:
        index = 0
        try:
            with self.location.open("rb") as file:
                for index in indices:
                    yield self._frame(file, index)
        except (OSError, struct.error) as error:
            raise self._unreadable(index, error) from None

    def _frame(self, file: BinaryIO, index: int) -> RawFrame:
        """After the header come the box, two tensors, the positions, velocities and forces."""
        file.seek(start := self._offsets[index])
        found = self.measure(header := file.read(100))
        if found is None or found.atoms != self._atoms or not found.has_positions:
            raise OSError("the file has changed since it was opened")
        box, virial, pressure, _, _, size, moving, pushed = struct.unpack_from(">8i", header, 32)
        real = size // (3 * found.atoms)
        start += 76 + 2 * real
        cell = _reals(file, start, box, real) if box else np.zeros((3, 3))
        start += box + virial + pressure
        frame = self._raw_frame(_reals(file, start, size, real), cell, self.times[index], index)
        later = functools.partial(_vectors, self.location, self.path, size, real)
        columns = (
            {VELOCITIES: functools.partial(later, start + size, _ANGSTROM_PER_NM)} if moving else {}
        )
        if pushed:
            unit = KILOJOULE_PER_MOLE / _ANGSTROM_PER_NM
            columns[FORCES] = functools.partial(later, start + size + moving, unit)
        return frame.with_fields(columns=Columns(columns)) if columns else frame

    def measure(self, header: bytes) -> _Header | None:
        if struct.unpack_from(">3i", header) != (1993, 13, 12):
            return None
        *sizes, atoms, step = struct.unpack_from(">12i", header, 24)
        matrices, vectors = sizes[2:5], sizes[7:]
        for real in (4, 8):
            if atoms > 0 and {*matrices} <= {0, 9 * real} and {*vectors} <= {0, 3 * atoms * real}:
                (time,) = struct.unpack_from(">f" if real == 4 else ">d", header, 76)
                length = 76 + 2 * real + sum(matrices) + sum(vectors)
                return _Header(length, atoms, step, time, vectors[0] > 0)
        return None


def _reals(file: BinaryIO, start: int, size: int, real: int) -> NDArray[Any]:
    file.seek(start)
    if len(data := file.read(size)) < size:
        raise OSError("the file has become shorter since it was opened")
    return np.frombuffer(data, f">f{real}").astype(f"f{real}").reshape(-1, 3)


def _vectors(
    location: Path, path: Path, size: int, real: int, start: int, unit: float
) -> NDArray[Any]:
    with reading(path), location.open("rb") as file:
        return np.asarray(np.multiply(_reals(file, start, size, real), unit, dtype=np.float64))
