"""PDB files. A frame ends at ENDMDL, END or a new MODEL, and a CRYST1 holds until the next."""

import functools
import re
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuice.errors import InputError, warn
from gpuice.geometry.cell import Floats, as_cell, parameters
from gpuice.io.columns import REAL, Block, Characters, quoted, to_number
from gpuice.io.formats import ipi
from gpuice.io.formats.gro import stamp
from gpuice.io.formats.residues import residue_sites
from gpuice.io.formats.text import TextSource
from gpuice.io.lines import Lines, Place
from gpuice.system.columns import Columns
from gpuice.system.labels import Codes
from gpuice.system.makeup import distinct_bonds
from gpuice.system.source import RawFrame

# Coordinates under another record's name are a damaged atom, which must not just go missing.
_LIKE_ATOM = rb"(?!REMARK|SIGATM)[^\n]{24,50}\d\.\d{3}[ \d-]{4}\.\d{3}[ \d-]{4}\.\d{3}"
_ATOM = re.compile(rb"^(?:ATOM[^A-Z]|HETATM|%b)" % _LIKE_ATOM, re.MULTILINE | re.IGNORECASE)
# Searching from the line feed before a record is several times faster than from ^.
_RECORD = re.compile(
    rb"\n(CRYST1|MODEL|ENDMDL|END\b|TITLE|SCALE[123]|REMARK +Step )([^\n]*)", re.IGNORECASE
)
_CONNECTION = re.compile(rb"(?m)^CONECT([^\r\n]{0,25})")
#: The columns after the coordinates, under MDAnalysis's names, and where they start.
_COLUMNS = {"occupancy": 54, "tempfactor": 60}
_GROUP_BEYOND_P1 = re.compile(r"(?!P1$|P111$)[PABCIFRH][-\d/a-emn]+")
_NOT_EXPANDED = (
    "its CRYST1 names the space group {}, but the atoms are taken as all that the cell holds; if "
    "they are an asymmetric unit, expand them to P 1 first"
)
_CP2K = re.compile(r"\s*+(\d{1,18}), time =\s*+([^\s,]++)")  # in fs


@dataclass(frozen=True)
class _Stated:
    """What the records before a frame's end have stated."""

    cell: Floats | None = None
    step: int | None = None
    time: float | None = None
    scales: tuple[float, float] = 1.0, 1.0  # Å in a unit of the positions and of the cell
    to_fractions: tuple[list[float], ...] = ()  # the rows of the SCALEn records


