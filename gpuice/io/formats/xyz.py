"""XYZ and extended XYZ."""

import re
from typing import NamedTuple

import numpy as np

from gpuice.geometry.cell import Floats, Periodicity
from gpuice.io.columns import NAME, REAL, WHOLE, Block, distinct_names, quoted, to_number
from gpuice.io.elements import symbol_of
from gpuice.io.formats.text import CountedSource, atom_count, filled_line, numbers, take_atoms
from gpuice.io.frame import factorize
from gpuice.io.lines import Lines
from gpuice.io.source import RawFrame, Site, Sites

_KEY_VALUE = re.compile(
    r"""(?<![\w-])([\w-]+)\s*=\s*("(?:[^"\\]|\\.)*"|'[^']*'|\{[^}]*\}|\[[^=]*\]|[^\s,]*)"""
)
_TRUTH = {"t": True, "true": True, "1": True, "f": False, "false": False, "0": False}


class _Layout(NamedTuple):
    """Column numbers."""

    position: int = 1
    name: int | None = 0
    atomic_number: int | None = None
    molecule: int | None = None
    width: int | None = None


class XyzSource(CountedSource):
    def skip_header(self, lines: Lines) -> int:
        count = atom_count(lines, filled_line(lines))
        lines.skip(1)
        return count

    def read_frame(self, lines: Lines, index: int) -> RawFrame:
        count = atom_count(lines, filled_line(lines))
        comment = lines.line()
        info = {key.lower(): value for key, value in _KEY_VALUE.findall(comment)}
        cell, pbc = _cell(lines, comment, info), _pbc(lines, info.get("pbc", "T"))
        layout = _layout(lines, info["properties"]) if "properties" in info else _Layout()
        # CP2K is the one writer whose time unit (fs) is certain.
        time = to_number(info.get("time", "")) if comment.lstrip().startswith("i =") else None
        positions, sites = _atoms(take_atoms(lines, count), layout)
        return RawFrame(positions, cell, sites, pbc, None if time is None else time / 1000)


def _fields(value: str) -> list[str]:
    return re.sub(r"""["'{}\[\],]""", " ", value).split()


def _cell(lines: Lines, comment: str, info: dict[str, str]) -> Floats | None:
    if "lattice" in info:
        cell = np.reshape(numbers(lines, _fields(info["lattice"]), "Lattice", (9,)), (3, 3))
        return cell if cell.any() else None
    words = comment.split()
    if len(words) == 2 and words[0].upper() == "CUB":
        return np.eye(3) * numbers(lines, words[1:], "the cube's edge", (1,))[0]
    return None


def _pbc(lines: Lines, value: str) -> Periodicity:
    flags = _fields(value.lower())
    if len(flags) not in (1, 3) or not _TRUTH.keys() >= set(flags):
        raise lines.error(f'expected pbc such as "T T F", not {quoted(value)}')
    a, b, c = (_TRUTH[flag] for flag in (flags * 3)[:3])
    return a, b, c


def _layout(lines: Lines, value: str) -> _Layout:
    value = value.strip("\"'").lower()
    if not re.fullmatch(r"([^:]+:[sril]:[1-9][0-9]{0,3}:)+", value + ":"):
        raise lines.error(f"expected Properties such as species:S:1:pos:R:3, not {quoted(value)}")
    columns, width = {}, 0
    for name, size in re.findall(r"([^:]+):[sril]:(\d+)", value):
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
    wanted = {layout.name: NAME, layout.atomic_number: WHOLE, layout.molecule: REAL}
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
