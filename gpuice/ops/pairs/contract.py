"""Sums over the pairs of one frame: the pair histogram, and the Debye sum pair by pair."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuice.backend import Backend
from gpuice.backend.cpu import CpuBackend
from gpuice.backend.cupy import CupyBackend
from gpuice.backend.numpy import NumpyBackend
from gpuice.errors import InputError, check_choice
from gpuice.geometry.cell import Floats
from gpuice.geometry.grid import Grid, plan_grid
from gpuice.ops.atoms import Atoms
from gpuice.ops.gpu_check import require_once, tiny_system
from gpuice.ops.pairs import cpu as pairs_cpu
from gpuice.ops.pairs import cuda as pairs_cuda
from gpuice.ops.pairs import portable as pairs_portable
from gpuice.ops.pairs.job import ALL_PAIRS, OFFSET_STEPS, PairJob, PairPart
from gpuice.ops.progress import Progress

PRECISIONS = ("single", "double")
MAX_BINS = 1 << 22  # a bin number and its offset share 31 bits
MAX_SLOTS = 1 << 26

# The search looks a little past the range, so that the bin alone decides which pairs count.
_MARGIN = 1 + 1e-5
# In double precision, a crystal's distance that is on a bin edge but for rounding counts as on it.
_ON_EDGE = 1 + 2.0**-40


class PairHistogram(NamedTuple):
    """Tables indexed [centre species, neighbour species, bin], over ordered pairs.

    Each bin is cut into OFFSET_STEPS steps, and `offsets` sums the step, counted from 0, that
    each pair lies in.
    """

    counts: NDArray[np.int64]
    offsets: NDArray[np.int64] | None


def pair_histogram(
    atoms: Atoms,
    r_max: float,
    bins: int,
    backend: Backend,
    *,
    r_min: float = 0.0,
    precision: str = "single",
    offsets: bool = False,
    share: PairPart = ALL_PAIRS,
    progress: Progress | None = None,
) -> PairHistogram:
    """Counts the pairs with r_min <= r < r_max in equal bins. Every periodic image counts."""
    check_choice("precision", precision, PRECISIONS)
    _check_table(atoms.n_species, bins)
    double = precision == "double"
    nudge = _ON_EDGE if double else 1.0
    reach = r_max * _MARGIN
    atoms, grid = _placed(atoms, reach, backend)
    scale = bins / (r_max - r_min) * nudge
    job = PairJob(atoms, grid, reach**2, bins, double, r_min / nudge, scale, offsets, share=share)
    tables = _run(job, backend, progress)
    return PairHistogram(tables[0], tables[1] if offsets else None)


def debye_sum(
    atoms: Atoms,
    q: Floats,
    r_max: float,
    backend: Backend,
    *,
    window: float = 0.0,
    share: PairPart = ALL_PAIRS,
    progress: Progress | None = None,
) -> Floats:
    """Σ sinc(qr) sinc(window r) over ordered pairs with r < r_max, as [centre, neighbour, q].

    Always in double precision.
    """
    _check_table(atoms.n_species, len(q))
    atoms, grid = _placed(atoms, r_max * _MARGIN, backend)
    job = PairJob(
        atoms, grid, (r_max / _ON_EDGE) ** 2, len(q), True, q=q, window=window, share=share
    )
    return _run(job, backend, progress)[0]


def max_bins(species: int) -> int:
    return min(MAX_BINS, MAX_SLOTS // species**2)


def _check_table(species: int, bins: int) -> None:
    if bins > max_bins(species):
        raise InputError(
            f"{bins:,} points for each pair of {species:,} species do not fit in a table of "
            f"{MAX_SLOTS:,}; use fewer points or fewer species"
        )


def _placed(atoms: Atoms, reach: float, backend: Backend) -> tuple[Atoms, Grid]:
    """The atoms on the device, where they then stay, and the grid for them."""
    with backend.scope():
        atoms = atoms.on(backend)
        return atoms, plan_grid(atoms.box(backend), len(atoms.species), reach, backend.least_group)


def _run(job: PairJob, backend: Backend, progress: Progress | None) -> list[NDArray[Any]]:
    if backend.on_gpu:
        system = any(job.atoms.pbc), job.atoms.molecules is not None
        kind = job.double, job.offsets, job.q is None, system
        require_once(backend, kind, lambda: _agrees(job, tiny_system(*system), backend))
    return _drive(job, backend, progress)


def _agrees(job: PairJob, atoms: Atoms, backend: Backend) -> bool:
    """Whether a tiny job of this kind, and so mostly the same kernel, matches NumPy."""
    reach, bins, reference = 6.0 if any(atoms.pbc) else 30.0, 24, NumpyBackend()
    grid = plan_grid(atoms.box(reference), len(atoms.species), reach, backend.least_group)
    q = None if job.q is None else np.linspace(0, 10, bins)
    tiny = replace(
        replace(job, share=ALL_PAIRS),
        atoms=atoms,
        grid=grid,
        reach2=reach**2,
        bins=bins,
        r_min=0.0,
        scale=bins / reach,
        q=q,
    )
    # Rounding may move a pair or two across a bin's edge.
    tolerances = (4, 8 * OFFSET_STEPS) if q is None else (1e-8,)
    tables = zip(_drive(tiny, backend), _drive(tiny, reference), tolerances, strict=False)
    return all(np.abs(found - expected).max() <= limit for found, expected, limit in tables)


def _drive(job: PairJob, backend: Backend, progress: Progress | None = None) -> list[NDArray[Any]]:
    report = progress or (lambda done: None)
    with backend.scope():
        if isinstance(backend, CpuBackend):
            tables = pairs_cpu.run(job, backend, report)
        elif isinstance(backend, CupyBackend) and backend.fused:
            tables = pairs_cuda.run(job, backend, report)
        else:
            tables = pairs_portable.run(job, backend, report)
    return [table[..., :-1] + table[..., :-1].swapaxes(0, 1) for table in tables]
