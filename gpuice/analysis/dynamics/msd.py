"""The mean square displacement: one pass over the frames, then one over strips of atoms."""

from dataclasses import KW_ONLY
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuice import (
    Analysis,
    FrameBatch,
    PerFrame,
    Series,
    Strip,
    Sum,
    Totals,
    option,
    parsing,
)
from gpuice.analysis.dynamics.changing_cell import SCHEMES, CellHistory, cell_history
from gpuice.analysis.dynamics.drift import Chosen, Reference, as_chosen, mass_shares, reference_of
from gpuice.analysis.dynamics.msd_result import ORIGINS, MeanSquareDisplacement
from gpuice.analysis.dynamics.timing import elapsed
from gpuice.analysis.dynamics.uneven import Lags, lags_of, summed_differences
from gpuice.analysis.dynamics.unwrapping import (
    Steps,
    basis_of,
    fractions_of,
    review_steps,
    steps_to,
)
from gpuice.engine.functions import RunOptions, as_function
from gpuice.errors import InputError, check_choice, check_number
from gpuice.geometry.cell import Floats
from gpuice.ops import lag_sums
from gpuice.system import Frame, Trajectory
from gpuice.system.frame import Labels

_BLOCKS = 8  # of atoms, whose scatter gives the uncertainty


class MsdAnalysis(Analysis[MeanSquareDisplacement]):
    """Mean square displacements and diffusion coefficients.

    ⟨|r(t₀ + t) - r(t₀)|²⟩ of each species along each axis, at every lag time t. It is averaged
    over all origins t₀, however the frames are spaced. The drift is that of all atoms, whether or
    not they are selected, unless `drift_from` names some.

    Returns
    -------
    MeanSquareDisplacement

    Examples
    --------
    >>> import gpuice, numpy as np
    >>> flight = np.arange(4.0)[:, None, None] * [[1, 0, 0]]
    >>> gpuice.msd(flight).total().round(9).tolist()
    [0.0, 1.0, 4.0, 9.0]
    """

    name = "msd"
    looks_back = True

    _: KW_ONLY
    remove_drift: bool = option(default=False, help="Measure from the centre of mass.")
    origins: str = option(default="all", help="Time origins: all or first.", metavar="WHICH")
    unwrap: bool = option(default=True, help="Follow atoms across the cell's faces.")
    memory: float = option(
        default=512.0, help="MB to hold; more goes to TMPDIR.", changes_sums=False
    )
    drift_from: Chosen | None = option(
        default=None,
        help="Measure from the centre of mass of these species, or of a mask in Python.",
        example="P,S",
        metavar="LIST",
        parse=parsing.items,
    )
    scheme: str = option(
        default="auto", help="For a changing cell: auto, 'mean cell' or toroidal.", metavar="NAME"
    )

    def __post_init__(self) -> None:
        check_choice("origins", self.origins, ORIGINS)
        check_number("memory", self.memory, 1e-6)
        check_choice("scheme", self.scheme, SCHEMES)
        self.chosen = None if self.drift_from is None else as_chosen(self.drift_from)
        self.remove_drift = bool(self.remove_drift) or self.chosen is not None
        self.unwrap = bool(self.unwrap)

    def sees_unselected(self) -> bool:
        return self.remove_drift

    def prepare_input(self, trajectory: Trajectory) -> Trajectory:
        if (count := len(trajectory)) < 2:
            raise trajectory.error(
                f"an MSD needs at least two frames, and there {'is 1' if count else 'are 0'}"
            )
        return trajectory.with_images() if self.unwrap else trajectory

    def survey(self, trajectory: Trajectory, first: Frame) -> None:
        self.reference: Reference | None = None
        is_selection = trajectory.settings["selection"] is not None
        if self.chosen is not None or (self.remove_drift and is_selection):
            everything = trajectory.unselected()[0] if is_selection else first
            self.reference = reference_of(everything, self.chosen)

    def prepare(self, first: Frame) -> None:
        self.labels, self.basis, self.periodic = first.labels, basis_of(first), first.pbc
        self.shares = mass_shares(first.labels, self.remove_drift and self.reference is None)
        self.dimensions = first.dimensions

    def batch(self, frames: FrameBatch) -> dict[str, Any]:
        steps = reference = self._steps(frames, shares := self.shares)
        if self.reference is not None:
            reference = self._steps(self.reference.among(frames), shares := self.reference.shares)
        hosts, corner = frames.hosts, np.zeros(3)
        return {
            "displacements": Series(steps.by_axis.reshape(len(frames), -1), accumulate=True),
            "drift": PerFrame(reference.by_axis @ shares),
            "centre": PerFrame(reference.centres),
            "time": PerFrame(frames.times),
            "clock": PerFrame(np.array([frame.clock for frame in hosts], dtype=np.float64)),
            "step": PerFrame(np.array([frame.step for frame in hosts], dtype=np.float64)),
            "scheme": PerFrame(steps.schemes),
            "longest": PerFrame(steps.longest),
            "cell": PerFrame(steps.bases),
            "origin": PerFrame(np.array([corner if f.origin is None else f.origin for f in hosts])),
            "window": PerFrame(steps.windows),
        }

    def _steps(self, frames: FrameBatch, shares: Floats) -> Steps:
        if frames.n_atoms != len(shares):
            raise InputError(
                f"the number of atoms changes from {len(shares):,} to {frames.n_atoms:,}, so "
                "atoms cannot be followed from frame to frame"
            )
        before, basis = frames[0].previous, self.basis if self.unwrap else None
        return steps_to(frames.hosts, None if before is None else before.host, basis, shares)

    def result(self, totals: Totals) -> MeanSquareDisplacement:
        trajectory, all_origins = totals.trajectory, self.origins == "all"
        with trajectory.naming_errors():
            timing = elapsed(
                trajectory, totals["time"], totals["clock"], totals["step"], all_origins
            )
        review_steps(totals["scheme"], totals["longest"], trajectory.indices, timing.is_even)
        history, drift = self._history(totals), totals["drift"]
        if history is not None:
            drift = history.steps_of_centre(drift, totals["centre"])
        drift, blocks, kinds = drift.cumsum(axis=0), _blocks(self.labels), len(self.labels.names)
        lags = None if timing.is_even or not all_origins else lags_of(timing.time)
        start = None
        if history is not None and history.needs_positions:
            first = trajectory[0].only(self.labels.names)
            start = fractions_of([first], self.basis[None])[0]
        work = _SecondPass(
            blocks, kinds, drift if self.remove_drift else None, history, start, lags
        )
        sums = totals.second_pass(_sum_lags, work, together=1 if history is None else 3)
        squares, differences = (
            sums[key].reshape(kinds, _BLOCKS, 3, -1) for key in ("squares", "differences")
        )
        counts = np.arange(totals.frames, 0, -1) if lags is None else lags.counts
        schemes = {*totals["scheme"].tolist(), history.scheme if history else ""} - {""}
        return MeanSquareDisplacement(
            info=totals.info | {"parameters": self._parameters(), "unwrapping": sorted(schemes)},
            species=self.labels.names,
            frames=totals.frames,
            atoms_seen=self.labels.counts() * totals.frames,
            time=timing.time if lags is None else lags.times,
            time_unit=timing.unit,
            drift=drift,
            first_sums=squares.sum(axis=1),
            block_sums=differences / counts if all_origins else None,
            block_atoms=np.bincount(blocks, minlength=kinds * _BLOCKS).reshape(kinds, _BLOCKS),
            uneven_times=None if lags is None else timing.time,
            uneven_counts=None if lags is None else lags.counts,
        )

    def _history(self, totals: Totals) -> CellHistory | None:
        if not (self.unwrap and any(self.periodic)):
            return None
        periodic = np.array(self.periodic, float)
        return cell_history(
            totals["cell"], totals["origin"], totals["window"], periodic, self.scheme
        )

    def _parameters(self) -> dict[str, Any]:
        found = {"remove_drift": self.remove_drift, "origins": self.origins, "unwrap": self.unwrap}
        later: dict[str, Any] = {} if self.scheme == "auto" else {"scheme": self.scheme}
        if self.chosen is not None:
            is_mask = isinstance(self.chosen, np.ndarray)
            later["drift_from"] = "a mask" if is_mask else sorted(self.chosen)
        return found | later | ({"dimensions": 2} if self.dimensions == 2 else {})


