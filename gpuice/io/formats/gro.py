"""GROMACS .gro files, with any number of frames and decimals."""

import functools
import re

import numpy as np

from gpuice.geometry.cell import Floats, Periodicity, as_periodicity
from gpuice.io.columns import Block, separated, to_number
from gpuice.io.formats.residues import residue_sites
from gpuice.io.formats.text import CountedSource, atom_count, numbers, take_atoms
from gpuice.io.lines import Lines
from gpuice.system.columns import NO_COLUMNS, VELOCITIES, Columns
from gpuice.system.source import RawFrame

_ANGSTROM_PER_NM = 10.0
_STEP, _TIME = re.compile(r"(?i)\bstep=\s*+(\d{1,18})\b"), re.compile(r"\bt=\s*+(\S+)")


class GroSource(CountedSource):
    units = "nm and ps"

    def skip_header(self, lines: Lines) -> int:
        title, count = lines.line(), atom_count(lines, lines.line())
        self.note_frame(*stamp(title), count)
        return count + 1

    def comparable(self, previous: list[bytes], tail: list[bytes]) -> list[bytes]:
        return previous[-1:]  # the box

    def read_frame(self, lines: Lines, index: int) -> RawFrame:
        step, time = stamp(lines.line())
        block = take_atoms(lines, atom_count(lines, lines.line()))
        # The format sets the width of a field by the distance between decimal points.
        points = re.match(rb"[^\n]{20}[^.\n]*(\.[^.\n]{3,30})\.", block.text)
        width = len(points[1]) if points else 8
        text = block.characters(20 + 3 * width)
        positions = block.fixed_vectors(text, 20, width) * _ANGSTROM_PER_NM
        cell, pbc = _box(lines)
        sites = residue_sites(text[:, 10:15], text[:, 5:10], text[:, :10], (slice(0, 5),))
        columns = NO_COLUMNS
        if len(block.text[: block.text.find(b"\n")].rstrip()) >= 20 + 6 * width:
            columns = Columns({VELOCITIES: functools.partial(_velocities, block, width)})
        return RawFrame(positions, cell, sites, pbc, time, step, columns=columns)


def _velocities(block: Block, width: int) -> Floats:
    text = block.characters(20 + 6 * width)
    return block.fixed_vectors(text, 20 + 3 * width, width) * _ANGSTROM_PER_NM


def stamp(title: str) -> tuple[int | None, float | None]:
    """The step and the time in ps, which GROMACS puts in a title after the system's name."""
    steps, times = _STEP.findall(title), _TIME.findall(title)
    return int(steps[-1]) if steps else None, to_number(times[-1]) if times else None


def _box(lines: Lines) -> tuple[Floats | None, Periodicity]:
    line = lines.line().rstrip()
    fields = separated(line.encode()).decode().split()
    if any(field.count(".") > 1 for field in fields):  # wide numbers fill their ten columns
        fields = [line[start : start + 10].strip() for start in range(0, len(line), 10)]
    values = np.zeros(9)
    values[: len(fields)] = numbers(lines, fields, "the box", (3, 9))
    cell = values[[0, 3, 4, 5, 1, 6, 7, 8, 2]].reshape(3, 3) * _ANGSTROM_PER_NM
    return cell if cell.any() else None, as_periodicity(cell.any(axis=1))
