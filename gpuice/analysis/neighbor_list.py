"""Neighbours: the rule that the user gives, and the public list."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gpuice.analysis.reduction import atoms_of
from gpuice.backend import Backend, BackendLike, to_host
from gpuice.errors import InputError, check_count, check_number
from gpuice.geometry import cell as cells
from gpuice.geometry.cell import Floats
from gpuice.io import TrajectoryLike, as_trajectory
from gpuice.ops import Bonds, find_bonds
from gpuice.parallel import Client, runner_for
from gpuice.system import Frame
from gpuice.system.frame import species_name

#: One distance in Å, or one for each pair of species that bonds: {("Si", "O"): 2.0}.
Cutoff: TypeAlias = float | Mapping[tuple[Any, Any], float]
MAX_NEAREST = 1000


class NeighborRule:
    """Either a cutoff or a number of nearest neighbours."""

    def __init__(self, cutoff: Cutoff | None, neighbors: int | None) -> None:
        if (cutoff is None) == (neighbors is None):
            raise InputError("give either cutoff= (--cutoff) or neighbors= (--neighbors)")
        self.nearest = 0 if neighbors is None else check_count("neighbors", neighbors, MAX_NEAREST)
        self._pairs: dict[tuple[str, str], float] = {}
        self._cutoff = None
        if isinstance(cutoff, Mapping) and cutoff:
            for pair, value in cutoff.items():
                key, length = species_pair(pair, "a cutoff"), _length(value)
                if self._pairs.setdefault(key, length) != length:
                    raise InputError(f"{key[0]}-{key[1]} has two cutoffs")
        elif cutoff is not None:
            self._cutoff = _length(cutoff)

    def check(self, frame: Frame) -> None:
        for name in sorted(
            {name for pair in self._pairs for name in pair} - set(frame.labels.names)
        ):
            raise InputError(
                f"a cutoff names species {name!r}, but there are {', '.join(frame.labels.names)}"
            )

    def record(self) -> dict[str, Any]:
        pairs = [[*pair, length] for pair, length in self._pairs.items()]
        return {"cutoff": pairs or self._cutoff, "neighbors": self.nearest or None}

    @property
    def pairs(self) -> set[tuple[str, str]]:
        """Those that were given a cutoff of their own."""
        return set(self._pairs)

    @property
    def longest(self) -> float:
        return self._cutoff or max(self._pairs.values())

    def table(self, names: tuple[str, ...]) -> Floats:
        """The cutoff of each pair of these species; 0 if it does not bond."""
        lengths = [
            self._cutoff or self._pairs.get((min(a, b), max(a, b)), 0.0)
            for a in names
            for b in names
        ]
        return np.reshape(lengths, (len(names), len(names)))

    def bonds(self, frame: Frame, backend: Backend, **wanted: Any) -> Bonds:
        names, cutoffs = frame.labels.names, None
        if not self.nearest:
            cutoffs = self.table(names)
            if len(frame) and not cutoffs.any():
                raise InputError(f"no cutoff applies to the species {', '.join(names)}")
        return find_bonds(atoms_of(frame), backend, cutoffs=cutoffs, nearest=self.nearest, **wanted)


def species_pair(pair: Any, what: str) -> tuple[str, str]:
    """The key of a dict, sorted."""
    if not isinstance(pair, tuple) or len(pair) != 2:
        raise InputError(f'{what} is keyed by two species, as ("Si", "O"), not {pair!r}')
    first, second = sorted(map(species_name, pair))
    return first, second


def _length(value: object) -> float:
    return check_number("cutoff", value, 1e-6, 1e6)


@dataclass(frozen=True, eq=False)
class NeighborList:
    """One entry for each directed bond, sorted by `center` and then by distance.

    `vectors` = positions[neighbor] + `shifts` @ cell - positions[center], with the positions as
    they were given. Atom i's bonds are entries `starts[i]` to `starts[i + 1]`.
    """

    center: NDArray[np.int32]
    neighbor: NDArray[np.int32]
    shifts: NDArray[np.int64]
    vectors: Floats
    distances: Floats
    starts: NDArray[np.int64]

    def __len__(self) -> int:
        return len(self.center)

    @property
    def counts(self) -> NDArray[np.int64]:
        """Each atom's number of neighbours."""
        return np.diff(self.starts)


def neighbors(
    frame: TrajectoryLike,
    cutoff: Cutoff | None = None,
    neighbors: int | None = None,
    *,
    backend: BackendLike = "auto",
    threads: int | None = None,
    client: Client = None,
) -> NeighborList:
    """The neighbours of each atom of one frame: those closer than `cutoff`, or the nearest few.

    `cutoff` is one distance, or a dict such as {("Si", "O"): 2.0} whose other pairs do not bond.
    Every periodic image counts, an atom's own among them.
    """
    rule, source = NeighborRule(cutoff, neighbors), as_trajectory(frame)
    if len(source) != 1:
        raise source.error(
            f"a neighbour list is of one frame, not {len(source)}; pick one, as traj[0]"
        )
    atoms = source[0]
    with source.naming_errors():
        rule.check(atoms)
        runner = runner_for(client, backend, threads, atoms.positions)
        found: NeighborList = runner.one("the frame", _listed, rule, atoms)
    return found


def _listed(backend: Backend, rule: NeighborRule, atoms: Frame) -> NeighborList:
    bonds = rule.bonds(atoms, backend, vectors=True)
    center = np.repeat(np.arange(len(atoms), dtype=np.int32), np.diff(bonds.starts))
    distances = np.linalg.norm(bonds.vectors, axis=1)
    order = np.lexsort((bonds.partners, distances, center))
    neighbor, vectors = bonds.partners[order], bonds.vectors[order]
    positions = to_host(atoms.positions).astype(np.float64)
    moved = vectors - (positions[neighbor] - positions[center])
    shifts = np.rint(moved @ np.linalg.inv(cells.completed(atoms.cell, atoms.pbc))).astype(np.int64)
    return NeighborList(center, neighbor, shifts, vectors, distances[order], bonds.starts)
