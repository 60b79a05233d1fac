"""From an atom's name in a file to its element, without guessing where the name is ambiguous."""

import functools
import re
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple, Self

#: Returned for a massless site, which takes no part in analyses.
VIRTUAL = "(virtual)"
HEAVY_HYDROGEN = {"D": 2.0141018, "T": 3.0160493}  # masses
#: In u. Hydrogen that was made heavier for a longer time step has 2.016 or 3.024.
ISOTOPE_TOLERANCE = 0.001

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
_ORGANIC, _DUMMIES = "HDCNOSPF", ("DU", "DM", "DZ")
# Symbols that force fields also use for a light atom in a given position: CA, NE, HG...
_TWO_MEANINGS = re.compile("C[ADEFMNORS]|D[BS]|H[EFGOS]|N[ABDEHIOP]|O[GS]|P[ABDO]|S[BCGM]")
# Of those, the ones whose element is far rarer beside carbon or hydrogen than the name is.
_SELDOM_ELEMENTS = re.compile("C[FMN]|D[BS]|H[OS]|N[HO]|O[GS]|SG")
# Names that only a force field gives: to atoms of organic molecules, and to those of water.
_ORGANIC_TYPE = re.compile(r"[CHN][A-Z].*|[chn][a-z0-9].*")
_OF_WATER = re.compile(r"(?i)[OH][WT].*|H[OH]H.*")
_SULPHUR = re.compile(r"\d*S[ADFHLOPSXY]\w*")
_BEAD = re.compile(r"BB\d?|NC3|PO4|GL[12]|ROH|W[PM]")  # Martini's
_SHELL = re.compile(r"(?i)DRUD\w*|[a-z]{1,2}\d*(?:[_-]?she?l{1,2}|[_-]sh)")
LIGHTER_THAN_ATOMS = 0.9  # u
#: Its types when `dump_modify element` has not named them.
LAMMPS_DEFAULT = "C"


class Site(NamedTuple):
    """What is known of one kind of atom."""

    name: str
    residue: str = ""
    stated: str = ""  # its species, where the source leaves no doubt
    alone: bool = False  # the only atom of its residue
    mass: float | None = None  # in u
    type: str = ""  # the force field's


class Group(str):
    """The name of a species that is a group of atoms or a kind of molecule, and no element.

    It is that name wherever a text is wanted, and also knows what its atoms are.
    """

    #: The species that its atoms had before, or "" for the centres of molecules.
    element: str
    #: The name that the user gave. A group of several elements is a species for each.
    group: str
    mass: float | None  # of a molecule, in u

    def __new__(cls, name: str, element: str, group: str, mass: float | None = None) -> Self:
        self = super().__new__(cls, name)
        self.element, self.group, self.mass = element, group, mass
        return self

    def __getnewargs__(self) -> tuple[Any, ...]:
        return str(self), self.element, self.group, self.mass


def shared_site(occupancies: Mapping[str, float]) -> str:
    """The species of a site that elements share, or that is partly empty, as Au0.4Cu0.6."""
    if list(occupancies.values()) == [1]:
        return next(iter(occupancies))
    return "".join(
        f"{name}{round(share, 6):f}".rstrip("0") for name, share in sorted(occupancies.items())
    )


def occupancies_of(species: str) -> dict[str, float]:
    """The inverse of `shared_site`; empty for any other species."""
    parts = re.findall(r"([A-Z][a-z]?)([01]\.\d*)", name := element_of(species))
    is_site = "".join(map("".join, parts)) == name and all(s in _symbols() for s, _ in parts)
    return {symbol: float(share) for symbol, share in parts} if is_site else {}


def element_of(species: str) -> str:
    """A group's element; or else the species itself."""
    return species.element if isinstance(species, Group) else species


def names_of(species: str) -> tuple[str, ...]:
    """What an option may call this species, the most specific first."""
    if not isinstance(species, Group):
        return (species,)
    return tuple(dict.fromkeys(filter(None, (species, species.group, species.element))))


def is_among(species: str, wanted: Collection[str]) -> bool:
    """By its own name, its group's or its element's."""
    return any(name in wanted for name in names_of(species))


def entry_for(table: Mapping[str, Any], species: str, default: Any = None) -> Any:
    """Of a dict by species. A group takes that of its element, unless it has its own."""
    return next((table[name] for name in names_of(species) if name in table), default)


def known_names(species: Collection[str]) -> set[str]:
    """All that an option may call any of these."""
    return {name for one in species for name in names_of(one)}


def groups_record(species: Collection[str]) -> dict[str, list[Any]]:
    """What a file must hold beside the names, for `with_groups`."""
    return {str(s): [s.element, s.group, s.mass] for s in species if isinstance(s, Group)}


def with_groups(names: Collection[str], record: dict[str, list[Any]]) -> tuple[str, ...]:
    return tuple(Group(name, *record[name]) if name in record else name for name in names)


