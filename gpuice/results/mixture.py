"""What the results of all trajectory analyses share."""

import itertools
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from gpuice.errors import InputError
from gpuice.geometry.cell import Floats
from gpuice.io.tables import Table
from gpuice.results.base import Result
from gpuice.system.frame import species_name


@dataclass(frozen=True, eq=False, repr=False)
class MixtureResult(Result):
    """A result with a curve for each pair of `species`. `atoms_seen` is summed over `frames`."""

    #: Whether its table holds averages over the frames, as functions of its first columns.
    has_curves: ClassVar[bool] = False

    species: tuple[str, ...]
    frames: int
    atoms_seen: NDArray[np.int64]

    @property
    def concentrations(self) -> Floats:
        """Each species' share of the atoms."""
        return np.asarray(self.atoms_seen / self.atoms_seen.sum())

    @property
    def pairs(self) -> list[tuple[str, str]]:
        """Each pair of species, once."""
        return list(itertools.combinations_with_replacement(self.species, 2))

    def __repr__(self) -> str:
        frames = f"{self.frames} frame{'s' * (self.frames != 1)}"
        return f"<{type(self).__name__} of {', '.join(self.species)} over {frames}>"

    def _index(self, species: str | int) -> int:
        name = species_name(species)
        if name not in self.species:
            raise InputError(f"unknown species {name!r}; there are {', '.join(self.species)}")
        return self.species.index(name)

    def _binary(self, first: str | None) -> tuple[int, int]:
        """The two species' indices, `first` leading."""
        if len(self.species) != 2:
            raise InputError(
                f"Bhatia-Thornton functions need exactly two species, not {', '.join(self.species)}"
            )
        a = 0 if first is None else self._index(first)
        return a, 1 - a

    def _table(self, header: dict[str, Any], columns: list[tuple[str, NDArray[Any]]]) -> Table:
        if len(dict(columns)) != len(columns):
            raise InputError(f"the species {self.species} give two columns one name; rename one")
        shared = {
            "kind": self.kind,
            "info": dict(self.info),
            "species": list(self.species),
            "frames": self.frames,
            "atoms_seen": self.atoms_seen.tolist(),
        }
        return Table(shared | header, dict(columns))

    @staticmethod
    def _shared(table: Table) -> tuple[dict[str, Any], tuple[str, ...], int, NDArray[np.int64]]:
        """The fields of this class, from a stored table."""
        header = table.header
        species = tuple(header["species"])
        atoms = np.array(header["atoms_seen"], dtype=np.int64).reshape(len(species))
        return header["info"], species, header["frames"], atoms

    @staticmethod
    def _stacked(table: Table, prefix: str, dtype: type[np.generic]) -> NDArray[Any]:
        """The columns `prefix_A-B` as a symmetric array."""
        species = table.header["species"]
        names = [[sorted((a, b), key=species.index) for b in species] for a in species]
        columns = [[table.columns[f"{prefix}_{a}-{b}"] for a, b in row] for row in names]
        return np.array(columns).astype(dtype, casting="same_kind")
