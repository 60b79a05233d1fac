"""VASP's XDATCAR. With a changing cell, every frame repeats the header."""

import re
from pathlib import Path

import numpy as np

from gpuice.io.columns import REAL, quoted
from gpuice.io.formats.poscar import Header, read_header
from gpuice.io.formats.text import CountedSource, take_atoms
from gpuice.io.lines import Lines
from gpuice.system.source import RawFrame

_CONFIGURATION = re.compile(
    r"\s*+(direct|cartesian)\s*+(?:configuration\s*=\s*(\d*).*)?", re.IGNORECASE
)


class XdatcarSource(CountedSource):
    units = "fractions of a cell in Å"
    header = re.compile(rb"(?i)configuration")

    def __init__(self, path: Path) -> None:
        self._headers: list[Header] = []  # the one in force at each frame
        super().__init__(path)

    def skip_header(self, lines: Lines) -> int:
        header, _ = _start_frame(lines, self._headers[-1] if self._headers else None)
        self._headers.append(header)
        return sum(header.counts)

    def read_frame(self, lines: Lines, index: int) -> RawFrame:
        header, start = _start_frame(lines, self._headers[index] if index else None)
        table = take_atoms(lines, sum(header.counts)).columns(dict.fromkeys(range(3), REAL))
        values = np.stack(list(table.values()), axis=1)
        positions = values @ header.cell if start[1].lower() == "direct" else values * header.scale
        step = int(start[2][:18]) if start[2] else None
        return RawFrame(positions, header.cell, header.sites(), step=step)


def _start_frame(lines: Lines, header: Header | None) -> tuple[Header, re.Match[str]]:
    """Reads up to the first atom. `header` holds unless the frame brings its own."""
    start = _CONFIGURATION.fullmatch(lines.line())
    if header is None or start is None:  # that line was a title
        header = read_header(lines)
        start = _CONFIGURATION.fullmatch(line := lines.line())
        if start is None:
            raise lines.error(f"expected 'Direct configuration=', not {quoted(line)}")
    return header, start
