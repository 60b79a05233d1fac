"""PDB files. A frame ends at ENDMDL, END or a new MODEL, and a CRYST1 holds until the next."""

import re
from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gpuice.errors import InputError, warn
from gpuice.geometry.cell import Floats, as_cell
from gpuice.io.columns import Block, Characters, quoted, to_number
from gpuice.io.formats.residues import residue_sites
from gpuice.io.formats.text import TextSource
from gpuice.io.lines import Lines, Place
from gpuice.system.source import RawFrame

# Coordinates under another record's name are a damaged atom, which must not just go missing.
_LIKE_ATOM = rb"(?!REMARK|SIGATM)[^\n]{24,50}\d\.\d{3}[ \d-]{4}\.\d{3}[ \d-]{4}\.\d{3}"
_ATOM = re.compile(rb"^(?:ATOM[^A-Z]|HETATM|%b)" % _LIKE_ATOM, re.MULTILINE | re.IGNORECASE)
# Searching from the line feed before a record is several times faster than from ^.
_RECORD = re.compile(rb"\n(CRYST1|MODEL|ENDMDL|END\b|TITLE)([^\n]*)", re.IGNORECASE)


class PdbSource(TextSource):
    def __init__(self, path: Path) -> None:
        self._frames: list[tuple[int, Floats | None, float | None]] = []  # lines, cell, time
        super().__init__(path)

    def find_frames(self, lines: Lines) -> None:
        start: Place | None = None  # of the first atom of the frame that is open
        cell, time, closed = None, None, False
        for place, text in lines.blocks():
            at, line = 0, place.line
            for record in [*_RECORD.finditer(b"\n" + text), None]:
                end = record.start() if record else len(text)
                if start is None and (atom := _ATOM.search(text, at, end)):
                    first_line = line + text.count(b"\n", at, atom.start())
                    start = Place(place.offset + atom.start(), first_line)
                at, line = end, line + text.count(b"\n", at, end)
                if record is None:
                    break
                kind = record[1].upper()
                if start is not None and (kind.startswith(b"END") or kind == b"MODEL"):
                    self.add_frame(start)
                    self._frames.append((line - start.line, cell, time))
                    start, time, closed = None, None, kind != b"MODEL"
                if kind == b"CRYST1" and not (lines.unterminated and len(self) and start is None):
                    cell = _cell(lines, record[2].decode("latin-1"), line)
                elif kind == b"TITLE" and (stamp := re.search(rb"\bt=\s*(\S+)", record[2])):
                    time = to_number(stamp[1].decode("latin-1"))
        if start is not None:
            length = lines.number - start.line
            # A last frame may lack its END; it is whole if it is as long as the one before.
            if lines.cut_short or (closed and length < self._frames[-1][0] + lines.unterminated):
                return self.drop_last_frame(start.line)
            self.add_frame(start)
            self._frames.append((length, cell, time))
        elif lines.cut_short:
            warn(f"{self.path}: the compressed data is cut short after {len(self):,} frames")

    def read_frame(self, lines: Lines, index: int) -> RawFrame:
        length, cell, time = self._frames[index]
        line_numbers = np.arange(lines.number, lines.number + length)
        text = Block(lines.take(length), lines.name, range(length)).characters(80)
        record = np.ascontiguousarray(text[:, :4] & 0xDF).view("S4")[:, 0]  # in capitals
        is_atom = (record == b"ATOM") | (record == b"HETA")
        for row in np.flatnonzero(~is_atom):
            if _ATOM.match(line := text[row].tobytes()):
                cause = f"expected ATOM or HETATM at the start of {quoted(line)}"
                raise lines.error(cause, int(line_numbers[row]))
        rows = np.flatnonzero(is_atom)
        rows = rows[_first_locations(text[rows])]
        text = text[rows]
        positions = Block(b"", lines.name, line_numbers[rows]).fixed_vectors(text, 30, 8)
        residue_id = np.concatenate([text[:, 17:27], text[:, 72:76]], axis=1)
        sites = residue_sites(text[:, 12:16], text[:, 17:21], residue_id, text[:, 76:78])
        return RawFrame(positions, cell, sites, time=time, may_be_fractions=True)


def _first_locations(text: Characters) -> NDArray[np.bool_]:
    """Of an atom with alternate locations, only the first is kept."""
    keep = np.ones(len(text), dtype=bool)
    seen: dict[bytes, int] = {}
    for row in np.flatnonzero(text[:, 16] != 32):
        atom = text[row, 12:16].tobytes() + text[row, 21:27].tobytes()
        keep[row] = seen.setdefault(atom, text[row, 16]) == text[row, 16]
    return keep


def _cell(lines: Lines, record: str, line: int) -> Floats | None:
    edges = (0, 9, 18, 27, 34, 41, 48)
    fixed = [record[start:end].strip() for start, end in pairwise(edges)]
    for fields in (record.split()[:6], fixed):
        values = [value for field in fields if (value := to_number(field)) is not None]
        if len(values) == 6:
            break
    else:
        raise lines.error(
            f"expected 3 lengths and 3 angles after CRYST1, not {quoted(record)}", line
        )
    if values[:3] in ([1.0] * 3, [0.0] * 3):  # the format's way of saying "no cell"
        return None
    try:
        return as_cell(values)
    except InputError as error:
        raise lines.error(str(error), line) from None
