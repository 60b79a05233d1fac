"""LAMMPS text dumps. Atoms are sorted by id, so they keep their order from frame to frame."""

import copy
import re
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from gpuice.errors import warn
from gpuice.geometry.cell import Floats, Periodicity, volume
from gpuice.io.columns import ALL_PAIRS, NAME, REAL, Block, distinct_names, quoted
from gpuice.io.formats.text import CountedSource, atom_count, filled_line, numbers, take_atoms
from gpuice.io.lines import Lines
from gpuice.system.frame import Codes, factorize, lammps_molecules
from gpuice.system.source import BOHR, RawFrame, Sites
from gpuice.system.species import Site, as_symbol

# Å in a unit of length and ps in a unit of time. Reduced units are left as they are.
_UNITS = {
    "real": (1.0, 1e-3),
    "metal": (1.0, 1.0),
    "lj": (1.0, 1.0),
    "si": (1e10, 1e12),
    "cgs": (1e8, 1e12),
    "electron": (BOHR, 1e-3),
    "micro": (1e4, 1e6),
    "nano": (10.0, 1e3),
}
_LABELS = {"id": ALL_PAIRS, "mol": ALL_PAIRS, "type": NAME, "typelabel": NAME, "element": NAME}


@dataclass
class _Header:
    atoms: int | None = None
    cell: Floats | None = None
    origin: Floats = field(default_factory=lambda: np.zeros(3))
    pbc: Periodicity = (True, True, True)
    time: float | None = None
    step: int | None = None
    columns: list[str] = field(default_factory=list)


class LammpsSource(CountedSource):
    header = re.compile(rb"^[ \t]*ITEM:", re.MULTILINE)
    _units: str | None = None  # only the first frame states them
    _with_images = False
    units = "not stated; taken as Å, and no times"

    def with_images(self) -> Self:
        source = copy.copy(self)
        source._with_images = True
        return source

    def skip_header(self, lines: Lines) -> int:
        return self._header(lines).atoms or 0

    def read_frame(self, lines: Lines, index: int) -> RawFrame:
        header = self._header(lines)
        place = {name: column for column, name in enumerate(header.columns)}
        axes = _coordinate_columns(lines, header)
        kinds = {place[name]: kind for name, kind in _LABELS.items() if name in place}
        tracks = _image_columns(header) if self._with_images else []
        if self._with_images and "id" not in place:
            warn(f"{self.path} has no id column, so its atoms are taken to keep their order")
        block = take_atoms(lines, header.atoms or 0)
        table = block.columns(
            kinds | {place[axis]: REAL for axis in axes + tracks}, len(header.columns)
        )
        data = {header.columns[column]: values for column, values in table.items()}
        positions = _cartesian(np.stack([data[axis] for axis in axes], axis=1), axes, header)
        images = None
        if tracks:
            values = np.stack([data[name] for name in tracks], axis=1)
            positions, images = _wrapped(positions, axes, values, tracks, header)
        order = id_order(block, data["id"]) if "id" in data else slice(None)
        length, time = _UNITS[self._units] if self._units else (1.0, None)
        if not isinstance(order, slice):
            positions = positions.take(order, axis=0)
        return RawFrame(
            positions if length == 1 else positions * length,
            None if header.cell is None else header.cell * length,
            _sites(data, order),
            header.pbc,
            None if header.time is None or time is None else header.time * time,
            header.step,
            data["id"][order] if "id" in data else None,
            None if images is None else images[order],
        )

    def _header(self, lines: Lines) -> _Header:
        header = _Header()
        while True:
            line = filled_line(lines)
            match line.lower().split():
                case ["item:", "timestep"]:
                    header.step = int(numbers(lines, lines.line().split(), "the step", (1,))[0])
                case ["item:", "time"]:
                    (header.time,) = numbers(lines, lines.line().split(), "the time", (1,))
                case ["item:", "units"]:
                    self._units = lines.line().strip().lower()
                    if self._units not in _UNITS:
                        raise lines.error(f"unknown units {quoted(self._units)}")
                    self.units = f"LAMMPS's {self._units}"
                case ["item:", "number", "of", "atoms"]:
                    header.atoms = atom_count(lines, lines.line())
                case ["item:", "box", "bounds", *words]:
                    _read_box(lines, words, header)
                case ["item:", "atoms", *columns] if header.atoms is not None:
                    header.columns = columns
                    return header
                case _:
                    raise lines.error(f"expected an ITEM of a frame's header, not {quoted(line)}")


