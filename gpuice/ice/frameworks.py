"""Lattices that are not in the table: stackings of ice I, and the user's own structures."""

import ast
import dataclasses
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from gpuice.backend import host_backend, to_host
from gpuice.engine.context import FrameContext
from gpuice.errors import InputError, naming_file, warn
from gpuice.geometry import cell as cells
from gpuice.ice.network import BOND, Lattice, bond_rows
from gpuice.io import as_trajectory
from gpuice.io.crystal import read_crystal
from gpuice.io.detection import recognized
from gpuice.io.formats.by_ase import last_of
from gpuice.io.lines import read_text
from gpuice.io.opening import existing_file
from gpuice.ops import Atoms, find_bonds
from gpuice.system import Frame
from gpuice.system.frame import species_set
from gpuice.water import HYDROGENS, water_oxygens

_COVALENT, _HYDROGEN_BOND = 1.3, 2.6  # Å, the longest from a hydrogen to an oxygen


def stacked(sequence: str) -> Lattice:
    """Layers as "ABCB"; or as "hchc", where an h layer lies between two that are alike.

    A sequence of h and c is repeated until it closes.
    """
    if re.fullmatch("[hc]+", sequence):
        places, step = [0], 1
        while len(places) == 1 or (places[-1], step) != (0, 1):
            for letter in sequence:
                step *= -1 if letter == "h" else 1
                places.append((places[-1] + step) % 3)
        places.pop()
    elif re.fullmatch("[ABC]+", sequence) and not re.search(r"(.)\1", sequence + sequence[0]):
        places = ["ABC".index(letter) for letter in sequence]
    else:
        raise InputError(
            "a stacking is a sequence of h and c, or of A, B and C in which no letter follows "
            f"itself, the last and the first included; not {sequence!r}"
        )
    edge, layers = BOND * (8 / 3) ** 0.5, len(places)
    fractional = [
        (p / 3, 2 * p / 3, (n + z) / layers) for n, p in enumerate(places) for z in (0, 0.75)
    ]
    cell = cells.as_cell([edge, edge, layers * 4 / 3 * BOND, 90, 90, 120])
    return Lattice(cell, np.array(fractional), name=f"stacking:{sequence}")


def from_structure(structure: Any, nodes: Any) -> Lattice:
    if not isinstance(structure, str | os.PathLike):
        return _from_atoms(structure, nodes, "framework")
    path = existing_file(structure)
    with naming_file(path):
        if path.suffix.lower() == ".py":
            return _from_description(path)
        if recognized(path) not in (None, "cif"):  # it may name molecules, and types by their mass
            return _from_atoms(path, nodes, path.stem)
        crystal = read_crystal(path)
        for remark in crystal.remarks:
            warn(crystal.about(remark))
        return _from_atoms(crystal.to_ase(), nodes, path.stem)


def _from_atoms(structure: Any, nodes: Any, name: str) -> Lattice:
    frame = last_of(as_trajectory(structure), name)
    if frame.cell is None or not all(frame.pbc):
        raise InputError("a framework needs a cell that is periodic along all three axes")
    cells.check_cell(frame.cell, frame.pbc)
    kept = _default_nodes(frame) if nodes is None else _named_nodes(frame, species_set(nodes))
    fractional = to_host(kept.positions) @ np.linalg.inv(frame.cell)
    try:
        found = Lattice(frame.cell, fractional, name=name)
    except InputError as error:
        # In ice VII an oxygen has eight neighbours at one distance.
        if (bonded := _by_hydrogens(frame, kept, name)) is not None:
            return bonded
        chosen = ", ".join(kept.labels.names) or "none"
        raise InputError(f"{error}; its nodes are {chosen}, which nodes= (--nodes) sets") from None
    if kept.labels.names == ("O",):
        return found
    return dataclasses.replace(
        found, cell=found.cell * BOND / np.linalg.norm(found.vectors, axis=1).mean()
    )


def _by_hydrogens(frame: Frame, nodes: Frame, name: str) -> Lattice | None:
    """If each hydrogen's two nearest oxygens make a four-connected network."""
    hydrogens = HYDROGENS & set(frame.labels.names)
    if frame.cell is None or not hydrogens or nodes.labels.names != ("O",):
        return None
    inverse = np.linalg.inv(frame.cell)
    oxygens, protons = (to_host(one.positions) for one in (nodes, frame.only(hydrogens)))
    kinds = np.repeat(np.array([0, 1], np.int32), [len(oxygens), len(protons)])
    atoms = Atoms(np.concatenate([oxygens, protons]), kinds, 2, frame.cell, frame.pbc)
    found = find_bonds(atoms, host_backend(), cutoffs=np.full((2, 2), _HYDROGEN_BOND), vectors=True)
    centers = np.repeat(np.arange(len(kinds)), np.diff(found.starts))
    lengths = np.linalg.norm(found.vectors, axis=1)
    order = np.lexsort([lengths, centers])
    order = order[(kinds[centers[order]] == 1) & (kinds[found.partners[order]] == 0)]
    # Each hydrogen's own oxygen, and the next. One of a guest has no oxygen of its own.
    first = np.unique(centers[order], return_index=True)[1]
    first = first[first + 1 < len(order)]
    own, other = order[first], order[first + 1]
    sound = (centers[own] == centers[other]) & (lengths[own] < _COVALENT)
    own, other = own[sound], other[sound]
    a, b = found.partners[own], found.partners[other]
    shifts = (found.vectors[other] - found.vectors[own] + oxygens[a] - oxygens[b]) @ inverse
    try:
        bonds = bond_rows(np.append(a, b), np.append(b, a), np.concatenate([shifts, -shifts]))
        return Lattice(frame.cell, oxygens @ inverse, bonds, name=name)
    except InputError:
        return None


def _named_nodes(frame: Frame, species: frozenset[str]) -> Frame:
    frame.labels.require(species)
    return frame.only(species)


def _default_nodes(frame: Frame) -> Frame:
    """Water, if it is half of all atoms but hydrogen; or else the atoms that oxygen links.

    Guests must not pass for the framework: those in the large cages of sII are four-connected.
    """
    heavy = frame.only(set(frame.labels.names) - HYDROGENS)
    water = water_oxygens(FrameContext.of(frame, host_backend())).host
    return water if 2 * len(water) >= len(heavy) else heavy.only(set(heavy.labels.names) - {"O"})


def _from_description(path: Path) -> Lattice:
    """As the python format writes it. The file is parsed, never run."""
    try:
        statements = ast.parse(read_text(path, 1 << 28)).body
        values = {
            target.id: statement.value
            for statement in statements
            if isinstance(statement, ast.Assign)
            and isinstance(target := statement.targets[0], ast.Name)
        }
        fields = {
            key: ast.literal_eval(values[key])
            for key in values.keys() & {"cell", "fractional", "bonds", "ordered"}
        }
    except (SyntaxError, ValueError, TypeError, OSError) as error:
        raise InputError(f"a lattice's description holds only plain values: {error}") from None
    if not fields.keys() >= {"cell", "fractional"}:
        raise InputError("a lattice's description sets cell and fractional")
    return Lattice(**fields, name=path.stem)
