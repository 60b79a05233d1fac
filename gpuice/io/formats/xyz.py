"""XYZ and extended XYZ."""

import itertools
import re
from array import array
from typing import NamedTuple

import numpy as np

from gpuice.geometry.cell import Floats, Periodicity
from gpuice.io.columns import (
    ALL_PAIRS,
    NAME,
    REAL,
    Block,
    distinct_names,
    quoted,
    tidied,
    to_number,
)
from gpuice.io.formats.text import CountedSource, atom_count, filled_line, numbers, take_atoms
from gpuice.io.lines import Lines, Place
from gpuice.system.frame import factorize
from gpuice.system.source import RawFrame, Sites
from gpuice.system.species import Site, symbol_of

_KEY_VALUE = re.compile(
    r"""(?<![\w-])([\w-]++)\s*+=\s*+"""
    r"""("(?:[^"\\]|\\.)*+"|'[^']*+'|\{[^{}]*+\}|\[[^=]*\]|[^\s,]*+)"""
)
_CP2K_STEP = re.compile(r"(?i)\s*+i\s++=\s*+(\d{1,18})\s*+,")
_TRUTH = {"t": True, "true": True, "1": True, "f": False, "false": False, "0": False}


class _Layout(NamedTuple):
    """Column numbers."""

    position: int = 1
    name: int | None = 0
    atomic_number: int | None = None
    molecule: int | None = None
    width: int | None = None


class XyzSource(CountedSource):
    units = "Å; times in fs from CP2K"

    def find_frames(self, lines: Lines) -> None:
        self._steps = array("q")
        super().find_frames(lines)
        if len(self._steps) >= len(self):
            self.steps = self._steps[: len(self)]

    def skip_header(self, lines: Lines) -> int:
        count = atom_count(lines, filled_line(lines))
        if step := _CP2K_STEP.match(lines.line()):
            self._steps.append(int(step[1]))
        return count

    def text_of(self, frames: slice) -> str:
        """These frames in UTF-8, with plain line ends and exponents."""
        parts = []
        with self._open() as lines:
            for index in range(len(self))[frames]:
                lines.seek(Place(self._offsets[index], self._lines[index]))
                count = atom_count(lines, filled_line(lines))
                parts += [f"{count}\n{lines.line()}\n".encode(), tidied(lines.take(count))]
        return b"".join(parts).decode(errors="replace").replace("\r", "")

    def read_frame(self, lines: Lines, index: int) -> RawFrame:
        count = atom_count(lines, filled_line(lines))
        comment = lines.line()
        info = {key.lower(): value for key, value in _KEY_VALUE.findall(comment)}
        cell, pbc = _cell(lines, comment, info), _pbc(lines, info.get("pbc", "T"))
        layout = _layout(lines, info["properties"]) if "properties" in info else _Layout()
        time, step = to_number(info.get("time_ps", "")), info.get("step", "")
        if cp2k := _CP2K_STEP.match(comment):  # the one writer whose `time` has a certain unit
            femtoseconds, step = to_number(info.get("time", "")), cp2k[1]
            time = None if femtoseconds is None else femtoseconds / 1000
        positions, sites = _atoms(take_atoms(lines, count), layout)
        number = int(step) if re.fullmatch("[0-9]{1,18}", step) else None
        stated = ":frac_c" in info.get("properties", "").lower()
        return RawFrame(positions, cell, sites, pbc, time, number, may_be_fractions=not stated)


def _fields(value: str) -> list[str]:
    return re.sub(r"""["'{}\[\],]""", " ", value).split()


def _cell(lines: Lines, comment: str, info: dict[str, str]) -> Floats | None:
    if "lattice" in info:
        cell = np.reshape(numbers(lines, _fields(info["lattice"]), "Lattice", (9,)), (3, 3))
        return cell if cell.any() else None
    words = comment.split()
    if len(words) > 1 and words[0].upper() == "CUB" and not words[1][0].isalpha():
        edge = list(itertools.takewhile(lambda field: field[0] in "+-.0123456789", words[1:]))
        if (length := numbers(lines, edge, "the cube's edge", (1,))[0]) <= 0:
            raise lines.error(f"the cube's edge must be positive, not {length:g}")
        return np.eye(3) * length
    return None


def _pbc(lines: Lines, value: str) -> Periodicity:
    flags = _fields(value.lower())
    if len(flags) not in (1, 3) or not _TRUTH.keys() >= set(flags):
        raise lines.error(f'expected pbc such as "T T F", not {quoted(value)}')
    a, b, c = (_TRUTH[flag] for flag in (flags * 3)[:3])
    return a, b, c


def _layout(lines: Lines, value: str) -> _Layout:
    value = value.strip("\"'").lower()
    if not re.fullmatch(r"([^:]++:[sril]:[1-9][0-9]{0,3}:)++", value + ":"):
        raise lines.error(f"expected Properties such as species:S:1:pos:R:3, not {quoted(value)}")
    columns, width = {}, 0
    for name, size in re.findall(r"([^:]++):[sril]:(\d++)", value):
        columns[name, int(size)] = width
        width += int(size)

    def find(size: int, *names: str) -> int | None:
        return next((columns[name, size] for name in names if (name, size) in columns), None)

    position = find(3, "pos", "positions")
    if position is None:
        raise lines.error("Properties lists no pos:R:3 column")
    label, number = find(1, "species", "element", "symbols"), find(1, "z", "numbers")
    if label is None and number is None:
        label = find(1, "type")
    molecule = find(1, "mol", "mol-id", "mol_id", "molid", "molecule")
    return _Layout(position, label, number if label is None else None, molecule, width)


def _atoms(block: Block, layout: _Layout) -> tuple[Floats, Sites | None]:
    axes = range(layout.position, layout.position + 3)
    wanted = {layout.name: NAME, layout.atomic_number: ALL_PAIRS, layout.molecule: REAL}
    kinds = {column: kind for column, kind in wanted.items() if column is not None}
    table = block.columns(kinds | dict.fromkeys(axes, REAL), layout.width)
    positions = np.stack([table[axis] for axis in axes], axis=1)
    if layout.name is not None:
        names, codes = distinct_names(table[layout.name])
        sites = [Site(name.decode(errors="replace")) for name in names]
    elif layout.atomic_number is not None:
        found, codes = factorize(table[layout.atomic_number])
        sites = [Site(str(z), stated=symbol_of(z)) for z in found.tolist()]
    else:
        return positions, None
    molecules = None if layout.molecule is None else factorize(table[layout.molecule])[1]
    return positions, Sites(tuple(sites), codes, molecules)
