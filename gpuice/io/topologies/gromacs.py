"""GROMACS's topologies in text: the atoms and bonds of each molecule, and how many there are."""

import math
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpuice.errors import FileError, naming_file
from gpuice.io.columns import quoted, to_number
from gpuice.io.topologies.building import AtomList, repeated, residue_starts
from gpuice.io.topologies.preprocessor import Line, Preprocessor
from gpuice.system.sites import Residues, Sites

_PARTICLES = "A", "S", "V", "D", "B"


class _AtomType(NamedTuple):
    atomic_number: int = 0
    mass: float = math.nan
    charge: float = math.nan


class _Atom(NamedTuple):
    type: str
    residue_number: str
    residue: str
    name: str
    atomic_number: int
    mass: float
    charge: float


@dataclass
class _Molecule:
    atoms: list[_Atom] = field(default_factory=list)
    bonds: list[tuple[int, int]] = field(default_factory=list)

    def sites(self) -> Sites:
        types, numbers, residues, names, *values = map(np.array, zip(*self.atoms, strict=True))
        starts, of_atom = residue_starts(numbers, residues)
        stated, bonds = Residues(of_atom, starts), np.array(self.bonds, np.int64)
        one = np.zeros(len(names), np.int32)
        return AtomList(
            names, stated, residues[starts], types, values[0], values[1], values[2], bonds, one
        ).sites()


def read_top(path: Path) -> Sites:
    files, section, current = Preprocessor(), "", _Molecule()
    types: dict[str, _AtomType] = {}
    molecules: dict[str, _Molecule] = {}
    listed: list[tuple[str, int]] = []
    for line in files.lines(path):
        if line.fields[0].startswith("["):
            section = "".join(line.fields).strip("[]").lower().replace("-", "_")
        elif section == "atomtypes":
            types[line.fields[0]] = _atom_type(line)
        elif section == "moleculetype":
            current = molecules[line.fields[0]] = _Molecule()
        elif section == "atoms":
            current.atoms.append(_atom(line, types, len(current.atoms) + 1))
        elif section in ("bonds", "constraints"):
            current.bonds.append((_place(line, 0, current), _place(line, 1, current)))
        elif section == "settles":
            oxygen = _place(line, 0, current)
            current.bonds += [(oxygen, oxygen + 1), (oxygen, oxygen + 2)]
        elif section == "molecules":
            listed.append((_known(line, molecules, files.missing), _whole_number(line, 1)))
    if not listed:
        raise FileError(path, "it lists no [ molecules ]; give the .top file of the whole system")
    with naming_file(path):
        sites = {name: molecules[name].sites() for name, _ in listed}
        return repeated([(name, sites[name], count) for name, count in listed])


def _known(line: Line, molecules: dict[str, _Molecule], missing: list[str]) -> str:
    """As grompp does, it takes a name in another letter case if there is no better."""
    name = line.fields[0]
    alike = [name] if name in molecules else [n for n in molecules if n.lower() == name.lower()]
    if len(alike) == 1 and molecules[alike[0]].atoms:
        return alike[0]
    lost = (
        f", and {', '.join(missing[:4])} cannot be found; set GMXLIB to the folder of "
        "GROMACS's force fields, or give the .tpr file"
    )
    raise line.error(
        f"no [ moleculetype ] has the atoms of {quoted(name)}{lost if missing else ''}"
    )


def _atom_type(line: Line) -> _AtomType:
    """A second name and an atomic number may come before the mass, and may be left out."""
    fields = line.fields
    place = next((k for k in (5, 3, 4) if fields[k : k + 1] and fields[k].upper() in _PARTICLES), 0)
    if not place:
        raise line.error("expected an atom type with its mass, charge and kind of particle")
    has_number = place > 3 and re.fullmatch(r"-?[0-9]{1,3}", fields[place - 3])
    number = int(fields[place - 3]) if has_number else 0
    return _AtomType(number, _number(line, place - 2), _number(line, place - 1))


def _atom(line: Line, types: dict[str, _AtomType], number: int) -> _Atom:
    if len(fields := line.fields) < 5 or _whole_number(line, 0) != number:
        raise line.error(f"expected atom {number} with its type, residue and name")
    usual = types.get(fields[1], _AtomType())
    charge = _number(line, 6) if len(fields) > 6 else usual.charge
    mass = _number(line, 7) if len(fields) > 7 else usual.mass
    return _Atom(fields[1], fields[2], fields[3], fields[4], usual.atomic_number, mass, charge)


def _place(line: Line, column: int, molecule: _Molecule) -> int:
    if not 0 < (number := _whole_number(line, column)) <= len(molecule.atoms):
        raise line.error(f"there is no atom {number} in this molecule")
    return number - 1


def _whole_number(line: Line, column: int) -> int:
    text = "".join(line.fields[column : column + 1])
    if not re.fullmatch(r"[0-9]{1,12}", text):
        raise line.error(
            f"expected a whole number in column {column + 1} of {quoted(' '.join(line.fields))}"
        )
    return int(text)


def _number(line: Line, column: int) -> float:
    if (value := to_number(line.fields[column])) is None:
        raise line.error(f"{quoted(line.fields[column])} is not a finite number")
    return value
