"""The partial result of a reduction."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuice.system.frame import in_order


@dataclass(frozen=True, eq=False)
class Sums:
    """Named sums over frames: for the system, for each species, and for each pair of them.

    Frames may differ in their species, their totals' names, and the length of a sum's last axis.
    """

    species: tuple[str, ...]
    totals: dict[str, Any]
    singles: dict[str, NDArray[Any]]
    pairs: dict[str, NDArray[Any]]
    #: What is kept of one frame, or the records of several sums in order: joining copies nothing.
    records: dict[str, Any] | tuple[Any, ...] | None = None

    def per_frame(self) -> list[dict[str, Any]]:
        found, pending = [], [self.records]
        while pending:
            if isinstance(item := pending.pop(), tuple):
                pending += reversed(item)
            elif item is not None:
                found.append(item)
        return found

    def stored(self) -> dict[str, Any]:
        return vars(self) | {"records": self.per_frame()}

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "Sums":
        species, records = tuple(stored["species"]), tuple(stored["records"]) or None
        return cls(species, stored["totals"], stored["singles"], stored["pairs"], records)

    def __add__(self, other: "Sums") -> "Sums":
        alike = self.species == other.species
        species = self.species if alike else in_order(self.species + other.species)
        places = [[species.index(name) for name in part.species] for part in (self, other)]

        # Quoted, because these would be evaluated for every frame.
        def add(arrays: "tuple[NDArray[Any], NDArray[Any]]", axes: int) -> "NDArray[Any]":
            first, second = arrays
            if alike and first.shape == second.shape:
                return np.asarray(first + second)
            rest = map(max, first.shape[axes:], second.shape[axes:])
            total = np.zeros((len(species),) * axes + tuple(rest), dtype=first.dtype)
            for place, array in zip(places, arrays, strict=True):
                where: Any = (*np.ix_(*[place] * axes), *map(slice, array.shape[axes:]))
                total[where] += array
            return total

        return Sums(
            species,
            other.totals
            | {name: value + other.totals.get(name, 0) for name, value in self.totals.items()},
            {name: add((value, other.singles[name]), 1) for name, value in self.singles.items()},
            {name: add((value, other.pairs[name]), 2) for name, value in self.pairs.items()},
            self.records and (self.records, other.records),
        )
