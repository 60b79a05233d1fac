"""LAMMPS data files: the box, and the sections that tell of the atoms and their bonds."""

import functools
import itertools
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuice.errors import reading
from gpuice.geometry.cell import Floats
from gpuice.io.columns import ALL_PAIRS, NAME, REAL, Block, distinct_names, quoted
from gpuice.io.formats.lammps_masses import type_sites
from gpuice.io.formats.text import OneFrameSource, atom_count, filled_line, in_blocks, numbers
from gpuice.io.formats.tracking import rows_of_ids, sorted_by_id, whole_numbers
from gpuice.io.lines import Lines, Place
from gpuice.system.columns import Columns
from gpuice.system.labels import lammps_molecules
from gpuice.system.makeup import distinct_bonds
from gpuice.system.raw_units import in_units
from gpuice.system.sites import Sites
from gpuice.system.source import RawFrame
from gpuice.system.species import Site
from gpuice.system.units import UNIT_SYSTEMS

#: The columns of each style, which image flags may follow. Those of "hybrid" are followed by those
#: of its parts, which the file does not name.
_STYLES = {
    name: columns.split()
    for names, columns in {
        "atomic hybrid": "id type x y z",
        "charge": "id type q x y z",
        "dipole": "id type q x y z mux muy muz",
        "sphere": "id type diameter density x y z",
        "ellipsoid": "id type ellipsoidflag density x y z",
        "spin": "id type x y z spx spy spz sp",
        "full": "id mol type q x y z",
        "molecular bond angle": "id mol type x y z",
    }.items()
    for name in names.split()
}
_KINDS = {"id": ALL_PAIRS, "mol": ALL_PAIRS, "type": NAME}
#: Long sections that are passed by their counts.
_PASSED = "angles", "dihedrals", "impropers"
_UNITS = re.compile(r"\bunits = (\w+)")
_OTHER_STYLES = re.compile(
    "amoeba|apip|body|bpm|dielectric|[emt]?dpd|electron|line|mesont|oxdna|peri|rheo|smd|sph"
    "|template|tri|wavepacket"
)
_SECTION = re.compile(rb"(?m)^[ \t]*+([A-Za-z][A-Za-z ]*+)[ \t]*+(?:#([^\n]*+))?[\t\r]*+$")
# A keyword may be followed by any text.
_KEYWORD = re.compile(
    r"xy xz yz|[xyz]lo [xyz]hi|[abc]vec|abc origin|"
    r"atom types|atoms|bonds|angles|dihedrals|impropers|.*"
)
_Header = dict[str, list[float]]


class LammpsDataSource(OneFrameSource):
    units = "not stated; taken as Å"
    may_have_images = takes_units = True

    def read_only_frame(self, lines: Lines) -> RawFrame:
        stated = _UNITS.search(lines.line())  # write_data puts them in the title
        units = stated[1] if stated and stated[1] in UNIT_SYSTEMS else None
        self.units = f"LAMMPS's {units}" if units else self.units
        header = _header(lines)
        if "atoms" not in header:
            raise lines.error("expected a line such as '300 atoms' before the first section")
        is_planar = not header.keys() & {"zlo zhi", "cvec"}
        header = {f"{axis}lo {axis}hi": [-0.5, 0.5] for axis in "xyz"} | header  # LAMMPS's default
        cell = _cell(lines, header)
        content = _content(lines, header, self.reads_images)
        table, labels = content.atoms, _labels(content.sections)
        names, codes = distinct_names(table.pop("type"))
        used = [name.decode(errors="replace") for name in names]
        counts = dict(zip(used, np.bincount(codes).tolist(), strict=True))
        masses, unit = content.sections.get("masses", []), UNIT_SYSTEMS[units or "metal"].mass
        ids, of_molecules = table.pop("id"), table.pop("mol", None)
        bonded = content.bonds and functools.partial(
            _bonds_between, lines, content, ids, used, codes
        )
        declared = type_sites(
            _count(lines, header, "atom types"), masses, labels, counts, self.path, unit, bonded
        )
        sites = Sites(
            tuple(declared.get(name, Site(name, type=name)) for name in used),
            codes,
            None if of_molecules is None else lammps_molecules(of_molecules),
            declared,
            of_molecules,
            charges=table.pop("q", None),
        )
        if "diameter" in table:  # a point has its mass in the density's place
            volumes = np.where(table["diameter"] > 0, np.pi / 6 * table["diameter"] ** 3, 1.0)
            sites = replace(sites, own_masses=table["density"] * volumes)
        positions = np.stack([table.pop(axis) for axis in "xyz"], axis=1)
        flags = [table.pop(f"i{axis}") for axis in "xyz" if f"i{axis}" in table]
        images = whole_numbers(np.stack(flags, axis=1)) if flags else None
        frame = RawFrame(positions, cell, sites, ids=ids, images=images, origin=_origin(header))
        dimensions = 2 if is_planar and not positions[:, 2].any() else 3
        frame = sorted_by_id(
            frame.with_fields(columns=Columns(table), dimensions=dimensions), content.atom_lines
        )
        ids = np.asarray(frame.ids)
        if content.bonds is not None and frame.sites is not None:
            bonds = distinct_bonds(rows_of_ids(ids, content.bonds[0], lines, content.bonds[1]))
            frame = frame.with_fields(sites=replace(frame.sites, bonds=bonds))
        if content.velocities is not None:
            place = self.location, self.path, content.velocities, ids
            moving = frame.columns.plus({"velocities": functools.partial(_velocities, *place)})
            frame = frame.with_fields(columns=moving)
        return frame if units is None else in_units(frame, units)