def _read_box(lines: Lines, words: list[str], header: _Header) -> None:
    if flags := [word for word in words if re.fullmatch("[pfsm]{2}", word)]:
        if len(flags) != 3:
            raise lines.error("expected three boundary flags, such as pp pp ff")
        header.pbc = flags[0] == "pp", flags[1] == "pp", flags[2] == "pp"
    width = 4 if "abc" in words else 3 if "xy" in words else 2
    rows = np.array([numbers(lines, lines.line().split(), "the box", (width,)) for _ in range(3)])
    if width == 4:
        header.cell, header.origin = rows[:, :3], rows[:, 3]
        return
    # A tilted box is written as the rectangular one that encloses it.
    xy, xz, yz = rows[:, 2] if width == 3 else (0.0, 0.0, 0.0)
    low = rows[:, 0] - [min(0, xy, xz, xy + xz), min(0, yz), 0]
    high = rows[:, 1] - [max(0, xy, xz, xy + xz), max(0, yz), 0]
    if (high < low).any():
        raise lines.error("the box has an upper bound below its lower one")
    a, b, c = high - low
    header.cell, header.origin = np.array([[a, 0, 0], [xy, b, 0], [xz, yz, c]]), low


def _coordinate_columns(lines: Lines, header: _Header) -> list[str]:
    kinds = ("", "u") if header.cell is None else ("", "u", "s", "su")
    present = [[kind for kind in kinds if axis + kind in header.columns] for axis in "xyz"]
    if not all(present):
        raise lines.error(f"expected columns x, y and z (or xu, xs, xsu) among {header.columns}")
    for kind in kinds:
        if all(kind in some for some in present):
            return [axis + kind for axis in "xyz"]
    if header.cell is not None and np.count_nonzero(header.cell) > 3:
        raise lines.error("in a tilted box x, y and z must be of one kind: plain, u, s or su")
    return [axis + some[0] for axis, some in zip("xyz", present, strict=True)]


def _cartesian(values: Floats, axes: list[str], header: _Header) -> Floats:
    scaled = ["s" in axis for axis in axes]
    if header.cell is None or not any(scaled):
        return values
    return np.where(scaled, values @ header.cell + header.origin, values)


def _image_columns(header: _Header) -> list[str]:
    """The columns that tell how many cells each atom has crossed, if there are any."""
    for names in (["xu", "yu", "zu"], ["xsu", "ysu", "zsu"], ["ix", "iy", "iz"]):
        if volume(header.cell) and set(names) <= set(header.columns):
            return names
    return []


def _wrapped(
    positions: Floats, axes: list[str], values: Floats, names: list[str], header: _Header
) -> tuple[Floats, NDArray[np.int64]]:
    """Positions in the box, and their images, given the `values` of `_image_columns`."""
    assert header.cell is not None
    inverse, was_unwrapped = np.linalg.inv(header.cell), ["u" in axis for axis in axes]
    moved = np.floor((positions - header.origin) @ inverse) * was_unwrapped * header.pbc
    positions = positions - moved @ header.cell
    if names[0] == "ix":
        images = np.where(was_unwrapped, moved, values)
    else:
        images = np.rint((_cartesian(values, names, header) - positions) @ inverse)
    return positions, np.clip(images, -(2.0**53), 2.0**53).astype(np.int64)


def id_order(block: Block, ids: NDArray[np.int64]) -> NDArray[np.intp] | slice:
    if (ids[1:] > ids[:-1]).all():
        return slice(None)
    low, order = int(ids.min()), np.full(len(ids), -1)
    if int(ids.max()) - low == len(ids) - 1:  # without gaps, each id tells its own place
        order[ids - low] = np.arange(len(ids))
        if order.min() == 0:
            return order
    order = np.argsort(ids)
    if len(faults := np.flatnonzero(np.diff(ids[order]) == 0)):
        place = faults[0]
        first, second = np.flatnonzero(ids == ids[order[place]])[:2]
        raise block.error(
            second, f"atom id {ids[first]} repeats; it is also on line {block.numbers[first]}"
        )
    return order


def _sites(data: dict[str, NDArray[Any]], order: NDArray[np.intp] | slice) -> Sites | None:
    def names(column: str) -> tuple[list[str], Codes]:
        distinct, codes = distinct_names(data[column])
        return [name.decode(errors="replace") for name in distinct], codes

    label = next((name for name in ("type", "typelabel", "element") if name in data), None)
    if label is None:
        return None
    types, codes = names(label)
    kinds = [Site(name) for name in types]
    if label != "element" and "element" in data:
        elements, element_codes = names("element")
        pairs, codes = factorize(codes.astype(np.int64) * len(elements) + element_codes)
        both = [(types[p // len(elements)], elements[p % len(elements)]) for p in pairs.tolist()]
        kinds = [Site(name, stated=e) if as_symbol(e) == e else Site(e) for name, e in both]
    molecules = lammps_molecules(data["mol"][order]) if "mol" in data else None
    return Sites(tuple(kinds), codes[order], molecules)
