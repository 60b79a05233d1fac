"""CHILL+ labels for water (Nguyen and Molinero, J. Phys. Chem. B 119, 9369 (2015))."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray

from gpuice.analysis.neighbor_list import NeighborRule
from gpuice.analysis.reduction import stack_frames
from gpuice.analysis.running import Computing, run
from gpuice.analysis.streamed import Streamed
from gpuice.analysis.sums import Sums
from gpuice.backend import Backend, BackendLike
from gpuice.errors import InputError, check_choice
from gpuice.geometry.cell import Floats
from gpuice.io import TrajectoryLike
from gpuice.io.atomic import PathLike
from gpuice.io.tables import Table, write_table
from gpuice.ops import Bonds, Progress
from gpuice.ops.harmonics.invariants import check_directions, lengths
from gpuice.parallel import Client
from gpuice.results.mixture import MixtureResult
from gpuice.results.plots import Panel, draw, frame_axis
from gpuice.system import Frame
from gpuice.water import water_oxygens

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CHUNK = 1 << 14  # bonds that fit in the cache
KINDS = ("liquid", "cubic", "hexagonal", "interfacial", "hydrate", "interfacial_hydrate")


@dataclass(frozen=True, eq=False, repr=False)
class IceStructure(MixtureResult):
    """`counts` is [frame, kind]. `codes` is [frame, molecule], as numbers into `kinds`, or None."""

    kind = "chill_plus"
    kinds = KINDS

    time: Floats
    counts: NDArray[np.int64]
    codes: NDArray[np.int8] | None

    @property
    def labels(self) -> NDArray[np.str_] | None:
        """`codes` as names."""
        return None if self.codes is None else np.array(KINDS)[self.codes]

    def fraction(self, kind: str) -> Floats:
        """The share of the molecules that are of this kind, in each frame."""
        check_choice("kind", kind, KINDS)
        return np.asarray(self.counts[:, KINDS.index(kind)] / self.counts.sum(axis=1))

    def save(self, path: PathLike) -> None:
        """Writes a .csv, .npz or .json file for `gpuice.load`, with a row for each frame."""
        write_table(self.to_table(), path)

    def plot(self, path: PathLike | None = None) -> "Figure":
        shares = {kind.replace("_", " "): self.fraction(kind) for kind in KINDS}
        return draw(*frame_axis(self.time), [Panel("share of molecules", shares)], path)

    def to_table(self) -> Table:
        columns: list[tuple[str, NDArray[Any]]] = [
            ("frame", np.arange(self.frames)),
            ("time", self.time),
        ]
        table = self._table(
            {"units": {"time": "ps"}}, [*columns, *zip(KINDS, self.counts.T, strict=True)]
        )
        table.arrays.update({} if self.codes is None else {"codes": self.codes})
        return table

    @classmethod
    def from_table(cls, table: Table) -> Self:
        counts = np.stack([table.columns[kind] for kind in KINDS], axis=1)
        return cls(
            *cls._shared(table),
            table.columns["time"].astype(np.float64),
            counts,
            table.arrays.get("codes"),
        )


def chill_plus(
    trajectory: TrajectoryLike,
    cutoff: float = 3.5,
    *,
    per_atom: bool = False,
    stream: PathLike | None = None,
    backend: BackendLike = "auto",
    threads: int | None = None,
    progress: Progress | None = None,
    client: Client = None,
    checkpoint: PathLike | None = None,
) -> IceStructure:
    """Labels each water molecule by how its bonds to the oxygens within `cutoff` are twisted.

    It uses the oxygens of water, not those of a guest or a mineral; or else the only species.
    The other arguments are those of `steinhardt`.
    """
    return run(
        ChillAnalysis.of(cutoff, per_atom, stream),
        trajectory,
        Computing(backend, threads, progress, client, checkpoint),
    )


@dataclass(frozen=True, eq=False)
class ChillAnalysis(Streamed[IceStructure]):
    name = "chill"

    rule: NeighborRule
    per_atom: bool
    only_oxygens: bool = False

    @classmethod
    def of(cls, cutoff: float, per_atom: bool, stream: PathLike | None) -> Self:
        return cls(NeighborRule(cutoff, None), bool(per_atom), stream=stream)

    def settled(self, first: Frame) -> Self:
        names = first.labels.names
        if len(names) > 1 and "O" not in names:
            raise InputError(
                f"CHILL+ needs the water's oxygens; select or map one of {', '.join(names)}"
            )
        return replace(self, only_oxygens=len(names) > 1)

    def partial(self, frame: Frame, backend: Backend, progress: Progress) -> Sums:
        if self.only_oxygens and not len(frame := water_oxygens(frame, backend)):
            raise InputError(
                "there is no water: any oxygen has a bond to another element and lacks two "
                "hydrogens. Select one species to label all of its atoms"
            )
        bonds = self.rule.bonds(frame, backend, degrees=(3,), partners=True, progress=progress)
        codes = _classify(bonds, backend)
        if self.writer is not None:
            self.writer.write(frame, {"chill": codes})
        record: dict[str, Any] = {
            "time": frame.time,
            "counts": np.bincount(codes, minlength=len(KINDS)),
        }
        record |= {"codes": codes} if self.per_atom else {}
        return Sums(frame.labels.names, {}, {"atoms": frame.labels.counts()}, {}, record)

    def result(self, sums: Sums, info: dict[str, Any]) -> IceStructure:
        records = sums.per_frame()
        return IceStructure(
            info | {"parameters": self.rule.record()},
            sums.species,
            len(records),
            sums.singles["atoms"],
            np.array([record["time"] for record in records], dtype=np.float64),
            np.array([record["counts"] for record in records], dtype=np.int64),
            stack_frames(records, "codes"),
        )


def _classify(bonds: Bonds, backend: Backend) -> NDArray[np.int8]:
    check_directions(bonds)
    atoms, partners = len(bonds.sums), bonds.partners
    units = bonds.sums / np.maximum(lengths(bonds.sums, [slice(None)]), 1e-300)
    centers = np.repeat(np.arange(atoms, dtype=np.int32), np.diff(bonds.starts))
    correlation = np.empty(len(partners))

    def correlate(start: int) -> None:
        some = slice(start, start + _CHUNK)
        ends = units.take(centers[some], axis=0), units.take(partners[some], axis=0)
        np.einsum("bm,bm->b", *ends, out=correlation[some])

    list(backend.map(correlate, range(0, len(partners), _CHUNK)))

    def per_atom(holds: Any) -> NDArray[np.int32]:
        totals = np.zeros(len(holds) + 1, np.int32)
        np.cumsum(holds, out=totals[1:], dtype=np.int32)
        return np.diff(totals[bonds.starts])

    staggered = per_atom(correlation <= -0.8)
    eclipsed = per_atom((correlation >= -0.35) & (correlation <= 0.25))
    of_partner = staggered.take(partners)
    interfacial = ((staggered == 2) & (per_atom(of_partner > 2) > 0)) | (
        (staggered == 3) & (per_atom(of_partner > 1) > 0)
    )
    rules = {
        "liquid": np.diff(bonds.starts) != 4,
        "cubic": staggered == 4,
        "hexagonal": (staggered == 3) & (eclipsed == 1),
        "interfacial": interfacial,
        "hydrate": eclipsed == 4,
        "interfacial_hydrate": eclipsed == 3,
    }
    return np.select(list(rules.values()), [KINDS.index(kind) for kind in rules]).astype(np.int8)
