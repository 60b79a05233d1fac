"""How strongly each species scatters. The data come from the periodictable package."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from gpuice.backend import to_host
from gpuice.errors import InputError, check_choice, check_number, warn
from gpuice.geometry.cell import Floats
from gpuice.system.labels import species_name
from gpuice.system.species import (
    atomic_number,
    element_of,
    entry_for,
    known_names,
    names_of,
    occupancies_of,
)

_HYDROGEN_MASSES = {"D": 2, "T": 3}
Isotopes: TypeAlias = int | str | Mapping[int | str, float]
#: The unit of a weight squared, by `weights_name`. X-ray weights count electrons.
SQUARED_WEIGHT_UNITS = {"neutron": "fm²", "xray": "e²", "z": "e²", "weighted": "weight²"}


@dataclass(frozen=True)
class Neutron:
    """Coherent neutron scattering lengths in fm, with isotopes in place of the natural mixture.

    `isotopes` maps a species to a mass number, to "D", or to shares of those, where any share
    left over is natural: `Neutron({"Li": 7, "H": {"D": 0.36}})`.
    """

    isotopes: Mapping[str, Isotopes] = field(default_factory=dict)


#: None (all 1), "neutron", "xray" (form factors), "z" (atomic numbers), a `Neutron`, or a dict
#: from species to a number or to one number for each q.
Weights: TypeAlias = str | Neutron | Mapping[Any, ArrayLike] | None


def scattering_lengths(weights: Weights, species: Sequence[str], q: Floats) -> Floats:
    """An array of (species, q)."""
    named = {species_name(key) for key in weights} if isinstance(weights, Mapping) else set()
    sites = [{} if named & {*names_of(name)} else occupancies_of(name) for name in species]
    if weights is not None and any(sites):  # a site that elements share has their mean
        sites = [site or {name: 1.0} for site, name in zip(sites, species, strict=True)]
        pure = list(dict.fromkeys(name for site in sites for name in site))
        shares = np.array([[site.get(name, 0.0) for name in pure] for site in sites])
        return np.asarray(shares @ scattering_lengths(weights, pure, q))
    values: list[ArrayLike]
    if isinstance(weights, Mapping):
        given = {species_name(key): value for key, value in weights.items()}
        values = [_given(given, name, len(q)) for name in species]
    elif isinstance(weights, Neutron):
        known = known_names(species)
        if unknown := [name for name in weights.isotopes if name not in known]:
            raise InputError(
                f"an isotope is given for {unknown[0]!r}, but the species are {', '.join(species)}"
            )
        values = [_neutron(name, entry_for(weights.isotopes, name, {})) for name in species]
    else:
        kind = weights.lower().replace("-", "") if isinstance(weights, str) else weights
        check_choice("weights", kind, (None, "neutron", "xray", "z"))
        if kind == "neutron":
            return scattering_lengths(Neutron(), species, q)
        if kind == "xray":
            values = [_form_factor(name, q) for name in species]
        else:
            values = [_element(name).number if kind else 1.0 for name in species]
    return np.array([np.broadcast_to(value, q.shape) for value in values], dtype=np.float64)


def incoherent_powers(weights: Weights, species: Sequence[str], q: Floats) -> Floats:
    """What multiplies each species' self part, as (species, q).

    For neutrons that is σ_inc / 4π in fm², with the variance of b among mixed isotopes. Other
    weights are squared.
    """
    squares = scattering_lengths(weights, species, q) ** 2
    if weights_name(weights) != "neutron":
        return squares
    isotopes = weights.isotopes if isinstance(weights, Neutron) else {}
    for row, name in zip(squares, species, strict=True):
        mixture = _mixture(name, entry_for(isotopes, name, {}))
        if unknown := [nuclide for _, nuclide in mixture if nuclide.neutron.incoherent is None]:
            raise InputError(f"no incoherent cross section is known for {unknown[0]}")
        barns = sum(share * nuclide.neutron.incoherent for share, nuclide in mixture)
        mean_square = sum(share * nuclide.neutron.b_c**2 for share, nuclide in mixture)
        row[:] = np.maximum(100 * barns / (4 * math.pi) + (mean_square - row), 0)
    return squares


def can_normalize(lengths: Floats, concentrations: Floats) -> bool:
    """False if ⟨b⟩ vanishes."""
    return bool((np.abs(concentrations @ lengths) > 1e-9 * concentrations @ np.abs(lengths)).all())


def mean_length(lengths: Floats, concentrations: Floats, alternative: str) -> Floats:
    """⟨b⟩, for dividing by. `alternative` is what to use where it vanishes."""
    if not can_normalize(lengths, concentrations):
        raise InputError(
            "the mean scattering length ⟨b⟩ is zero, and the normalised total divides by ⟨b⟩²; "
            f"use {alternative}"
        )
    return np.asarray(concentrations @ lengths)


def weights_name(weights: Weights) -> str:
    """A word for column names and legends."""
    if isinstance(weights, str):
        return weights.lower().replace("-", "")
    return "total" if weights is None else "neutron" if isinstance(weights, Neutron) else "weighted"


def weights_record(weights: Weights) -> Any:
    """What a stored file says about the weights of its total columns."""
    if isinstance(weights, Neutron):
        return {
            "neutron": {
                name: {str(mass): float(share) for mass, share in _shares(isotopes).items()}
                for name, isotopes in weights.isotopes.items()
            }
        }
    if isinstance(weights, Mapping):
        return {
            species_name(key): np.asarray(value, float).tolist() for key, value in weights.items()
        }
    return weights


def _given(given: dict[str, ArrayLike], species: str, points: int) -> Floats:
    if given.keys().isdisjoint(names_of(species)):
        raise InputError(f"the weights have no entry for species {species!r}")
    value = to_host(entry_for(given, species, None))
    if (
        value.dtype.kind not in "iuf"
        or value.size not in (1, points)
        or not np.isfinite(value).all()
    ):
        per_q = f", or one for each of {points} q values" if points > 1 else ""
        raise InputError(f"the weight of {species!r} must be a finite real number{per_q}")
    return value.astype(np.float64).ravel()


def _element(species: str) -> Any:
    import periodictable

    if not element_of(species):
        raise InputError(f"the centre of {species} has no scattering length; give weights for it")
    number = atomic_number(species)
    if number is None:
        raise InputError(
            f"species {species!r} is no element, so it has no scattering length; map it with "
            f'species={{"{species}": "O"}} (--species {species}=O), or give weights of your own'
        )
    return periodictable.elements[number]


def _form_factor(species: str, q: Floats) -> Floats:
    try:
        values = np.asarray(_element(species).xray.f0(q), dtype=np.float64)
    except KeyError:
        raise InputError(f"no X-ray form factor is tabulated for {species}") from None
    if not np.isfinite(values).all():
        raise InputError('X-ray form factors are tabulated up to q = 75 Å⁻¹; use weights="z"')
    return values


def _shares(isotopes: Isotopes) -> Mapping[int | str, float]:
    return isotopes if isinstance(isotopes, Mapping) else {isotopes: 1.0}


def _neutron(species: str, isotopes: Isotopes) -> float:
    return float(sum(share * nuclide.neutron.b_c for share, nuclide in _mixture(species, isotopes)))


def _mixture(species: str, isotopes: Isotopes) -> list[tuple[float, Any]]:
    """Each share, and its nuclide or natural element."""
    shares = _shares(isotopes)
    rest = 1 - math.fsum(check_number("an isotope's share", s, 0, 1) for s in shares.values())
    if rest < -1e-9:
        raise InputError(f"the shares of {species}'s isotopes add up to more than 1")
    mixture = [(share, _nuclide(species, mass)) for mass, share in shares.items()]
    if rest > 1e-9:
        mixture.append((rest, _nuclide(species, _HYDROGEN_MASSES.get(element_of(species)))))
    return mixture


def _nuclide(species: str, mass: int | str | None) -> Any:
    nuclide = element = _element(species)
    if mass is not None:
        number = _HYDROGEN_MASSES.get(str(mass), mass) if element.number == 1 else mass
        if not str(number).isdecimal() or int(number) not in element.isotopes:
            raise InputError(f"{species} has no isotope {mass!r}; give a mass number")
        nuclide = element[int(number)]
    if nuclide.neutron.b_c is None:
        raise InputError(
            f"no neutron scattering length is known for {nuclide}; give weights of your own"
        )
    if nuclide.neutron.is_energy_dependent:
        warn(
            f"{nuclide}'s neutron scattering length depends on energy; using its thermal real part"
        )
    return nuclide
