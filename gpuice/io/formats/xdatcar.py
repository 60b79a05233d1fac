"""VASP's XDATCAR. With a changing cell, every frame repeats the header."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpuice.geometry.cell import Floats
from gpuice.io.columns import REAL, quoted
from gpuice.io.formats.text import CountedSource, atom_count, numbers, take_atoms
from gpuice.io.lines import Lines
from gpuice.io.source import RawFrame, Site, Sites

_CONFIGURATION = re.compile(
    r"\s*(direct|cartesian)\s*(?:configuration\s*=\s*(\d*).*)?", re.IGNORECASE
)


class _Header(NamedTuple):
    cell: Floats
    scale: Floats
    names: tuple[str, ...]
    counts: tuple[int, ...]


class XdatcarSource(CountedSource):
    header = re.compile(rb"(?i)configuration")

    def __init__(self, path: Path) -> None:
        self._headers: list[_Header] = []  # the one in force at each frame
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
        present = [(name, n) for name, n in zip(header.names, header.counts, strict=True) if n]
        codes = np.repeat(np.arange(len(present), dtype=np.int32), [n for _, n in present])
        sites = Sites(tuple(Site(name) for name, _ in present), codes)
        return RawFrame(
            positions, header.cell, sites, step=int(start[2][:18]) if start[2] else None
        )


def _start_frame(lines: Lines, header: _Header | None) -> tuple[_Header, re.Match[str]]:
    """Reads up to the first atom. `header` holds unless the frame brings its own."""
    start = _CONFIGURATION.fullmatch(lines.line())
    if header is None or start is None:  # that line was a title
        header = _header(lines)
        start = _CONFIGURATION.fullmatch(line := lines.line())
        if start is None:
            raise lines.error(f"expected 'Direct configuration=', not {quoted(line)}")
    return header, start


def _header(lines: Lines) -> _Header:
    scale = np.array(numbers(lines, lines.line().split(), "the scale", (1, 3)))
    cell = np.array([numbers(lines, lines.line().split(), "a cell vector", (3,)) for _ in range(3)])
    if len(scale) == 1 and scale[0] < 0 and (volume := abs(np.linalg.det(cell))):
        scale = np.cbrt(-scale / volume)  # a negative scale is the volume
    if (scale <= 0).any():
        raise lines.error("the scale must be positive, or minus a cell's volume", lines.number - 4)
    names = fields = lines.line().split()
    if all(field.isdecimal() for field in fields):  # VASP 4 names no species
        names = [str(number + 1) for number in range(len(fields))]
    else:
        fields = lines.line().split()
    if not fields or len(fields) != len(names):
        raise lines.error(f"expected one count for each of {len(names)} species")
    counts = tuple(atom_count(lines, field) for field in fields)
    return _Header(cell * scale, scale, tuple(names), counts)
