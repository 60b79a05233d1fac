"""DCD files from CHARMM, NAMD, OpenMM, CP2K and LAMMPS.

MDAnalysis's DCD class decodes them, but for those with record markers of 8 bytes, which it refuses.
"""

import struct
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpuice.errors import FileError, InputError, warn
from gpuice.geometry.cell import Floats, as_cell
from gpuice.io.formats.units import AKMA
from gpuice.system.singles import as_stored
from gpuice.system.source import RawFrame, Source

_LAST_VERSION_WITH_ANGLES = 24  # also the version that NAMD, OpenMM and LAMMPS claim
#: cpptraj states it for a tilted cell, and then stores a, b, c, α, β, γ in that order.
_VERSION_IN_PLAIN_ORDER = 21
#: Its time step in ps, unless its user gives one. Early versions wrote 0.001 AKMA.
_CPPTRAJ_PLACEHOLDERS = 0.001, 0.001 * AKMA


class _Header(NamedTuple):
    order: str  # of bytes, for struct
    marker: int  # the bytes before and after each record
    first_step: int
    steps_apart: int
    fixed_atoms: int
    time_step: float
    has_cell: bool
    has_fourth_axis: bool
    version: int
    title: bytes

    @property
    def is_by_cpptraj(self) -> bool:
        """By its title; or, if the user has given another, by all its defaults together."""
        defaults = (self.first_step, self.steps_apart, self.has_placeholder) == (1, 1, True)
        return b"CPPTRAJ" in self.title.upper() or (
            defaults and self.version in (21, 35) and b"*" not in self.title[:6]
        )

    @property
    def has_placeholder(self) -> bool:
        return bool(np.isclose(self.time_step * AKMA, _CPPTRAJ_PLACEHOLDERS, 1e-5, 0).any())

    @property
    def title_lines(self) -> int:
        return int.from_bytes(self.title[:4], "little" if self.order == "<" else "big")


