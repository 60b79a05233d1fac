"""Sums over pairs, of all frames of the atoms: the pair histogram, and the Debye sum."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from gpuice.backend import Array, Backend, to_host
from gpuice.backend.numpy import NumpyBackend
from gpuice.errors import InputError, check_choice
from gpuice.geometry.cell import Floats
from gpuice.ops.atoms import Atoms, DeviceAtoms
from gpuice.ops.cell_list.contract import CellList, cell_list
from gpuice.ops.cell_list.job import Sorting
from gpuice.ops.forms import Forms
from gpuice.ops.gpu_check import require_once, tiny_system
from gpuice.ops.pairs import cpu, cuda, portable
from gpuice.ops.pairs.job import ALL_PAIRS, OFFSET_STEPS, PairJob, PairPart
from gpuice.ops.progress import Progress, silent

#: It gives the counts and any offsets, or the sums, as [centre, neighbour, bin].
Form: TypeAlias = Callable[..., list[Array]]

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

    counts: Array  # 64-bit, on the device
    offsets: Array | None


def pair_histogram(
    atoms: Atoms | DeviceAtoms,
    r_max: float,
    bins: int,
    backend: Backend,
    *,
    r_min: float = 0.0,
    precision: str = "single",
    offsets: bool = False,
    part: PairPart = ALL_PAIRS,
    progress: Progress | None = None,
) -> PairHistogram:
    """Counts the pairs with r_min <= r < r_max in equal bins. Every periodic image counts."""
    check_choice("precision", precision, PRECISIONS)
    _check_table(atoms.n_species, bins)
    double = precision == "double"
    nudge = _ON_EDGE if double else 1.0
    reach = r_max * _MARGIN
    by_species = cuda.needs_species_apart(backend, atoms.n_species, bins, double)
    atoms, cells = _sorted(atoms, reach, backend, progress, by_species)
    scale = bins / (r_max - r_min) * nudge
    job = PairJob(atoms, cells, reach**2, bins, double, r_min / nudge, scale, offsets, part=part)
    tables = _run(job, backend, progress)
    return PairHistogram(tables[0], tables[1] if offsets else None)


def debye_sum(
    atoms: Atoms | DeviceAtoms,
    q: Floats,
    r_max: float,
    backend: Backend,
    *,
    window: float = 0.0,
    part: PairPart = ALL_PAIRS,
    progress: Progress | None = None,
) -> Array:
    """Σ sinc(qr) sinc(window r) over ordered pairs with r < r_max, as [centre, neighbour, q].

    Always in double precision.
    """
    _check_table(atoms.n_species, len(q))
    atoms, cells = _sorted(atoms, r_max * _MARGIN, backend, progress)
    job = PairJob(
        atoms, cells, (r_max / _ON_EDGE) ** 2, len(q), True, q=q, window=window, part=part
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


def _sorted(
    atoms: Atoms | DeviceAtoms,
    reach: float,
    backend: Backend,
    progress: Progress | None,
    by_species: bool = False,
) -> tuple[DeviceAtoms, CellList]:
    with backend.scope():
        placed = atoms.on(backend)
        return placed, cell_list(
            placed, reach, Sorting(backend.least_group, by_species=by_species), progress or silent
        )


def _run(job: PairJob, backend: Backend, progress: Progress | None) -> list[Array]:
    if backend.on_gpu:
        system = any(job.atoms.pbc), job.atoms.molecules is not None
        kind = Variant(job.double, job.offsets, job.q is not None)
        require_once(backend, (kind, system), lambda: agrees(backend, tiny_system(*system), kind))
    with backend.scope():
        return FORMS.on(backend)(job, backend, progress or silent)


class Variant(NamedTuple):
    """What chooses a CUDA kernel, besides whether there are molecules."""

    double: bool
    offsets: bool
    is_debye_sum: bool


def agrees(backend: Backend, atoms: Atoms, variant: Variant) -> bool:
    """Whether such a job on a `tiny_system` matches NumPy, with the species mixed and apart."""
    reach, bins = 6.0 if any(atoms.pbc) else 30.0, 24
    q = np.linspace(0, 10, bins) if variant.is_debye_sum else None

    def tables(where: Backend, by_species: bool = False) -> list[Array]:
        placed, cells = _sorted(atoms, reach, where, None, by_species)
        job = PairJob(
            placed, cells, reach**2, bins, variant.double, 0, bins / reach, variant.offsets, q
        )
        with where.scope():
            return list(map(to_host, FORMS.on(where)(job, where, silent)))

    # Rounding may move a pair or two across a bin's edge.
    tolerances = (4, 8 * OFFSET_STEPS) if q is None else (1e-8,)
    expected = tables(NumpyBackend())
    return all(
        np.abs(found - wanted).max() <= limit
        for by_species in {False, backend.form == "cuda" and q is None}
        for found, wanted, limit in zip(
            tables(backend, by_species), expected, tolerances, strict=False
        )
    )


def _in_both_orders(run: Form) -> Form:
    """For a form that counts a pair in either order, and has a spare slot at the end of a row."""

    def ordered(job: PairJob, backend: Backend, progress: Progress) -> list[Array]:
        tables, dtype = run(job, backend, progress), "int64" if job.q is None else "float64"
        for place in range(len(tables)):  # one at a time, as those of many species are large
            table = tables[place][..., :-1]
            tables[place] = backend.asarray(table + table.swapaxes(0, 1), dtype)
        return tables

    return ordered


FORMS = Forms[Form](
    portable=_in_both_orders(portable.run), cpu=_in_both_orders(cpu.run), cuda=cuda.run
)
