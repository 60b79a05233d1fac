"""The result of `gpuice.profile`."""

import io
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from gpuice.errors import InputError, check_number
from gpuice.geometry.cell import Floats
from gpuice.io.atomic import PathLike
from gpuice.io.gate import check_output, writing
from gpuice.io.tables import Table
from gpuice.results.charts import Chart, Panel, apart, frame_axis
from gpuice.results.estimates import Quantity
from gpuice.results.figures import AxesLike, drawing, given_axes
from gpuice.results.named import NamedResult, ratio
from gpuice.results.notebook import Variables

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CUBE_SUFFIXES = (".cube", ".cub")
_POWERS = str.maketrans({"⁻": "$^{-", "¹": "1}$", "²": "2}$", "³": "3}$"})


@dataclass(frozen=True, eq=False, repr=False)
class Profile(NamedResult):
    """Arrays with an axis for each letter of `axis`. A species of None stands for all atoms.

    Examples
    --------
    >>> import gpuice
    >>> slab = gpuice.Frame([[0.0, 0, z + 0.5] for z in range(3, 7)], cell=[1.0, 1, 10])
    >>> gpuice.profile(slab, bins=10, by_frame=True).front().tolist()
    [[3.0, 7.0]]
    """

    kind = "profile"
    title = "Profile"

    @property
    def axis(self) -> str:
        """As "z", "r" or "xy"."""
        return str(self.info["parameters"]["axis"])

    @property
    def positions(self) -> Any:
        """The centres of the bins in Å, in the mean cell. A grid has an array for each axis."""
        found = tuple(self.data[name] for name in self.axis)
        return found if len(found) > 1 else found[0]

    @property
    def time(self) -> Floats:
        """With `by_frame`, each frame's time in ps; NaN if the source has none."""
        return np.asarray(self._by_frame("time")[0])

    def density(self, species: str | None = None, by_frame: bool = False) -> Floats:
        """Atoms per Å³; per Å² or Å where the system has no cell across the axis."""
        return self._summed("densities", species, by_frame)

    def mean(self, species: str | None = None, by_frame: bool = False) -> Floats:
        """Of the `value`, over the atoms of each bin that have one; NaN where there is none."""
        if "sums" not in self.data:
            raise InputError("this profile has only densities; give value= (--value)")
        return ratio(*(self._summed(key, species, by_frame) for key in ("sums", "valued")))

    def front(self, level: float | None = None, species: str | None = None) -> Floats:
        """(frames, 2): where the phase with the higher value, or density, begins and ends, in Å.

        That phase is the run of bins that has the most above `level`, less what it has below; so
        noise within it does not break it up. Its ends are interpolated, and go on across a periodic
        face. They are NaN where the phase is absent or has no end. It needs `by_frame`.

        Parameters
        ----------
        level : by default half way between the two phases, as all frames together show them.
        """
        has_value = "sums" in self.data
        curves = (self.mean if has_value else self.density)(species, by_frame=True)
        weights = self._summed("valued", species, True) if has_value else np.ones_like(curves)
        level = (
            _between_phases(curves, weights)
            if level is None
            else check_number("level", level, -math.inf)
        )
        (wraps,), positions = self.info["parameters"]["periodic"], self._by_frame("positions")
        ends = np.array([_ends(c - level, w, wraps) for c, w in zip(curves, weights, strict=True)])
        known = np.flatnonzero(np.isfinite(ends).all(axis=1))
        if wraps and len(known):
            middles = ends[known].mean(axis=1)
            followed = np.unwrap((middles + 0.5) % curves.shape[1] - 0.5, period=curves.shape[1])
            ends[known] += (followed - middles)[:, None]
        steps = np.ptp(positions, axis=1, keepdims=True) / max(1, curves.shape[1] - 1)
        return np.asarray(positions[:, :1] + ends * steps)

    def save(self, path: PathLike) -> None:
        """Writes a .csv, .npz or .json file for `gpuice.load`; or a .cube, as `write_cube`."""
        if Path(path).suffix.lower() in CUBE_SUFFIXES:
            self.write_cube(path)
        else:
            super().save(path)

    def write_cube(self, path: PathLike, species: str | None = None) -> None:
        """Writes a grid of "xyz" as a Gaussian cube file, which VESTA, VMD and OVITO open.

        It holds the density in Å⁻³, or the mean value with 0 in empty bins; and the first frame's
        atoms of the host, if they are at most 10,000.
        """
        import ase
        from ase.io.cube import write_cube

        check_output(path, CUBE_SUFFIXES)
        if self.axis != "xyz":
            raise InputError('a cube file needs a grid of axis="xyz" (--axis xyz)')
        value = self.info["parameters"].get("value")
        grid = np.nan_to_num(self.mean(species)) if value else self.density(species)
        edges, corner, atoms = self.data["box"][:3], self.data["box"][3], self.data["atoms"]
        atoms = atoms if len(atoms) else np.array([[0, *corner]])  # viewers expect one
        shown = ase.Atoms(atoms[:, 0].astype(int), atoms[:, 1:], cell=edges)
        what = f"mean of {value!a}" if value else "atoms per cubic angstrom"
        with writing(path) as file:
            text = io.TextIOWrapper(file, "ascii", write_through=True)
            write_cube(
                text, shown, grid, corner + 0.5 / np.array(grid.shape) @ edges, f"gpuice: {what}"
            )
            text.write("\n")
            text.detach()

    def plot(self, path: PathLike | None = None, *, ax: AxesLike = None) -> "Figure":
        """Draws the curves, or a grid's means along each axis. See `TableResult.plot`."""
        return super().plot(path, ax=ax) if len(self.axis) == 1 else self._plot_grid(path, ax)

    def _labels(self) -> tuple[str, str]:
        """Of the density and of the value, for a plot."""
        parameters = self.info["parameters"]
        value = parameters.get("value", "").replace("$", r"\$")
        return f"density ({parameters['unit'].translate(_POWERS)})", value

    def _chart(self) -> Chart:
        label, value = self._labels()
        along, present = f"${self.axis}$ (Å)", [s for s in self.species if self.density(s).any()]
        curves = {name: self.density(name) for name in present or self.species}
        panels = [(along, Panel(label, curves, self.positions))]
        if value:
            panels.append((along, Panel(value, {"total": self.mean()}, self.positions)))
        if "frames.time" in self.data and self.frames > 1:
            (times, when), ends = frame_axis(self.time), self.front()
            fronts = {"lower": ends[:, 0], "upper": ends[:, 1]}
            panels.append((when, Panel(f"front, {along}", fronts, times, from_zero=False)))
        return apart(panels)

    def to_table(self) -> Table:
        table = super().to_table()
        if len(self.axis) == 1:
            table.columns.update(self._curves())
        return table

    def averaged_columns(self, table: Any, blocks: list[Any]) -> list[str]:
        return list(table.columns)[1:] if len(self.axis) == 1 else []

    def key_quantities(self, weights: Any) -> Iterator[tuple[str, Quantity]]:
        parameters, peak = self.info["parameters"], int(self.density().argmax())
        place = np.unravel_index(peak, self.density().shape)
        at = ", ".join(
            f"{k} = {self.data[k][n]:.4g}" for k, n in zip(self.axis, place, strict=True)
        )
        yield f"highest density, at {at} Å ({parameters['unit']})", lambda p: p.density().flat[peak]
        if "sums" in self.data:
            yield (
                f"mean of {parameters['value']}",
                lambda p: float(ratio(p["sums"].sum(), p["valued"].sum())),
            )

    def _column_units(self) -> dict[str, str]:
        return {"[xyzr]": "Å", "density*": self.info["parameters"]["unit"]}

    def _variables(self, weights: Any) -> Variables:
        if len(self.axis) == 1:
            return super()._variables(weights)
        self._refuse_weights(weights)
        found: Variables = {name: ((name,), self.data[name]) for name in self.axis}
        return found | {name: (tuple(self.axis), grid) for name, grid in self._curves().items()}

    def _columns(self, weights: Any) -> dict[str, NDArray[Any]]:
        """A grid has a row for each bin."""
        if len(self.axis) == 1:
            return super()._columns(weights)
        self._refuse_weights(weights)
        places = dict(zip(self.axis, np.meshgrid(*self.positions, indexing="ij"), strict=True))
        return {name: grid.ravel() for name, grid in (places | self._curves()).items()}

    def _curves(self) -> dict[str, Floats]:
        found = {}
        for name in (None, *self.species):
            suffix = "" if name is None else f"_{name}"
            found[f"density{suffix}"] = self.density(name)
            if "sums" in self.data:
                found[f"mean{suffix}"] = self.mean(name)
        return found

    def _plot_grid(self, path: PathLike | None, ax: AxesLike) -> "Figure":
        views = [(0, 1)] if len(self.axis) == 2 else [(0, 1), (0, 2), (1, 2)]
        label = self._labels()[1] or self._labels()[0]
        with drawing(path, (0.6 + 3.6 * len(views), 3.2), ax) as figure:
            row = figure.subplots(1, len(views)) if ax is None else ax
            for axes, view in zip(given_axes(row, len(views)), views, strict=False):
                across = tuple({*range(len(self.axis))} - {*view})
                if "sums" in self.data:
                    image = ratio(
                        *(self._summed(k, None, False).sum(across) for k in ("sums", "valued"))
                    )
                else:
                    image = self.density().mean(across)
                names = [self.axis[k] for k in view]
                mesh = axes.pcolormesh(
                    *(self.data[name] for name in names), image.T, rasterized=True
                )
                axes.set(xlabel=f"${names[0]}$ (Å)", ylabel=f"${names[1]}$ (Å)", aspect="equal")
                axes.figure.colorbar(mesh, ax=axes, label=label, shrink=0.8)
        return figure

    def _by_frame(self, key: str) -> Floats:
        if "frames.time" not in self.data:
            raise InputError(
                "the frames' own profiles were not kept; use by_frame=True (--by-frame)"
            )
        return self.data[f"frames.{key}"]

    def _summed(self, key: str, species: str | None, by_frame: bool) -> Floats:
        kinds = slice(None) if species is None else self._indices(species)
        table = self._by_frame(key).swapaxes(0, 1) if by_frame else self.data[key]
        return np.asarray(table[kinds].sum(axis=0))


