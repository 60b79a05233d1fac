"""VASP's XDATCAR. With a changing cell, every frame repeats the header."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpuice.io.columns import REAL, quoted
from gpuice.io.formats.poscar import Header, read_header
from gpuice.io.formats.text import CountedSource, take_atoms
from gpuice.io.lines import Lines
from gpuice.system.source import RawFrame

_CONFIGURATION = re.compile(
    r"\s*+(direct|cartesian)\s*+(?:[ck]onfig(?:uration)?\s*=\s*(\d*).*)?", re.IGNORECASE
)


class _Start(NamedTuple):
    """Of a frame."""

    header: Header
    cartesian: bool = False
    step: int | None = None


class XdatcarSource(CountedSource):
    units = "fractions of a cell in Å"
    header = re.compile(rb"(?i)configuration")

    def __init__(self, path: Path) -> None:
        self._headers: list[Header] = []  # the one in force at each frame
        super().__init__(path)

    def skip_header(self, lines: Lines) -> int:
        start = _start_frame(lines, self._headers[-1] if self._headers else None)
        self._headers.append(start.header)
        self.note_frame(start.step, None)
        return sum(start.header.counts)

    def read_frame(self, lines: Lines, index: int) -> RawFrame:
        header, cartesian, step = _start_frame(lines, self._headers[index] if index else None)
        table = take_atoms(lines, sum(header.counts)).columns(dict.fromkeys(range(3), REAL))
        values = np.stack(list(table.values()), axis=1)
        positions = values * header.scale if cartesian else values @ header.cell
        return RawFrame(positions, header.cell, header.sites(), step=step)


def _start_frame(lines: Lines, header: Header | None) -> _Start:
    """Reads up to the first atom. `header` holds unless the frame brings its own."""
    line = lines.line()
    if header is None or not (_CONFIGURATION.fullmatch(line) or _parts_frames(line, lines)):
        header, line = read_header(lines), lines.line()  # that line was a title
    if found := _CONFIGURATION.fullmatch(line):
        step = int(found[2][:18]) if found[2] else None
        return _Start(header, found[1].lower() == "cartesian", step)
    if line.strip():
        raise lines.error(f"expected 'Direct configuration=', not {quoted(line)}")
    return _Start(header)


def _parts_frames(line: str, lines: Lines) -> bool:
    """Early versions of VASP 5 write a blank line. After a blank title come a scale and a cell."""
    return not line.strip() and len(lines.ahead().partition(b"\n")[0].split()) >= 3
