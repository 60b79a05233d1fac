"""CIF files, magnetic ones included."""

import re
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gpuice.errors import warn
from gpuice.geometry.cell import Floats, short_steps
from gpuice.geometry.symmetry import in_cartesian, strains, symmetric_lattice
from gpuice.io.formats.cif_symmetry import STRAIN, Stated, stated_symmetry
from gpuice.io.formats.cif_syntax import CifBlock, cif_blocks
from gpuice.io.lines import read_text
from gpuice.system.crystal import Crystal, Typed, checked_crystal
from gpuice.system.crystal_fit import OVERLAP
from gpuice.system.species import Site, as_symbol, atomic_number, guess_species

if TYPE_CHECKING:
    import ase

_TYPES, _LABELS = "_atom_site_type_symbol", "_atom_site_label"
_CELL = [f"_cell_length_{axis}" for axis in "abc"]
_CELL += [f"_cell_angle_{angle}" for angle in ("alpha", "beta", "gamma")]
#: Mineralogists' names for the oxygen of a water molecule.
_WATER = re.compile("(?i)wat|hoh|h2o$")
_MAX_TEXT = 1 << 28


class _Orbit(NamedTuple):
    """The images of one place."""

    places: Floats
    label: str
    shares: dict[str, float]
    moments: Floats


def cif_structures(path: Path) -> "list[Crystal | ase.Atoms]":
    """Of each block that has atoms. One without a cell is no crystal."""
    found = []
    for block in cif_blocks(path, read_text(path, _MAX_TEXT)):
        has_places = block.column("_atom_site_fract_x", "_atom_site_cartn_x")
        if (
            has_places
            and block.column(_TYPES, _LABELS)
            and not block.column("_atom_site_group_pdb")
        ):
            found.append(_structure(block))
    return found


def _structure(block: CifBlock) -> "Crystal | ase.Atoms":
    names = [value.text for value in block.column(_TYPES, _LABELS)]
    elements = _elements(
        names, bool(block.column(_TYPES)), block.word("_chemical_formula_sum"), block.path
    )
    for value, element in zip(block.column(_TYPES, _LABELS), elements, strict=True):
        if not atomic_number(element) and not element.startswith("X"):
            raise block.error(f"{value.text!r} names no element; add {_TYPES}", value.place)
    cartesian = not block.column("_atom_site_fract_x")
    places = _vectors(block, "_atom_site_cartn_" if cartesian else "_atom_site_fract_", len(names))
    if cartesian and not block.column(*_CELL):
        import ase

        return ase.Atoms([atomic_number(name) or 0 for name in elements], places)
    if missing := [tag for tag in _CELL if not block.column(tag)]:
        raise block.error(f"{missing[0]} is missing")
    parameters = np.array([block.numbers(tag)[0] for tag in _CELL])
    lattice = checked_crystal(parameters, places, elements, False).lattice
    fractional = places @ np.linalg.inv(lattice) if cartesian else places
    stated = stated_symmetry(block, lattice)
    remarks = [stated.remark] if stated.remark else []
    if dummies := sorted({elements[row] for row in _dummies(block) if row < len(elements)}):
        remarks.append(f"some {', '.join(dummies)} atoms have no known place, and are left out")
    if strains(stated.operations.rotations, lattice).max() < STRAIN:
        exact = symmetric_lattice(lattice, stated.operations.rotations)
        if np.abs(exact - lattice).max() > 1e-10:
            lattice = np.asarray(np.linalg.cholesky(exact @ exact.T), np.float64)
    else:
        remarks.append("the cell's lengths and angles lack the symmetry of the listed operations")

    orbits = _orbits(block, stated, lattice, fractional, elements)
    sites = [orbit for orbit in orbits for _ in orbit.places]
    degree = float(np.radians(parameters[:3].max()))
    crystal = checked_crystal(
        lattice,
        np.concatenate([orbit.places for orbit in orbits]),
        [next(iter(site.shares)) for site in sites],
        False,
        labels=[site.label for site in sites],
        typed_cell=(Typed(parameters[:3]), Typed(parameters[3:], degree)),
        typed_positions=Typed(places) if cartesian else None,
    )
    crystal = replace(crystal, space_group=stated.name, remarks=tuple(remarks))
    crystal = crystal.with_occupancies([site.shares for site in sites])
    return crystal.with_moments(np.concatenate([orbit.moments for orbit in orbits]))


def _dummies(block: CifBlock) -> set[int]:
    """The rows of atoms that are listed for the formula alone, as their places are not known."""
    flags = block.column("_atom_site_calc_flag")
    return {row for row, flag in enumerate(flags) if flag.text.lower() == "dum"}


