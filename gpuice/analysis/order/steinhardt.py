"""Steinhardt's bond-orientational order parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gpuice.analysis.neighbor_list import Cutoff, NeighborRule
from gpuice.analysis.order.steinhardt_result import BondOrder, environment_name
from gpuice.analysis.reduction import stack_frames
from gpuice.analysis.running import Computing, run
from gpuice.analysis.streamed import Streamed
from gpuice.analysis.sums import Sums
from gpuice.backend import Backend, BackendLike
from gpuice.errors import InputError, check_count
from gpuice.geometry.cell import Floats
from gpuice.io import TrajectoryLike
from gpuice.io.atomic import PathLike
from gpuice.ops import Bonds, Progress
from gpuice.ops.harmonics.invariants import check_directions, lengths, normalized_w
from gpuice.ops.harmonics.portable import MAX_DEGREE, components
from gpuice.parallel import Client
from gpuice.system import Frame
from gpuice.system.frame import species_name

#: A centre species, and how many neighbours of some species it has: ("Si", {"O": 4}).
Environment: TypeAlias = tuple[str, Mapping[str, int]]
_CHUNK = 1 << 15


def steinhardt(
    trajectory: TrajectoryLike,
    l: int | Sequence[int] = (4, 6),  # noqa: E741 (the field's name for the degree)
    cutoff: Cutoff | None = None,
    neighbors: int | None = None,
    *,
    per_atom: bool = False,
    average: bool = False,
    wl: bool = False,
    environments: Sequence[Environment] = (),
    bins: int = 100,
    stream: PathLike | None = None,
    backend: BackendLike = "auto",
    threads: int | None = None,
    progress: Progress | None = None,
    client: Client = None,
    checkpoint: PathLike | None = None,
) -> BondOrder:
    """q_l of each atom and Q_l of all bonds, for degrees `l` from 0 to 20.

    cutoff, neighbors: one of them; see `gpuice.neighbors`.
    per_atom: keeps each atom's values in memory, as `.q` and `.w`.
    average: first averages q_lm over each atom and its neighbours (Lechner and Dellago).
    wl: also computes the normalised w_l.
    environments: groups of atoms to report besides the species, as [("Si", {"O": 4})].
    bins: of the histograms of q_l, from 0 to 1.
    stream: a .npy or .xyz file that takes each atom's values, a frame at a time.
    progress: called now and then with the share of the work that is done.
    client: a dask Client to run on.
    checkpoint: a file that keeps the sums, from which the same call goes on after a stop.
    """
    analysis = OrderAnalysis.of(
        l, cutoff, neighbors, per_atom, average, wl, environments, bins, stream
    )
    return run(analysis, trajectory, Computing(backend, threads, progress, client, checkpoint))


def _degrees(given: int | Sequence[int]) -> tuple[int, ...]:
    values = np.atleast_1d(given)
    sound = values.ndim == 1 and values.dtype.kind in "iu" and 0 < len(set(values)) == len(values)
    if not sound or values.min() < 0 or values.max() > MAX_DEGREE:
        raise InputError(f"l must be distinct whole numbers from 0 to {MAX_DEGREE}, not {given!r}")
    return tuple(values.tolist())


def _groups(environments: Sequence[Environment]) -> dict[str, Environment]:
    groups: dict[str, Environment] = {}
    for environment in environments:
        match environment:
            case (center, Mapping() as shell) if (
                all(isinstance(n, int | np.integer) and n >= 0 for n in shell.values()) and shell
            ):
                groups[environment_name(center, shell)] = (
                    species_name(center),
                    {species_name(k): int(n) for k, n in shell.items()},
                )
            case _:
                raise InputError(
                    f'environments is a list such as [("Si", {{"O": 4}})], not {environments!r}'
                )
    return groups


@dataclass(frozen=True, eq=False)
class OrderAnalysis(Streamed[BondOrder]):
    name = "ql"

    rule: NeighborRule
    degrees: tuple[int, ...]
    per_atom: bool
    average: bool
    wl: bool
    environments: dict[str, Environment]
    bins: int

    @classmethod
    def of(
        cls,
        l: int | Sequence[int],  # noqa: E741
        cutoff: Cutoff | None,
        neighbors: int | None,
        per_atom: bool,
        average: bool,
        wl: bool,
        environments: Sequence[Environment],
        bins: int,
        stream: PathLike | None,
    ) -> Self:
        rule, degrees, groups = NeighborRule(cutoff, neighbors), _degrees(l), _groups(environments)
        flags, bins = (bool(per_atom), bool(average), bool(wl)), check_count("bins", bins, 100_000)
        return cls(rule, degrees, *flags, groups, bins, stream=stream)

    def settled(self, first: Frame) -> Self:
        self.rule.check(first)
        for center, shell in self.environments.values():
            for name in sorted({center, *shell} - set(first.labels.names)):
                raise InputError(
                    f"an environment names species {name!r}, "
                    f"but there are {', '.join(first.labels.names)}"
                )
        return self

    def partial(self, frame: Frame, backend: Backend, progress: Progress) -> Sums:
        bonds = self.rule.bonds(
            frame, backend, degrees=self.degrees, partners=self.average, progress=progress
        )
        counts = bonds.counts.sum(axis=1, keepdims=True)
        # q_lm is `shells` over a count. Dividing its length instead spares a copy.
        shells = _with_neighbors(bonds, np.maximum(counts, 1)) if self.average else bonds.sums
        values = {key: np.empty((len(frame), len(self.degrees))) for key in "qw"[: 1 + self.wl]}
        members = self._members(frame, bonds)

        def reduce(start: int) -> tuple[Floats, NDArray[np.int64]]:
            """Fills in `values` for atoms that fit in the cache, and sums them up."""
            rows = slice(start, start + _CHUNK)
            own = self._invariants(shells[rows], counts[rows])
            for table, part in zip(values.values(), own, strict=True):
                table[rows] = part
            bonded = counts[rows] > 0
            # For each group: its bonded atoms, its bonds, then sums of q_l, w_l and harmonics.
            tables = [bonded, counts[rows], *own, bonds.sums[rows]]
            sums = [_column_sums(tables, mask[rows] & bonded[:, 0]) for mask in members.values()]
            codes, kinds = frame.labels.codes[rows], len(frame.labels.names)
            return np.array(sums), self._histograms(own[0], codes, kinds)

        sums, histogram = map(
            sum, zip(*backend.map(reduce, range(0, len(frame), _CHUNK)), strict=True)
        )
        if np.isnan(sums).any():
            check_directions(bonds)
        if self.writer is not None:
            named = {
                f"{key}{n}": table[:, k]
                for key, table in values.items()
                for k, n in enumerate(self.degrees)
            }
            self.writer.write(frame, named)
        record = {"groups": dict(zip(members, np.asarray(sums), strict=True)), "time": frame.time}
        singles = {"atoms": frame.labels.counts(), "histogram": np.asarray(histogram)}
        return Sums(frame.labels.names, {}, singles, {}, record | (values if self.per_atom else {}))

    def result(self, sums: Sums, info: dict[str, Any]) -> BondOrder:
        records, size = sums.per_frame(), len(self.degrees)
        names = (*sums.species, *self.environments)
        blank = np.zeros_like(next(iter(records[0]["groups"].values())))
        table = np.array(
            [[record["groups"].get(name, blank) for name in names] for record in records]
        )
        end = 2 + size * (1 + self.wl)
        parameters = self.rule.record() | {
            "l": list(self.degrees),
            "average": self.average,
            "wl": self.wl,
        }
        return BondOrder(
            info=info | {"parameters": parameters},
            species=sums.species,
            frames=len(records),
            atoms_seen=sums.singles["atoms"],
            l=self.degrees,
            groups=names,
            time=np.array([record["time"] for record in records], dtype=np.float64),
            bonded=table[..., 0].astype(np.int64),
            bonds=table[..., 1].astype(np.int64),
            value_sums=table[..., 2:end],
            harmonic_sums=table[..., end:],
            histograms=sums.singles["histogram"],
            q=stack_frames(records, "q"),
            w=stack_frames(records, "w"),
        )

    def _invariants(self, shells: Floats, counts: NDArray[np.integer]) -> list[Floats]:
        """q_l, then w_l if it is wanted. NaN for an atom with no bonds."""
        parts = components(self.degrees)
        tables = [lengths(shells, parts) / np.where(counts > 0, counts + self.average, np.nan)]
        if self.wl:
            w = np.stack([normalized_w(shells[:, part]) for part in parts], axis=1)
            tables.append(np.where(counts > 0, w, np.nan))
        return tables

    def _members(self, frame: Frame, bonds: Bonds) -> dict[str, NDArray[np.bool_]]:
        names = frame.labels.names
        members = {name: frame.labels.codes == code for code, name in enumerate(names)}
        for label, (center, shell) in self.environments.items():
            if center in members:
                members[label] = members[center].copy()
                for name, number in shell.items():
                    members[label] &= (
                        bonds.counts[:, names.index(name)] if name in names else 0
                    ) == number
        return members

    def _histograms(self, q: Floats, codes: NDArray[np.int32], kinds: int) -> NDArray[np.int64]:
        stride = self.bins + 1  # the last slot takes NaN
        slots = np.fmin(np.minimum(q * self.bins, self.bins - 1), self.bins).astype(np.intp)
        tables = [
            np.bincount(column + codes * stride, minlength=kinds * stride) for column in slots.T
        ]
        return np.stack([table.reshape(kinds, stride)[:, :-1] for table in tables], axis=1)


def _column_sums(tables: list[NDArray[Any]], chosen: NDArray[np.bool_]) -> Floats:
    """Of the chosen rows of the tables, side by side."""
    everyone, sums = chosen.all(), []
    for table in tables:
        rows = table if everyone else table[chosen]
        if len(rows) % 64 == 0:  # NumPy adds long rows much faster than short ones
            rows = rows.reshape(-1, 64 * table.shape[1]).sum(axis=0).reshape(64, -1)
        sums.append(rows.sum(axis=0, dtype=np.float64))
    return np.concatenate(sums)


def _with_neighbors(bonds: Bonds, counts: NDArray[np.integer]) -> Floats:
    """Each atom's q_lm plus those of its neighbours."""
    from scipy.sparse import csr_array

    q_lm = bonds.sums / counts
    links = csr_array(
        (np.ones(len(bonds.partners)), bonds.partners, bonds.starts), (len(q_lm),) * 2
    )
    return np.asarray(q_lm + links @ q_lm)
