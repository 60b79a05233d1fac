"""The static structure factor S(q), by Debye's formula."""

import itertools
import math
from dataclasses import KW_ONLY
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpuice import (
    Analysis,
    FrameBatch,
    FrameContext,
    Sum,
    Totals,
    option,
)
from gpuice.analysis.pairs.normalization import PairOptions, densities, pairs_within
from gpuice.analysis.pairs.transform import (
    MAX_POINTS,
    WINDOWS,
    as_points,
    histogram_transform,
    sinc,
    sinc_product,
    sphere_transform,
    window_rate,
)
from gpuice.analysis.planar import warn_if_planar
from gpuice.analysis.scattering import coarse_grid
from gpuice.analysis.scattering.sq_result import MAX_Q, MAX_R, StructureFactor
from gpuice.analysis.scattering.weights import Weights, scattering_lengths
from gpuice.engine.functions import RunOptions, as_function
from gpuice.errors import InputError, check_choice, check_count, check_number, warn
from gpuice.geometry import cell as cells
from gpuice.geometry.cell import Floats
from gpuice.ops import (
    OFFSET_STEPS,
    max_bins,
)
from gpuice.system import Frame

# Replacing the distances in a bin by their mean errs by at most (q × width)² / 8 of each term.
_PHASE_PER_BIN = 0.05
_USUAL_WIDTH = 2.0**-9
_USUAL_BINS = 1 << 18
# Half a crystal's box is often one of its distances; rounding must not let part of that shell in.
_INSIDE = 1 - 1e-6
# With more, the histograms of all pairs of species are too large to keep for each block.
_FEW_SPECIES = 6