@functools.cache
def _symbols() -> dict[str, int]:
    from ase.data import atomic_numbers

    return {name: z for name, z in atomic_numbers.items() if z} | {"D": 1, "T": 1}


def atomic_number(species: str) -> int | None:
    """None unless `species` is exactly an element's symbol, D or T, or a group of such atoms."""
    return _symbols().get(element_of(species))


def atomic_mass(species: str) -> float | None:
    from ase.data import atomic_masses

    if isinstance(species, Group) and species.mass:
        return species.mass
    if shares := occupancies_of(species):
        return sum(share * (atomic_mass(name) or 0) for name, share in shares.items())
    if (number := atomic_number(species)) is None:
        return None
    return HEAVY_HYDROGEN.get(element_of(species), float(atomic_masses[number]))


@functools.lru_cache(maxsize=4096)
def element_of_mass(mass: float) -> str:
    """The element with this mass to the digits that force fields give, or "".

    That tells nitrogen (14.007) from a united CH2 (14.027), and deuterium (2.014) from hydrogen
    whose mass is doubled for a longer time step (2.016). A whole number may be a bead's.
    """
    names = [name for name, z in _symbols().items() if z <= 94]
    gap, name = min((abs((atomic_mass(name) or 0) - mass), name) for name in names)
    tolerance = ISOTOPE_TOLERANCE if name in HEAVY_HYDROGEN else 0.003 + 2e-4 * mass
    return name if gap < tolerance and mass % 1 else ""


def as_symbol(text: str) -> str:
    """The element that `text` spells in any letter case, or ""."""
    return text.capitalize() if text.capitalize() in _symbols() else ""


@functools.cache
def symbol_of(number: int) -> str:
    """The element with this atomic number, or ""."""
    return next((name for name, z in _symbols().items() if z == number), "")


class _Company(NamedTuple):
    """What the other names of a file tell about one that has two meanings."""

    force_field: bool  # names such as CB, HC or c3 are there, so CA may be carbon
    light_atoms: bool  # carbon or hydrogen is there, so HO is hardly holmium
    drudes: frozenset[Site]


def guess_species(kinds: tuple[Site, ...]) -> list[str | None]:
    """Each kind's element, type number or `VIRTUAL`; None where its name does not tell."""
    return list(_guesses(kinds))


@functools.lru_cache(maxsize=16)  # a trajectory asks for every frame
def _guesses(kinds: tuple[Site, ...]) -> tuple[str | None, ...]:
    stems = [_stem(site.name).upper() for site in kinds]
    no_symbols = [site.name for site in kinds if not _may_be_symbol(site.name)]
    company = _Company(
        any(_ORGANIC_TYPE.fullmatch(name) and not _OF_WATER.fullmatch(name) for name in no_symbols),
        "C" in stems or "H" in stems or any(name[:1] in "CHNOchno" for name in no_symbols),
        _drudes(kinds),
    )
    coarse = beads(kinds)
    return tuple(None if site in coarse else _with_mass(site, company) for site in kinds)


def beads(kinds: tuple[Site, ...]) -> set[Site]:
    """The coarse-grained ones: all, unless some residues are made of atoms, hydrogens included."""
    residues = {
        site.residue
        for site in kinds
        if _BEAD.fullmatch(site.name) or (site.name == "SC1" and _POLYMER.fullmatch(site.residue))
    }
    residues -= {site.residue for site in kinds if site.name.startswith("H")}
    if not residues:
        return set()
    if any(site.name.startswith("H") for site in kinds):
        return {site for site in kinds if site.residue in residues}
    return set(kinds)


def _drudes(kinds: tuple[Site, ...]) -> frozenset[Site]:
    """A Drude particle is named D and its atom's name. Unlike deuterium, most atoms have one.

    O_s is a shell only beside its core O_c: it could be an atom of a surface.
    """
    residues: dict[str, dict[str, Site]] = {}
    for site in kinds:
        residues.setdefault(site.residue, {})[site.name.upper()] = site
    found: set[Site] = set()
    for residue, sites in residues.items():
        heavy = [n for n in sites if n[:1] not in "HD" and not _is_massless(n, residue)]
        if _WATER.fullmatch(residue) and {"O", "OD"} <= sites.keys():  # OpenMM's names
            found.add(sites["OD"])
        found |= {sites[n] for n in sites if n.endswith("_S") and f"{n[:-2]}_C" in sites}
        own = [sites[f"D{name}"] for name in heavy if f"D{name}" in sites]
        found |= set(own) if 2 * len(own) > len(heavy) else set()
    return frozenset(found)


def _is_massless(name: str, residue: str) -> bool:
    in_water = _WATER.fullmatch(residue.upper()) and name in ("M", "M1", "M2", "OM", "L1", "L2")
    return bool(in_water or _VIRTUAL_NAME.fullmatch(name))


