"""The two formats named .cfg: AtomEye's, and version 3 of reverse Monte Carlo's. One frame each."""

import io
import re
from array import array

import numpy as np

from gpuice.errors import warn
from gpuice.geometry.cell import Floats
from gpuice.io.columns import NAME, REAL, Block, distinct_names, quoted, to_number
from gpuice.io.formats.lazy_columns import TextTable
from gpuice.io.formats.text import OneFrameSource, atom_count, filled_block, filled_line, numbers
from gpuice.io.formats.tracking import sorted_by_id, whole_numbers, with_unwrapped
from gpuice.io.lines import Lines
from gpuice.system.columns import CHARGES, Columns
from gpuice.system.sites import Sites
from gpuice.system.source import RawFrame
from gpuice.system.species import LAMMPS_DEFAULT, Site

_SETTING = re.compile(r"([^=]++)=\s*+(\S*+).*")
_ENTRY = re.compile(r"(h0|transform|eta)\(([123]),([123])\)")


class CfgSource(OneFrameSource):
    units = "fractions of a cell in Å"
    may_have_images = takes_units = True

    def read_only_frame(self, lines: Lines) -> RawFrame:
        first = _content(lines)
        if first.lower().startswith("number of particles"):
            return _atomeye(lines, first, self.reads_images)
        if re.search(r"(?i)version 3", first):
            return _rmc(lines)
        raise lines.error(
            f"expected AtomEye's 'Number of particles' or RMC's 'Version 3', not {quoted(first)}"
        )


def _content(lines: Lines) -> str:
    while (line := filled_line(lines)).startswith("#"):
        pass
    return line


def _counted(lines: Lines, block: Block, count: int) -> Block:
    if len(block.numbers) != count or not count:
        raise lines.error(f"the header counts {count:,} atoms, but {len(block.numbers):,} follow")
    return block


def _rmc(lines: Lines) -> RawFrame:
    lines.skip(1)  # the title, which may be blank

    def leading(count: int, what: str) -> list[str]:
        fields = filled_line(lines).split()[:count]
        numbers(lines, fields, what, (count,))
        return fields

    leading(3, "the moves")
    leading(1, "the saved configurations")
    total, types, sites, angles = (
        atom_count(lines, leading(1, f"the number of {what}")[0])
        for what in ("molecules", "types", "atoms in a molecule", "Euler angles")
    )
    if sites != 1 or angles:
        raise lines.error("RMC files of rigid molecules are not read, only those of atoms")
    if (
        "truncated" in (shape := filled_line(lines)).lower()
        and "not" not in shape.lower()
        and shape[0] in "Tt"
    ):
        raise lines.error("a truncated octahedron is not read, only a parallelepiped")
    filled_line(lines)  # "Defining vectors are:"
    half = np.array(
        [numbers(lines, filled_line(lines).split(), "a cell vector", (3,)) for _ in range(3)]
    )
    counts = []
    for _ in range(types):
        counts.append(atom_count(lines, leading(1, "the molecules of a type")[0]))
        leading(1, "the number of atomic sites")
        leading(3, "a site")
    if sum(counts) != total:
        raise lines.error(f"the types have {sum(counts):,} atoms in all, not {total:,}")
    table = _counted(lines, filled_block(lines), total).columns(dict.fromkeys(range(3), REAL))
    kinds = Sites.in_runs((str(number + 1) for number in range(types)), counts)
    return RawFrame(np.stack(list(table.values()), axis=1) @ half, 2 * half, kinds)


