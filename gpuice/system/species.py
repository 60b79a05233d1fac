"""From an atom's name in a file to its element, without guessing where the name is ambiguous."""

import functools
import re
from typing import NamedTuple

#: Returned for a massless site, which takes no part in analyses.
VIRTUAL = "(virtual)"
HEAVY_HYDROGEN = {"D": 2.0141018, "T": 3.0160493}  # masses

_VIRTUAL_NAME = re.compile(r"MW\d?|LP\w*|EPW?\d?|M[NC][A-Z]?\d")
_WATER = re.compile(r"SOL|HOH|WAT|H2O|DOD|D2O|ICE|TIP\w*|T[345]P\w*|SPC\w*|OPC\w*|SWM\w*")
_POLYMER = re.compile(
    r"[NC]?(ALA|ARG|AS[NPH]|CY[SXM]|GL[NUYH]|HI[SDEP]|HS[DEP]|ILE|LEU|LY[SN]|MET|PHE|PRO|SER|THR"
    r"|TRP|TYR|VAL)[ABH12]?|ACE|NME|NH2|[DR]?[ACGTU][35N]?|ADE|CYT|GUA|THY|URA"
)
_CHARMM_IONS = {
    "SOD": "Na",
    "POT": "K",
    "CLA": "Cl",
    "CAL": "Ca",
    "CES": "Cs",
    "LIT": "Li",
    "RUB": "Rb",
    "BAR": "Ba",
    "IOD": "I",
}
_ORGANIC = "HDCNOSPF"
# Symbols that force fields also use for a light atom in a given position: CA, NE, HG...
_TWO_MEANINGS = re.compile("C[ADEFMNORS]|D[BS]|H[EFGOS]|N[ABDEHIOP]|O[GS]|P[ABDO]|S[BCGM]")


class Site(NamedTuple):
    """What is known of one kind of atom."""

    name: str
    residue: str = ""
    stated: str = ""  # its species, where the source leaves no doubt
    alone: bool = False  # the only atom of its residue


@functools.cache
def _symbols() -> dict[str, int]:
    from ase.data import atomic_numbers

    return {name: z for name, z in atomic_numbers.items() if z} | {"D": 1, "T": 1}


def atomic_number(species: str) -> int | None:
    """None unless `species` is exactly an element's symbol, D or T."""
    return _symbols().get(species)


def atomic_mass(species: str) -> float | None:
    from ase.data import atomic_masses

    number = atomic_number(species)
    return None if number is None else HEAVY_HYDROGEN.get(species, float(atomic_masses[number]))


def element_of_mass(mass: float) -> str:
    """The element with this mass to the digits that force fields give, or "".

    That tells nitrogen (14.007) from a united CH2 (14.027). A whole number may be a bead's.
    """
    names = [name for name, z in _symbols().items() if z <= 94]
    gap, name = min((abs((atomic_mass(name) or 0) - mass), name) for name in names)
    return name if gap < 0.003 + 2e-4 * mass and mass % 1 else ""


def as_symbol(text: str) -> str:
    """The element that `text` spells in any letter case, or ""."""
    return text.capitalize() if text.capitalize() in _symbols() else ""


@functools.cache
def symbol_of(number: int) -> str:
    """The element with this atomic number, or ""."""
    return next((name for name, z in _symbols().items() if z == number), "")


def guess_species(kinds: tuple[Site, ...]) -> list[str | None]:
    """Each kind's element, type number or `VIRTUAL`; None where its name does not tell."""
    # Without residues, names such as CB or CT are the only sign that CA may be carbon.
    force_field = any(re.match("C[A-Z]", s.name) and not as_symbol(_stem(s.name)) for s in kinds)
    return [_guess(site, force_field) for site in kinds]


def _stem(name: str) -> str:
    """The first run of letters: HB of 1HB, Na of Na+."""
    letters = re.match(r"\d*([A-Za-z]*)", name)
    return letters[1] if letters else ""


def _guess(site: Site, force_field: bool) -> str | None:
    name, residue, stem = site.name.upper(), site.residue.upper(), _stem(site.name)
    in_water = bool(_WATER.fullmatch(residue))
    massless = _VIRTUAL_NAME.fullmatch(name) or (in_water and name in ("M", "OM", "L1", "L2"))
    if site.stated and not (massless and in_water):
        return site.stated
    if massless:
        return None if site.alone else VIRTUAL  # alone, MW is the one-site mW model
    if name.isdecimal() or name == "X":
        return name
    if not stem:
        return None
    symbol, first = as_symbol(stem), stem[0].upper()
    if site.alone and name in _CHARMM_IONS:
        return _CHARMM_IONS[name]
    if site.alone and _stem(residue) == stem.upper():
        return None if symbol == "W" else symbol or None  # W is also coarse-grained water
    if (in_water or _POLYMER.fullmatch(residue)) and first in "HDCNOSP":
        return "Se" if symbol == "Se" else first
    if symbol:
        doubtful = _TWO_MEANINGS.fullmatch(stem) and (
            force_field or (bool(residue) and not site.alone)
        )
        return None if doubtful else symbol
    could_be_heavier = as_symbol(stem[:2]) and not _TWO_MEANINGS.match(stem.upper())
    if first in _ORGANIC and not could_be_heavier and (len(stem) <= 2 or stem.isupper()):
        return None if name in _CHARMM_IONS or name.startswith("DU") else first
    return None