_Entries = dict[str, list[tuple[list[str], str]]]


class _Content(NamedTuple):
    atoms: dict[str, NDArray[Any]]  # by the columns' names
    atom_lines: Block  # without their text
    sections: _Entries
    bonds: tuple[NDArray[np.int64], int] | None  # the atoms' ids, and the first line
    velocities: Place | None


def _bonds_between(
    lines: Lines, content: _Content, ids: Any, types: list[str], codes: Any, *pair: str
) -> int:
    assert content.bonds is not None
    ends = codes[rows_of_ids(ids, content.bonds[0], lines, content.bonds[1])]
    return int((np.sort(ends, axis=1) == sorted(map(types.index, pair))).all(axis=1).sum())


def _content(lines: Lines, header: _Header, with_images: bool) -> _Content:
    sections: _Entries = {}
    atoms = bonds = velocities = None
    count, first = _count(lines, header, "atoms"), 0
    for name, remark in _sections(lines):
        if name in ("masses", "atom type labels"):
            sections[name] = [
                _entry(lines, name) for _ in range(_count(lines, header, "atom types"))
            ]
        elif name == "atoms":
            first = _first_line(lines, name)
            atoms = _atoms(
                _rows(lines, count, name), remark, lines, header, _labels(sections), with_images
            )
        elif name == "bonds":
            line, blocks = _first_line(lines, name), _rows(lines, _count(lines, header, name), name)
            tables = (block.columns({2: ALL_PAIRS, 3: ALL_PAIRS}) for block in blocks)
            bonds = np.concatenate([np.stack([one[2], one[3]], axis=1) for one in tables]), line
        elif name == "velocities":
            _first_line(lines, name)
            velocities = lines.place
            _pass(lines, count)
        elif name in _PASSED:
            _pass(lines, _count(lines, header, name))
    if atoms is None:
        raise lines.error("there is no Atoms section")
    if bonds is None and (stated := _count(lines, header, "bonds")):
        raise lines.error(f"the header counts {stated:,} bonds, and there is no Bonds section")
    return _Content(
        atoms, Block(b"", lines.name, range(first, first + count)), sections, bonds, velocities
    )


def _labels(sections: _Entries) -> dict[str, str]:
    return {fields[0]: fields[1] for fields, _ in sections.get("atom type labels", ())}


def _count(lines: Lines, header: _Header, name: str) -> int:
    return atom_count(lines, f"{header.get(name, [0])[0]:.0f}")


def _header(lines: Lines) -> _Header:
    """Each line's numbers, under its keyword."""
    header = {}
    while not (line := filled_line(lines))[0].isalpha():
        fields = line.partition("#")[0].lower().split()
        words = next((n for n, field in enumerate(fields) if field[0].isalpha()), 0)
        if fields:
            keyword = _KEYWORD.findall(" ".join(fields[words:]))[0]
            count = 3 if re.match("xy|[abc]vec|abc", keyword) else 1 + ("lo " in keyword)
            header[keyword] = numbers(lines, fields[:words], quoted(keyword), (count,))
    lines.back()
    return header


def _cell(lines: Lines, header: _Header) -> Floats:
    try:
        if "avec" in header:
            return np.array([header[f"{axis}vec"] for axis in "abc"])
        a, b, c = (header[f"{x}lo {x}hi"][1] - header[f"{x}lo {x}hi"][0] for x in "xyz")
    except KeyError as missing:
        raise lines.error(f"the header lacks the box's {missing}") from None
    if min(a, b, c) < 0:
        raise lines.error("the box has an upper bound below its lower one")
    xy, xz, yz = header.get("xy xz yz", (0, 0, 0))
    return np.array([[a, 0, 0], [xy, b, 0], [xz, yz, c]])


def _origin(header: _Header) -> Floats:
    if "avec" in header:
        return np.array(header.get("abc origin", [0.0] * 3))
    return np.array([header[f"{x}lo {x}hi"][0] for x in "xyz"])


