"""The radial distribution function g(r)."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from gpuice.analysis.pairs.normalization import NORMALIZATIONS, frame_sums, pairs_within
from gpuice.analysis.pairs.rdf_result import RadialDistribution
from gpuice.analysis.pairs.transform import MAX_POINTS
from gpuice.analysis.reduction import PairAverage, atoms_of
from gpuice.analysis.running import Computing, run
from gpuice.analysis.scattering.sq_result import MAX_R
from gpuice.analysis.sums import Sums
from gpuice.backend import Backend, BackendLike
from gpuice.errors import InputError, check_choice, check_count, check_number
from gpuice.geometry import cell as cells
from gpuice.io import TrajectoryLike
from gpuice.io.atomic import PathLike
from gpuice.ops import ALL_PAIRS, PRECISIONS, PairPart, Progress, pair_histogram
from gpuice.parallel import Client
from gpuice.system import Frame


def rdf(
    trajectory: TrajectoryLike,
    r_max: float = 10.0,
    bins: int = 500,
    *,
    r_min: float = 0.0,
    exclude: str | None = None,
    volume: float | None = None,
    normalization: str = "N*N",
    precision: str = "single",
    backend: BackendLike = "auto",
    threads: int | None = None,
    progress: Progress | None = None,
    client: Client = None,
    checkpoint: PathLike | None = None,
) -> RadialDistribution:
    """g(r) of every pair of species, in `bins` equal bins from `r_min` to `r_max` Å.

    Every periodic image counts, so `r_max` may exceed half the cell.

    exclude: "molecule" leaves out the pairs within a molecule.
    volume: in Å³, in place of the cell's; a system without a cell needs it.
    normalization: "N*N", or "N*(N-1)" for like pairs.
    precision: of the distances, "single" or "double". Counts are exact in both.
    progress: called now and then with the share of the work that is done.
    client: a dask Client to run on.
    checkpoint: a file that keeps the sums, from which the same call goes on after a stop.
    """
    analysis = RdfAnalysis(r_max, bins, r_min, exclude, volume, normalization, precision)
    return run(analysis, trajectory, Computing(backend, threads, progress, client, checkpoint))


@dataclass(frozen=True)
class RdfAnalysis(PairAverage[RadialDistribution]):
    name = "rdf"

    r_max: float
    bins: int
    r_min: float
    exclude: str | None
    volume: float | None
    normalization: str
    precision: str

    def __post_init__(self) -> None:
        vars(self).update(
            r_max=check_number("r_max", self.r_max, 1e-6, MAX_R),
            bins=check_count("bins", self.bins, MAX_POINTS),
            r_min=check_number("r_min", self.r_min, 0),
            volume=None if self.volume is None else check_number("volume", self.volume, 1e-18),
        )
        if self.r_max - self.r_min < 1e-6 * self.r_max:
            raise InputError(f"r_min ({self.r_min:g}) must be below r_max ({self.r_max:g})")
        check_choice("exclude", self.exclude, (None, "molecule"))
        check_choice("normalization", self.normalization, NORMALIZATIONS)
        check_choice("precision", self.precision, PRECISIONS)

    def terms(self, first: Frame) -> float:
        return pairs_within(first, self.r_max)

    def partial(
        self, frame: Frame, backend: Backend, progress: Progress, share: PairPart = ALL_PAIRS
    ) -> Sums:
        atoms = atoms_of(frame, by_molecule=self.exclude is not None)
        volume = self.volume or cells.volume(frame.cell)
        if volume is None:
            lack = "there is no cell" if frame.cell is None else "the cell is flat"
            raise InputError(
                f"g(r) needs a volume, and {lack}; give cell= (--cell) or volume= (--volume)"
            )
        histogram = pair_histogram(
            atoms,
            self.r_max,
            self.bins,
            backend,
            r_min=self.r_min,
            precision=self.precision,
            share=share,
            progress=progress,
        )
        return frame_sums(frame, volume, self.normalization, share, {"counts": histogram.counts})

    def result(self, sums: Sums, info: dict[str, Any]) -> RadialDistribution:
        edges, atoms = np.linspace(self.r_min, self.r_max, self.bins + 1), sums.singles["atoms"]
        return RadialDistribution(
            info=info | {"parameters": asdict(self)},
            species=sums.species,
            frames=int(sums.totals["frames"]),
            atoms_seen=atoms,
            r=(edges[1:] + edges[:-1]) / 2,
            density=sums.totals["density"] / int(atoms.sum()),
            edges=edges,
            histogram=sums.pairs["counts"],
            pair_density=sums.pairs["density"],
        )