def _may_be_symbol(name: str) -> bool:
    """Or a label such as C3 or Na+. In small letters, c3 is one of GAFF's types."""
    return bool(as_symbol(_stem(name))) and not re.fullmatch(r"[chn]\d", name)


def _with_mass(site: Site, company: _Company) -> str | None:
    """An atomic number decides, and then a mass, unless the name is just another's symbol."""
    guess = _guess(site, company)
    if site.mass is None or guess == VIRTUAL:
        return guess
    element = element_of_mass(site.mass)
    # That is what LAMMPS calls any type that has been given no element.
    is_placeholder = guess == LAMMPS_DEFAULT and not site.residue and site.type in ("", site.name)
    is_certain = bool(site.stated) and not is_placeholder
    is_light = 0 < site.mass < LIGHTER_THAN_ATOMS and (site.residue or atomic_number(guess or ""))
    if (is_light or (site.mass == 0 and not is_certain)) and not is_placeholder:
        return VIRTUAL  # a shell or a massless site
    if element in HEAVY_HYDROGEN and atomic_number(guess or "") == 1:
        return element
    # In a force field, a capital alone may be a bead's name.
    is_symbol = site.name == guess and not (is_placeholder or site.name.isdecimal())
    could_be = is_placeholder or _could_weigh(guess, site.mass)
    if is_certain or (is_symbol and (could_be or not site.residue or len(site.name) > 1)):
        return guess
    return element or _nearer_meaning(site.name, site.mass) or (guess if could_be else None)


def _could_weigh(species: str | None, mass: float) -> bool:
    """With hydrogens united or made heavier, or as an isotope. A mass of 1 tells nothing."""
    own = atomic_mass(species or "")
    return own is None or mass == 1 or abs(mass - own) < max(9.1, 0.1 * own)


def _nearer_meaning(name: str, mass: float) -> str:
    """Of NA, nitrogen or sodium, if the mass is about that of one: hydrogens may have been united
    with the atom, or have taken some of its mass."""
    stem = _stem(name)
    meanings = {as_symbol(stem[:1]), as_symbol(stem[:2])} - {"", *HEAVY_HYDROGEN}
    gaps = {symbol: mass - (atomic_mass(symbol) or 0) for symbol in meanings}
    nearest = min(gaps, key=lambda symbol: abs(gaps[symbol]), default="")
    least, most = (-9.1, 4.1) if nearest in _ORGANIC else (-0.6, 0.6)
    return nearest if nearest and least < gaps[nearest] < most else ""


def light_meaning(species: str) -> str:
    """The light element that a name which was left unclear may stand for, as H for HO; or ""."""
    is_unclear = not isinstance(species, Group) and atomic_number(species) is None
    return _stem(species)[0].upper() if is_unclear and _has_two_meanings(_stem(species)) else ""


def _has_two_meanings(stem: str) -> bool:
    """Ca is calcium; CA and ca need not be. GAFF has a carbon named cu."""
    one_case = stem.isupper() or stem.islower()
    return one_case and (stem == "cu" or bool(_TWO_MEANINGS.fullmatch(stem.upper())))


def _stem(name: str) -> str:
    """The first run of letters: HB of 1HB, Na of Na+."""
    letters = re.match(r"\d*([A-Za-z]*)", name)
    return letters[1] if letters else ""


def _guess(site: Site, company: _Company) -> str | None:
    name, residue, stem = site.name.upper(), site.residue.upper(), _stem(site.name)
    in_water = bool(_WATER.fullmatch(residue))
    massless = _is_massless(name, residue)
    if site in company.drudes and (residue or name.endswith("_S")):
        return VIRTUAL
    if site.stated and not (massless and in_water):
        return site.stated
    if _SHELL.fullmatch(name):
        return VIRTUAL
    if site in company.drudes and not as_symbol(stem):
        return None
    if massless:
        return None if site.alone else VIRTUAL  # alone, MW is the one-site mW model
    if occupancies_of(site.name):
        return site.name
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
        doubtful = _has_two_meanings(stem) and (
            company.force_field
            or (bool(residue) and not site.alone)
            or (company.light_atoms and _SELDOM_ELEMENTS.fullmatch(stem.upper()))
        )
        return None if doubtful or (symbol == "T" != name) else symbol  # T1 is a bead or a site
    could_be_heavier = as_symbol(stem[:2]) and not _TWO_MEANINGS.match(stem.upper())
    if first == "S" and len(stem) > 1 and not _SULPHUR.fullmatch(name):
        return None  # as often silicon, as ClayFF's st and CVFF's sz are
    if first in _ORGANIC and not could_be_heavier and (len(stem) <= 2 or stem.isupper()):
        return None if name in _CHARMM_IONS or name.startswith(_DUMMIES) else first
    return None
