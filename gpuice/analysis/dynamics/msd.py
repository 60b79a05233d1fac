"""The mean square displacement: one pass over the frames, then one over strips of atoms."""

import dataclasses
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from gpuice.analysis.dynamics.msd_result import ORIGINS, MeanSquareDisplacement
from gpuice.analysis.dynamics.timing import elapsed
from gpuice.analysis.dynamics.unwrapping import Unwrapper, check_steps
from gpuice.analysis.ledger import Ledger, Partial
from gpuice.analysis.reduction import Analysis, Setting, Span, Step, written_runs
from gpuice.analysis.running import Computing, run
from gpuice.analysis.sums import Sums
from gpuice.backend import Backend, BackendLike
from gpuice.errors import check_choice, check_number, warn
from gpuice.geometry.cell import Floats
from gpuice.io import TrajectoryLike
from gpuice.io.atomic import PathLike
from gpuice.io.scratch import FolderTable, ScratchTable
from gpuice.ops import Progress, lag_sums
from gpuice.parallel import Call, Client
from gpuice.system import Frame, Trajectory, transport
from gpuice.system.frame import Labels
from gpuice.system.species import atomic_mass

_BLOCKS = 8  # of atoms, whose scatter gives the uncertainty


def msd(
    trajectory: TrajectoryLike,
    *,
    remove_drift: bool = False,
    origins: str = "all",
    unwrap: bool = True,
    memory: float = 512.0,
    backend: BackendLike = "auto",
    threads: int | None = None,
    progress: Progress | None = None,
    client: Client = None,
    checkpoint: PathLike | None = None,
) -> MeanSquareDisplacement:
    """The mean square displacement of each species along each axis, at every lag time.

    remove_drift: measures displacements from the centre of mass of the trajectory's atoms.
    origins: "all" averages over time origins, and needs evenly spaced frames; "first" does not.
    unwrap: False takes the positions as they are.
    memory: MB of displacements to hold at once. More than that goes to a temporary file.
    progress: called now and then with the share of the work that is done.
    client: a dask Client to run on.
    checkpoint: a file that keeps the sums, from which the same call goes on after a stop.
    """
    analysis = MsdAnalysis(remove_drift, origins, unwrap, memory)
    return run(analysis, trajectory, Computing(backend, threads, progress, client, checkpoint))


class _Store(NamedTuple):
    """A row of the table holds a frame's x, then y, then z, measured from before its task."""

    name: str
    trajectory: Trajectory
    table: ScratchTable | FolderTable
    labels: Labels
    shares: Floats  # of the mass


@dataclass(frozen=True)
class MsdAnalysis(Analysis[MeanSquareDisplacement]):
    name = "msd"
    looks_back = True

    remove_drift: bool
    origins: str
    unwrap: bool
    memory: float = field(compare=False)
    store: Any = field(default=None, compare=False)

    def __post_init__(self) -> None:
        check_choice("origins", self.origins, ORIGINS)
        check_number("memory", self.memory, 1e-6)
        vars(self).update(remove_drift=bool(self.remove_drift), unwrap=bool(self.unwrap))

    @property
    def spools(self) -> bool:
        return True

    def reading(self, trajectory: Trajectory) -> Trajectory:
        if (count := len(trajectory)) < 2:
            raise trajectory.error(
                f"an MSD needs at least two frames, and there {'is 1' if count else 'are 0'}"
            )
        return trajectory.with_images() if self.unwrap else trajectory

    @contextmanager
    def opened(self, setting: Setting) -> Iterator[Self]:
        labels = setting.first.labels
        table: ScratchTable | FolderTable
        size = len(setting.trajectory), max(1, 3 * len(setting.first)), 1e6 * self.memory
        with ExitStack() as stack:
            if setting.folder is None:
                table = stack.enter_context(closing(ScratchTable(*size)))
            else:
                table = FolderTable(*size, setting.folder)
                table.check_room(setting.frames_left)
            shares, source = (
                _mass_shares(labels, self.remove_drift),
                transport.without_positions(setting.trajectory),
            )
            yield dataclasses.replace(
                self, store=_Store(setting.name, source, table, labels, shares)
            )

    @contextmanager
    def steps(self, span: Span) -> Iterator[Step]:
        unwrapper, store = Unwrapper(span.before, self.unwrap), self.store
        with store.table.writing(span.frames) as append:

            def step(frame: Frame, backend: Backend, progress: Progress) -> Sums:
                displacements = unwrapper.advance(frame)
                # A change of atoms stops the task that meets it, and the run with it.
                fits = len(displacements) == len(store.shares)
                append(displacements.T)
                record = {
                    "run": span.frames.start,
                    "time": frame.time,
                    "step": frame.step,
                    "drift": store.shares @ displacements if fits else None,
                    "scheme": unwrapper.scheme,
                    "longest": unwrapper.longest,
                }
                return Sums((), {}, {}, {}, record)

            yield step

    def finish(
        self, sums: Sums, info: dict[str, Any], ledger: Ledger, progress: Progress
    ) -> MeanSquareDisplacement:
        records, labels = sums.per_frame(), self.store.labels
        times, steps, drifts, schemes, longest = (
            [record[key] for record in records]
            for key in ("time", "step", "drift", "scheme", "longest")
        )
        check_steps(max(longest))
        with self.store.trajectory.naming_errors():
            indices = self.store.trajectory.indices.tolist()
            time, unit = elapsed(times, steps, indices, even=self.origins == "all")
        runs, blocks, kinds = written_runs(records), _blocks(labels), len(labels.names)
        drift, count = _chained(np.array(drifts), runs), len(records)
        strips = _Strips(
            self.store.table, runs, blocks, kinds, drift if self.remove_drift else None
        )
        total = strips.summed(f"strips of {self.store.name}", ledger, progress)
        squares, differences = (
            total.singles[key].reshape(kinds, _BLOCKS, 3, count)
            for key in ("squares", "differences")
        )
        return MeanSquareDisplacement(
            info=info
            | {"parameters": self.parameters(), "unwrapping": sorted(set(schemes) - {None})},
            species=labels.names,
            frames=count,
            atoms_seen=labels.counts() * count,
            time=time,
            time_unit=unit,
            drift=drift,
            first_sums=squares.sum(axis=1),
            block_sums=differences / np.arange(count, 0, -1) if self.origins == "all" else None,
            block_atoms=np.bincount(blocks, minlength=kinds * _BLOCKS).reshape(kinds, _BLOCKS),
        )


