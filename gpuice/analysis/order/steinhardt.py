"""Steinhardt's bond-orientational order parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gpuice import (
    Analysis,
    FrameBatch,
    PerAtom,
    PerFrame,
    Sum,
    Totals,
    option,
    parsing,
)
from gpuice.analysis.order.steinhardt_result import BondOrder, environment_name
from gpuice.analysis.per_atom import PerAtomOptions, stack_frames
from gpuice.analysis.planar import warn_if_planar
from gpuice.engine.functions import RunOptions, as_function
from gpuice.errors import InputError, check_count
from gpuice.geometry.cell import Floats
from gpuice.ops.harmonics.invariants import check_directions, lengths, normalized_w
from gpuice.ops.harmonics.portable import as_degrees, components
from gpuice.ops.neighbors.rule import Cutoff, NeighborRule
from gpuice.ops.neighbors.shared import Neighbors
from gpuice.system import Frame
from gpuice.system.frame import species_name

#: A centre species, and how many neighbours of some species it has: ("Si", {"O": 4}).
Environment: TypeAlias = tuple[str, Mapping[str, int]]
#: So many atoms are reduced at a time, within the cache. BLAS starts no threads for fewer.
_TILE, _PRODUCT = 1 << 15, 1 << 11


class SteinhardtAnalysis(PerAtomOptions, Analysis[BondOrder]):
    """Steinhardt's order parameters q_l and Q_l.

    q_l = √(4π / (2l + 1) Σ_m |q_lm|²), where q_lm is the mean of Y_lm over an atom's bonds; Q_l is
    the same over all bonds. Steinhardt, Nelson and Ronchetti, Phys. Rev. B 28, 784 (1983).

    Give `cutoff` or `neighbors`, as for `gpuice.neighbors`. `environments` is a list such as
    [("Si", {"O": 4})]. With `per_atom`, the result has `.q` and `.w`.

    Returns
    -------
    BondOrder

    Examples
    --------
    >>> import gpuice
    >>> simple_cubic = gpuice.Frame([[0.0, 0, 0]], cell=2.0)
    >>> gpuice.steinhardt(simple_cubic, neighbors=6).mean().round(4).tolist()
    [0.7638, 0.3536]
    """

    name = "ql"

    l: int | Sequence[int] = option(  # noqa: E741 (the field's name for the degree)
        default=(4, 6),
        help="Degrees from 0 to 20.",
        flags=["--l", "-l"],
        metavar="LIST",
        parse=parsing.degrees,
    )
    cutoff: Cutoff | None = option(
        default=None,
        help="In Å, for all pairs or for each.",
        example="3.5 or Si-O=2.0,O-O=2.9",
        metavar="R",
        parse=parsing.cutoff,
    )
    neighbors: int | None = option(default=None, help="The nearest N instead.", metavar="N")
    _: KW_ONLY
    average: bool = option(
        default=False, help="Average q_lm over the neighbours first (Lechner and Dellago)."
    )
    wl: bool = option(default=False, help="Also the normalised w_l.")
    environments: Sequence[Environment] = option(
        default=(),
        help="Groups of atoms to report besides the species.",
        example="Si:O=4",
        flags=["--environment"],
        metavar="SHELL",
        parse=parsing.environments,
        repeats=True,
    )
    bins: int = option(default=100, help="Of the histograms of q_l, from 0 to 1.")

    def __post_init__(self) -> None:
        self.rule = NeighborRule(self.cutoff, self.neighbors)
        self.l = self.degrees = as_degrees(self.l)
        self.groups = _groups(self.environments)
        self.bins = check_count("bins", self.bins, 100_000)
        self.per_atom, self.average, self.wl = map(bool, (self.per_atom, self.average, self.wl))

    def prepare(self, first: Frame) -> None:
        warn_if_planar(first, "Q_l")
        names = first.labels.names
        self.rule.check(names)
        named = {name for center, shell in self.groups.values() for name in (center, *shell)}
        if unknown := sorted(named - set(names)):
            raise InputError(
                f"an environment names species {unknown[0]!r}, but there are {', '.join(names)}"
            )

    def batch(self, frames: FrameBatch) -> dict[str, Any]:
        near = frames.neighbors(self.rule.cutoffs(frames.species_names), self.neighbors)
        near = near.find(l=self.degrees, partners=self.average).on_host()
        shape, kinds = (len(frames), frames.n_atoms, -1), len(frames.species_names)
        counts, harmonics = near.counts.reshape(shape), near.harmonics(self.degrees).reshape(shape)
        # q_lm is `shells` over a count. Dividing its length instead spares a copy.
        shells = _with_neighbors(near, self.degrees).reshape(shape) if self.average else harmonics
        symbols = ["q", "w"] if self.wl else ["q"]
        values = {key: np.empty((*shape[:2], len(self.degrees))) for key in symbols}
        members = self._members(frames, near)

        def reduce(start: int) -> tuple[Floats, NDArray[np.int64]]:
            """Fills in `values` for a tile of atoms, and sums them up."""
            tile = np.s_[:, start : start + _TILE]
            own, bonded = self._invariants(shells[tile], counts[tile]), counts[tile] > 0
            weights = (members[tile] & bonded).astype(np.float64)
            sums = _group_sums(weights, [bonded, counts[tile], *own, harmonics[tile]])
            for table, part in zip(values.values(), own, strict=True):
                table[tile] = part if bonded.all() else np.where(bonded, part, np.nan)
            return sums, self._histograms(values["q"][tile], frames.labels.codes[tile[1]], kinds)

        tiles = list(frames.backend.map(reduce, range(0, frames.n_atoms, _TILE)))
        sums, histogram = (np.sum(parts, axis=0) for parts in zip(*tiles, strict=True))
        if np.isnan(sums).any():
            check_directions(near.harmonics(self.degrees))
        returned: dict[str, Any] = {
            "histogram": Sum(histogram, per="species"),
            "groups": PerFrame(sums[:, :kinds], per="species"),
            "environments": PerFrame(sums[:, kinds:]),
            "time": PerFrame(frames.times),
        }
        for key, table in values.items():
            if self.per_atom:
                returned[key] = PerFrame(table, ragged=True)
            if self.stream is not None:
                returned |= {
                    f"{key}{n}": PerAtom(table[..., k]) for k, n in enumerate(self.degrees)
                }
        return returned

    def result(self, totals: Totals) -> BondOrder:
        table = np.concatenate([totals["groups"], totals["environments"]], axis=1)
        values = len(self.degrees) * (2 if self.wl else 1)
        bonded, bonds, value_sums, harmonic_sums = np.split(table, [1, 2, 2 + values], axis=2)
        own = {"l": list(self.degrees), "average": self.average, "wl": self.wl}
        return BondOrder(
            info=totals.info | {"parameters": self.rule.record() | own},
            species=totals.species,
            frames=totals.frames,
            atoms_seen=totals.atoms_seen,
            l=self.degrees,
            groups=(*totals.species, *self.groups),
            time=totals["time"].astype(np.float64),
            bonded=bonded[..., 0].astype(np.int64),
            bonds=bonds[..., 0].astype(np.int64),
            value_sums=value_sums,
            harmonic_sums=harmonic_sums,
            histograms=totals["histogram"],
            q=stack_frames(totals, "q"),
            w=stack_frames(totals, "w"),
        )

    def _invariants(self, shells: Floats, counts: NDArray[np.integer]) -> list[Floats]:
        """q_l, then w_l if it is wanted. Both are 0 for an atom with no bonds."""
        parts = components(self.degrees)
        tables = [lengths(shells, parts) / np.maximum(counts + self.average, 1)]
        if self.wl:
            rows = shells.reshape(-1, shells.shape[-1])
            w = np.stack([normalized_w(rows[:, part]) for part in parts], axis=1)
            tables.append(w.reshape(tables[0].shape))
        return tables

    def _members(self, frames: FrameBatch, near: Neighbors) -> NDArray[np.bool_]:
        """[frame, atom, group], for the species and then the environments."""
        names, shape = frames.species_names, (len(frames), frames.n_atoms)
        members = np.zeros((*shape, len(names) + len(self.groups)), bool)
        for code in range(len(names)):
            members[..., code] = frames.labels.codes == code
        shells = near.counts_by_species.reshape(*shape, -1)
        for group, (center, shell) in enumerate(self.groups.values(), len(names)):
            if center in names:
                members[..., group] = members[..., names.index(center)]
                for name, number in shell.items():
                    found = shells[..., names.index(name)] if name in names else 0
                    members[..., group] &= found == number
        return members

    def _histograms(self, q: Floats, codes: NDArray[np.int32], kinds: int) -> NDArray[np.int64]:
        stride = self.bins + 1  # the last slot takes NaN
        slots = np.fmin(np.minimum(q * self.bins, self.bins - 1), self.bins).astype(np.intp)
        tables = [
            np.bincount((slots[..., k] + codes * stride).ravel(), minlength=kinds * stride)
            for k in range(len(self.degrees))
        ]
        return np.stack([table.reshape(kinds, stride)[:, :-1] for table in tables], axis=1)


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


def _group_sums(weights: Floats, tables: list[NDArray[Any]]) -> Floats:
    """[frame, group, column]: the tables' columns side by side, summed over each group's atoms."""
    sums = []
    for table in tables:
        pieces = (slice(start, start + _PRODUCT) for start in range(0, table.shape[1], _PRODUCT))
        sums.append(sum(weights[:, some].mT @ table[:, some] for some in pieces))
    return np.concatenate(sums, axis=2)


def _with_neighbors(near: Neighbors, degrees: tuple[int, ...]) -> Floats:
    """Each atom's q_lm plus those of its neighbours."""
    from scipy.sparse import csr_array

    q_lm = near.harmonics(degrees) / np.maximum(near.counts, 1)[:, None]
    links = csr_array((np.ones(len(near.partners)), near.partners, near.starts), (len(q_lm),) * 2)
    return np.asarray(q_lm + links @ q_lm)


class _Arguments(RunOptions, SteinhardtAnalysis):
    pass


steinhardt = as_function("steinhardt", _Arguments)
