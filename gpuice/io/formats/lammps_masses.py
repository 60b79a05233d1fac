"""What the types of a LAMMPS data file are, by their masses, comments and labels."""

import itertools
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from gpuice.errors import warn
from gpuice.io.columns import to_number
from gpuice.system.species import (
    LIGHTER_THAN_ATOMS,
    VIRTUAL,
    Site,
    as_symbol,
    atomic_mass,
    atomic_number,
    element_of_mass,
)

# LAMMPS refuses a mass of 0, so a virtual site gets 1e-100 or so. An atom in kg weighs far more.
_MASSLESS = 1e-40
_MOST_TYPES = 10_000
_CORE_OR_SHELL = re.compile(r"(?i)([a-z]{1,2})[\s_-]+(?:core|shell)")


class _Type(NamedTuple):
    number: str
    mass: float
    remark: str
    by_mass: str  # the element, or ""
    by_remark: str


def type_sites(
    types: int,
    masses: list[tuple[list[str], str]],
    labels: dict[str, str],
    counts: dict[str, int],
    path: Path,
    unit: float,
    bonds_between: Callable[[str, str], int] | None,
) -> dict[str, Site]:
    """Each type's site, under its number and under its label.

    `masses` are the lines of that section, as fields and comment, and `counts` the atoms of each
    type as the Atoms section names it. The file's `unit` of mass is so many u; the sites keep it.
    `bonds_between` counts those of two such types, if the file has any.
    """
    numbers = {label: number for number, label in labels.items()}
    found = [_type(numbers.get(name, name), mass, remark, unit) for (name, mass), remark in masses]
    elements = {one.number: _element(one, labels.get(one.number, ""), path) for one in found}
    atoms = {numbers.get(name, name): count for name, count in counts.items()}
    named = {numbers.get(name, name): name for name in counts}
    bonds = bonds_between and (lambda one, other: bonds_between(named[one], named[other]))
    elements |= _cores_and_shells(found, atoms, bonds, path)
    declared, stated = {}, {one.number: one.mass / unit for one in found}
    for number in {*map(str, range(1, min(types, _MOST_TYPES) + 1)), *elements, *labels}:
        site = Site(
            labels.get(number, number),
            stated=elements.get(number, ""),
            mass=stated.get(number),
            type=number,
        )
        declared[number] = declared[site.name] = site
    return declared


def _type(number: str, mass: str, remark: str, unit: float) -> _Type:
    value, part = unit * (to_number(mass) or 0.0), _CORE_OR_SHELL.fullmatch(remark)
    named = as_symbol(part[1]) if part else remark if as_symbol(remark) == remark else ""
    return _Type(number, value, remark, element_of_mass(value), named)


def _element(one: _Type, label: str, path: Path) -> str:
    """By its mass; else by a comment that is just a symbol."""
    if 0 < one.mass < _MASSLESS:
        return VIRTUAL
    # Hydrogen is often made heavier for a longer time step, with mass from its neighbour.
    if not one.by_mass and 1.5 < one.mass < 4.1 and (one.remark or label)[:1] in ("H", "h"):
        return one.by_remark or ("" if as_symbol(one.remark or label) == "He" else "H")
    same_element = atomic_number(one.by_mass) == atomic_number(one.by_remark)
    if one.by_mass and one.by_remark and not same_element:
        warn(
            f"{path}: type {one.number} is taken as {one.by_mass} by its mass, {one.mass:g}, but "
            f"its comment says {one.by_remark}; species= (--species) sets it"
        )
    return one.by_mass or one.by_remark


def _cores_and_shells(
    found: list[_Type], atoms: dict[str, int], bonds: Callable[[str, str], int] | None, path: Path
) -> dict[str, str]:
    """A polarizable atom is two particles that share its mass. The core stands for both."""
    elements, doubted = {}, set()
    parts = [one for one in found if not one.by_mass and one.mass > _MASSLESS][:100]
    for core, shell in itertools.permutations(parts, 2):
        whole, name = core.mass + shell.mass, core.by_remark
        if shell.mass > core.mass / 4 or not atoms.get(shell.number):
            continue
        if name and shell.by_remark == name and abs(whole - (atomic_mass(name) or 0)) < 0.05:
            elements[shell.number] = VIRTUAL
        elif (
            not (name and shell.by_remark)
            and atoms[shell.number] == atoms.get(core.number)
            and (element := element_of_mass(whole))
        ):
            if bonds is not None:
                if bonds(core.number, shell.number) == atoms[shell.number]:
                    elements |= {core.number: element, shell.number: VIRTUAL}
                continue
            doubted.add(shell.number)
            warn(
                f"{path}: types {core.number} and {shell.number} look like the cores and shells of "
                f"{element}, and both count as atoms; species= (--species {core.number}={element},"
                f"{shell.number}=none) leaves the shells out"
            )
    light = [one.number for one in parts if one.mass < LIGHTER_THAN_ATOMS and atoms.get(one.number)]
    light = [number for number in light if number not in doubted | elements.keys()]
    if light and any(one.by_mass or one.by_remark for one in found if one.mass > 5):
        warn(
            f"{path}: type {light[0]} is lighter than any atom, as a shell, a Drude particle or a "
            f"virtual site is, but counts as one; species= (--species {light[0]}=none) drops it"
        )
    return elements
