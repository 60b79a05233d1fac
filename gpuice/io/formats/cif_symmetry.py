"""The operations that a CIF lists, or that its space group's name stands for in any setting."""

import functools
import re
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from gpuice.geometry.cell import Floats
from gpuice.geometry.integer import Integers, determinant
from gpuice.geometry.symmetry import IDENTITY, Operations, quiet_spglib, strains
from gpuice.io.columns import quoted
from gpuice.io.formats.cif_syntax import CifBlock, Value

_LISTS = "_space_group_symop_operation_xyz", "_symmetry_equiv_pos_as_xyz"
_MAGNETIC = "_space_group_symop_magn_operation_xyz"
_CENTRING = "_space_group_symop_magn_centering_xyz"
_SYMBOLS = "_space_group_name_h-m_alt", "_symmetry_space_group_name_h-m"
_MAGNETIC_NAMES = "_space_group_magn_name_bns", "_space_group_magn_number_bns"
_NUMBERS = "_space_group_it_number", "_symmetry_int_tables_number"
_HALL = "_space_group_name_hall", "_symmetry_space_group_name_hall"
_CHOICES = "_space_group_it_coordinate_system_code", "_symmetry_space_group_setting"
_TERM = re.compile(r"([-+]?)(\d+/\d+|\d*\.\d+|\d+)?\*?([xyz]?)")
#: A cell that an operation strains by less than this is taken to have that symmetry.
STRAIN = 2e-3


class Stated(NamedTuple):
    name: str | None
    operations: Operations
    signs: Integers  # -1 where an operation reverses time
    remark: str | None = None


def stated_symmetry(block: CifBlock, lattice: Floats) -> Stated:
    name = block.word(*_SYMBOLS, *_NUMBERS, *_HALL)
    if any("_ssg_" in tag for tag in block.tags):
        raise block.error("the structure is modulated; give a commensurate supercell")
    if listed := block.column(_MAGNETIC):
        name = block.word(*_MAGNETIC_NAMES) or name
        centring = block.column(_CENTRING) or [Value("x,y,z", 0)]
        (turns, moves, signs), (_, shifts, flips) = _parsed(block, listed), _parsed(block, centring)
        translations = (shifts[:, None] + moves).reshape(-1, 3)
        operations = Operations(np.tile(turns, (len(shifts), 1, 1)), translations)
        return Stated(name or None, operations, np.outer(flips, signs).ravel())
    if listed := block.column(*_LISTS):
        turns, moves, signs = _parsed(block, listed)
        return Stated(name or None, Operations(turns, moves), signs)
    if magnetic := block.word(*_MAGNETIC_NAMES):
        raise block.error(f"the operations of the magnetic group {magnetic} must be listed")
    if not name:
        return Stated(None, Operations(IDENTITY[None], np.zeros((1, 3))), np.ones(1, np.int64))
    return _from_tables(block, name, lattice)


def _parsed(block: CifBlock, listed: list[Value]) -> tuple[Integers, Floats, Integers]:
    """Of texts such as "-y, x-y, z+1/3" or "x,y,z,-1"."""
    rows, signs = np.zeros((len(listed), 3, 4)), np.ones(len(listed), np.int64)
    for number, (text, place) in enumerate(listed):
        parts = re.sub(r"""[\s'"]""", "", text.lower()).split(",")
        if len(parts) == 4 and parts[3] in ("1", "+1", "-1"):
            signs[number] = int(parts.pop())
        terms = [_TERM.fullmatch(t) for part in parts for t in re.split("(?<=.)(?=[-+])", part)]
        sound = len(parts) == 3 and all(terms) and not re.search(r"/0+(?!\d)", text)
        for row, part in zip(rows[number], parts if sound else (), strict=False):
            for sign, size, axis in _TERM.findall(part):
                if size or axis:
                    row["xyz".index(axis) if axis else 3] += float(Fraction(sign + (size or "1")))
        if abs(determinant(rows[number, :, :3])) != 1:
            raise block.error(f"{quoted(text)} is no symmetry operation", place)
    translations = rows[..., 3]
    exact = np.rint(24 * translations) / 24  # of such as 0.333
    translations = np.where(np.abs(translations - exact) < 1e-3, exact, translations)
    return rows[..., :3].astype(np.int64), translations, signs


