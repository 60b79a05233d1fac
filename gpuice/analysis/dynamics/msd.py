"""The mean square displacement: one pass over the frames, then one over strips of atoms."""

from dataclasses import KW_ONLY
from typing import Any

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
)
from gpuice.analysis.dynamics.msd_result import ORIGINS, MeanSquareDisplacement
from gpuice.analysis.dynamics.timing import elapsed
from gpuice.analysis.dynamics.unwrapping import check_steps, step_between
from gpuice.engine.functions import RunOptions, as_function
from gpuice.errors import InputError, check_choice, check_number, warn
from gpuice.geometry.cell import Floats
from gpuice.ops import lag_sums
from gpuice.system import Frame, Trajectory
from gpuice.system.frame import Labels
from gpuice.system.species import atomic_mass

_BLOCKS = 8  # of atoms, whose scatter gives the uncertainty


class MsdAnalysis(Analysis[MeanSquareDisplacement]):
    """Mean square displacements and diffusion coefficients.

    ⟨|r(t₀ + t) - r(t₀)|²⟩ of each species along each axis, at every lag time t. Averaging over all
    origins t₀ needs evenly spaced frames.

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

    def __post_init__(self) -> None:
        check_choice("origins", self.origins, ORIGINS)
        check_number("memory", self.memory, 1e-6)
        self.remove_drift, self.unwrap = bool(self.remove_drift), bool(self.unwrap)

    def prepare_input(self, trajectory: Trajectory) -> Trajectory:
        if (count := len(trajectory)) < 2:
            raise trajectory.error(
                f"an MSD needs at least two frames, and there {'is 1' if count else 'are 0'}"
            )
        return trajectory.with_images() if self.unwrap else trajectory

    def prepare(self, first: Frame) -> None:
        self.labels, self.shares = first.labels, _mass_shares(first.labels, self.remove_drift)

    def batch(self, frames: FrameBatch) -> dict[str, Any]:
        before = frames[0].previous
        last = None if before is None else before.host
        by_axis, steps = np.empty((len(frames), 3, frames.n_atoms)), []
        for row, frame in zip(by_axis, frames.hosts, strict=True):
            steps.append(step_between(last, frame, self.unwrap, out=row))
            last = frame
        if frames.n_atoms != len(self.shares):  # a task can start after the change
            raise InputError(
                f"the number of atoms changes from {len(self.shares):,} to {frames.n_atoms:,}, so "
                "atoms cannot be followed from frame to frame"
            )
        return {
            "displacements": Series(by_axis.reshape(len(frames), -1), accumulate=True),
            "drift": PerFrame(by_axis @ self.shares),
            "time": PerFrame(frames.times),
            "step": PerFrame(np.array([frame.step for frame in frames.hosts], dtype=np.float64)),
            "scheme": PerFrame([step.scheme for step in steps]),
            "longest": PerFrame([step.longest for step in steps]),
        }

    def result(self, totals: Totals) -> MeanSquareDisplacement:
        check_steps(totals["longest"].max())
        with totals.trajectory.naming_errors():
            indices, even = totals.trajectory.indices.tolist(), self.origins == "all"
            time, unit = elapsed(totals["time"], totals["step"], indices, even)
        drift, blocks = totals["drift"].cumsum(axis=0), _blocks(self.labels)
        kinds, count = len(self.labels.names), totals.frames
        sums = totals.second_pass(_sum_lags, blocks, kinds, drift if self.remove_drift else None)
        squares = sums["squares"].reshape(kinds, _BLOCKS, 3, count)
        differences = sums["differences"].reshape(squares.shape)
        own = {"remove_drift": self.remove_drift, "origins": self.origins, "unwrap": self.unwrap}
        schemes = sorted(set(totals["scheme"].tolist()) - {""})
        return MeanSquareDisplacement(
            info=totals.info | {"parameters": own, "unwrapping": schemes},
            species=self.labels.names,
            frames=count,
            atoms_seen=self.labels.counts() * count,
            time=time,
            time_unit=unit,
            drift=drift,
            first_sums=squares.sum(axis=1),
            block_sums=differences / np.arange(count, 0, -1) if self.origins == "all" else None,
            block_atoms=np.bincount(blocks, minlength=kinds * _BLOCKS).reshape(kinds, _BLOCKS),
        )


def _sum_lags(
    strip: Strip, blocks: NDArray[np.intp], kinds: int, drift: Floats | None
) -> dict[str, Sum]:
    """For each block of atoms and each axis. `drift` is taken from the displacements."""
    paths = strip.on_host("displacements")
    axes, atoms = np.divmod(np.arange(strip.items.start, strip.items.stop), len(blocks))
    groups = 3 * blocks[atoms] + axes
    if drift is not None:
        edges = np.searchsorted(axes, range(4))
        for axis in range(3):
            paths[:, edges[axis] : edges[axis + 1]] -= drift[:, axis, None]
    sums = lag_sums([(paths, groups)], len(paths), kinds * _BLOCKS * 3, strip.backend)
    return {"squares": Sum(sums.squares), "differences": Sum(sums.differences)}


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


class _Arguments(RunOptions, MsdAnalysis):
    pass


msd = as_function("msd", _Arguments)
