"""One periodic structure, from a file, `ase.Atoms` or spglib's tuple."""

import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from gpuice.errors import FileError, InputError, naming_file, reading, warn
from gpuice.geometry import cell as cells
from gpuice.geometry.cell import Floats, Periodicity
from gpuice.geometry.integer import Integers
from gpuice.io.compression import plain_name
from gpuice.io.detection import is_lammps_data
from gpuice.io.formats.by_ase import all_structures, format_by_suffix, last_of
from gpuice.io.formats.poscar import read_poscar
from gpuice.io.opening import existing_file, is_instance, open_trajectory
from gpuice.system.frame import Frame
from gpuice.system.species import as_symbol, symbol_of

#: A path, `ase.Atoms`, a `Frame`, (lattice, fractional, numbers), or anything with `.to_ase()`.
CrystalLike: TypeAlias = Any
_POSCAR = re.compile(r"(?i)poscar|contcar|\.vasp(\.(gz|bz2|xz))?$")
_LENGTHS = 1e-3, 1e5  # of a cell's vectors, in Å


@dataclass(frozen=True, eq=False)
class Crystal:
    """Atoms of one `kind` are alike under symmetry."""

    lattice: Floats
    fractional: Floats
    kinds: Integers
    pbc: Periodicity = (True, True, True)
    path: Path | None = None
    names: Sequence[str] = ()  # each atom's element, or its type's number

    def error(self, cause: str) -> InputError:
        return InputError(cause) if self.path is None else FileError(self.path, cause)


def as_crystal(value: CrystalLike) -> Crystal:
    if isinstance(value, Crystal):
        return value
    if isinstance(value, str | os.PathLike):
        return read_crystal(value)
    if hasattr(value, "to_crystal"):
        return as_crystal(value.to_crystal())
    if hasattr(value, "to_ase"):
        value = value.to_ase()
    if is_instance(value, "ase", "Atoms"):
        return _from_ase(value)
    if isinstance(value, Frame):
        return _checked(value.cell, value.positions, value.species, True, value.pbc)
    if isinstance(value, tuple | list) and len(value) == 3:
        lattice, fractional, numbers = value
        found = _checked(lattice, fractional, numbers, False)
        names = [(name.isdecimal() and symbol_of(int(name))) or name for name in found.names]
        return replace(found, names=names)
    raise InputError(
        "a crystal is a path, ase.Atoms or (lattice, fractional, numbers), "
        f"not this {type(value).__name__}"
    )


def is_one_crystal(value: Any) -> bool:
    """As opposed to a collection of them."""
    if isinstance(value, tuple | list) and len(value) == 3:  # spglib's tuple starts with a matrix
        rows = value[0].tolist() if hasattr(value[0], "tolist") else value[0]
        return isinstance(rows, tuple | list) and all(
            isinstance(row, tuple | list | np.ndarray) and np.isscalar(next(iter(row), None))
            for row in rows
        )
    single = isinstance(value, str | os.PathLike | Frame) or is_instance(value, "ase", "Atoms")
    return single or not isinstance(value, Iterable)


def read_crystal(path: str | os.PathLike[str], format: str | None = None) -> Crystal:
    """A POSCAR, old or new, or any file that ASE reads. `format` is "vasp" or another of ASE's."""
    file = existing_file(path)
    with reading(file), naming_file(file):
        last = last_of(_structures(file, format, slice(-2, None)), file)
        return replace(as_crystal(last), path=file)


def read_structures(path: str | os.PathLike[str], format: str | None = None) -> list[CrystalLike]:
    """All that a file holds. `as_crystal` checks each, so that a bad one need not stop the rest."""
    file = existing_file(path)
    with reading(file), naming_file(file):
        return list(_structures(file, format, slice(None)))


def _structures(file: Path, format: str | None, which: slice) -> Iterable[CrystalLike]:
    format = format or format_by_suffix(file)
    if format == "vasp" or (format is None and _POSCAR.search(file.name)):
        header, coordinates, cartesian = read_poscar(file)
        # As in VASP, two blocks of one element are two species.
        kinds = np.repeat(np.arange(len(header.counts)), header.counts)
        found = _checked(header.cell, coordinates, kinds, cartesian)
        names = [as_symbol(re.split("[_/.]", name)[0]) or name for name in header.names]
        return [replace(found, names=[names[kind] for kind in kinds])]
    if format is None and (own := _own_format(file)):
        return open_trajectory(file, format=own)[which]
    return all_structures(file, format, which)


def _own_format(file: Path) -> str | None:
    """For files that name atoms as a force field does, and not by their elements."""
    suffix = plain_name(file).suffix.lower()[1:]
    return suffix if suffix in ("gro", "pdb") else "lammps-data" if is_lammps_data(file) else None


def _from_ase(atoms: Any) -> Crystal:
    moments = atoms.get_initial_magnetic_moments()
    if moments.ndim > 1 and moments.any():
        warn("non-collinear moments can lower the symmetry further; pass the group as rotations=")
    traits = [atoms.numbers, moments.round(6) + 0.0]
    if occupancies := atoms.info.get("occupancy"):  # a CIF names a mixed site by one element
        mixtures = [
            str(occupancies.get(str(site))) for site in atoms.arrays.get("spacegroup_kinds", ())
        ]
        if len(mixtures) == len(atoms):
            traits.append(np.unique(mixtures, return_inverse=True)[1])
    kinds = np.unique(np.column_stack(traits), axis=0, return_inverse=True)[1].ravel()
    found = _checked(atoms.cell.array, atoms.positions, kinds, True, atoms.pbc)
    return replace(found, names=atoms.get_chemical_symbols())


def _checked(
    lattice: Any, coordinates: Any, kinds: Any, cartesian: bool, pbc: Any = True
) -> Crystal:
    cell = np.zeros((3, 3)) if lattice is None else cells.as_cell(lattice)
    if not cell.any(axis=1).all():
        raise InputError(
            "there is no cell, or it lacks a vector; a molecule or a slab needs a box with vacuum"
        )
    cells.check_cell(cell, (True, True, True))
    if not _LENGTHS[0] < np.abs(cell).max(axis=1).min() <= np.abs(cell).max() < _LENGTHS[1]:
        raise InputError(f"the cell's size is absurd; check that it is in Å: {cell.tolist()}")
    try:
        points, names = np.array(coordinates, dtype=np.float64), np.asarray(kinds)
    except (TypeError, ValueError):
        raise InputError("the positions and the species must be arrays") from None
    if not points.size:
        raise InputError("there are no atoms")
    if points.ndim != 2 or points.shape[1] != 3 or names.shape != points.shape[:1]:
        raise InputError(
            f"N atoms need (N, 3) positions and N species, not {points.shape} and {names.shape}"
        )
    if not (sound := (np.abs(points) < 1e9).all(axis=1)).all():
        raise InputError(f"atom {sound.argmin()} has NaN or absurdly large coordinates")
    fractional = points @ np.linalg.inv(cell) if cartesian else points
    numbers = np.unique(names.astype(str), return_inverse=True)[1].astype(np.int64)
    return Crystal(
        cell, fractional % 1, numbers, cells.as_periodicity(pbc), names=names.astype(str).tolist()
    )