def _sections(lines: Lines) -> Iterator[tuple[str, str]]:
    """The name and the first word of the comment of each, with `lines` just past it."""
    while not lines.at_end():
        place, text = next(lines.blocks())
        if found := _SECTION.search(text):
            lines.seek(place)
            lines.skip(text.count(b"\n", 0, found.start()) + 1)
            remark = (found[2] or b"").decode("latin-1").lower().split()
            yield " ".join(found[1].decode().lower().split()), "".join(remark[:1]).split("/")[0]


def _first_line(lines: Lines, section: str) -> int:
    try:
        filled_line(lines)
    except EOFError:
        raise lines.error(f"the file ends before its {section}") from None
    lines.back()
    return lines.number


def _pass(lines: Lines, count: int) -> None:
    """What is wrong with a section that is not used does no harm, unless it hides the next."""
    start = lines.place
    try:
        lines.skip(max(0, count - 1))
        if not lines.line().lstrip()[:1].isdecimal():
            lines.seek(start)
    except EOFError:
        lines.seek(start)


def _rows(lines: Lines, count: int, section: str) -> Iterator[Block]:
    """Without their comments."""
    try:
        for block in in_blocks(lines, count):
            text = re.sub(rb"#[^\n]*", b"", block.text) if b"#" in block.text else block.text
            yield replace(block, text=text, row="a bond" if section == "bonds" else "an atom")
    except EOFError:
        raise lines.error(f"the file ends before the last of {count:,} {section}") from None
    if not count or (not lines.at_end() and lines.line().lstrip()[:1].isdecimal()):
        raise lines.error(f"there are more {section} than the {count:,} that the header counts")
    if not lines.at_end():
        lines.back()


def _atoms(
    blocks: Iterator[Block],
    style: str,
    lines: Lines,
    header: _Header,
    labels: dict[str, str],
    with_images: bool,
) -> dict[str, NDArray[Any]]:
    first = next(blocks)
    if style not in _STYLES and not _OTHER_STYLES.fullmatch(style):  # it is just a comment
        types, is_bonded = _count(lines, header, "atom types"), _count(lines, header, "bonds") > 0
        style = _style(first, types, {*labels.values()}, is_bonded)
    if style not in _STYLES:
        raise first.error(0, f"the atom style {quoted(style)} is not one of {', '.join(_STYLES)}")
    names, found = _STYLES[style], len(_first_fields(first))
    if found not in (width := len(names), width + 3) and (style != "hybrid" or found < width):
        raise first.error(0, f"atom style {style} has {width} or {width + 3} columns, not {found}")
    names = (
        [*names, "ix", "iy", "iz"] if with_images and style != "hybrid" and found > width else names
    )
    kinds = {column: _KINDS.get(name, REAL) for column, name in enumerate(names)}
    tables = [block.columns(kinds, found) for block in itertools.chain([first], blocks)]
    return {name: np.concatenate([one.pop(n) for one in tables]) for n, name in enumerate(names)}


def _velocities(location: Path, path: Path, place: Place, ids: NDArray[np.int64]) -> Floats:
    kinds = {0: ALL_PAIRS, 1: REAL, 2: REAL, 3: REAL}
    with reading(path), Lines(location, path) as lines:
        lines.seek(place)
        tables = [block.columns(kinds) for block in _rows(lines, len(ids), "velocities")]
        own, *axes = (np.concatenate([table[n] for table in tables]) for n in kinds)
        if not np.array_equal(own[order := np.argsort(own)], ids):
            raise lines.error("the velocities are not those of the atoms' ids", place.line)
    return np.stack(axes, axis=1)[order]


def _entry(lines: Lines, section: str) -> tuple[list[str], str]:
    text, _, remark = filled_line(lines).partition("#")
    if len(fields := text.split()) != 2:
        raise lines.error(f"expected a type and its entry in {section}, not {quoted(text)}")
    if section == "masses":
        numbers(lines, fields[1:], "the mass", (1,))
    return fields, remark.strip()


def _first_fields(atoms: Block) -> list[bytes]:
    return atoms.text[: atoms.text.index(b"\n")].split()


def _style(atoms: Block, types: int, labels: set[str], bonded: bool) -> str:
    """The one common style whose type column holds only types."""
    first, fitting = _first_fields(atoms), []
    flags = 3 * all(field.lstrip(b"+-").isdigit() for field in first[-3:])
    for style in ("atomic", "charge", "molecular", "full"):
        columns = _STYLES[style]
        molecule, kind, least = "mol" in columns, columns.index("type"), len(columns)
        if len(first) in (least, least + flags) and (molecule or not bonded):
            names = distinct_names(atoms.columns({kind: NAME})[kind])[0]
            if all(
                n.decode("latin-1") in labels or (n.isdigit() and 0 < int(n) <= types)
                for n in names
            ):
                fitting.append(style)
    if len(fitting) != 1:
        raise atoms.error(
            0,
            f"the atom style is {' or '.join(fitting) or 'not clear'}; "
            "name it in the section's title, as in 'Atoms # charge'",
        )
    return fitting[0]
