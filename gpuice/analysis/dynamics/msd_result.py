"""The result of `gpuice.msd`."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from gpuice.analysis.dynamics.diffusion import (
    Diffusion,
    is_offset_line,
    random_walk_error,
    scatter_error,
    slope_weights,
)
from gpuice.errors import InputError, check_choice, check_number, diverted_warnings, warn
from gpuice.geometry.cell import Floats
from gpuice.io.tables import Table
from gpuice.results.charts import Chart, Panel, Points, stacked
from gpuice.results.estimates import Estimate, standard_error
from gpuice.results.mixture import MixtureResult

ORIGINS = ("all", "first")
AXES = ("xyz", "x", "y", "z", "xy", "xz", "yz")
_MOST_FITS = 3  # in a plot


@dataclass(frozen=True, eq=False, repr=False)
class MeanSquareDisplacement(MixtureResult):
    """Curves in Å² over `time`, which is in `time_unit`: "ps", "frames", "steps" or "time units".

    `drift` is the centre of mass's displacement from the first frame, (frames, 3), in Å. It and
    the curves from the first origin go with `frame_time`. That is `time`, unless the frames are
    uneven and all origins are averaged: `time` then has every lag time that occurs. With
    `max_lag`, all of them end after that many frames.
    """

    kind = "msd"
    title = "Mean square displacement"
    without_blocks = "an MSD is no average over frames; its diffusion() has an error"

    time: Floats
    time_unit: str
    drift: Floats
    first_sums: Floats  # over atoms: [species, axis, frame]
    #: Over the atoms of each block, averaged over origins: [species, block, axis, lag].
    block_sums: Floats | None
    block_atoms: NDArray[np.int64]  # [species, block]
    #: Of uneven frames over all origins: each frame's time, and the origins of each lag time.
    uneven_times: Floats | None = None
    uneven_counts: NDArray[np.int64] | None = None

    @property
    def frame_time(self) -> Floats:
        """Each frame's time since the first."""
        return self.time if self.uneven_times is None else self.uneven_times

    @property
    def origin_counts(self) -> NDArray[np.int64]:
        """The number of origins that each point of `total()` averages."""
        if self.uneven_counts is not None:
            return self.uneven_counts
        counts = np.arange(self.frames, 0, -1)[: len(self.time)]
        return np.ones_like(counts) if self.block_sums is None else counts

    def total(
        self, species: str | int | None = None, axes: str = "xyz", origins: str | None = None
    ) -> Floats:
        """⟨|r(t₀ + t) - r(t₀)|²⟩ along `axes`, over one species or all atoms.

        `origins` is "all", or "first" for t₀ = 0 alone; by default what `gpuice.msd` was given.
        """
        check_choice("origins", origins, (None, *ORIGINS))
        kinds, columns = self._kinds(species), _axes(axes)
        if origins == "first" or (origins is None and self.block_sums is None):
            sums = self.first_sums
        else:
            sums = self._blocks().sum(axis=1)
        return np.asarray(sums[kinds][:, columns].sum(axis=(0, 1)) / self.block_atoms[kinds].sum())

    def diffusion(
        self,
        species: str | int | None = None,
        axes: str = "xyz",
        window: tuple[float, float] | None = None,
    ) -> Diffusion:
        """D = slope / (2 × dimensions), by a line through the lag times in `window`.

        The default window ends at half of the run, or at `max_lag`, and starts at a fifth of that.
        The error is the larger of the scatter between blocks of atoms and that of as many
        independent random walks.
        """
        kinds, columns, lags = self._kinds(species), _axes(axes), self._lags(window)
        if self.info["parameters"].get("dimensions") == 2 and axes != "z":
            columns = [axis for axis in columns if axis != 2]
        # Atoms of one molecule move together, so a block takes the same share of each species.
        atoms = self.block_atoms[kinds].sum(axis=0)
        curves = self._blocks()[kinds][:, :, columns].sum(axis=(0, 2))[atoms > 0][:, lags]
        atoms, time = atoms[atoms > 0], self.time[lags]
        # Among uneven frames some lag times have far fewer origins than their neighbours.
        counts = None if self.uneven_counts is None else self.uneven_counts[lags]
        slopes, curve = curves @ slope_weights(time, counts) / atoms, curves.sum(axis=0)
        slope = float(np.average(slopes, weights=atoms))
        relative = random_walk_error(*self._as_even_walk(lags))
        error = max(
            scatter_error(slopes, atoms),
            abs(slope) * relative / math.sqrt(atoms.sum() * len(columns)),
        )
        exponent = float(slope_weights(np.log(time)) @ np.log(curve)) if curve.all() else 0.0
        if not (0.8 <= exponent <= 1.2 or is_offset_line(time, curve, counts)):
            warn(
                f"the MSD of {'all atoms' if species is None else species} grows as "
                f"t^{exponent:.2f} from {time[0]:g} to {time[-1]:g} {self.time_unit}, so motion "
                "is not diffusive there, or too little is sampled, and D means little"
            )
        unit = "Å²/ps" if self.time_unit == "ps" else f"Å²/{self.time_unit.removesuffix('s')}"
        unit = self.labelled(unit)
        span = 2 * len(columns)
        return Diffusion.of(
            slope / span, error / span, unit, (float(time[0]), float(time[-1])), exponent
        )

    def error(self, species: str | int | None = None, axes: str = "xyz") -> Floats:
        """The standard error of `total`, from its scatter between blocks of atoms.

        Parameters
        ----------
        species, axes : as for `total`.

        Returns
        -------
        array of float
            In Å², at each lag time. It is NaN with a single block, or from the first origin alone.

        Examples
        --------
        >>> import gpuice, numpy as np
        >>> walks = np.random.default_rng(0).normal(0, 1, (50, 400, 3)).cumsum(axis=0)
        >>> found = gpuice.msd(walks)
        >>> bool(abs(found.total()[10] - 30) < 3 * found.error()[10] < 3)
        True
        """
        kinds, columns = self._kinds(species), _axes(axes)
        atoms = self.block_atoms[kinds].sum(axis=0)
        if self.block_sums is None:
            return np.full(len(self.time), np.nan)
        sums = self.block_sums[kinds][:, :, columns].sum(axis=(0, 2))[atoms > 0]
        atoms = atoms[atoms > 0]
        return standard_error(list(sums / atoms[:, None]), atoms.tolist(), self.time.shape)

    def _chart(self) -> Chart:
        """The species with their fits, the axes, and the drift."""
        species = {name: self.total(name) for name in self.species}
        is_log = bool(self.total()[1:].all()) and len(self.time) > 2
        first = Panel("MSD (Å$^2$)", species, log_x=is_log, log_y=is_log)
        axes = {axis: self.total(axes=axis) for axis in "xyz"}
        drift = dict(zip("xyz", self.drift.T, strict=True))
        panels = [
            replace(first, errors={name: self.error(name) for name in species}, fits=self._fits()),
            replace(first, label="MSD, all atoms (Å$^2$)", curves=axes),
            Panel("centre of mass (Å)", drift, self.frame_time, level=0, log_x=is_log),
        ]
        panels[1] = replace(panels[1], errors={axis: self.error(axes=axis) for axis in axes})
        return stacked(self.time, f"$t$ ({self.time_unit})", panels)

    def _fits(self) -> dict[str, Points]:
        """The line that gives D, of each species that diffuses."""
        fits = {}
        for name in self.species[:_MOST_FITS]:
            try:
                with diverted_warnings() as doubts:
                    found, lags = self.diffusion(name), self._lags(None)
            except InputError:
                return {}
            time, curve = self.time[lags], self.total(name)[lags]
            counts = None if self.uneven_counts is None else self.uneven_counts[lags]
            line = slope_weights(time, counts) @ curve * (time - np.average(time, weights=counts))
            label = f"D({name}) = {found.value:.3g} {found.unit}".replace("$", r"\$")
            if not doubts:
                fits[label] = Points(time, line + np.average(curve, weights=counts))
        return fits

    def _column_units(self) -> dict[str, str]:
        return {"time": self.time_unit, "drift_?": "Å", "origins": "", "*": "Å²"}

    def to_table(self) -> Table:
        """A row for each lag time. What goes with other, uneven frame times is in its arrays."""
        is_even = self.uneven_times is None
        columns: list[tuple[str, NDArray[Any]]] = [("time", self.time), ("msd", self.total())]
        for name in self.species:
            columns.append((f"msd_{name}", self.total(name)))
            columns += [(f"{axes}_{name}", self.total(name, axes)) for axes in AXES[1:]]
            columns += [(f"first_{name}", self.total(name, origins="first"))] if is_even else []
        if is_even:
            columns += [(f"drift_{axis}", self.drift[:, k]) for k, axis in enumerate("xyz")]
            columns += _numbered("firstsum", self.first_sums)
        else:
            columns.append(("origins", self.origin_counts))
        columns += [] if self.block_sums is None else _numbered("blocksum", self.block_sums)
        units = {"time": self.time_unit, "msd": "Å²", "drift": "Å"}
        table = self._table({"units": units, "block_atoms": self.block_atoms.tolist()}, columns)
        if not is_even:
            table.arrays.update(
                frame_time=self.frame_time, drift=self.drift, firstsum=self.first_sums
            )
        return table

    @classmethod
    def from_table(cls, table: Table) -> Self:
        atoms, arrays = np.array(table.header["block_atoms"], dtype=np.int64), table.arrays

        def gathered(prefix: str, *shape: int) -> Floats:
            rows = [table.columns[f"{prefix}_{number}"] for number in range(math.prod(shape))]
            return np.array(rows, dtype=np.float64).reshape(*shape, -1)

        if "frame_time" in arrays:
            drift, first_sums = arrays["drift"], arrays["firstsum"]
        else:
            drift = np.stack([table.columns[f"drift_{x}"] for x in "xyz"], axis=1, dtype=np.float64)
            first_sums = gathered("firstsum", len(atoms), 3)
        all_origins = table.header["info"]["parameters"]["origins"] == "all"
        return cls(
            *cls._shared(table),
            table.columns["time"].astype(np.float64),
            table.header["units"]["time"],
            drift,
            first_sums,
            gathered("blocksum", *atoms.shape, 3) if all_origins else None,
            atoms,
            arrays.get("frame_time"),
            table.columns.get("origins"),
        )

    def own_estimates(self) -> dict[str, Estimate]:
        try:
            found = {name: self.diffusion(name) for name in self.species}
        except InputError as error:
            warn(f"no diffusion coefficient: {error}")
            return {}
        return {f"D of {k} ({d.unit})": Estimate(float(d), d.error) for k, d in found.items()}

    def _kinds(self, species: str | int | None) -> list[int]:
        return list(range(len(self.species))) if species is None else self._indices(species)

    def _blocks(self) -> Floats:
        if self.block_sums is None:
            raise InputError('this needs all time origins, and the MSD has origins="first"')
        return self.block_sums

    def _as_even_walk(self, lags: NDArray[np.intp]) -> tuple[int, int, int]:
        """The steps of an evenly sampled walk that tells as much, and the window's ends in it.

        Uneven frames tell no more than even ones at their longest gap would.
        """
        if self.uneven_times is None:
            return self.frames - 1, int(lags[0]), int(lags[-1])
        gap = max(np.diff(self.uneven_times).max(), self.time[lags[-1]] / 1000)
        steps, first, last = np.rint(self.time[[-1, lags[0], lags[-1]]] / gap).astype(int).tolist()
        return max(steps, 2), first, max(last, 2)

    def _lags(self, window: tuple[float, float] | None) -> NDArray[np.intp]:
        end = float(self.time[-1])
        if window is not None and np.shape(window) != (2,):
            raise InputError(f"window must be the first and last lag time, not {window!r}")
        half = 0.5 * end
        if "max_lag" in self.info["parameters"]:
            half = min(end, 0.5 * (self.frames - 1) * float(self.time[1]))
        low, high = (0.2 * half, half) if window is None else window
        low, high = (check_number("a window's end", t, 0, end * (1 + 1e-6)) for t in (low, high))
        slack = 1e-3 * self.time[1]
        lags = np.flatnonzero((self.time >= max(low - slack, slack)) & (self.time <= high + slack))
        if len(lags) < 2:
            raise InputError(
                f"a slope needs two lag times from {low:g} to {high:g} {self.time_unit}; "
                "use more frames or a wider window"
            )
        return lags


def _numbered(prefix: str, sums: Floats) -> list[tuple[str, NDArray[Any]]]:
    rows = sums.reshape(-1, sums.shape[-1])
    return [(f"{prefix}_{number}", row) for number, row in enumerate(rows)]


def _axes(axes: str) -> list[int]:
    check_choice("axes", axes, AXES)
    return ["xyz".index(axis) for axis in axes]
