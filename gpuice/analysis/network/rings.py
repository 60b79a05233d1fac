"""Ring statistics, with the connectivity profile of Le Roux and Jund's R.I.N.G.S. method."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from gpuice.analysis.neighbor_list import Cutoff
from gpuice.analysis.network.cutoffs import BondRule
from gpuice.analysis.network.ring_result import MEMBERS, RingStatistics
from gpuice.analysis.network.tallies import Tallies, tally_sums
from gpuice.analysis.reduction import FrameAverage
from gpuice.analysis.running import Computing, run
from gpuice.analysis.sums import Sums
from gpuice.backend import Backend, BackendLike
from gpuice.errors import InputError, check_choice, check_count
from gpuice.io import TrajectoryLike
from gpuice.io.atomic import PathLike
from gpuice.ops import Progress
from gpuice.ops.neighbors.graph import Graph, unpacked
from gpuice.ops.rings.contract import MAX_SIZE, SEARCHES, Rings, find_rings, joined
from gpuice.ops.rings.strong import strong_rings
from gpuice.parallel import Client
from gpuice.system import Frame
from gpuice.system.frame import Labels, species_set

DEFINITIONS = (*SEARCHES, "strong")
_CHUNK = 1 << 16


def rings(
    trajectory: TrajectoryLike,
    cutoff: Cutoff | str | None = None,
    definition: str = "primitive",
    max_size: int = 24,
    *,
    total_cutoff: float | None = None,
    start: str | Iterable[str] | None = None,
    alternating: bool = False,
    homopolar: bool = True,
    members: bool = False,
    backend: BackendLike = "auto",
    threads: int | None = None,
    progress: Progress | None = None,
    client: Client = None,
    checkpoint: PathLike | None = None,
) -> RingStatistics:
    """The rings of up to `max_size` atoms in the endless periodic network.

    cutoff, total_cutoff: as in `gpuice.bonds`.
    definition: "all", "king", "guttman", "primitive" or "strong".
    start: the species that look for rings; by default all.
    alternating: only ABAB rings, found among the A-B bonds of each pair of species.
    homopolar: False leaves out the bonds between atoms of one species.
    members: keeps each ring's atoms.
    """
    options = start, alternating, homopolar, members
    analysis = RingAnalysis.of(cutoff, definition, max_size, total_cutoff, *options)
    return run(analysis, trajectory, Computing(backend, threads, progress, client, checkpoint))


@dataclass(frozen=True)
class RingAnalysis(FrameAverage[RingStatistics]):
    name = "rings"

    rule: BondRule
    definition: str
    max_size: int
    start: frozenset[str] | None
    alternating: bool
    homopolar: bool
    members: bool

    @classmethod
    def of(
        cls,
        cutoff: Any,
        definition: str,
        max_size: int,
        total_cutoff: float | None,
        start: Any,
        alternating: bool,
        homopolar: bool,
        members: bool,
    ) -> Self:
        definition = definition.lower() if isinstance(definition, str) else definition
        check_choice("definition", definition, DEFINITIONS)
        if check_count("max_size", max_size, MAX_SIZE) < 3:
            raise InputError(f"max_size must be at least 3, not {max_size}")
        starts = None if start is None else species_set(start)
        flags = bool(alternating), bool(homopolar), bool(members)
        return cls(BondRule.of(cutoff, total_cutoff), definition, int(max_size), starts, *flags)

    def settled(self, first: Frame) -> Self:
        names = first.labels.names
        first.labels.require(self.start or (), " to start from")
        if len(names) == 1 and (self.alternating or not self.homopolar):
            raise InputError(f"all atoms are {names[0]}, so every bond is homopolar")
        return replace(self, rule=self.rule.settled(first))

    def partial(self, frame: Frame, backend: Backend, progress: Progress) -> Sums:
        graph, labels = self.rule.graph(frame, backend), frame.labels
        starting = np.array([self.start is None or name in self.start for name in labels.names])
        census = _Census(starting[labels.codes], self.max_size, self.definition, self.members)
        for part in self._graphs(graph, labels):
            if self.definition == "strong":
                census.add(self._strong(part, census, backend, progress))
                continue
            for batch in find_rings(
                part, census.starting, self.definition, self.max_size, backend, progress
            ):
                census.add(batch)
        tallies, kept = census.finish()
        if not self.members:
            return tally_sums(frame, tallies)
        images = unpacked(kept.shifts) - graph.offsets[kept.atoms]
        images -= np.repeat(images[kept.firsts], kept.sizes, axis=0)
        return tally_sums(
            frame, tallies, {"sizes": kept.sizes, "atoms": kept.atoms, "images": images}
        )

    def result(self, sums: Sums, info: dict[str, Any]) -> RingStatistics:
        own = {key: value for key, value in self.parameters().items() if key != "rule"}
        own["start"] = None if self.start is None else sorted(self.start)
        arrays = []
        if records := sums.per_frame():
            arrays = [np.array([len(record["sizes"]) for record in records], np.int64)]
            arrays += [np.concatenate([r[key] for r in records]) for key in MEMBERS[1:]]
        return RingStatistics.of(sums, info | {"parameters": self.rule.record() | own}, *arrays)

    def _graphs(self, graph: Graph, labels: Labels) -> Iterator[Graph]:
        a, b = labels.codes[graph.centers], labels.codes[graph.partners]
        if not self.alternating:
            yield graph if self.homopolar else graph.only(a != b)
            return
        for low, high in itertools.combinations(range(len(labels.names)), 2):
            yield graph.only((np.minimum(a, b) == low) & (np.maximum(a, b) == high))

    def _strong(
        self, graph: Graph, census: "_Census", backend: Backend, progress: Progress
    ) -> Rings:
        """A ring may be the sum of rings that no starting atom is in, so all are found first."""
        everyone = np.ones_like(census.starting)
        found = joined(
            find_rings(
                graph, everyone, "primitive", self.max_size, backend, lambda x: progress(x / 10)
            )
        )
        strong, undecided = strong_rings(found, lambda done: progress(0.1 + 0.9 * done))
        wanted = np.logical_or.reduceat(census.starting[found.atoms], found.firsts)
        census.undecided += int((undecided & wanted).sum())
        return found.only(strong & wanted)


class _Census:
    """Counts one frame's rings, a batch at a time."""

    def __init__(
        self, starting: NDArray[np.bool_], max_size: int, definition: str, keep: bool
    ) -> None:
        self.starting, self.undecided, self._missed, self._keep = starting, 0, 0, keep
        self._by_root = definition in ("king", "guttman")
        self._found = np.zeros(max_size + 1, np.int64)  # once for each atom that finds it
        self._seen = np.zeros((len(starting), max_size + 1), bool)
        self._sizes, self._prints = [np.zeros(0, np.int8)], [np.zeros((0, 2), np.uint64)]
        self._kept: list[Rings] = []

    def add(self, rings: Rings) -> None:
        self._missed += rings.missed
        if self._by_root:
            finders, sizes = rings.atoms[rings.firsts], rings.sizes
            self._prints.append(rings.fingerprints())
        else:
            finding = self.starting[rings.atoms]
            finders, sizes = rings.atoms[finding], np.repeat(rings.sizes, rings.sizes)[finding]
        self._seen[finders, sizes] = True
        self._found += np.bincount(sizes, minlength=len(self._found))
        self._sizes.append(rings.sizes.astype(np.int8))
        self._kept += [rings] * self._keep

    def finish(self) -> tuple[Tallies, Rings]:
        sizes, width, kept = np.concatenate(self._sizes), len(self._found), joined(self._kept)
        if self._by_root:
            first = np.zeros(len(sizes), bool)
            first[
                np.unique(np.concatenate(self._prints).view("V16").ravel(), return_index=True)[1]
            ] = True
            sizes, kept = sizes[first], kept.only(first) if self._keep else kept
        seen, both = self._seen[self._seen.any(axis=1)], np.zeros((width, width), np.int64)
        for start in range(0, len(seen), _CHUNK):
            rows = seen[start : start + _CHUNK].astype(np.float64)
            both += (rows.T @ rows).astype(np.int64)
        tallies = {
            "rings": np.bincount(sizes, minlength=width),
            "found": self._found,
            "both": both,
            "smallest": np.bincount(seen.argmax(axis=1), minlength=width),
            "largest": np.bincount(width - 1 - seen[:, ::-1].argmax(axis=1), minlength=width),
            "missed": np.array(self._missed),
            "undecided": np.array(self.undecided),
        }
        return {(name,): value for name, value in tallies.items()}, kept
