"""LAMMPS's systems of units, and what reduced units are called."""

import re
from typing import NamedTuple

# CODATA 2022.
BOHR, HARTREE = 0.529177210544, 27.211386245981  # in Å and eV
ELECTRON_CHARGE, AVOGADRO = 1.602176634e-19, 6.02214076e23
#: In eV.
KILOJOULE_PER_MOLE = 1e3 / AVOGADRO / ELECTRON_CHARGE
KILOCALORIE_PER_MOLE = 4.184 * KILOJOULE_PER_MOLE
_NEWTON, _COULOMB = 1e-10 / ELECTRON_CHARGE, 1 / ELECTRON_CHARGE
_STATCOULOMB = _COULOMB / 2.99792458e9
#: ASE's unit, √(eV/u), in Å/ps.
ASE_VELOCITY: float = (1e3 * ELECTRON_CHARGE * AVOGADRO) ** 0.5 / 100
REDUCED, REDUCED_TIME = "lj", "τ"


class UnitSystem(NamedTuple):
    """The size of each of its units in Å, ps, eV/Å, u and e."""

    length: float = 1.0
    time: float = 1.0
    force: float = 1.0
    mass: float = 1.0
    charge: float = 1.0


#: By the names of LAMMPS's `units` command. Reduced units are left as they are.
UNIT_SYSTEMS = {
    "metal": UnitSystem(),
    "real": UnitSystem(time=1e-3, force=KILOCALORIE_PER_MOLE),
    REDUCED: UnitSystem(),
    "si": UnitSystem(1e10, 1e12, _NEWTON, 1e3 * AVOGADRO, _COULOMB),
    "cgs": UnitSystem(1e8, 1e12, 1e-5 * _NEWTON, AVOGADRO, _STATCOULOMB),
    "electron": UnitSystem(BOHR, 1e-3, HARTREE / BOHR),
    "micro": UnitSystem(1e4, 1e6, 1e-9 * _NEWTON, 1e-12 * AVOGADRO, 1e-12 * _COULOMB),
    "nano": UnitSystem(10.0, 1e3, 1e-12 * _NEWTON, 1e-18 * AVOGADRO),
}
_REDUCED_NAMES = {
    "Å": "σ",
    "ps": REDUCED_TIME,
    "g/cm³": "m/σ³",
    "GPa⁻¹": "σ³/ε",
    "S/m": "q²/(ε σ τ)",
}
_UNIT = re.compile(r"g/cm³|GPa⁻¹|\bS/m\b|Å|(?<![\w.])ps(?![A-Za-z])")


def in_reduced_units(text: str) -> str:
    """A label or a line of output, with σ for Å, τ for ps, and so on."""
    return _UNIT.sub(lambda found: _REDUCED_NAMES[found[0]], text)
