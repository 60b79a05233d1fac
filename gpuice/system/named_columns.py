"""A frame's values of each atom, by the names that conditions and profiles call them."""

import re

from gpuice.backend import Array
from gpuice.errors import InputError
from gpuice.system.columns import CHARGES, KNOWN, PARTS, VELOCITIES
from gpuice.system.frame import Frame
from gpuice.system.raw_units import unconverted_names

_INDEXED = re.compile(r"(.+)\[(\d{1,6})\]")


def column_names(frame: Frame) -> list[str]:
    """All for which `column_of` has an answer, but for indexed ones."""
    own = frame.all_columns
    names = [name for name in own if name not in KNOWN]
    names += [n for n, (key, _) in PARTS.items() if key in own or unconverted_names(own, key)]
    names += ["charge", "q"] if CHARGES in own or "charges" in frame.makeup.parts else []
    names += ["type"] if "types" in frame.makeup.parts else []
    return list(dict.fromkeys([*names, "mass", *([] if frame.ids is None else ["id"])]))


def has_column(frame: Frame, name: str) -> bool:
    indexed = _INDEXED.fullmatch(name)
    return name in column_names(frame) or (indexed is not None and indexed[1] in frame.all_columns)


def column_of(frame: Frame, name: str) -> Array | None:
    """(atoms,): a column; one of several, as "stress[1]"; or vx to fz, charge, mass, type or id."""
    if not has_column(frame, name):
        return None
    if name in frame.all_columns:
        values = frame.all_columns[name]
    elif name in PARTS:
        key, axis = PARTS[name]
        vectors: Array = frame.velocities if key == VELOCITIES else frame.forces
        values = vectors[:, axis]
    elif indexed := _INDEXED.fullmatch(name):
        whole, place = frame.all_columns[indexed[1]], int(indexed[2])
        if whole.ndim != 2 or not 0 < place <= whole.shape[1]:
            raise InputError(
                f"there is no {name}: that column has the shape {whole.shape}, and its values "
                "count from 1, as in LAMMPS"
            )
        values = whole[:, place - 1]
    elif name == "type":
        values = frame.makeup["types"]
    else:
        values = getattr(frame, {"mass": "masses", "id": "ids"}.get(name, "charges"))
    if values.ndim != 1:
        raise InputError(f"{name} has several values for each atom; name one, as {name}[1]")
    if getattr(values.dtype, "kind", "f") not in "biuf":
        raise InputError(f"the column {name} holds no numbers")
    return values
