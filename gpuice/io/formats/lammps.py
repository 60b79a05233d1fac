"""LAMMPS's dumps in text: its own format, and YAML."""

import bisect
import re
from abc import abstractmethod
from dataclasses import replace
from pathlib import Path

import numpy as np

from gpuice.errors import FileError, InputError
from gpuice.io.columns import Block, quoted
from gpuice.io.formats.lammps_frame import UNSTATED, Header, dump_frame
from gpuice.io.formats.lazy_columns import TextTable
from gpuice.io.formats.text import CountedSource, atom_count, filled_line, numbers, take_atoms
from gpuice.io.lines import Lines
from gpuice.system.source import RawFrame


class _TextDump(CountedSource):
    units = UNSTATED
    may_have_images = takes_units = True

    def __init__(self, path: Path) -> None:
        #: A run states its units once: the frames that do, and what they state.
        self._stating: list[int] = []
        self._stated: list[str] = []
        super().__init__(path)

    @abstractmethod
    def read_header(self, lines: Lines) -> Header:
        """Up to the first atom."""

    def atoms_of(self, lines: Lines, header: Header) -> Block:
        return take_atoms(lines, header.atoms or 0)

    def skip_header(self, lines: Lines) -> int:
        header = self._header(lines)
        if header.units is not None and self._stated[-1:] != [header.units]:
            self._stating.append(len(self))
            self._stated.append(header.units)
            self.units = f"LAMMPS's {', '.join(dict.fromkeys(self._stated))}"
        self.note_frame(header.step, header.time, header.atoms)
        return header.atoms or 0

    def read_frame(self, lines: Lines, index: int) -> RawFrame:
        header, line = self._header(lines), lines.number - 1
        if self._stated:  # frames before the first that states them are of the same run
            header.units = self._stated[max(0, bisect.bisect(self._stating, index) - 1)]
        block = self.atoms_of(lines, header)
        rows = TextTable(block, len(header.columns))
        try:
            return dump_frame(header, rows, self.path, self.reads_images, block)
        except FileError:
            raise
        except InputError as error:
            raise lines.error(str(error), line) from None

    def _header(self, lines: Lines) -> Header:
        try:
            return self.read_header(lines)
        except FileError:
            raise
        except InputError as error:
            raise lines.error(str(error)) from None


class LammpsSource(_TextDump):
    header = re.compile(rb"^[ \t]*ITEM:", re.MULTILINE)

    def read_header(self, lines: Lines) -> Header:
        header = Header()
        while True:
            line = filled_line(lines)
            match line.lower().split():
                case ["item:", "timestep"]:
                    header.step = int(numbers(lines, lines.line().split(), "the step", (1,))[0])
                case ["item:", "time"]:
                    (header.time,) = numbers(lines, lines.line().split(), "the time", (1,))
                case ["item:", "units"]:
                    header.set_units(lines.line().strip().lower())
                case ["item:", "number", "of", "atoms"]:
                    header.atoms = atom_count(lines, lines.line())
                case ["item:", "box", "bounds", *words]:
                    _read_box(lines, words, header)
                case ["item:", "atoms", *columns] if header.atoms is not None:
                    header.columns = columns
                    return header
                case _:
                    raise lines.error(f"expected an ITEM of a frame's header, not {quoted(line)}")


def _read_box(lines: Lines, words: list[str], header: Header) -> None:
    if flags := [word for word in words if re.fullmatch("[pfsm]{2}", word)]:
        if len(flags) != 3:
            raise lines.error("expected three boundary flags, such as pp pp ff")
        header.pbc = flags[0] == "pp", flags[1] == "pp", flags[2] == "pp"
    width = 4 if "abc" in words else 3 if "xy" in words else 2
    rows = np.array([numbers(lines, lines.line().split(), "the box", (width,)) for _ in range(3)])
    if width == 4:
        header.cell, header.origin = rows[:, :3], rows[:, 3]
    else:
        header.set_bounds(rows[:, :2], rows[:, 2] if width == 3 else (0.0, 0.0, 0.0))


class LammpsYamlSource(_TextDump):
    """In the layout that LAMMPS writes, with an atom on each line. A YAML parser is far slower."""

    header = re.compile(rb"^---", re.MULTILINE)
    _LIST_MARKS = bytes.maketrans(b"[],", b"   ")

    def skip_header(self, lines: Lines) -> int:
        return super().skip_header(lines) + 1

    def check_end(self, lines: Lines, last: bytes) -> None:
        if last.strip() != b"...":
            raise lines.error(f"expected '...' after a frame's last atom, not {quoted(last)}")

    def comparable(self, previous: list[bytes], tail: list[bytes]) -> list[bytes]:
        return previous[-1:]

    def atoms_of(self, lines: Lines, header: Header) -> Block:
        block = super().atoms_of(lines, header)
        return replace(block, text=block.text.replace(b"- [", b" ").translate(self._LIST_MARKS))

    def read_header(self, lines: Lines) -> Header:
        header, box, section = Header(), list[list[float]](), ""
        while (line := filled_line(lines)).startswith("#"):
            pass
        if line != "---":
            raise lines.error(f"expected '---' before a frame, not {quoted(line)}")
        while (line := filled_line(lines)) != "data:":
            if line.startswith("-"):
                if section == "box":
                    count = 2 if len(box) < 3 else 3
                    box.append(numbers(lines, _items(line[1:]), "the box", (count,)))
                continue
            section, colon, value = line.partition(":")
            if not colon:
                raise lines.error(f"expected a key of a frame's header, not {quoted(line)}")
            _read_entry(lines, section, _items(value), header)
        if header.atoms is None or len(box) not in (3, 4):
            raise lines.error("expected natoms, and a box of 3 or 4 lines, before the data")
        header.set_bounds(np.array(box[:3]), *box[3:])
        return header


def _items(text: str) -> list[str]:
    return re.sub(r"""[\[\],"']""", " ", text).split()


def _read_entry(lines: Lines, key: str, items: list[str], header: Header) -> None:
    match key:
        case "timestep":
            header.step = int(numbers(lines, items, "the step", (1,))[0])
        case "time":
            (header.time,) = numbers(lines, items, "the time", (1,))
        case "units":
            header.set_units(" ".join(items))
        case "natoms":
            header.atoms = atom_count(lines, " ".join(items))
        case "keywords":
            header.columns = items
        case "boundary":
            if len(items) != 6:
                raise lines.error("expected six boundary flags, such as p, p, p, p, f, f")
            header.pbc = items[0] == "p", items[2] == "p", items[4] == "p"
