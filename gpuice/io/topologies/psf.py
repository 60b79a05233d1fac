"""The PSF files of CHARMM, NAMD, VMD and X-PLOR: their atoms and bonds."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuice.errors import FileError
from gpuice.io.columns import ALL_PAIRS, NAME, REAL, Block, distinct_names, quoted
from gpuice.io.formats.text import atom_count, filled_line, in_blocks
from gpuice.io.formats.tracking import rows_of_ids
from gpuice.io.lines import Lines
from gpuice.io.topologies.building import AtomList, residue_starts
from gpuice.system.sites import Residues, Sites

#: The number, segment, residue's number and name, name, type, charge and mass.
_KINDS = dict(enumerate([ALL_PAIRS, *[NAME] * 5, REAL, REAL]))
#: Where the segment starts and ends, by whether the file is marked EXT.
_SEGMENT = {False: (9, 13), True: (11, 19)}
_RESIDUE_NUMBER = re.compile(rb"(-?\d{1,18})([A-Za-z]?)")


def read_psf(path: Path) -> Sites:
    with Lines(path) as lines:
        try:
            return _sites(lines)
        except EOFError:
            raise FileError(path, "the file ends before the last of its atoms and bonds") from None


def _sites(lines: Lines) -> Sites:
    if (marks := filled_line(lines).upper().split())[0] != "PSF":
        raise lines.error(f"expected PSF, not {quoted(' '.join(marks))}")
    if not (count := _count_of(lines, "!NATOM")):
        raise lines.error("there are no atoms")
    parts = [_atoms(block, "EXT" in marks) for block in in_blocks(lines, count)]
    ids, segments, numbers, residues, names, types, charges, masses = (
        np.concatenate([part.pop(column) for part in parts]) for column in _KINDS
    )
    starts, of_atom = residue_starts(segments, numbers, residues)
    numbers = numbers[starts]
    digits = np.char.rstrip(numbers, bytes(range(ord("A"), ord("z") + 1)))
    codes = np.char.lstrip(numbers, b"-0123456789")
    stated = Residues(of_atom, digits.astype(np.int64), None, segments[starts], codes)
    bonds = None if lines.at_end() else _bonds(lines, ids)
    return AtomList(names, stated, residues[starts], types, None, masses, charges, bonds).sites()


def _count_of(lines: Lines, title: str) -> int:
    while title not in (line := lines.line()).upper() or line.lstrip()[:1] in "*R":
        pass
    return atom_count(lines, line.partition("!")[0])


def _atoms(block: Block, is_extended: bool) -> dict[int, NDArray[Any]]:
    """A segment may have no name, and then only its columns show that."""
    start, end = _SEGMENT[is_extended]
    text, unnamed = re.subn(
        rb"(?m)^([ \d]{%d}\d ) {%d}" % (start - 2, end - start), rb"\1- ", block.text
    )
    table = Block(text, block.path, block.numbers).columns(_KINDS)
    if unnamed:
        table[1] = np.where(table[1] == b"-", b"", table[1])
    for name in distinct_names(table[2])[0]:
        if not _RESIDUE_NUMBER.fullmatch(name):
            row = int((table[2] == name).argmax())
            raise block.error(row, f"expected a residue's number, not {quoted(name)}")
    return table


def _bonds(lines: Lines, ids: NDArray[np.int64]) -> NDArray[np.intp] | None:
    while not (line := lines.line()).strip():
        if lines.at_end():
            return None
    if "!NBOND" not in line.upper():
        raise lines.error(f"expected !NBOND after {len(ids):,} atoms, not {quoted(line)}")
    count, first = atom_count(lines, line.partition("!")[0]), lines.number
    found = [np.zeros(0, np.int64)]
    for block in in_blocks(lines, -(-count // 4)):
        if odd := re.search(rb"[^\d\s]|\d{19}", block.text):
            row = block.text.count(b"\n", 0, odd.start())
            raise block.error(row, f"expected the atoms of bonds, not {quoted(odd[0])}")
        found += [np.fromstring(block.text, np.int64, sep=" ")] if block.text.strip() else []
    if len(ends := np.concatenate(found)) != 2 * count:
        raise lines.error(f"expected {count:,} bonds, four on a line", first)
    return rows_of_ids(ids, ends.reshape(-1, 2), lines, first)
