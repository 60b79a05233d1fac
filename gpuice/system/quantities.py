"""Arrays that carry their unit, as those of OpenMM, pint, unyt and astropy do."""

import sys
from typing import Any

import numpy as np

from gpuice.errors import InputError
from gpuice.system.units import AVOGADRO, ELECTRON_CHARGE

#: gpuice's own, as pint, unyt and astropy all spell them, with their size in that spelling.
_UNITS = {
    "length": ("angstrom", 1.0),
    "time": ("ps", 1.0),
    "velocity": ("angstrom/ps", 1.0),
    "force": ("eV/angstrom", 1.0),
    "mass": ("g", 1 / AVOGADRO),
    "charge": ("C", ELECTRON_CHARGE),
}
_LIBRARIES = "openmm", "simtk", "parmed", "pint", "unyt", "astropy"


def without_unit(value: Any, quantity: str) -> Any:
    """A length, time, velocity, force, mass or charge in gpuice's unit. Plain numbers pass."""
    if value is None or type(value) is np.ndarray:
        return value
    if isinstance(value, list | tuple) and _carries_unit(value):
        return np.array([without_unit(item, quantity) for item in value])
    if not _carries_unit(value):
        return value
    try:
        return _converted(value, quantity)
    except Exception as error:  # each library has errors of its own
        unit = getattr(value, "units", None) or getattr(value, "unit", "")
        raise InputError(f"{unit} is no unit of {quantity}") from error


def _carries_unit(value: Any) -> bool:
    """Of a list it looks at the first item."""
    if isinstance(value, list | tuple):
        return bool(value) and _carries_unit(value[0])
    modules = (cls.__module__.partition(".")[0] for cls in type(value).__mro__)
    return any(name in _LIBRARIES for name in modules) and (
        hasattr(value, "unit") or hasattr(value, "units")
    )


def _converted(value: Any, quantity: str) -> Any:
    if hasattr(value, "value_in_unit"):
        return _from_openmm(value, quantity)
    convert, (unit, size) = getattr(value, "m_as", None) or value.to_value, _UNITS[quantity]
    try:
        return np.asarray(convert(unit), np.float64)[()] / size
    except Exception:
        if quantity not in ("mass", "force"):
            raise
    return np.asarray(convert(f"{unit}/mol"), np.float64)[()] / (size * AVOGADRO)


def _from_openmm(value: Any, quantity: str) -> Any:
    """Its masses and energies are those of a mole."""
    unit = sys.modules[type(value).__module__.rpartition(".")[0]]
    an_electronvolt = ELECTRON_CHARGE * AVOGADRO * unit.joule / unit.mole
    own = {
        "length": 1 * unit.angstrom,
        "time": 1 * unit.picosecond,
        "velocity": 1 * unit.angstrom / unit.picosecond,
        "force": an_electronvolt / unit.angstrom,
        "mass": 1 * unit.dalton,
        "charge": 1 * unit.elementary_charge,
    }[quantity]
    if quantity in ("mass", "force") and not value.unit.is_compatible(own.unit):
        own = own / (AVOGADRO / unit.mole)
    numbers = np.asarray(value.value_in_unit(value.unit), np.float64)[()]
    return numbers * ((1.0 * value.unit).value_in_unit(own.unit) / own.value_in_unit(own.unit))
