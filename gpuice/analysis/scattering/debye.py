"""The static structure factor S(q), by Debye's formula."""

import dataclasses
import itertools
import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from gpuice.analysis.pairs.normalization import NORMALIZATIONS, frame_sums, pairs_within
from gpuice.analysis.pairs.transform import (
    MAX_POINTS,
    WINDOWS,
    as_points,
    histogram_transform,
    sinc,
    sphere_transform,
    window_rate,
)
from gpuice.analysis.reduction import PairAverage, atoms_of
from gpuice.analysis.running import Computing, run
from gpuice.analysis.scattering.sq_result import MAX_Q, MAX_R, StructureFactor
from gpuice.analysis.sums import Sums
from gpuice.backend import Backend, BackendLike
from gpuice.errors import InputError, check_choice, check_count, check_number, warn
from gpuice.geometry import cell as cells
from gpuice.geometry.cell import Floats
from gpuice.io import TrajectoryLike
from gpuice.io.atomic import PathLike
from gpuice.ops import (
    ALL_PAIRS,
    OFFSET_STEPS,
    PRECISIONS,
    Atoms,
    PairPart,
    Progress,
    debye_sum,
    max_bins,
    pair_histogram,
)
from gpuice.parallel import Client
from gpuice.system import Frame

# Replacing the distances in a bin by their mean errs by at most (q × width)² / 8 of each term.
_PHASE_PER_BIN = 0.05
_USUAL_WIDTH = 2.0**-9
_USUAL_BINS = 1 << 18
# Half a crystal's box is often one of its distances; rounding must not let part of that shell in.
_INSIDE = 1 - 1e-6


def structure_factor(
    trajectory: TrajectoryLike,
    q: ArrayLike,
    r_max: float | None = None,
    *,
    window: str | None = None,
    exact: bool = False,
    normalization: str = "N*N",
    precision: str = "single",
    backend: BackendLike = "auto",
    threads: int | None = None,
    progress: Progress | None = None,
    client: Client = None,
    checkpoint: PathLike | None = None,
) -> StructureFactor:
    """S(q) of every pair of species, at any array of `q` in Å⁻¹.

    Without a periodic cell this is Debye's sum over all pairs. With one it is the sum over the
    pairs within `r_max`, less what a uniform density would give.

    r_max: in Å; by default half the narrowest width of the first frame's cell.
    window: "lorch" fades pairs out toward `r_max`, trading resolution for smaller ripples.
    exact: sums pair by pair in double precision, not through a fine histogram. Far slower.
    normalization: the uniform density of like pairs, "N*N" or "N*(N-1)" over the volume.
    precision: of the histogram's distances, "single" or "double".
    progress: called now and then with the share of the work that is done.
    client: a dask Client to run on.
    checkpoint: a file that keeps the sums, from which the same call goes on after a stop.
    """
    analysis = DebyeAnalysis(
        as_points("q", q, MAX_Q), r_max, window, exact, normalization, precision
    )
    return run(analysis, trajectory, Computing(backend, threads, progress, client, checkpoint))


def even_q(q_min: float = 0.5, q_max: float = 25.0, points: int = 981) -> Floats:
    low, high = (
        check_number("q_min (--q-min)", q_min, 0, MAX_Q),
        check_number("q_max (--q-max)", q_max, 0, MAX_Q),
    )
    if low > high:
        raise InputError(f"--q-min ({low:g}) must not exceed --q-max ({high:g})")
    return np.linspace(low, high, check_count("points (--points)", points, MAX_POINTS))


