"""AMBER's topologies, as tleap, ParmEd and chamber write them."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuice.errors import FileError, naming_file
from gpuice.io.columns import REAL, Block, quoted
from gpuice.io.lines import Lines
from gpuice.io.topologies.building import AtomList
from gpuice.system.sites import Residues, Sites

#: A charge is stored times the root of Coulomb's constant, in kcal Å/mol. CHARMM has its own.
_AMBER_CHARGE, _CHARMM_CHARGE = 18.2223, 332.0716**0.5
_OF_ATOMS = "ATOM_NAME", "AMBER_ATOM_TYPE", "ATOMIC_NUMBER", "MASS", "CHARGE"
_OF_RESIDUES = "RESIDUE_LABEL", "RESIDUE_POINTER", "RESIDUE_CHAINID", "RESIDUE_ICODE"
_BONDS = "BONDS_INC_HYDROGEN", "BONDS_WITHOUT_HYDROGEN"
_TEXTS = "ATOM_NAME", "AMBER_ATOM_TYPE", "RESIDUE_LABEL", "RESIDUE_CHAINID", "RESIDUE_ICODE"
_WANTED = "POINTERS", *_OF_ATOMS, *_OF_RESIDUES, *_BONDS
_FORMAT = re.compile(r"(?i)%FORMAT\s*\(\s*(\d{0,3})\(?([aief])([1-9]\d?)")


def is_prmtop(path: Path) -> bool:
    with Lines(path) as lines:
        return lines.starts_with(b"%VERSION") or lines.starts_with(b"%FLAG")


def read_prmtop(path: Path) -> Sites:
    if not is_prmtop(path):
        raise FileError(path, "this is no topology of AMBER 7 or later, which starts with %VERSION")
    with Lines(path) as lines:
        sections = _sections(lines)
    needed = "POINTERS", "ATOM_NAME", "RESIDUE_LABEL", "RESIDUE_POINTER", *_BONDS
    if lacking := [name for name in needed if name not in sections]:
        raise FileError(path, f"there is no %FLAG {lacking[0]}")
    if (
        len(counts := sections["POINTERS"].astype(np.int64).tolist()) < 12
        or min(counts[0], counts[11]) < 1
    ):
        raise FileError(path, "its POINTERS count no atoms, or no residues")
    sizes = dict.fromkeys(_OF_ATOMS, counts[0]) | dict.fromkeys(_OF_RESIDUES, counts[11])
    for name, size in (sizes | {_BONDS[0]: 3 * counts[2], _BONDS[1]: 3 * counts[3]}).items():
        if name in sections:
            if not 0 <= size <= len(sections[name]):
                raise FileError(path, f"{name} has {len(sections[name]):,} of its {size:,} entries")
            sections[name] = sections[name][:size]
    starts = np.append(sections["RESIDUE_POINTER"].astype(np.int64) - 1, counts[0])
    if starts[0] or (np.diff(starts) <= 0).any():
        raise FileError(path, "its RESIDUE_POINTER do not rise from 1")
    of_atom = np.repeat(np.arange(counts[11], dtype=np.int32), np.diff(starts))
    chains, codes = sections.get("RESIDUE_CHAINID"), sections.get("RESIDUE_ICODE")
    # A bond is two places among the coordinates, and its type.
    bonds = np.concatenate([sections.pop(name).reshape(-1, 3)[:, :2] for name in _BONDS])
    charges, unit = (
        sections.get("CHARGE"),
        _CHARMM_CHARGE if "CTITLE" in sections else _AMBER_CHARGE,
    )
    with naming_file(path):
        return AtomList(
            sections["ATOM_NAME"],
            Residues(of_atom, np.arange(1, counts[11] + 1), chains, None, codes),
            sections["RESIDUE_LABEL"],
            sections.get("AMBER_ATOM_TYPE"),
            sections.get("ATOMIC_NUMBER"),
            sections.get("MASS"),
            None if charges is None else charges / unit,
            bonds.astype(np.int64) // 3,
        ).sites()


def _sections(lines: Lines) -> dict[str, NDArray[Any]]:
    """The values of the wanted ones. The others are there, and empty."""
    parts: dict[str, list[NDArray[Any]]] = {}
    name, layout = "", None
    for place, text in lines.blocks():
        at, line = 0, place.line
        while at < len(text):
            is_mark = text.startswith(b"%", at)
            end = text.find(b"\n" if is_mark else b"\n%", at) + 1 or len(text)
            own, count = text[at:end], text.count(b"\n", at, end)
            if own.startswith(b"%FLAG"):
                name, layout = own[5:].decode("latin-1").strip(), None
                parts[name] = []
            elif is_mark:
                layout = _FORMAT.match(own.decode("latin-1")) or layout
            elif name in _WANTED:
                if layout is None or (layout[2] in "aA") != (name in _TEXTS):
                    raise lines.error(f"expected the %FORMAT of {name}, not {quoted(own)}", line)
                block = Block(own, lines.name, range(line, line + count))
                parts[name].append(
                    _values(block, int(layout[1] or 1), int(layout[3]), name in _TEXTS)
                )
            at, line = end, line + count
    return {name: np.concatenate(own) if own else np.zeros(0) for name, own in parts.items()}


def _values(block: Block, on_a_line: int, width: int, are_texts: bool) -> NDArray[Any]:
    fields = np.ascontiguousarray(block.characters(max(1, on_a_line) * width)).reshape(-1, width)
    if are_texts:
        return fields.view(f"S{width}")[:, 0]
    used = np.flatnonzero(fields[:, -1] != 32)
    text = np.column_stack([fields[used], np.full(len(used), 10, np.uint8)]).tobytes()
    numbers = block.numbers[0] + used // max(1, on_a_line)
    values = Block(text, block.path, numbers, "a number").columns({0: REAL}, 1)[0]
    if np.abs(values).max(initial=0) > 2**53:
        raise block.error(0, "a number from here on is absurdly large")
    return values
