"""Decides which atoms of a source an analysis sees, and as which species."""

import functools
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuice.errors import InputError, warn
from gpuice.system.connectivity import Snapshot, find_molecules
from gpuice.system.labels import Labels, in_order, species_name
from gpuice.system.makeup import NO_MAKEUP, Makeup
from gpuice.system.site_masses import atom_masses, lacks_a_part, site_charges
from gpuice.system.sites import Sites
from gpuice.system.species import (
    LAMMPS_DEFAULT,
    VIRTUAL,
    Group,
    Site,
    atomic_number,
    beads,
    element_of_mass,
    guess_species,
    is_among,
)

#: The kinds of a frame that names no atoms.
UNNAMED = (Site("X", stated="X"),)


class Assignment(NamedTuple):
    kept: NDArray[np.intp] | None  # None: every atom
    labels: Labels
    makeup: Makeup


@dataclass(frozen=True, eq=False)
class Mapper:
    """The user's selection, `species=`, `molecules=` and the like, applied to a frame's sites."""

    species: Any = None
    molecules: Any = None
    selection: frozenset[str] | None = None
    #: Further arguments of `Makeup.given`.
    stated: Mapping[str, Any] = field(default_factory=dict)

    def assign(
        self, sites: Sites | None, atoms: int, snapshot: Callable[[], Snapshot]
    ) -> Assignment:
        own, sites = sites, self.sites(sites, atoms)
        names = self._names(sites.kinds, guess_species(sites.kinds))
        makeup = NO_MAKEUP if own is None else self._makeup(own, sites, names, snapshot)
        makeup = makeup.overruled_by(Makeup.given(atoms, self.molecules, **self.stated))
        if self.selection is not None:
            names = [n if n and is_among(n, self.selection) else None for n in names]
        codes, kept = sites.codes, None
        if None in names:
            kept = np.flatnonzero(np.array([name is not None for name in names])[codes])
            codes, makeup = codes[kept], makeup.take(kept, atoms)
        return Assignment(kept, Labels.merged(names, codes), makeup)

    def _makeup(
        self, own: Sites, named: Sites, names: list[str | None], snapshot: Callable[[], Snapshot]
    ) -> Makeup:
        """`named` are the source's `own` sites, or the same atoms as the user names each."""
        if own.makeup is not None:
            return own.makeup
        guesses = guess_species(named.kinds)
        species = [name or guess for name, guess in zip(names, guesses, strict=True)]
        renamed = [
            guess != name and bool(atomic_number(guess or "") and atomic_number(name or ""))
            for name, guess in zip(species, guesses, strict=True)
        ]
        numbers = [int(site.type) for site in own.kinds if re.fullmatch("[0-9]{1,9}", site.type)]
        is_numbered = 0 < len(numbers) == len(own.kinds)
        is_grouped = own.molecules is not None or own.bonds is not None
        has_sites = own.charges is not None and VIRTUAL in species
        has_shells = own.has_masses and VIRTUAL in species
        return Makeup(
            groups=own.molecules,
            molecule_ids=own.molecule_ids,
            molecules=functools.partial(find_molecules, named, species, snapshot)
            if is_grouped
            else None,
            bonds=own.bonds,
            masses=functools.partial(atom_masses, named, species, renamed)
            if own.has_masses
            else None,
            charges=own.charges,
            types=functools.partial(np.take, numbers, own.codes) if is_numbered else None,
            site_charges=functools.partial(site_charges, named, species) if has_sites else None,
            lacks_a_part=functools.partial(lacks_a_part, named, species) if has_shells else None,
        )

    def sites(self, sites: Sites | None, atoms: int) -> Sites:
        """The source's own sites, unless the user names every atom."""
        species = self.species
        if species is None or isinstance(species, Mapping):
            return sites or Sites.verbatim(Labels.of(None, atoms))
        if np.ndim(species) == 1 and 0 < len(species) != atoms:
            if sites is not None:
                raise InputError(
                    f"{len(species):,} species were given for {atoms:,} atoms; to rename the "
                    f"file's own names or types, map them, as in {sites.kinds[0].name}={species[0]}"
                )
            if atoms % len(species) == 0:
                species = np.tile(species, atoms // len(species))
        named = Sites.verbatim(Labels.of(species, atoms))
        if sites is None:
            return named
        return replace(sites, kinds=named.kinds, codes=named.codes, own_masses=sites.masses)

    def table(self, kinds: tuple[Site, ...]) -> dict[str, str | None]:
        """Name to species. One with several meanings is listed as RESIDUE:NAME or NAME@MASS."""
        names = self._names(kinds, guess_species(kinds))
        meanings: dict[str, set[str | None]] = {}
        for site, name in zip(kinds, names, strict=True):
            for key in _keys(site, None):
                meanings.setdefault(key, set()).add(name)
        found = {
            min(_keys(site, None)[::-1], key=lambda key: len(meanings[key])): name
            for site, name in zip(kinds, names, strict=True)
        }
        return {key: found[key] for key in in_order(found)}

    def review(self, kinds: tuple[Site, ...]) -> None:
        """Warns of names that tell no element, and of overrides that match nothing."""
        overrides, guesses = self._overrides(), guess_species(kinds)
        keys = [_keys(site, guess) for site, guess in zip(kinds, guesses, strict=True)]
        if unused := overrides.keys() - {key for some in keys for key in some}:
            warn(
                f"the species mapping names {_listed(unused)}, but the first frame has only "
                f"{_listed({site.name for site in kinds})}"
            )
        self._review_guesses(kinds, set())

    def review_later(self, kinds: tuple[Site, ...], first: tuple[Site, ...]) -> None:
        """The same for the names of a later frame that the `first` did not have."""
        if not kinds or not (self.species is None or isinstance(self.species, Mapping)):
            return
        self._review_guesses(kinds, set(first))
        then, now = (
            {*filter(None, self._names(some, guess_species(some)))} for some in (first, kinds)
        )
        has_elements = [any(map(atomic_number, names)) for names in (then, now)]
        if then and now and has_elements[0] != has_elements[1]:
            warn(
                f"the first frame's species are {_listed(then)}, but a later one's are "
                f"{_listed(now)}, which count as others; species= (--species) can map them"
            )

    def _review_guesses(self, kinds: tuple[Site, ...], known: set[Site]) -> None:
        overrides = self._overrides().keys()
        guessed = {
            site: guess
            for site, guess in zip(kinds, guess_species(kinds), strict=True)
            if overrides.isdisjoint(_keys(site, guess))
        }
        new = {site: guess for site, guess in guessed.items() if site not in known}
        advice = "species= (--species NAME=ELEMENT) sets it"
        if coarse := {site.name for site in beads(kinds) if site in new}:
            warn(
                f"{_listed(coarse)} are taken as beads of a coarse-grained model, so each is a "
                f"species of its own and none is an element; {advice}"
            )
        if unclear := {site.name for site, guess in new.items() if guess is None} - coarse:
            warn(
                f"the element of {_listed(unclear)} is not clear from the name, so each is a "
                f"species of its own; {advice}"
            )
        unnamed = all(site.stated == LAMMPS_DEFAULT and site.name.isdecimal() for site in kinds)
        types = {s.name for s in guessed if s.mass is None or not element_of_mass(s.mass)}
        if unnamed and new and types and len(kinds) > 1:
            warn(
                f"the element column says C for all the types {_listed(types)}, as LAMMPS writes "
                "without 'dump_modify element'; species= (--species 1=Si,2=O) names them"
            )
        for site, guess in new.items():
            by_mass = element_of_mass(site.mass) if site.mass and not site.stated else ""
            if by_mass and guess not in (by_mass, VIRTUAL) and atomic_number(guess or ""):
                warn(f"{site.name} is taken as {guess}, but has the mass of {by_mass}; {advice}")

    def _overrides(self) -> dict[str, str | None]:
        if not isinstance(self.species, Mapping):
            return {}
        return {
            species_name(key): None if value is None else species_name(value)
            for key, value in self.species.items()
        }

    def _names(self, kinds: tuple[Site, ...], guesses: list[str | None]) -> list[str | None]:
        overrides = self._overrides()
        names = []
        for site, guess in zip(kinds, guesses, strict=True):
            if chosen := [key for key in _keys(site, guess) if key in overrides]:
                names.append(overrides[chosen[0]])
            elif isinstance(site.stated, Group):  # the cache of guesses knows only its name
                names.append(site.stated)
            elif guess is None:
                if re.search("[\x00-\x1f\x7f]", site.name):
                    raise InputError(f"the name {site.name!r} holds a control character")
                # The mark keeps an unclear name from passing for the element that it spells.
                marked = not site.name or atomic_number(site.name)
                names.append(f"{site.name}?" if marked else site.name)
            else:
                names.append(None if guess == VIRTUAL else guess)
        return names


def spelled_out(species: Any, atoms: int) -> Any:
    """Counts, as {"O": 32, "H": 64}, become a name for each atom. For sources without names."""
    if not isinstance(species, Mapping) or not species or "X" in species:
        return species
    if not all(re.fullmatch("[0-9]{1,12}", str(count)) for count in species.values()):
        return species
    counts = list(map(int, species.values()))
    if sum(counts) != atoms:
        raise InputError(f"the species count {sum(counts):,} atoms, but there are {atoms:,}")
    return np.repeat(list(map(species_name, species)), counts)


def _keys(site: Site, guess: str | None) -> list[str]:
    """What an override may call this site, the most specific first."""
    by_mass = [] if site.mass is None else [f"{site.name}@{site.mass:g}"]
    by_residue = [f"{site.residue}:{site.name}"] if site.residue or not by_mass else []
    return [*by_mass, *by_residue, site.name, *([guess] if guess else [])]


def _listed(names: set[str]) -> str:
    shown = in_order(names)
    return ", ".join(shown[:12]) + (f" and {len(shown) - 12} more" if len(shown) > 12 else "")
