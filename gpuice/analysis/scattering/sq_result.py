"""The result of `gpuice.structure_factor`, and the g(r) that its sine transform gives."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpuice.analysis.pairs.correlation import PairCorrelation
from gpuice.analysis.pairs.transform import as_points, sinc, sinc_product, window_rate
from gpuice.errors import InputError, check_choice, check_number, warn
from gpuice.geometry.cell import Floats
from gpuice.io.atomic import PathLike
from gpuice.io.tables import Table, write_table
from gpuice.results.charts import Chart, Panel, stacked
from gpuice.results.estimates import Quantity, element
from gpuice.results.figures import AxesLike
from gpuice.results.measured import Measured, compare, with_measured
from gpuice.results.mixture import MixtureResult
from gpuice.system.weights import (
    SQUARED_WEIGHT_UNITS,
    Weights,
    can_normalize,
    mean_length,
    scattering_lengths,
    weights_name,
    weights_record,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_Q = 1e3
MAX_R = 1e6
Q_LABEL = "$q$ (Å$^{-1}$)"
_LABELS = {"total": "$S(q)$", "reduced": "$q\\,[S(q) - 1]$ (Å$^{-1}$)", "intensity": "$I(q)$"}
_UNITS = {"q": "Å⁻¹", "F": "Å⁻¹", "I": "weight² a frame", "density": "Å⁻³"}


@dataclass(frozen=True, eq=False, repr=False)
class StructureFactor(MixtureResult):
    """Curves in the shape of `q`, in Å⁻¹. `density` is in atoms per Å³, or None for a cluster.

    `pair_sums[a, b]` is Σ sinc(qr) over the ordered pairs of all frames, less the uniform
    background if there is a cell. Below, c is a species' concentration and b its weight.
    `resolution` is the σ at each q, if one was asked for.
    """

    kind = "structure_factor"
    title = "Structure factor"
    has_curves = True

    q: Floats
    pair_sums: Floats
    density: float | None
    resolution: Floats | None = field(default=None, kw_only=True)

    def faber_ziman(self, a: str | int, b: str | int) -> Floats:
        """S_ab = 1 + ρ ∫ 4πr² (g_ab - 1) sinc(qr) dr, which tends to 1."""
        i, j = self._index(a), self._index(b)
        scale = self.atoms_seen[i] * self.concentrations[j]
        return self._shaped(1 + self.pair_sums[i, j] / scale)

    def ashcroft_langreth(self, a: str | int, b: str | int) -> Floats:
        """δ_ab + √(c_a c_b) (S_ab - 1), which tends to 1 for like and 0 for unlike species."""
        i, j = self._index(a), self._index(b)
        scale = math.sqrt(self.atoms_seen[i]) * math.sqrt(self.atoms_seen[j])
        return self._shaped(float(i == j) + self.pair_sums[i, j] / scale)

    def bhatia_thornton(self, first: str | None = None) -> dict[str, Floats]:
        """The partials of a binary A-B, keyed "NN", "NC", "CC" and "ZZ". A is `first`.

        They tend to 1, 0, c_A c_B and 1. S_ZZ = S_CC / (c_A c_B).
        """
        i, j = self._binary(first)
        (ca, cb), a, b = self.concentrations[[i, j]], self.species[i], self.species[j]
        aa, ab, bb = self.faber_ziman(a, a), self.faber_ziman(a, b), self.faber_ziman(b, b)
        zz = 1 + ca * cb * (aa + bb - 2 * ab)
        return {
            "NN": ca * ca * aa + 2 * ca * cb * ab + cb * cb * bb,
            "NC": ca * cb * (ca * (aa - ab) - cb * (bb - ab)),
            "CC": ca * cb * zz,
            "ZZ": zz,
        }

    def total(self, weights: Weights = None) -> Floats:
        """S(q) = 1 + Σ c_a c_b b_a b_b (S_ab - 1) / ⟨b⟩², which tends to 1."""
        lengths = self._lengths(weights)
        mean = mean_length(lengths, self.concentrations, "the intensity or the partials")
        return self._shaped(1 + self._distinct(lengths) / (self.atoms_seen.sum() * mean**2))

    def reduced(self, weights: Weights = None) -> Floats:
        """F(q) = q [S(q) - 1], in Å⁻¹."""
        return self.q * (self.total(weights) - 1)

    def intensity(self, weights: Weights = None) -> Floats:
        """The coherent intensity Σ_jk b_j b_k sinc(q r_jk) of a frame, j = k included."""
        lengths = self._lengths(weights)
        return self._shaped((self.atoms_seen @ lengths**2 + self._distinct(lengths)) / self.frames)

    def rdf(
        self, r: ArrayLike, window: str | None = None, density: float | None = None
    ) -> "TransformedRdf":
        """g(r) = 1 + ∫ q² [S(q) - 1] sinc(qr) dq / (2π²ρ), as an experiment would get it.

        The integral covers this result's q values, with an optional "lorch" window. A cluster
        needs a `density`, in atoms per Å³.
        """
        points, q = as_points("r", r, MAX_R).ravel(), np.unique(self.q)
        if len(q) < 2:
            raise InputError("g(r) needs S(q) at more than one q")
        if density is None and self.density is None:
            raise InputError("g(r) needs a density, and there is no cell; give density= in Å⁻³")
        rho = check_number("density", self.density if density is None else density, 1e-30)
        window_rate(window, q[-1])
        if np.diff(q).max() * points.max() > math.pi:
            warn(f"q is too coarse for g(r) beyond {math.pi / np.diff(q).max():.3g} Å")
        return TransformedRdf(
            self.info, self.species, self.frames, self.atoms_seen, points, rho, self, window
        )

    def save(self, path: PathLike, weights: Weights = None) -> None:
        """Writes a .csv, .npz or .json file for `gpuice.load`, with totals for `weights`."""
        write_table(self.to_table(weights), path)

    def plot(
        self,
        path: PathLike | None = None,
        weights: Weights = None,
        *,
        ax: AxesLike = None,
        measured: Measured = None,
        function: str = "total",
    ) -> "Figure":
        """Draws the total and the partials.

        Parameters
        ----------
        path, ax : the file to write and the axes to draw on, as for every result.
        weights : of the total, such as "neutron" or "xray".
        measured, function : as for `r_factor`. The plot then shows that function under the
            measured points, with the R factor, and their difference.

        Returns
        -------
        matplotlib.figure.Figure
        """
        if measured is None:
            return self._draw(self._with_errors(lambda result: result._chart(weights)), path, ax)
        return self._draw(self._beside(measured, weights, function), path, ax)

    def r_factor(
        self, measured: Measured, weights: Weights = None, function: str = "total"
    ) -> float:
        """How far measured data lie from this curve: R = √[Σ w (y - y_computed)² / Σ w y²].

        The sum runs over the measured points within the computed range, and the curve is
        interpolated linearly. w is 1 / σ² if the points have errors, and else 1. Nothing is scaled.

        Parameters
        ----------
        measured : arrays (q, y) or (q, y, σ), with q in Å⁻¹; or a text file with those columns.
        weights : those of the experiment, such as "neutron" or "xray".
        function : the method that gives what was measured: "total", "reduced" or "intensity".

        Returns
        -------
        float
            0 for perfect agreement.

        Examples
        --------
        >>> import gpuice
        >>> s = gpuice.structure_factor([[0.0, 0, 0], [0, 0, 1.1]], q=[1.0, 2.0, 3.0])
        >>> round(s.r_factor((s.q, 1.25 * s.total())), 6)
        0.2
        """
        return compare(self.q, self._function(function, weights), measured).r_factor

    def _function(self, name: str, weights: Weights) -> Floats:
        check_choice("function", name, _LABELS)
        return np.asarray(getattr(self, name)(weights))

    def _beside(self, measured: Measured, weights: Weights, function: str) -> Chart:
        def chart_of(result: Self) -> Chart:
            curve = {weights_name(weights): result._function(function, weights)}
            return result._stacked_panels([Panel(_LABELS[function], curve, total=True)])

        return with_measured(self._with_errors(chart_of), measured)

    def _chart(self, weights: Weights = None) -> Chart:
        return self._stacked_panels(self._panels(weights))

    def _stacked_panels(self, panels: list[Panel]) -> Chart:
        # A cluster's own shape scatters far more at small q than its structure does anywhere.
        return stacked(self.q, Q_LABEL, panels, 1.0 if self.density is None else 0.0)

    def _column_units(self) -> dict[str, str]:
        intensities = {f"I_{name}": unit for name, unit in SQUARED_WEIGHT_UNITS.items()}
        return {"q": "Å⁻¹", "F_*": "Å⁻¹", "resolution": "Å⁻¹"} | intensities

    def _panels(self, weights: Weights) -> list[Panel]:
        name = weights_name(weights)
        if can_normalize(self._lengths(weights), self.concentrations):
            panels = [
                Panel(_LABELS["total"], {name: self.total(weights)}, level=1, total=True),
                Panel(_LABELS["reduced"], {name: self.reduced(weights)}, level=0, total=True),
            ]
        else:
            panels = [Panel(_LABELS["intensity"], {name: self.intensity(weights)}, total=True)]
        if len(self.species) > 1:
            partials = {f"{a}–{b}": self.faber_ziman(a, b) for a, b in self.pairs}
            panels.append(Panel("Faber–Ziman $S_{ab}(q)$", partials, level=1))
        return panels

    def key_quantities(self, weights: Any) -> Iterator[tuple[str, Quantity]]:
        try:
            method, symbol, curve = "total", "S", self.total(weights)
        except InputError:  # the mean scattering length is zero
            method, symbol, curve = "intensity", "I", self.intensity(weights)
        if (place := highest_peak(curve.ravel())) is not None:
            label = f"highest peak of {symbol}, at {self.q.flat[place]:.3f} Å⁻¹"
            yield label, element(method, weights, place=place)

    def averaged_columns(self, table: Table, blocks: list[Any]) -> list[str]:
        return [name for name in super().averaged_columns(table, blocks) if name != "resolution"]

    def to_table(self, weights: Weights = None) -> Table:
        name = weights_name(weights)
        columns = [("q", self.q), ("S_total", self.total())]
        if can_normalize(self._lengths(weights), self.concentrations):
            columns += [(f"S_{name}", self.total(weights))] if weights is not None else []
            columns.append((f"F_{name}", self.reduced(weights)))
        columns.append((f"I_{name}", self.intensity(weights)))
        if len(self.species) > 1:
            columns += [(f"FZ_{a}-{b}", self.faber_ziman(a, b)) for a, b in self.pairs]
            columns += [(f"AL_{a}-{b}", self.ashcroft_langreth(a, b)) for a, b in self.pairs]
        if len(self.species) == 2:
            columns += [(f"S_{key}", curve) for key, curve in self.bhatia_thornton().items()]
        for a, b in self.pairs:
            columns.append((f"sum_{a}-{b}", self.pair_sums[self._index(a), self._index(b)]))
        if self.resolution is not None:
            columns.append(("resolution", self.resolution))
        header = {
            "units": _UNITS,
            "weights": weights_record(weights),
            "shape": list(self.q.shape),
            "density": self.density,
        }
        return self._table(header, [(key, column.ravel()) for key, column in columns])

    @classmethod
    def from_table(cls, table: Table) -> Self:
        q = table.columns["q"].astype(np.float64).reshape(table.header["shape"])
        sums = cls._stacked(table, "sum", np.float64)
        widths = table.columns.get("resolution")
        widths = None if widths is None else widths.astype(np.float64).reshape(q.shape)
        return cls(*cls._shared(table), q, sums, table.header["density"], resolution=widths)

    def _lengths(self, weights: Weights) -> Floats:
        return scattering_lengths(weights, self.species, self.q.ravel())

    def _distinct(self, lengths: Floats) -> Floats:
        return np.asarray(np.einsum("aq,bq,abq->q", lengths, lengths, self.pair_sums))

    def _shaped(self, values: Floats) -> Floats:
        return values.reshape(self.q.shape)


@dataclass(frozen=True, eq=False, repr=False)
class TransformedRdf(PairCorrelation):
    """g(r) from `source`, with the broadening and ripples that its range of q brings.

    X-ray totals use the q-dependent form factors, as a measurement does.
    """

    kind = "rdf_from_structure_factor"

    source: StructureFactor
    window: str | None

    def to_table(self, weights: Weights = None) -> Table:
        source = self.source
        header = {
            "units": {"r": "Å", "q": "Å⁻¹", "G": "Å⁻²", "D, T": "Å⁻² × weight²", "density": "Å⁻³"},
            "weights": weights_record(weights),
            "density": self.density,
            "window": self.window,
            "source": {
                "q": source.q.tolist(),
                "pair_sums": source.pair_sums.tolist(),
                "density": source.density,
            }
            | ({} if source.resolution is None else {"resolution": source.resolution.tolist()}),
        }
        return self._table(header, self._curves(weights))

    @classmethod
    def from_table(cls, table: Table) -> Self:
        header, shared = table.header, cls._shared(table)
        q, sums = (np.array(header["source"][key], dtype=np.float64) for key in ("q", "pair_sums"))
        widths = header["source"].get("resolution")
        widths = None if widths is None else np.array(widths, dtype=np.float64)
        source = StructureFactor(*shared, q, sums, header["source"]["density"], resolution=widths)
        r = table.columns["r"].astype(np.float64)
        return cls(*shared, r, float(header["density"]), source, header["window"])

    def _partial(self, a: int, b: int) -> Floats:
        return 1 + self._transform(self.source.faber_ziman(self.species[a], self.species[b]) - 1)

    def _lengths(self, weights: Weights) -> Floats:
        if weights_name(weights) == "weighted":  # the user's own may be given for each q
            return self.source._lengths(weights)[:, [self.source.q.argmin()]]
        return super()._lengths(weights)

    def _weighted_excess(self, weights: Weights) -> Floats:
        lengths = self.source._lengths(weights)
        if (lengths == lengths[:, :1]).all():  # ⟨b⟩ may then be zero
            return self._transform(self.source._distinct(lengths) / self.atoms_seen.sum())
        mean = self.concentrations @ self._lengths(weights)
        return np.asarray(mean**2 * self._transform(self.source.total(weights) - 1))

    def _transform(self, excess: Floats) -> Floats:
        """By the trapezoid rule."""
        q, first = np.unique(self.source.q, return_index=True)
        steps = np.convolve(np.diff(q), [0.5, 0.5])
        weights = excess.ravel()[first] * q**2 * steps * sinc(window_rate(self.window, q[-1]) * q)
        return sinc_product(weights, q, self.r) / (2 * math.pi**2 * self.density)


def local_maxima(curve: Floats) -> NDArray[np.intp]:
    """The places of the points that stand above both of their neighbours."""
    return ((curve[1:-1] > curve[:-2]) & (curve[1:-1] >= curve[2:])).nonzero()[0] + 1


def highest_peak(curve: Floats) -> int | None:
    peaks = local_maxima(curve)
    return int(peaks[curve[peaks].argmax()]) if len(peaks) else None
