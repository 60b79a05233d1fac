"""CIF files. ASE parses them, but takes the first capital of NA or CL for the element."""

import re
from pathlib import Path
from typing import IO, Any

from gpuice.errors import warn
from gpuice.system.species import Site, as_symbol, atomic_number, guess_species

_TYPES, _LABELS = "_atom_site_type_symbol", "_atom_site_label"


def cif_structures(file: IO[bytes], path: Path) -> list[Any]:
    """The `ase.Atoms` of each block that has any."""
    from ase.io.cif import CIFBlock, parse_cif

    found = []
    for block in parse_cif(file):
        tags: dict[str, Any] = dict(block)
        if (names := tags.get(_TYPES, tags.get(_LABELS))) is not None:
            names = list(map(str, names if isinstance(names, list) else [names]))
            formula = str(tags.get("_chemical_formula_sum", ""))
            tags[_TYPES] = _elements(names, _TYPES in tags, formula, path)
        if (block := CIFBlock(block.name, tags)).has_structure():
            found.append(block.get_atoms())
    return found


def _elements(names: list[str], are_types: bool, formula: str, path: Path) -> list[str]:
    """Of types such as NA or O2-, or of labels such as CL1 or Ow2."""
    listed = {as_symbol(word) for word in re.findall("[A-Za-z]+", formula)} - {""}
    distinct, elements, unclear = list(dict.fromkeys(names)), {}, {}
    for name, guess in zip(distinct, guess_species(tuple(map(Site, distinct))), strict=True):
        letters = "".join(re.findall("[A-Za-z]+", name)[:1])
        readings = [one for one in (as_symbol(letters[:2]), as_symbol(letters[:1])) if one]
        in_formula = [one for one in readings if one in listed]
        if are_types and as_symbol(letters):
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