def _atomeye(lines: Lines, line: str, with_images: bool) -> RawFrame:
    count, width, settings = atom_count(lines, line.partition("=")[2]), None, {}
    auxiliary, first_auxiliary = [], 6  # after the position and the velocity
    while (setting := _SETTING.fullmatch(line := _content(lines))) or line.startswith(".NO_VEL"):
        key = "".join(setting[1].lower().split()) if setting else ""
        if not setting:
            first_auxiliary = 3
        elif key == "entry_count":
            width = atom_count(lines, setting[2])
        elif key.startswith("auxiliary"):
            auxiliary.append(setting[2])
        elif key == "a" or _ENTRY.fullmatch(key):
            settings[key] = numbers(lines, [setting[2]], setting[1].strip(), (1,))[0]
    cell = _cell(lines, settings)
    lines.back()
    rows, extra, columns = filled_block(lines), {}, {}
    if width is None:  # each line starts with a mass and a symbol
        kinds = dict.fromkeys((0, 2, 3, 4), REAL) | {1: NAME}
        table = _counted(lines, rows, count).columns(kinds, 5)
        masses, symbols, axes = table[0], table[1], range(2, 5)
    else:
        rows, masses, symbols = _without_labels(lines, rows)
        wanted = ("id", "ix", "iy", "iz") if with_images else ("id",)
        places = dict(zip(auxiliary, range(first_auxiliary, width), strict=False))
        extra = {name.lower(): n for name, n in places.items() if name.lower() in wanted}
        others = {
            name: n for name, n in places.items() if name.lower() not in ("id", "ix", "iy", "iz")
        }
        columns = {
            CHARGES if name == "q" else name: TextTable(rows).later(n) for name, n in others.items()
        }
        axes = range(3)
        kinds = dict.fromkeys([*axes, *extra.values()], REAL)
        table = _counted(lines, rows, count).columns(kinds, max(3, width))
    names, codes = distinct_names(symbols)
    sites = Sites(tuple(Site(name.decode(errors="replace")) for name in names), codes)
    is_named = names != [LAMMPS_DEFAULT.encode()]
    sites = sites.with_isotopes(masses) if is_named else sites.with_masses(masses)
    fractions = np.stack([table[axis] for axis in axes], axis=1)
    unwrapped = settings.get("a") == 10 and first_auxiliary == 3 and _is_shrunk(lines, fractions)
    if unwrapped:
        fractions, cell = (fractions - 0.5) * 10 + 0.5, cell / 10
    ids = whole_numbers(table[extra["id"]]) if "id" in extra else None
    frame = RawFrame(fractions @ cell, cell, sites, ids=ids, columns=Columns(columns))
    if unwrapped and with_images:
        frame = with_unwrapped(frame, frame.positions)
    elif extra.keys() >= {"ix", "iy", "iz"}:
        flags = np.stack([table[extra[f"i{axis}"]] for axis in "xyz"], axis=1)
        frame = frame.with_fields(images=whole_numbers(flags))
    return sorted_by_id(frame, rows)


def _is_shrunk(lines: Lines, fractions: Floats) -> bool:
    """LAMMPS puts unwrapped positions into the middle of a box that is ten times too large."""
    if np.abs(fractions - 0.5).mean() < 0.15:  # atoms that fill the box give 0.25
        return True
    warn(
        f"{lines.name} has A = 10, and is read as it stands; if LAMMPS wrote it from xsu, ysu and "
        "zsu, the box is tenfold too large, and cell= (--cell) gives the true one"
    )
    return False


def _without_labels(lines: Lines, rows: Block) -> tuple[Block, Floats, np.ndarray]:
    """In the extended form, a line with a mass and one with a symbol start each run of atoms."""
    atoms, places, symbols, symbol = bytearray(), array("q"), [], None
    masses, mass = array("d"), 0.0
    remaining = zip(rows.numbers, io.BytesIO(rows.text), strict=True)
    for number, line in remaining:
        if len(fields := line.split(None, 1)) > 1 and symbol is not None:
            atoms += line
            places.append(number)
            symbols.append(symbol)
            masses.append(mass)
            continue
        label = next(remaining, (0, b""))[1].split()
        stated = to_number(fields[0].decode("latin-1"))
        if len(fields) > 1 or len(label) != 1 or stated is None:
            raise lines.error(
                f"expected a mass, then a line with a symbol, not {quoted(line)}", number
            )
        mass, symbol = stated, label[0]
        if len(symbol) > 31:
            raise lines.error(f"{quoted(symbol)} is too long for a name", number + 1)
    return Block(bytes(atoms), rows.path, places), np.array(masses), np.array(symbols, dtype="S")


def _cell(lines: Lines, settings: dict[str, float]) -> Floats:
    matrices = {"h0": np.full((3, 3), np.nan), "transform": np.eye(3), "eta": np.zeros((3, 3))}
    for key, value in settings.items():
        if entry := _ENTRY.fullmatch(key):
            row, column = int(entry[2]) - 1, int(entry[3]) - 1
            matrices[entry[1]][row, column] = value
            if entry[1] == "eta":
                matrices["eta"][column, row] = value
    edges, transform, strain = matrices.values()
    if np.isnan(edges).any():
        raise lines.error("the header lacks one of H0(1,1) to H0(3,3)")
    if strain.any():
        squares, axes = np.linalg.eigh(np.eye(3) + 2 * strain)
        if (transform != np.eye(3)).any() or squares.min() <= 0:
            raise lines.error("eta must be a possible strain, and cannot go with a Transform")
        transform = axes * np.sqrt(squares) @ axes.T
    return np.asarray(settings.get("a", 1.0) * edges @ transform)