def _between_phases(curves: Floats, weights: Floats) -> float:
    """Half way between the mean of what is above it and the mean of what is below."""
    values, weights = curves[weights > 0], weights[weights > 0]
    level = float(values.max() + values.min()) / 2 if len(values) else 0.0
    for _ in range(20):
        if (is_above := values > level).all() or not is_above.any():
            break
        level = float(
            sum(np.average(values[s], weights=weights[s]) for s in (is_above, ~is_above)) / 2
        )
    return level


def _ends(excess: Floats, weights: Floats, wraps: bool) -> tuple[float, float]:
    """Of the run of bins whose weighted excess is largest, in bins from the first's centre."""
    filled = np.flatnonzero(weights > 0)
    excess, count = excess[filled], len(filled)
    gains = excess * weights[filled]
    if not (excess > 0).any() or (excess > 0).all():
        return math.nan, math.nan
    start, end, gain = _best_run(gains)
    if wraps:  # the best run may be what the worst one leaves
        first, last, loss = _best_run(-gains)
        if gains.sum() + loss > gain:
            start, end = last, first + count

    def crossing(before: int) -> float:
        if not (wraps or 0 <= before < count - 1):
            return math.nan
        (a, b), (x, y) = zip(
            *(
                (excess[k % count], filled[k % count] + k // count * len(weights))
                for k in (before, before + 1)
            ),
            strict=True,
        )
        return float(x + (y - x) * (np.clip(a / (a - b), 0, 1) if a != b else 0.5))

    return crossing(start - 1), crossing(end - 1)


def _best_run(gains: Floats) -> tuple[int, int, float]:
    sums = np.append(0, gains.cumsum())
    end = int((sums - np.minimum.accumulate(sums)).argmax())
    start = int(sums[: end + 1].argmin())
    return start, end, float(sums[end] - sums[start])