def _from_tables(block: CifBlock, name: str, lattice: Floats) -> Stated:
    """The first setting that has this name, of those that fit the cell."""
    hall = " ".join(block.word(*_HALL).lower().replace("=", '"').split())
    symbol, choice = _split_choice(block.word(*_SYMBOLS))
    number, choice = block.word(*_NUMBERS), choice or block.word(*_CHOICES).lower()
    settings = [one for one in _settings() if one.hall_symbol.lower() == hall]
    if not settings and symbol:
        settings = [one for one in _settings() if _is_called(one, symbol)]
    elif not settings:
        settings = [one for one in _settings() if str(one.number) == number]
    if not settings:
        raise block.error(f"the space group {name!r} is not known; list its operations")
    if number.isdecimal() and int(number) != settings[0].number:
        raise block.error(f"the space group {name!r} is number {settings[0].number}, not {number}")
    fitting = [s for s in settings if strains(_operations(s).rotations, lattice).max() < STRAIN]
    fitting = fitting or settings  # the reader remarks on a cell that does not fit
    chosen = [one for one in fitting if choice and one.choice.lower().startswith(choice)]
    remark = None
    if not chosen and {"1", "2"} <= {one.choice[:1] for one in fitting}:
        remark = f"{name} has two origins, and the first is assumed; '{name} :2' names the other"
    setting = (chosen or fitting)[0]
    operations = _in_order_of_ase(_operations(setting), setting.number)
    return Stated(name, operations, np.ones(len(operations.rotations), np.int64), remark)


def _split_choice(symbol: str) -> tuple[str, str]:
    """As ("Fd-3m", "2") of "F d -3 m :2", or of ICSD's "F d -3 m Z"."""
    found = re.fullmatch(r"(?i)(.+?)\s*(?::\s*(\w+)|(?<=.)([szhr])|[({].*[)}])?", symbol)
    if found is None:
        return "", ""
    choice = (found[2] or found[3] or "").lower()
    return re.sub(r"[\s_]", "", found[1]).capitalize(), {"s": "1", "z": "2"}.get(choice, choice)


def _is_called(setting: Any, symbol: str) -> bool:
    full = setting.international_full.replace("_", "").split()
    names = ["".join(full), re.sub(r"[\s_]", "", setting.international.partition("=")[0])]
    if 3 <= setting.number <= 15:  # as P21/n for P 1 21/n 1
        names[1] = "".join(part for part in full if part != "1")
    if setting.number >= 195:  # older tables have no bar
        names += [name.replace("-", "") for name in names]
    # They also name a double glide after one of its two. In 67 and 68, which one sets the origin.
    older = "a" if setting.number in (67, 68) and full[0] == "C" else "abc"
    older = "" if setting.number in (67, 68) and full[0] != "C" else older
    return any(re.fullmatch(name.replace("e", f"[e{older}]"), symbol) for name in names)


@functools.cache
def _settings() -> list[Any]:
    with quiet_spglib() as spglib:
        return [spglib.get_spacegroup_type(hall) for hall in range(1, 531)]


def _operations(setting: Any) -> Operations:
    with quiet_spglib() as spglib:
        found = spglib.get_symmetry_from_database(setting.hall_number)
    return Operations(found["rotations"].astype(np.int64), found["translations"])


def _in_order_of_ase(operations: Operations, number: int) -> Operations:
    """If ASE has this setting. Atoms then have the numbers that they have there."""
    from ase.spacegroup.spacegroup import Spacegroup, SpacegroupError

    def as_set(rotations: Any, translations: Any) -> set[bytes]:
        rows = np.column_stack([np.reshape(rotations, (-1, 9)), np.rint(24 * translations) % 24])
        return {row.tobytes() for row in rows.astype(np.int64)}

    for setting in (1, 2):
        try:
            rotations, translations = map(
                np.array, zip(*Spacegroup(number, setting).get_symop(), strict=True)
            )
        except SpacegroupError:
            break
        if as_set(rotations, translations) == as_set(*operations):
            return Operations(rotations.astype(np.int64), np.rint(24 * translations) / 24)
    return operations
