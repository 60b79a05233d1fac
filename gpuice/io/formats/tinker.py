"""Tinker's XYZ files and archives: a count and a title, perhaps a cell, and numbered atoms."""

import re
from pathlib import Path

import numpy as np

from gpuice.errors import InputError
from gpuice.geometry.cell import Floats, as_cell
from gpuice.io.columns import ALL_PAIRS, NAME, REAL, distinct_names, to_number
from gpuice.io.formats.text import CountedSource, atom_count, filled_line, numbers, take_atoms
from gpuice.io.lines import Lines
from gpuice.system.makeup import distinct_bonds
from gpuice.system.sites import Sites
from gpuice.system.source import RawFrame
from gpuice.system.species import Site

#: The start of such a file, which is often named .xyz.
TINKER_START = re.compile(
    rb"\s*+\d++[^\n]*+\n(?:(?:[ \t]*+\d++\.\d*+){6}\s*+)?"
    rb"[ \t]*+1[ \t]++[A-Za-z]\S*+(?:[ \t]++-?\d++\.\d++){3}[ \t]++\d++[ \t\d]*+\r?\n"
)


class TinkerSource(CountedSource):
    #: Any line that is no atom.
    header = re.compile(rb"(?m)^(?![ \t]*+\d++[ \t]++\S++[ \t]++[-\d])[ \t]*+\d[^\n]*+\n(?=(?s:.))")

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        with self._open() as lines:
            block = take_atoms(lines, _header(lines)[0])
            rows = [line.split() for line in block.text.splitlines()]
        places = {row[0]: place for place, row in enumerate(rows) if row}
        pairs = [(a, places[b]) for a, row in enumerate(rows) for b in row[6:] if b in places]
        #: Those of the first frame, by its number of atoms.
        self._bonds = {len(rows): distinct_bonds(np.array(pairs))} if pairs else {}

    def skip_header(self, lines: Lines) -> int:
        return _header(lines)[0]

    def comparable(self, previous: list[bytes], tail: list[bytes]) -> list[bytes]:
        return previous[-1:]  # atoms differ in their number of bonds

    def read_frame(self, lines: Lines, index: int) -> RawFrame:
        count, cell = _header(lines)
        kinds = {0: ALL_PAIRS, 1: NAME} | dict.fromkeys((2, 3, 4), REAL)
        table = take_atoms(lines, count).columns(kinds)
        names, codes = distinct_names(table[1])
        sites = Sites(
            tuple(Site(name.decode(errors="replace")) for name in names),
            codes,
            bonds=self._bonds.get(count),
        )
        return RawFrame(np.stack([table[2], table[3], table[4]], axis=1), cell, sites)


def _header(lines: Lines) -> tuple[int, Floats | None]:
    count = atom_count(lines, filled_line(lines).split()[0])
    fields = lines.line().split()
    if len(fields) != 6 or to_number(fields[1]) is None:
        lines.back()
        return count, None
    values = numbers(lines, fields, "the cell", (6,))
    try:
        return count, as_cell(values)
    except InputError as error:
        raise lines.error(str(error)) from None