class DcdSource(Source):
    """Writers disagree on the unit of the time step, so it depends on who the title names."""

    path: Path
    location: Path

    def __init__(self, path: Path) -> None:
        self.path, self.location = path, path.absolute()
        self._header = header = _header(path)
        try:
            self._frames, whole = self._measure_wide() if header.marker == 8 else self._measure()
        except (OSError, ValueError, ArithmeticError, MemoryError, StopIteration) as error:
            raise FileError(path, f"the DCD header or first frame is damaged: {error}") from None
        if self._frames < 1 or whole > path.stat().st_size:
            raise FileError(path, "the file holds no whole frame")
        if whole < path.stat().st_size:
            warn(f"{path}: the last frame is incomplete; using the {len(self):,} before it")
        title, apart = header.title.upper(), header.steps_apart * header.time_step
        self._by_cpptraj, by_lammps = header.is_by_cpptraj, b"LAMMPS" in title
        by_namd_or_charmm = b"BY NAMD" in title or header.version > _LAST_VERSION_WITH_ANGLES
        self._in_ps = by_namd_or_charmm or self._by_cpptraj or b"BY OPENMM" in title
        self.takes_units = not self._in_ps
        # Programs that only convert or analyse write a time step that they do not know.
        is_known = (self._in_ps or by_lammps or b"CP2K" in title) and 0 < apart < np.inf
        if not is_known or (self._by_cpptraj and header.has_placeholder):
            self.units = "Å; its time step is not used, as its writer is not one that knows it"
            return
        self.interval = float(f"{apart * AKMA if self._in_ps else apart:.6g}")
        if (by_lammps or by_namd_or_charmm) and not self._by_cpptraj and header.steps_apart > 0:
            end = header.first_step + len(self) * header.steps_apart
            self.steps = range(header.first_step, end, header.steps_apart)
            self.time_step = self.interval / header.steps_apart

    def __len__(self) -> int:
        return self._frames

    def read(self, indices: Iterable[int]) -> Generator[RawFrame, None, None]:
        indices, index = list(indices), 0
        decode = self._decode_wide if self._header.marker == 8 else self._decode
        try:
            with closing(decode(iter(indices))) as frames:
                for index in indices:
                    positions, stored = next(frames)
                    time = None if self.interval is None else index * self.interval
                    yield RawFrame(
                        as_stored(np.asarray(positions)[:, :3]),
                        self._cell(stored) if self._header.has_cell else None,
                        time=time if self._in_ps else None,
                        step=None if self.steps is None else self.steps[index],
                        clock=None if self._in_ps else time,
                    )
        except (OSError, EOFError, StopIteration, InputError) as error:
            raise FileError(self.path, f"frame {index} cannot be read: {error}") from None

    def _open(self) -> Any:
        from MDAnalysis.lib.formats.libdcd import DCDFile

        return DCDFile(str(self.location))

    def _measure(self) -> tuple[int, int]:
        """The whole frames, and where the last one ends."""
        with self._open() as file:
            frames, atoms = int(file.n_frames), int(file.header["natoms"])
        header, moving = self._header, atoms - self._header.fixed_atoms
        # Each record has 4 bytes before and after it. The title has whole lines of 80 letters.
        start = (84 + 8) + (4 + 80 * header.title_lines + 8) + (4 + 8)
        start += (4 * moving + 8) if header.fixed_atoms else 0

        def frame_size(stored_atoms: int) -> int:
            axes = (3 + header.has_fourth_axis) * (4 * stored_atoms + 8)
            return axes + (48 + 8) * header.has_cell

        # Only the first frame holds the fixed atoms.
        return frames, start + frame_size(atoms) + (frames - 1) * frame_size(moving)

    def _decode(self, indices: Iterator[int]) -> Generator[tuple[Any, Any], None, None]:
        with self._open() as file:
            for index in indices:
                try:
                    file.seek(index)
                    frame = file.read()
                except StopIteration:
                    raise EOFError("the file has become shorter since it was opened") from None
                yield frame.xyz, frame.unitcell

    def _measure_wide(self) -> tuple[int, int]:
        header, order = self._header, self._header.order
        if header.fixed_atoms:
            raise ValueError("fixed atoms are read only from files with 4-byte record markers")
        self._start = 100 + 16 + len(header.title) + 20
        with self.location.open("rb") as file:
            file.seek(self._start - 20)
            before, atoms, after = struct.unpack(f"{order}qiq", file.read(20).ljust(20))
        if (before, after) != (4, 4) or not 0 < atoms < 2**27:
            raise ValueError("the number of atoms is not where it should be")

        def record(kind: str, count: int) -> np.dtype[Any]:
            marker = f"{order}i8"
            return np.dtype(
                [("before", marker), ("data", order + kind, (count,)), ("after", marker)]
            )

        axes = ("axes", record("f4", atoms), (3 + header.has_fourth_axis,))
        self._layout = np.dtype([("cell", record("f8", 6), (int(header.has_cell),)), axes])
        frames = (self.location.stat().st_size - self._start) // self._layout.itemsize
        return frames, self._start + frames * self._layout.itemsize

    def _decode_wide(self, indices: Iterator[int]) -> Generator[tuple[Any, Any], None, None]:
        size = self._layout.itemsize
        with self.location.open("rb") as file:
            for index in indices:
                file.seek(self._start + index * size)
                if len(data := file.read(size)) < size:
                    raise EOFError("the file has become shorter since it was opened")
                cell, axes = (
                    np.frombuffer(data, self._layout)[part][0] for part in ("cell", "axes")
                )
                if {*axes["before"], *axes["after"]} != {axes["data"][0].nbytes}:
                    raise OSError("its record markers are damaged")
                yield axes["data"][:3].T, cell["data"].ravel()

    def _cell(self, stored: Floats) -> Floats | None:
        lengths, angles = stored[[0, 2, 5]], stored[[4, 3, 1]]
        if self._header.version == _VERSION_IN_PLAIN_ORDER and b"*" not in self._header.title[:6]:
            lengths, angles = stored[:3], stored[3:]  # CHARMM's own titles start with a star
        if not lengths.any() or (lengths == 1).all():  # NAMD's way of saying "no cell"
            return None
        # On request cpptraj stores cosines under CHARMM's version.
        has_cosines = self._by_cpptraj and (np.abs(angles) <= 1).all()
        is_new = self._header.version > _LAST_VERSION_WITH_ANGLES
        if is_new and not (has_cosines or (angles == 90).any()):
            # CHARMM stores a symmetric matrix. Lengths and angles would lose its orientation.
            return as_cell(stored[[0, 1, 3, 1, 2, 4, 3, 4, 5]])
        if (np.abs(angles) <= 1).all():
            angles = 90 - np.degrees(np.arcsin(angles))
        return as_cell(np.concatenate([lengths, angles]))


def _header(path: Path) -> _Header:
    with path.open("rb") as file:
        head = file.read(1 << 16)
    marker = 8 if head[8:12] == b"CORD" else 4
    if head[4:8] == b"VELD" or head[8:12] == b"VELD":
        raise FileError(path, "this DCD file holds velocities, not positions")
    if len(head) < 84 + 3 * marker or head[marker : marker + 4] != b"CORD":
        raise FileError(path, "this is no DCD file")
    order = "<" if head[0] == 84 else ">"
    fields = struct.unpack_from(f"{order}9if10i", head, marker + 4)
    (length,) = struct.unpack_from(order + ("q" if marker == 8 else "i"), head, 84 + 2 * marker)
    title, version = head[84 + 3 * marker :][: max(0, length)], fields[19]
    # X-PLOR's files, of version 0, have neither flag, and their time step takes 8 bytes.
    time_step, has_cell, has_fourth_axis = fields[9:12] if version else (0.0, 0, 0)
    return _Header(
        order,
        marker,
        fields[1],
        fields[2],
        fields[8],
        time_step,
        bool(has_cell),
        has_fourth_axis == 1,
        version,
        title,
    )