class DebyeAnalysis(PairOptions, Analysis[StructureFactor]):
    """The structure factor S(q), by Debye's formula.

    Without a periodic cell this is the sum of sin(qr) / qr over all pairs. With one it is the sum
    over the pairs within `r_max`, less what a uniform density would give.

    Returns
    -------
    StructureFactor

    Examples
    --------
    >>> import gpuice, numpy as np
    >>> dimer = np.array([[0.0, 0, 0], [1, 0, 0]])
    >>> gpuice.structure_factor(dimer, [0.0, np.pi], exact=True).total().round(9).tolist()
    [2.0, 1.0]
    """

    name = "sq"
    weighted = True

    q: ArrayLike | None = option(
        default=None, help="Any array, in Å⁻¹; by default even steps from q_min to q_max.", flags=()
    )
    r_max: float | None = option(
        default=None,
        help="In Å; by default half the first frame's cell, or all pairs.",
        flags=["--r-max", "--rmax"],
    )
    _: KW_ONLY
    q_min: float = option(default=0.5, help="The smallest q, in Å⁻¹.", flags=["--q-min", "--qmin"])
    q_max: float = option(default=25.0, help="The largest q.", flags=["--q-max", "--qmax"])
    points: int = option(default=981, help="The number of evenly spaced q values.")
    window: str | None = option(
        default=None,
        help="lorch: fade pairs out toward r_max, for smaller ripples.",
        metavar="NAME",
    )
    exact: bool = option(default=False, help="Sum pair by pair in double precision; far slower.")

    def __post_init__(self) -> None:
        if self.q is None:
            self.q_values = _even_q(self.q_min, self.q_max, self.points)
        else:
            self.q = self.q_values = as_points("q", self.q, MAX_Q)
            for name in ("q_min", "q_max", "points"):
                if getattr(self, name) != getattr(DebyeAnalysis, name):
                    raise InputError(f"q and {name} exclude each other")
        if self.r_max is not None:
            self.r_max = check_number("r_max", self.r_max, 1e-6, MAX_R)
        self.exact = bool(self.exact)
        check_choice("window", self.window, WINDOWS)
        super().__post_init__()

    def check_weights(self, weights: Weights, species: tuple[str, ...]) -> None:
        scattering_lengths(weights, species, self.q_values.ravel())

    def prepare(self, first: Frame) -> None:
        f, reach = FrameContext.of(first, "numpy"), self.r_max
        f.check()
        warn_if_planar(first, "S(q)")
        if any(first.pbc) and reach is None:
            reach = cells.widths(cells.completed(first.cell, first.pbc))[list(first.pbc)].min() / 2
        if any(first.pbc) and not all(first.pbc):
            warn(
                "the cell is not periodic along every axis, but S(q) subtracts a background that "
                "fills space, so it ripples at small q; pbc=False (--pbc none) sums all pairs"
            )
        if self.window and reach is None:
            raise InputError("a window needs r_max when there is no periodic cell")
        width = max(_USUAL_WIDTH, (reach or f.diameter()) / _USUAL_BINS)
        width = min(width, _PHASE_PER_BIN / max(self.q_values.max(), 1e-3))
        # A power of two keeps the bins the same however far each frame's histogram reaches.
        width = 2.0 ** math.floor(math.log2(width))
        if reach is not None:
            width = reach * _INSIDE / math.ceil(reach / width)
        self.reach, self.bin_width = reach, float(width)
        self.is_coarse = len(first.labels.names) > _FEW_SPECIES and not self.exact

    def checkpoint_keys(self) -> dict[str, Any]:
        return {"bin_width": self.bin_width}

    def pair_work(self, first: Frame) -> float:
        return pairs_within(first, self.reach) * (self.q_values.size if self.exact else 1)

    def batch(self, frames: FrameBatch) -> dict[str, Sum] | None:
        frames.check()
        volumes = self._volumes(frames)
        # Without r_max each frame has a range of its own, on which its rounding depends.
        return None if self.reach is None else self._sums(frames, volumes)

    def frame(self, f: FrameContext) -> dict[str, Sum]:
        return self._sums(f, np.array([math.inf]))

    def _sums(self, frames: FrameBatch | FrameContext, volumes: Floats) -> dict[str, Sum]:
        sums = densities(frames, volumes, self.normalization)
        if self.exact:
            reach = self.reach or frames.diameter() + 1
            pairs = frames.debye_sum(self.q_values, reach, window=window_rate(self.window, reach))
            return sums | {"sums": Sum(pairs, per="pair")}
        bins = self._bins(frames)
        histogram = frames.pair_histogram(
            bins * self.bin_width, bins, precision=self.precision, offsets=True
        )
        if self.is_coarse:
            grid = coarse_grid.on_coarse_grid(*map(frames.to_host, histogram))
            return sums | {"grid": Sum(grid, per="pair", grows=True)}
        return sums | {
            "counts": Sum(histogram.counts, per="pair", grows=True),
            "offsets": Sum(histogram.offsets, per="pair", grows=True),
        }

    def result(self, totals: Totals) -> StructureFactor:
        pair_sums = totals["sums"] if self.exact else self._transformed(totals)
        if self.reach is not None:
            radius = self.reach if self.exact else self.reach * _INSIDE
            uniform = sphere_transform(self.q_values.ravel(), radius, self.window)
            pair_sums = pair_sums - totals["pair_density"][..., None] * uniform
        parameters = {
            "r_max": self.reach,
            "window": self.window,
            "exact": self.exact,
            "normalization": self.normalization,
            "precision": "double" if self.exact else self.precision,
            "bin_width": None if self.exact else self.bin_width,
        }
        return StructureFactor(
            info=totals.info | {"parameters": parameters},
            species=totals.species,
            frames=totals.frames,
            atoms_seen=totals.atoms_seen,
            q=self.q_values,
            pair_sums=pair_sums,
            density=float(totals["density"] / totals.atoms_seen.sum()) or None,
        )

    def _volumes(self, frames: FrameBatch) -> Floats:
        """Infinite for a cluster, which has no background."""
        if not any(frames.pbc):
            return np.full(len(frames), math.inf)
        if self.reach is None:
            raise InputError("this frame is periodic and the first was not; give r_max")
        if np.isnan(frames.volumes).any():
            raise InputError("S(q) of a periodic system needs a volume, and the cell is flat")
        return frames.volumes

    def _bins(self, frames: FrameBatch | FrameContext) -> int:
        if self.reach:
            reach = self.reach * _INSIDE
        else:
            reach = frames.diameter() / _INSIDE + 2 * self.bin_width
        bins, kinds = round(reach / self.bin_width), len(frames.species_names)
        if bins > max_bins(kinds):
            raise InputError(
                f"distances up to {reach:.4g} Å between {kinds} species need too many bins for "
                f"q = {self.q_values.max():g} Å⁻¹; lower r_max or q, or use exact=True (--exact)"
            )
        return bins

    def _transformed(self, totals: Totals) -> Floats:
        """Each bin's pairs count as if at their mean distance."""
        rate, q = window_rate(self.window, self.reach or math.inf), self.q_values.ravel()
        if self.is_coarse:
            grid = totals["grid"]
            r = np.abs(coarse_grid.distances(grid.shape[2], self.bin_width))
            return sinc_product(grid * sinc(rate * r), r, q)
        counts, offsets = totals["counts"], totals["offsets"]
        result = np.empty((*counts.shape[:2], len(q)))
        for a, b in itertools.combinations_with_replacement(range(len(counts)), 2):
            within = (offsets[a, b] / np.maximum(counts[a, b], 1) + 0.5) / OFFSET_STEPS
            r = (np.arange(len(within)) + within) * self.bin_width
            weights = counts[a, b] * sinc(rate * r)
            result[a, b] = result[b, a] = histogram_transform(weights, r, self.bin_width, q)
        return result


def _even_q(q_min: float, q_max: float, points: int) -> Floats:
    low = check_number("q_min (--q-min)", q_min, 0, MAX_Q)
    high = check_number("q_max (--q-max)", q_max, 0, MAX_Q)
    if low > high:
        raise InputError(f"--q-min ({low:g}) must not exceed --q-max ({high:g})")
    return np.linspace(low, high, check_count("points (--points)", points, MAX_POINTS))


class _Arguments(RunOptions, DebyeAnalysis):
    pass


structure_factor = as_function("structure_factor", _Arguments)
