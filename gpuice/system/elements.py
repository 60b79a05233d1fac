"""Masses and radii of the elements, from the ASE and mendeleev packages. Radii are in Å."""

import math

from gpuice.errors import InputError, check_choice
from gpuice.system.species import atomic_mass, atomic_number

RADII = ("covalent", "vdw", "ionic")
_LAST_OF_CORDERO = 96
_ROMAN = ("I", "II", "III", "IV", "V", "VI", "VII", "VIII", "IX", "X", "XI", "XII", "XIII", "XIV")


def mass(element: str) -> float:
    """In u."""
    _number(element)
    return float(atomic_mass(element) or math.nan)


def radius(element: str, kind: str = "covalent") -> float:
    """The three sets of I.S.A.A.C.S.

    covalent: Cordero et al., Dalton Trans. 2832 (2008).
    vdw: Bondi, J. Phys. Chem. 68, 441 (1964), as ASE extends it; else Alvarez, Dalton Trans. 42,
        8617 (2013).
    ionic: Slater, J. Chem. Phys. 41, 3199 (1964), which has one for each element. For an ion of a
        given charge, see `shannon_radius`.
    """
    from ase import data
    from ase.data import vdw_alvarez

    check_choice("kind", kind, RADII)
    number = _number(element)
    if kind == "ionic":
        from mendeleev.mendeleev import element as look_up

        found = [(look_up(number).atomic_radius or math.nan) / 100]
    elif kind == "vdw":
        found = [
            table[number]
            for table in (data.vdw_radii, vdw_alvarez.vdw_radii)
            if number < len(table)
        ]
    else:
        found = [data.covalent_radii[number]] if number <= _LAST_OF_CORDERO else []
    known = [value for value in found if math.isfinite(value)]
    if not known:
        raise InputError(f"{element} has no {kind} radius")
    return round(float(known[0]), 4)


def shannon_radius(
    element: str,
    charge: int,
    coordination: int | str = 6,
    *,
    spin: str = "HS",
    crystal: bool = False,
) -> float:
    """The effective ionic radius of Shannon, Acta Cryst. A32, 751 (1976), or the `crystal` radius.

    coordination: a number, or Shannon's own label, such as "IVSQ" for a square.
    spin: "HS" or "LS", where the table has both.
    """
    from mendeleev.mendeleev import element as look_up

    check_choice("spin", spin, ("HS", "LS"))
    label = dict(enumerate(_ROMAN, 1)).get(coordination, coordination)  # type: ignore[arg-type]
    ions = look_up(_number(element)).ionic_radii
    for ion in ions:
        if (ion.charge, ion.coordination) == (charge, label) and ion.spin in (spin, "", None):
            return round(float(ion.crystal_radius if crystal else ion.ionic_radius) / 100, 4)
    listed = ", ".join(
        f"{ion.charge:+d} {ion.coordination} {ion.spin or ''}".strip() for ion in ions
    )
    raise InputError(f"Shannon's table has no such ion of {element}; it has {listed or 'none'}")


def _number(element: str) -> int:
    if not isinstance(element, str) or (number := atomic_number(element)) is None:
        raise InputError(f"{element!r} is no element")
    return number