@dataclass(frozen=True, eq=False)
class DebyeAnalysis(PairAverage[StructureFactor]):
    name = "sq"

    q: Floats
    r_max: float | None
    window: str | None
    exact: bool
    normalization: str
    precision: str
    bin_width: float = _USUAL_WIDTH

    def __post_init__(self) -> None:
        vars(self).update(q=as_points("q", self.q, MAX_Q), exact=bool(self.exact))
        if self.r_max is not None:
            vars(self).update(r_max=check_number("r_max", self.r_max, 1e-6, MAX_R))
        check_choice("window", self.window, WINDOWS)
        check_choice("normalization", self.normalization, NORMALIZATIONS)
        check_choice("precision", self.precision, PRECISIONS)

    def settled(self, first: Frame) -> Self:
        atoms, r_max = atoms_of(first), self.r_max
        if any(first.pbc) and r_max is None:
            r_max = cells.widths(cells.completed(first.cell, first.pbc))[list(first.pbc)].min() / 2
        if any(first.pbc) and not all(first.pbc):
            warn(
                "the cell is not periodic along every axis, but S(q) subtracts a background that "
                "fills space, so it ripples at small q; pbc=False (--pbc none) sums all pairs"
            )
        if self.window and r_max is None:
            raise InputError("a window needs r_max when there is no periodic cell")
        width = max(_USUAL_WIDTH, (r_max or atoms.diameter()) / _USUAL_BINS)
        width = min(width, _PHASE_PER_BIN / max(self.q.max(), 1e-3))
        # A power of two keeps the bins the same however far each frame's histogram reaches.
        width = 2.0 ** math.floor(math.log2(width))
        if r_max is not None:
            width = r_max * _INSIDE / math.ceil(r_max / width)
        return dataclasses.replace(self, r_max=r_max, bin_width=float(width))

    def terms(self, first: Frame) -> float:
        return pairs_within(first, self.r_max) * (self.q.size if self.exact else 1)

    def partial(
        self, frame: Frame, backend: Backend, progress: Progress, share: PairPart = ALL_PAIRS
    ) -> Sums:
        atoms, volume = atoms_of(frame), self._volume(frame)
        pairs: dict[str, Any] = {}
        if self.exact:
            reach = self.r_max or atoms.diameter() + 1
            rate = window_rate(self.window, reach)
            pairs["sums"] = debye_sum(
                atoms, self.q.ravel(), reach, backend, window=rate, share=share, progress=progress
            )
        else:
            bins = self._bins(atoms)
            counts, offsets = pair_histogram(
                atoms,
                bins * self.bin_width,
                bins,
                backend,
                precision=self.precision,
                offsets=True,
                share=share,
                progress=progress,
            )
            assert offsets is not None
            pairs |= {"counts": counts, "offsets": offsets}
        return frame_sums(frame, volume, self.normalization, share, pairs)

    def result(self, sums: Sums, info: dict[str, Any]) -> StructureFactor:
        pair_sums = sums.pairs["sums"] if self.exact else self._transformed(sums)
        if self.r_max is not None:
            radius = self.r_max if self.exact else self.r_max * _INSIDE
            uniform = sphere_transform(self.q.ravel(), radius, self.window)
            pair_sums = pair_sums - sums.pairs["density"][..., None] * uniform
        parameters = {name: value for name, value in vars(self).items() if name != "q"}
        if self.exact:
            parameters |= {"precision": "double", "bin_width": None}
        atoms = sums.singles["atoms"]
        return StructureFactor(
            info=info | {"parameters": parameters},
            species=sums.species,
            frames=int(sums.totals["frames"]),
            atoms_seen=atoms,
            q=self.q,
            pair_sums=pair_sums,
            density=sums.totals["density"] / int(atoms.sum()) or None,
        )

    def _volume(self, frame: Frame) -> float:
        """Infinite for a cluster, which has no background."""
        if not any(frame.pbc):
            return math.inf
        if self.r_max is None:
            raise InputError("this frame is periodic and the first was not; give r_max")
        volume = cells.volume(frame.cell)
        if volume is None:
            raise InputError("S(q) of a periodic system needs a volume, and the cell is flat")
        return volume

    def _bins(self, atoms: Atoms) -> int:
        reach = (
            self.r_max * _INSIDE if self.r_max else atoms.diameter() / _INSIDE + 2 * self.bin_width
        )
        bins = round(reach / self.bin_width)
        if bins > max_bins(atoms.n_species):
            raise InputError(
                f"distances up to {reach:.4g} Å between {atoms.n_species} species need too many "
                f"bins for q = {self.q.max():g} Å⁻¹; lower r_max or q, or use exact=True (--exact)"
            )
        return bins

    def _transformed(self, sums: Sums) -> Floats:
        """Each bin's pairs count as if at their mean distance."""
        counts, offsets, q = sums.pairs["counts"], sums.pairs["offsets"], self.q.ravel()
        rate = window_rate(self.window, self.r_max or math.inf)
        result = np.empty((*counts.shape[:2], len(q)))
        for a, b in itertools.combinations_with_replacement(range(len(counts)), 2):
            within = (offsets[a, b] / np.maximum(counts[a, b], 1) + 0.5) / OFFSET_STEPS
            r = (np.arange(len(within)) + within) * self.bin_width
            weights = counts[a, b] * sinc(rate * r)
            result[a, b] = result[b, a] = histogram_transform(weights, r, self.bin_width, q)
        return result
