"""The real-space functions that follow from partial g(r), however those were obtained."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray

from gpuice.errors import check_choice
from gpuice.geometry.cell import Floats
from gpuice.io.atomic import PathLike
from gpuice.io.tables import Table, write_table
from gpuice.results.charts import Chart, Panel, stacked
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
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_R_LABEL = "$r$ (Å)"
_LABELS = {"total": "$g(r)$", "G": "$G(r)$ (Å$^{-2}$)", "D": "$D(r)$", "T": "$T(r)$"}


@dataclass(frozen=True, eq=False, repr=False)
class PairCorrelation(MixtureResult):
    """Curves over `r` in Å. `density` is ρ, in atoms per Å³.

    Below, c is a species' concentration and b its weight: 1, a neutron scattering length in fm,
    or an X-ray form factor.
    """

    r: Floats
    density: float

    def partial(self, a: str | int, b: str | int) -> Floats:
        """g_ab(r), the same in either order."""
        return self._partial(self._index(a), self._index(b))

    @property
    def baseline(self) -> Floats:
        """What g(r) tends to: 1; or, of a particle with a `shape`, its overlap with a shifted copy.

        For a sphere of diameter d that is γ = 1 - 3r/2d + r³/2d³, and 0 beyond d. It takes the
        place of the 1 in `reduced`, `G`, `D` and `T`.
        """
        x = np.minimum(self.r / self.info.get("parameters", {}).get("diameter", math.inf), 1)
        return np.asarray(1 - 1.5 * x + 0.5 * x**3)

    def reduced(self, a: str | int, b: str | int) -> Floats:
        """G_ab(r) = 4πrρ (g_ab - 1), in Å⁻²."""
        return self._slope * (self.partial(a, b) - self.baseline)

    def total(self, weights: Weights = None) -> Floats:
        """g(r) = Σ c_a c_b b_a b_b g_ab / ⟨b⟩², which tends to 1."""
        mean_length(lengths := self._lengths(weights), self.concentrations, "D(r) or the partials")
        return np.asarray(1 + self._weighted_excess(weights) / self._mean_square(lengths))

    def G(self, weights: Weights = None) -> Floats:
        """The reduced pair distribution function 4πrρ (g - 1), in Å⁻²."""
        return self._slope * (self.total(weights) - self.baseline)

    def D(self, weights: Weights = None) -> Floats:
        """The differential correlation function 4πrρ Σ c_a c_b b_a b_b (g_ab - 1) = ⟨b⟩² G."""
        outside = (1 - self.baseline) * self._mean_square(self._lengths(weights))
        return self._slope * (self._weighted_excess(weights) + outside)

    def T(self, weights: Weights = None) -> Floats:
        """The total correlation function D + 4πrρ ⟨b⟩²."""
        uniform = self._slope * self.baseline * self._mean_square(self._lengths(weights))
        return np.asarray(self.D(weights) + uniform)

    def bhatia_thornton(self, first: str | None = None) -> dict[str, Floats]:
        """g_NN, g_NC and g_CC of a binary A-B, keyed "NN", "NC", "CC". A is `first`.

        g_NN = Σ c c g, g_NC = c_A (g_AA - g_AB) - c_B (g_BB - g_AB) and
        g_CC = c_A c_B (g_AA + g_BB - 2 g_AB). They tend to 1, 0 and 0.
        """
        a, b = self._binary(first)
        ca, cb = self.concentrations[[a, b]]
        aa, ab, bb = self._partial(a, a), self._partial(a, b), self._partial(b, b)
        return {
            "NN": ca * ca * aa + 2 * ca * cb * ab + cb * cb * bb,
            "NC": ca * (aa - ab) - cb * (bb - ab),
            "CC": ca * cb * (aa + bb - 2 * ab),
        }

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
        """Draws the partials and the total.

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
        measured : arrays (r, y) or (r, y, σ), with r in Å; or a text file with those columns.
        weights : those of the experiment, such as "neutron" or "xray".
        function : the method that gives what was measured: "total" for g(r), "G", "D" or "T".

        Returns
        -------
        float
            0 for perfect agreement.

        Examples
        --------
        >>> import gpuice
        >>> g = gpuice.rdf(gpuice.ice.generate("1c", 2, seed=1), r_max=6.0)
        >>> round(g.r_factor((g.r, 1.25 * g.G("neutron")), "neutron", "G"), 6)
        0.2
        """
        return compare(self.r, self._function(function, weights), measured).r_factor

    def _function(self, name: str, weights: Weights) -> Floats:
        check_choice("function", name, _LABELS)
        return np.asarray(getattr(self, name)(weights))

    def _beside(self, measured: Measured, weights: Weights, function: str) -> Chart:
        def chart_of(result: Self) -> Chart:
            curve = {weights_name(weights): result._function(function, weights)}
            return stacked(result.r, _R_LABEL, [Panel(_LABELS[function], curve, total=True)])

        return with_measured(self._with_errors(chart_of), measured)

    def _chart(self, weights: Weights = None) -> Chart:
        return stacked(self.r, _R_LABEL, self._panels(weights))

    def _column_units(self) -> dict[str, str]:
        return {"r": "Å", "G_*": "Å⁻²", "T_total": "Å⁻²"} | {
            f"[DT]_{name}": f"{unit} Å⁻²" for name, unit in SQUARED_WEIGHT_UNITS.items()
        }

    @abstractmethod
    def to_table(self, weights: Weights = None) -> Table:
        """The header and the columns that `save` writes."""

    @abstractmethod
    def _partial(self, a: int, b: int) -> Floats: ...

    @abstractmethod
    def _weighted_excess(self, weights: Weights) -> Floats:
        """Σ c_a c_b b_a b_b (g_ab - 1)."""

    @property
    def _slope(self) -> Floats:
        return 4 * math.pi * self.density * self.r

    @property
    def _is_binary(self) -> bool:
        return len(self.species) == 2

    def _mean_square(self, lengths: Floats) -> float:
        """⟨b⟩²."""
        return float(((self.concentrations @ lengths) ** 2).item())

    def _lengths(self, weights: Weights) -> Floats:
        """In real space a form factor counts with its value at q = 0."""
        return scattering_lengths(weights, self.species, np.zeros(1))

    def _curves(self, weights: Weights) -> list[tuple[str, NDArray[Any]]]:
        name = weights_name(weights)
        columns = [("r", self.r), *((f"g_{a}-{b}", self.partial(a, b)) for a, b in self.pairs)]
        columns.append(("g_total", self.total()))
        if can_normalize(self._lengths(weights), self.concentrations):
            columns += [(f"g_{name}", self.total(weights))] if weights is not None else []
            columns.append((f"G_{name}", self.G(weights)))
        if weights is not None:
            columns.append((f"D_{name}", self.D(weights)))
        columns.append((f"T_{name}", self.T(weights)))
        if has_shape := "diameter" in self.info.get("parameters", {}):
            columns.append(("baseline", self.baseline))
        if self._is_binary and not has_shape:
            columns += [(f"g_{key}", curve) for key, curve in self.bhatia_thornton().items()]
        return columns

    def _panels(self, weights: Weights) -> list[Panel]:
        partials = {f"{a}–{b}": self.partial(a, b) for a, b in self.pairs}
        has_shape = "diameter" in self.info.get("parameters", {})
        partials |= {"baseline": self.baseline} if has_shape else {}
        panels = [Panel("$g(r)$", partials, level=None if has_shape else 1, clip=True)]
        name = weights_name(weights)
        if not can_normalize(self._lengths(weights), self.concentrations):
            panels.append(Panel("$D(r)$", {name: self.D(weights)}, level=0, clip=True, total=True))
        elif weights is not None or has_shape:
            panels.append(
                Panel("$G(r)$ (Å$^{-2}$)", {name: self.G(weights)}, level=0, clip=True, total=True)
            )
        return panels
