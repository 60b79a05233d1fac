"""Runs a `NeighborJob` in array code.

The device measures candidates and evaluates harmonics in batches of fixed size. The host keeps
the bonds that are found, whose number no static shape can follow, one batch of atoms at a time.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuice.backend import Array, Backend
from gpuice.geometry.cell import Floats
from gpuice.ops.cell_list.portable import (
    DeviceGrid,
    Runs,
    SortedAtoms,
    SortedStack,
    lattice_shift,
    runs_of,
)
from gpuice.ops.harmonics.portable import harmonics
from gpuice.ops.neighbors.job import Bonds, NeighborJob
from gpuice.ops.progress import Progress, within


def run(job: NeighborJob, backend: Backend, bonds: Bonds, progress: Progress) -> None:
    """`bonds` and the job's `wanted` are on the host."""
    for cells in job.cells.sorted:
        frames = cells.stack.frames
        report = within(progress, frames.start, frames.stop, job.atoms.frames)
        _search_stack(job, backend, cells, bonds, report)


def _search_stack(
    job: NeighborJob, backend: Backend, cells: SortedStack, bonds: Bonds, progress: Progress
) -> None:
    (stack, grid, atoms), own = cells, job.atoms.rows(cells.stack.frames)
    order = backend.to_host(atoms.order)[: own.stop - own.start] + own.start
    centres, rows = np.flatnonzero(job.wanted[order]), len(stack.stencil)
    cutoffs2 = job.cutoffs2[stack.frames.start]
    # Small systems get small batches, in coarse steps so that few shapes are compiled.
    size = 1 << 12 if len(centres) * rows < 1 << 12 else 1 << 15
    runs_at_once = max(size, 1 << rows.bit_length())
    for start in range(0, len(centres), runs_at_once // rows):
        homes = centres[start : start + runs_at_once // rows]
        padded = backend.asarray(np.resize(np.repeat(homes, rows), runs_at_once), "int64")
        runs, ends = backend.jit(_cut)(backend, grid, atoms, padded, len(homes) * rows)
        found = []
        for first in range(0, int(backend.to_host(ends[-1])), size):
            batch = backend.jit(_measure)((backend, size), grid, atoms, runs, ends, first)
            found.append(_within_cutoff(job, cutoffs2, order, *map(backend.to_host, batch)))
            progress(start / len(centres))
        i, j, vectors = (np.concatenate(part, axis=-1) for part in zip(*found, strict=True))
        _record(job, backend, bonds, i, j, vectors)


def _cut(
    backend: Backend, grid: DeviceGrid, atoms: SortedAtoms, homes: Array, count: int
) -> tuple[Runs, Array]:
    numbers = backend.xp.arange(homes.shape[0], dtype=backend.xp.int64)
    runs = runs_of(
        backend, grid, atoms, homes, homes + 1, numbers % grid.stencil_rows, numbers < count
    )
    return runs, backend.xp.cumulative_sum(runs.end - runs.begin)


def _measure(
    static: tuple[Backend, int],
    grid: DeviceGrid,
    atoms: SortedAtoms,
    runs: Runs,
    ends: Array,
    first: int,
) -> tuple[Array, Array, Array, Array]:
    """A batch of candidates: centre, partner, vector, and squared length or -1 past the end."""
    xp = static[0].xp
    number = first + xp.arange(static[1], dtype=xp.int64)
    exists = number < ends[-1]
    number = xp.minimum(number, ends[-1] - 1)
    which = xp.searchsorted(ends, number, side="right")
    run = Runs(*(xp.take(field, which) for field in runs))
    place = run.end + number - xp.take(ends, which)
    image = place // run.count
    partner = run.first + place - image * run.count
    images = [xp.astype(value, xp.float64) for value in (run.image_a, run.image_b, image)]
    x, y, z = (
        xp.take(axis, partner) + (lattice_shift(grid, images, k) - xp.take(axis, run.home))
        for k, axis in enumerate(atoms.coordinates)
    )
    return run.home, partner, xp.stack([x, y, z]), xp.where(exists, x * x + y * y + z * z, -1.0)


def _within_cutoff(
    job: NeighborJob,
    cutoffs2: Floats,
    order: NDArray[Any],
    i: NDArray[Any],
    j: NDArray[Any],
    vectors: Floats,
    distance2: Floats,
) -> tuple[NDArray[Any], NDArray[Any], Floats]:
    near = np.flatnonzero((distance2 >= 0) & (distance2 < cutoffs2.max()))
    i, j, distance2, species = order[i[near]], order[j[near]], distance2[near], job.atoms.species
    limits = cutoffs2[species[i % len(species)], species[j % len(species)]]
    keep = (distance2 < limits) & ((i != j) | (distance2 > 0))
    return i[keep], j[keep], vectors[:, near[keep]]


def _record(
    job: NeighborJob,
    backend: Backend,
    bonds: Bonds,
    i: NDArray[Any],
    j: NDArray[Any],
    vectors: Floats,
) -> None:
    """Each centre's bonds come together."""
    firsts = np.flatnonzero(np.diff(i, prepend=-1))
    lengths = np.diff(firsts, append=len(i))
    rank = np.arange(len(i)) - np.repeat(firsts, lengths)
    if job.nearest:
        by_distance = np.lexsort(((vectors**2).sum(axis=0), np.repeat(firsts, lengths)))
        keep = (rank < job.nearest) & np.repeat(lengths >= job.nearest, lengths)
        i, j, vectors, rank = (
            i[keep],
            j[by_distance[keep]],
            vectors[:, by_distance[keep]],
            rank[keep],
        )
    species = job.atoms.species[j % job.atoms.count]
    np.add.at(bonds.counts.ravel(), i * job.atoms.n_species + species, np.int32(1))
    if len(bonds.partners):
        bonds.partners[bonds.starts[i] + rank] = j
    if len(bonds.vectors):
        bonds.vectors[bonds.starts[i] + rank] = vectors.T
    size = 1 << 12
    for start in range(0, len(i) if job.degrees else 0, size):
        owners, padded = i[start : start + size], np.ones((3, size))
        padded[:, : len(owners)] = vectors[:, start : start + size]
        with np.errstate(invalid="ignore"):  # a bond of no length gives NaN, as in the kernels
            values = backend.jit(_harmonics)(
                (backend.xp, job.degrees), backend.asarray(padded, "float64")
            )
        firsts = np.flatnonzero(np.diff(owners, prepend=-1))
        bonds.sums[owners[firsts]] += np.add.reduceat(
            backend.to_host(values)[:, : len(owners)], firsts, axis=1
        ).T


def _harmonics(static: tuple[Any, tuple[int, ...]], vectors: Array) -> Array:
    return harmonics(*static, vectors)
