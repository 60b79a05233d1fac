"""Which species may sit where, and in what amounts."""

import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any, TypeAlias

from gpuice.errors import InputError
from gpuice.system.species import as_symbol, atomic_number

VACANCY, DISPLACED = "Vac", "*"
Bounds: TypeAlias = tuple[float, float]
_SLACK = 1e-6


def element_of(species: str) -> str:
    return species.removesuffix(DISPLACED)


def allowed_species(given: Any, aliases: Sequence[Sequence[str]]) -> list[tuple[str, ...] | None]:
    """For each of the parent's sites, which go by `aliases`; None where `given` leaves it alone."""
    if given is None:
        return [None] * len(aliases)
    if isinstance(given, Mapping):
        by_key = {
            key if isinstance(key, int) else as_symbol(str(key)) or key: v
            for key, v in given.items()
        }
        names = dict.fromkeys(name for own in aliases for name in own)
        if faults := list(by_key.keys() - {*names, *range(len(aliases))}):
            raise InputError(
                f"the parent has no site {faults[0]!r}: its sites are {', '.join(names)}, "
                f"or by number 0 to {len(aliases) - 1}"
            )
        keys = [[key for key in (n, *own) if key in by_key] for n, own in enumerate(aliases)]
        return [listed_species(by_key[own[0]]) if own else None for own in keys]
    entries = list(given) if _several(given) else [given]
    if not any(map(_several, entries)):
        return [listed_species(entries)] * len(aliases)
    if len(entries) != len(aliases):
        raise InputError(f"there are {len(entries)} lists of species for {len(aliases)} sites")
    return list(map(listed_species, entries))


def _several(given: Any) -> bool:
    return isinstance(given, Iterable) and not isinstance(given, str)


def listed_species(given: Any) -> tuple[str, ...]:
    found = tuple(map(_spelled, given if _several(given) else [given]))
    if not found or len(set(found)) < len(found):
        raise InputError(f"a site needs one or more species, each once, not {list(found)}")
    return found


def _spelled(name: Any) -> str:
    text = str(name).strip().capitalize()
    if text != VACANCY and element_of(text) != "X" and atomic_number(element_of(text)) is None:
        raise InputError(
            f"{name!r} is no species: give an element, as Au; Au* for displaced atoms; or Vac"
        )
    return text


def concentration_bounds(given: Any, species: Sequence[str]) -> dict[str, Bounds]:
    """From {"Au": 0.5, "Pd": (0.1, "1/3")}, or from the ratios of all species, as (1, 1, 2)."""
    bounds = dict.fromkeys(species, (0.0, 1.0))
    if given is not None and not isinstance(given, Mapping):
        ratios = list(map(_number, given)) if _several(given) else []
        if len(ratios) != len(species) or not sum(ratios):
            raise InputError(
                f"concentrations are a dict, or a ratio for each of {', '.join(species)}"
            )
        given = {name: ratio / sum(ratios) for name, ratio in zip(species, ratios, strict=True)}
    for name, value in (given or {}).items():
        if _spelled(name) not in bounds:
            raise InputError(f"{name} has a concentration, but is not among {', '.join(species)}")
        ends = list(map(_number, value if _several(value) else [value, value]))
        if len(ends) != 2 or not ends[0] <= ends[1] <= 1:
            raise InputError(
                f"the concentration of {name} must be a share of the sites from 0 to 1, or the "
                f"lowest and the highest such share, not {value!r}"
            )
        bounds[_spelled(name)] = ends[0], ends[1]
    lows, highs = zip(*bounds.values(), strict=True)
    if sum(lows) > 1 + _SLACK or sum(highs) < 1 - _SLACK:
        raise InputError("the concentrations cannot add up to 1")
    return bounds


def _number(value: Any) -> float:
    try:
        if isinstance(value, str | numbers.Real) and (number := float(Fraction(str(value)))) >= 0:
            return number
    except (ValueError, ZeroDivisionError, OverflowError):
        pass
    raise InputError(f"a concentration is a number from 0, as 0.25 or '1/3', not {value!r}")


def whole_atoms(bounds: Bounds, sites: int) -> tuple[int, int]:
    return math.ceil((bounds[0] - _SLACK) * sites), math.floor((bounds[1] + _SLACK) * sites)
