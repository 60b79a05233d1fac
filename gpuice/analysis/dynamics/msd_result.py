"""The result of `gpuice.msd`."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray

from gpuice.analysis.dynamics.diffusion import (
    Diffusion,
    random_walk_error,
    scatter_error,
    slope_weights,
)
from gpuice.errors import InputError, check_choice, check_number, warn
from gpuice.geometry.cell import Floats
from gpuice.io.atomic import PathLike
from gpuice.io.tables import Table, write_table
from gpuice.results.estimates import Estimate
from gpuice.results.mixture import MixtureResult
from gpuice.results.plots import Panel, draw

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ORIGINS = ("all", "first")
AXES = ("xyz", "x", "y", "z", "xy", "xz", "yz")


@dataclass(frozen=True, eq=False, repr=False)
class MeanSquareDisplacement(MixtureResult):
    """Curves in Å² over `time`, which is in `time_unit`: "ps", "frames" or "steps".

    `drift` is the centre of mass's displacement from the first frame, (frames, 3), in Å.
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

        The default window is from a tenth to half of the run. The error is the larger of the
        scatter between blocks of atoms and that of as many independent random walks.
        """
        kinds, columns, lags = self._kinds(species), _axes(axes), self._lags(window)
        # Atoms of one molecule move together, so a block takes the same share of each species.
        atoms = self.block_atoms[kinds].sum(axis=0)
        curves = self._blocks()[kinds][:, :, columns].sum(axis=(0, 2))[atoms > 0][:, lags]
        atoms, time = atoms[atoms > 0], self.time[lags]
        slopes, curve = curves @ slope_weights(time) / atoms, curves.sum(axis=0)
        slope = float(np.average(slopes, weights=atoms))
        relative = random_walk_error(self.frames - 1, int(lags[0]), int(lags[-1]))
        error = max(
            scatter_error(slopes, atoms),
            abs(slope) * relative / math.sqrt(atoms.sum() * len(columns)),
        )
        exponent = float(slope_weights(np.log(time)) @ np.log(curve)) if curve.all() else 0.0
        if not 0.8 <= exponent <= 1.2:
            warn(
                f"the MSD of {'all atoms' if species is None else species} grows as "
                f"t^{exponent:.2f} from {time[0]:g} to {time[-1]:g} {self.time_unit}, so motion "
                "is not diffusive there, or too little is sampled, and D means little"
            )
        unit, span = (
            f"Å²/{self.time_unit}".replace("frames", "frame").replace("steps", "step"),
            2 * len(columns),
        )
        return Diffusion.of(
            slope / span, error / span, unit, (float(time[0]), float(time[-1])), exponent
        )

    def save(self, path: PathLike) -> None:
        """Writes a .csv, .npz or .json file for `gpuice.load`."""
        write_table(self.to_table(), path)

    def plot(self, path: PathLike | None = None) -> "Figure":
        """The species, the axes and the drift; saved if there is a `path`, else open in pyplot."""
        panels = [
            Panel("MSD (Å$^2$)", {name: self.total(name) for name in self.species}),
            Panel("MSD, all atoms (Å$^2$)", {axis: self.total(axes=axis) for axis in "xyz"}),
            Panel("centre of mass (Å)", dict(zip("xyz", self.drift.T, strict=True)), level=0),
        ]
        return draw(self.time, f"$t$ ({self.time_unit})", panels, path)

    def to_table(self) -> Table:
        columns: list[tuple[str, NDArray[Any]]] = [("time", self.time), ("msd", self.total())]
        for name in self.species:
            columns.append((f"msd_{name}", self.total(name)))
            columns += [(f"{axes}_{name}", self.total(name, axes)) for axes in AXES[1:]]
            columns.append((f"first_{name}", self.total(name, origins="first")))
        columns += [(f"drift_{axis}", self.drift[:, k]) for k, axis in enumerate("xyz")]
        for prefix, sums in {"firstsum": self.first_sums, "blocksum": self.block_sums}.items():
            rows = np.reshape([] if sums is None else sums, (-1, self.frames))
            columns += [(f"{prefix}_{number}", row) for number, row in enumerate(rows)]
        units = {"time": self.time_unit, "msd": "Å²", "drift": "Å"}
        return self._table({"units": units, "block_atoms": self.block_atoms.tolist()}, columns)

    @classmethod
    def from_table(cls, table: Table) -> Self:
        atoms = np.array(table.header["block_atoms"], dtype=np.int64)

        def stacked(prefix: str, *shape: int) -> Floats:
            rows = [table.columns[f"{prefix}_{number}"] for number in range(math.prod(shape))]
            return np.array(rows, dtype=np.float64).reshape(*shape, -1)

        return cls(
            *cls._shared(table),
            table.columns["time"].astype(np.float64),
            table.header["units"]["time"],
            np.stack([table.columns[f"drift_{axis}"] for axis in "xyz"], axis=1, dtype=np.float64),
            stacked("firstsum", len(atoms), 3),
            stacked("blocksum", *atoms.shape, 3)
            if table.header["info"]["parameters"]["origins"] == "all"
            else None,
            atoms,
        )

    def own_estimates(self) -> dict[str, Estimate]:
        try:
            found = {name: self.diffusion(name) for name in self.species}
        except InputError as error:
            warn(f"no diffusion coefficient: {error}")
            return {}
        return {f"D of {k} ({d.unit})": Estimate(float(d), d.error) for k, d in found.items()}

    def _kinds(self, species: str | int | None) -> list[int]:
        return list(range(len(self.species))) if species is None else [self._index(species)]

    def _blocks(self) -> Floats:
        if self.block_sums is None:
            raise InputError('this needs all time origins, and the MSD has origins="first"')
        return self.block_sums

    def _lags(self, window: tuple[float, float] | None) -> NDArray[np.intp]:
        end = float(self.time[-1])
        if window is not None and np.shape(window) != (2,):
            raise InputError(f"window must be the first and last lag time, not {window!r}")
        low, high = (0.1 * end, 0.5 * end) if window is None else window
        low, high = (check_number("a window's end", t, 0, end * (1 + 1e-6)) for t in (low, high))
        slack = 1e-3 * self.time[1]
        lags = np.flatnonzero((self.time >= max(low - slack, slack)) & (self.time <= high + slack))
        if len(lags) < 2:
            raise InputError(
                f"a slope needs two lag times from {low:g} to {high:g} {self.time_unit}; "
                "use more frames or a wider window"
            )
        return lags


def _axes(axes: str) -> list[int]:
    check_choice("axes", axes, AXES)
    return ["xyz".index(axis) for axis in axes]