class PdbSource(TextSource):
    def __init__(self, path: Path) -> None:
        self._frames: list[tuple[int, _Stated]] = []  # each with its number of lines
        self._doubts: dict[str, None] = {}
        self._connections: list[bytes] = []  # the CONECT records of the first frame that has any
        super().__init__(path)

    def review_cell(self) -> None:
        for doubt in self._doubts:
            warn(f"{self.path}: {doubt}")

    def _add(self, start: Place, length: int, stated: _Stated) -> None:
        self.note_frame(stated.step, stated.time)
        self.add_frame(start)
        self._frames.append((length, stated))

    def _with_record(
        self, stated: _Stated, kind: bytes, text: str, lines: Lines, line: int
    ) -> _Stated:
        if kind == b"CRYST1":
            cell, group = _cell(lines, text, line), text[49:60].strip()
            if len(text.rstrip()) < 50:  # it is not in its columns; a last number may be Z
                group = re.sub(r"^P 1 \d+$", "P 1", " ".join(text.split()[6:]))
            if cell is not None and _GROUP_BEYOND_P1.fullmatch(group.replace(" ", "")):
                self._doubts[_NOT_EXPANDED.format(group)] = None
            return replace(stated, cell=cell, to_fractions=())
        if kind.startswith(b"SCALE"):
            row = [value for field in text.split()[:3] if (value := to_number(field)) is not None]
            rows = (*stated.to_fractions[: int(kind[5:]) - 1], row)
            return self._oriented(replace(stated, to_fractions=rows))
        if kind.startswith(b"REMARK"):
            found = _CP2K.match(text)
            time = found and to_number(found[2])
            if found is None or not isinstance(time, float):
                return stated
            return replace(stated, step=int(found[1]), time=time / 1000)
        try:
            of_positions, of_cell = ipi.scales(text, self.path)
        except InputError as error:
            raise lines.error(str(error), line) from None
        if of_cell is not None:
            return replace(stated, step=ipi.step_of(text), scales=(of_positions or 1.0, of_cell))
        step, time = stamp(text)
        return stated if step is None and time is None else replace(stated, step=step, time=time)

    def _oriented(self, stated: _Stated) -> _Stated:
        """SCALEn may turn the cell from its usual place, with a along x and b in the xy plane."""
        if stated.cell is None or list(map(len, stated.to_fractions)) != [3] * 3:
            return stated
        # Six decimals of 1 / length leave few digits, so CRYST1 keeps the say on the shape.
        to_fractions = np.transpose(stated.to_fractions)
        if np.allclose(stated.cell @ to_fractions, np.eye(3), rtol=0, atol=0.01):
            return stated
        turned = np.linalg.pinv(to_fractions)
        if not np.allclose(parameters(turned), parameters(stated.cell), rtol=0.01):
            self._doubts["its SCALE records do not fit its CRYST1, and are not used"] = None
            return stated
        left, _, right = np.linalg.svd(stated.cell.T @ turned)
        self._doubts["its SCALE records turn the cell, which is turned to fit them"] = None
        return replace(stated, cell=stated.cell @ left @ right)

    def find_frames(self, lines: Lines) -> None:
        start: Place | None = None  # of the first atom of the frame that is open
        stated, closed = _Stated(), False
        for place, text in lines.blocks():
            at, line = 0, place.line
            if (
                len(self) <= 1 or not self._connections or not _ATOM.search(text)
            ) and b"CONECT" in text:
                self._connections.append(b"".join(r.ljust(25) for r in _CONNECTION.findall(text)))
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
                    self._add(start, line - start.line, stated)
                    start, closed = None, kind != b"MODEL"
                    stated = replace(stated, step=None, time=None)
                may_be_cut = lines.unterminated and len(self) and start is None
                if not (kind.startswith((b"END", b"MODEL")) or may_be_cut):
                    content = record[2].decode("latin-1")
                    stated = self._with_record(stated, kind, content, lines, line)
        if start is not None:
            length = lines.number - start.line
            # A last frame may lack its END; it is whole if it is as long as the one before.
            if lines.cut_short or (closed and length < self._frames[-1][0] + lines.unterminated):
                return self.drop_last_frame(start.line)
            self._add(start, length, stated)
        elif lines.cut_short:
            warn(f"{self.path}: the compressed data is cut short after {len(self):,} frames")

    def read_frame(self, lines: Lines, index: int) -> RawFrame:
        length, stated = self._frames[index]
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
        parts = slice(5, 9), slice(4, 5), slice(10, 14), slice(9, 10)
        sites = residue_sites(text[:, 12:16], text[:, 17:21], residue_id, parts, text[:, 76:78])
        serials = np.ascontiguousarray(text[:, 6:11]).view("S5")[:, 0]
        bonds = _bonds(b"".join(self._connections), serials) if self._connections else None
        sites = replace(sites, serials=serials, bonds=bonds, has_all_bonds=False)
        columns = {
            name: functools.partial(
                _column, text[:, start : start + 6].copy(), lines.name, line_numbers[rows]
            )
            for name, start in _COLUMNS.items()
            if (text[:1, start + 3] == ord(".")).any()
        }
        of_positions, of_cell = stated.scales
        return RawFrame(
            positions * of_positions,
            None if stated.cell is None else stated.cell * of_cell,
            sites,
            time=stated.time,
            step=stated.step,
            may_be_fractions=True,
            columns=Columns(columns),
        )


def _column(fields: Characters, path: Path, line_numbers: NDArray[np.intp]) -> Floats:
    """NaN where it is blank."""
    values, used = np.full(len(fields), np.nan), np.flatnonzero((fields != 32).any(axis=1))
    text = np.column_stack([fields[used], np.full(len(used), 10, np.uint8)]).tobytes()
    values[used] = Block(text, path, line_numbers[used]).columns({0: REAL}, 1)[0]
    return values


def _bonds(records: bytes, serials: NDArray[Any]) -> Codes | None:
    """Serial numbers are compared as text, whatever their base. One that repeats tells nothing."""
    named, own = (
        np.char.strip(one).astype("S8").view(np.uint64)
        for one in (np.frombuffer(records, "S5"), serials)
    )
    distinct, rows, counts = np.unique(own, return_index=True, return_counts=True)
    places = np.minimum(np.searchsorted(distinct, named), len(distinct) - 1)
    is_known = (distinct[places] == named) & (counts[places] == 1) & (named != 0)
    atoms = np.where(is_known, rows[places], -1).reshape(-1, 5)
    pairs = np.stack([np.repeat(atoms[:, 0], 4), atoms[:, 1:].ravel()], axis=1)
    return distinct_bonds(pairs[is_bond]) if (is_bond := (pairs >= 0).all(axis=1)).any() else None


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