def _vectors(block: CifBlock, start: str, count: int) -> Floats:
    columns = [block.numbers(start + axis) for axis in "xyz"]
    if any(len(column) != count for column in columns):
        raise block.error(f"{start}x, y and z must each have {count} values")
    return np.array(columns).T


def _orbits(
    block: CifBlock, stated: Stated, lattice: Floats, fractional: Floats, elements: list[str]
) -> list[_Orbit]:
    """Rows that name one place share it. A place near a symmetry element is moved onto it."""
    labels = [value.text for value in block.column(_LABELS)] or elements
    shares = block.numbers("_atom_site_occupancy", 1.0) or [1.0] * len(elements)
    if not len(labels) == len(shares) == len(elements):
        raise block.error("the atoms' labels, types and occupancies must be in one loop")
    dummies = _dummies(block)
    shares = [0.0 if row in dummies else share for row, share in enumerate(shares)]
    moments, (rotations, translations) = _moments(block, lattice, labels), stated.operations
    turns = in_cartesian(rotations, lattice)
    turns *= (np.linalg.det(turns) * stated.signs)[:, None, None]

    def coincide(steps: Floats) -> np.ndarray:
        steps = short_steps(steps)
        return np.asarray(np.square(steps @ lattice).sum(axis=-1) < OVERLAP**2)

    orbits: list[_Orbit] = []
    taken, owners = np.empty((0, 3)), list[_Orbit]()
    for place, label, element, share in zip(fractional, labels, elements, shares, strict=True):
        if share <= 0:
            continue
        if len(shared := np.flatnonzero(coincide(taken - place))):
            orbit = owners[shared[0]]
            before = orbit.shares.get(element, 0)
            # Two oxidation states add up; but a file may also list an atom again, or its images.
            if not before or (coincide(orbit.places[0] - place) and before + share < 1.01):
                orbit.shares[element] = round(before + share, 9)
            continue
        steps = rotations @ place + translations - place
        staying = coincide(steps)
        images = (rotations @ (place + short_steps(steps[staying]).mean(axis=0)) + translations) % 1
        first = np.sort(
            np.unique(np.rint(images * 1e9 + 0.123) % 1e9, axis=0, return_index=True)[1]
        )
        moment = (turns[staying] @ moments.get(label, np.zeros(3))).mean(axis=0)
        if np.linalg.norm(moment - moments.get(label, 0)) > 0.05:
            raise block.error(f"the magnetic moment of {label} breaks the listed operations")
        orbits.append(_Orbit(images[first], label, {element: share}, turns[first] @ moment))
        taken, owners = np.concatenate([taken, images[first]]), owners + orbits[-1:] * len(first)
    if not orbits:
        raise block.error("every site is empty")
    return orbits


def _moments(block: CifBlock, lattice: Floats, labels: list[str]) -> dict[str, Floats]:
    """Cartesian, by the label of their atom."""
    if not (named := block.column("_atom_site_moment_label")):
        return {}
    if unknown := [value for value in named if value.text not in labels]:
        raise block.error(f"the magnetic moment of {unknown[0].text} has no atom", unknown[0].place)
    if block.column("_atom_site_moment_cartn_x"):
        vectors = _vectors(block, "_atom_site_moment_cartn_", len(named))
    else:
        units = lattice / np.linalg.norm(lattice, axis=1, keepdims=True)
        vectors = _vectors(block, "_atom_site_moment_crystalaxis_", len(named)) @ units
    return {value.text: vector for value, vector in zip(named, vectors, strict=True)}


def _elements(names: list[str], are_types: bool, formula: str, path: Path) -> list[str]:
    """Of types such as NA or O2-, or of labels such as CL1 or Ow2."""
    listed = {as_symbol(word) for word in re.findall("[A-Za-z]+", formula)} - {""}
    distinct, elements, unclear = list(dict.fromkeys(names)), {}, {}
    for name, guess in zip(distinct, guess_species(tuple(map(Site, distinct))), strict=True):
        letters = "".join(re.findall("[A-Za-z]+", name)[:1])
        readings = [one for one in (as_symbol(letters[:2]), as_symbol(letters[:1])) if one]
        in_formula = [one for one in readings if one in listed]
        if _WATER.match(name):
            elements[name] = "O"
        elif are_types and as_symbol(letters):
            elements[name] = as_symbol(letters)
        elif len(in_formula) == 1:
            elements[name] = in_formula[0]
        elif guess is not None and atomic_number(guess):
            elements[name] = guess
        else:
            elements[name] = readings[0] if readings else name
            if len(set(readings)) > 1:
                unclear[name] = f"{name} as {readings[0]}"
    if unclear:
        warn(
            f"{path}: some labels do not tell their element, and are taken thus: "
            f"{', '.join(list(unclear.values())[:12])}; a column {_TYPES} settles it"
        )
    return [elements[name] for name in names]