class _Strips(NamedTuple):
    """The second pass. A strip is all frames of some of the table's columns."""

    table: ScratchTable | FolderTable
    runs: list[range]
    blocks: NDArray[np.intp]
    kinds: int
    drift: Floats | None  # to be removed

    def summed(self, stage: str, ledger: Ledger, progress: Progress) -> Sums:
        columns, shared = 3 * len(self.blocks), ledger.runner.shared(self)
        parts = (
            slice(start, min(columns, start + self.table.width))
            for start in range(ledger.done(stage), columns, self.table.width)
        )
        calls = (Call("the MSD's sums over atoms", part.stop, (shared, part)) for part in parts)
        return ledger.reduce(stage, _sum_strip, calls, lambda end: progress(end / columns))[0][
            "lags"
        ]


def _sum_strip(backend: Backend, strips: _Strips, columns: slice) -> Partial:
    strip, atoms = (
        _chained(strips.table.strip(columns, strips.runs), strips.runs),
        len(strips.blocks),
    )
    if strips.drift is not None:
        for axis in range(3):
            low, high = (max(0, k * atoms - columns.start) for k in (axis, axis + 1))
            strip[:, low:high] -= strips.drift[:, axis, None]
    axes, members = np.divmod(np.arange(columns.start, columns.stop), atoms)
    groups = 3 * strips.blocks[members] + axes
    sums = lag_sums([(strip, groups)], len(strip), strips.kinds * _BLOCKS * 3, backend)
    return {"lags": Sums((), {}, sums._asdict(), {})}


def _chained(rows: Floats, runs: list[range]) -> Floats:
    """Makes each task's rows go on from the task before, in place."""
    for frames in runs[1:]:
        rows[frames.start : frames.stop] += rows[frames.start - 1]
    return rows


def _mass_shares(labels: Labels, matters: bool) -> Floats:
    masses = np.array([atomic_mass(name) or 0.0 for name in labels.names])
    if not masses.all():
        if matters and len(masses) > 1:
            warn(
                f"species {labels.names[masses.argmin()]!r} is no element, so the drift gives "
                "every atom the same mass; map it with species= (--species)"
            )
        masses[:] = 1.0
    return np.asarray(masses[labels.codes] / (masses @ labels.counts() or 1.0))


def _blocks(labels: Labels) -> NDArray[np.intp]:
    """Each atom's (species, block) as one number. Consecutive atoms of a species share a block."""
    blocks = np.empty(len(labels.codes), dtype=np.intp)
    for kind, atoms in enumerate(labels.counts()):
        blocks[labels.codes == kind] = kind * _BLOCKS + np.arange(atoms) * _BLOCKS // atoms
    return blocks