class _SecondPass(NamedTuple):
    blocks: NDArray[np.intp]
    kinds: int
    drift: Floats | None  # to be taken from the paths
    history: CellHistory | None
    start: Floats | None  # the first frame's fractions, if the history needs them
    lags: Lags | None  # of uneven frames


def _sum_lags(strip: Strip, work: _SecondPass) -> dict[str, Sum]:
    """For each block of atoms and each axis."""
    paths, items = strip.on_host("displacements"), np.arange(strip.items.start, strip.items.stop)
    if work.history is None:
        axes, atoms = np.divmod(items, len(work.blocks))
    else:
        start = None if work.start is None else work.start[:, strip.items]
        paths = work.history.paths(paths, start).reshape(len(paths), -1)
        axes, atoms = np.repeat(np.arange(3), len(items)), np.tile(items, 3)
    groups, count = 3 * work.blocks[atoms] + axes, work.kinds * _BLOCKS * 3
    if work.drift is not None:
        edges = np.searchsorted(axes, range(4))
        for axis in range(3):
            paths[:, edges[axis] : edges[axis + 1]] -= work.drift[:, axis, None]
    if work.lags is None:
        squares, differences, _ = lag_sums([(paths, groups)], len(paths), count, strip.backend)
    else:
        squares, differences = summed_differences(paths, groups, count, work.lags, strip.backend)
    return {"squares": Sum(squares), "differences": Sum(differences)}


def _blocks(labels: Labels) -> NDArray[np.intp]:
    """Each atom's (species, block) as one number. Consecutive atoms of a species share a block."""
    blocks = np.empty(len(labels.codes), dtype=np.intp)
    for kind, atoms in enumerate(labels.counts()):
        blocks[labels.codes == kind] = kind * _BLOCKS + np.arange(atoms) * _BLOCKS // atoms
    return blocks


class _Arguments(RunOptions, MsdAnalysis):
    pass


msd = as_function("msd", _Arguments)
