"""Who counts as a neighbour, as the user states it."""

import itertools
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from gpuice.errors import InputError, check_count, check_number
from gpuice.geometry.cell import Floats
from gpuice.system.labels import species_name
from gpuice.system.species import known_names, names_of

#: One distance in Å, or one for each pair of species that bonds: {("Si", "O"): 2.0}.
Cutoff: TypeAlias = float | Mapping[tuple[Any, Any], float]
MAX_NEAREST = 1000


class NeighborRule:
    """Either a cutoff or a number of nearest neighbours."""

    def __init__(self, cutoff: Cutoff | None, neighbors: int | None) -> None:
        if (cutoff is None) == (neighbors is None):
            raise InputError("give either cutoff= (--cutoff) or neighbors= (--neighbors)")
        self.nearest = 0 if neighbors is None else check_count("neighbors", neighbors, MAX_NEAREST)
        self.by_pair: dict[tuple[str, str], float] = {}
        self.cutoff = None
        if isinstance(cutoff, Mapping) and cutoff:
            for pair, value in cutoff.items():
                key, length = species_pair(pair, "a cutoff"), _length(value)
                if self.by_pair.setdefault(key, length) != length:
                    raise InputError(f"{key[0]}-{key[1]} has two cutoffs")
        elif cutoff is not None:
            self.cutoff = _length(cutoff)

    def check(self, species: tuple[str, ...]) -> None:
        """Refuses a cutoff for a species that is not among these."""
        known = known_names(species)
        if unknown := sorted({name for pair in self.by_pair for name in pair} - known):
            raise InputError(
                f"a cutoff names species {unknown[0]!r}, but there are {', '.join(species)}"
            )

    def record(self) -> dict[str, Any]:
        pairs = [[*pair, length] for pair, length in self.by_pair.items()]
        return {"cutoff": pairs or self.cutoff, "neighbors": self.nearest or None}

    @property
    def longest(self) -> float:
        return self.cutoff or max(self.by_pair.values())

    def table(self, names: tuple[str, ...]) -> Floats:
        """The cutoff of each pair of these species; 0 if it does not bond."""
        lengths = [self.cutoff or for_pair(self.by_pair, a, b, 0.0) for a in names for b in names]
        return np.reshape(lengths, (len(names), len(names)))

    def cutoffs(self, names: tuple[str, ...]) -> Floats | None:
        """For a search among these species: the `table`, or None if it is for the nearest."""
        if self.nearest:
            return None
        if not (table := self.table(names)).any() and names:
            raise InputError(f"no cutoff applies to the species {', '.join(names)}")
        return table


def species_pair(pair: Any, what: str) -> tuple[str, str]:
    """The key of a dict, sorted."""
    if not isinstance(pair, tuple) or len(pair) != 2:
        raise InputError(f'{what} is keyed by two species, as ("Si", "O"), not {pair!r}')
    first, second = sorted(map(species_name, pair))
    return first, second


def for_pair(table: Mapping[tuple[str, str], Any], a: str, b: str, default: Any = None) -> Any:
    """The entry of a dict of sorted pairs. Groups take that of their elements if they have none."""
    for first, second in itertools.product(*map(names_of, sorted((a, b)))):
        if (pair := (min(first, second), max(first, second))) in table:
            return table[pair]
    return default


def _length(value: object) -> float:
    return check_number("cutoff", value, 1e-6, 1e6)
