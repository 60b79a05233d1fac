"""Each atom's neighbours, by cutoff or the nearest few, and the harmonics of its bonds."""

import dataclasses
import math

import numpy as np
from numpy.typing import NDArray

from gpuice.backend import Backend
from gpuice.backend.cpu import CpuBackend
from gpuice.backend.cupy import CupyBackend
from gpuice.backend.numpy import NumpyBackend
from gpuice.errors import InputError
from gpuice.geometry.cell import Floats
from gpuice.geometry.grid import Box, both_ways, plan_grid
from gpuice.ops.atoms import Atoms
from gpuice.ops.gpu_check import require_once, tiny_system
from gpuice.ops.neighbors import cpu as neighbors_cpu
from gpuice.ops.neighbors import cuda as neighbors_cuda
from gpuice.ops.neighbors import portable as neighbors_portable
from gpuice.ops.neighbors.job import Bonds, NeighborJob
from gpuice.ops.progress import Progress

MAX_LISTED_BONDS = 1 << 31
_GROUP = 8
_ON_EDGE = 1 - 2.0**-39  # a crystal's distance that equals the cutoff but for rounding is outside


def find_bonds(
    atoms: Atoms,
    backend: Backend,
    *,
    cutoffs: Floats | None = None,
    nearest: int = 0,
    degrees: tuple[int, ...] = (),
    partners: bool = False,
    vectors: bool = False,
    most: int | None = None,
    progress: Progress | None = None,
) -> Bonds:
    """Neighbours closer than `cutoffs[centre species, neighbour species]`, or the `nearest` few.

    Periodic images count, an atom's own among them. Distances are in double precision. The order
    of an atom's bonds, and the choice among equally near ones, depend on the backend. An
    atom with more than `most` within the cutoffs is refused before any is listed.
    """
    if backend.on_gpu:
        require_once(backend, "bonds", lambda: _agrees(backend))
    request = _Request(degrees, partners or vectors, vectors, progress or (lambda done: None), most)
    return _find(atoms, backend, cutoffs, nearest, request)


@dataclasses.dataclass(frozen=True)
class _Request:
    degrees: tuple[int, ...]
    partners: bool
    vectors: bool
    progress: Progress
    most: int | None = None


def _find(
    atoms: Atoms, backend: Backend, cutoffs: Floats | None, nearest: int, request: _Request
) -> Bonds:
    count, kinds = len(atoms.species), atoms.n_species
    if nearest >= count and not any(atoms.pbc):
        raise InputError(f"{count} atoms without a periodic cell have no {nearest} neighbours each")
    wanted = np.ones(count, dtype=bool)
    with backend.scope():
        atoms = atoms.on(backend)
        box = atoms.box(backend)

        def search(cutoffs: Floats, degrees: tuple[int, ...], bonds: Bonds) -> None:
            grid = both_ways(plan_grid(box, count, float(cutoffs.max()) * (1 + 1e-9), _GROUP))
            job = NeighborJob(atoms, grid, cutoffs**2 * _ON_EDGE, nearest, degrees, wanted)
            if isinstance(backend, CpuBackend):
                neighbors_cpu.run(job, backend, bonds, request.progress)
            elif isinstance(backend, CupyBackend) and backend.fused:
                neighbors_cuda.run(job, backend, bonds, request.progress)
            else:
                neighbors_portable.run(job, backend, bonds, request.progress)

        if cutoffs is not None:
            lengths = None
            if request.partners:  # a first pass counts, so that the lists can be laid out
                counted = _blank(count, kinds, _Request((), False, False, request.progress), None)
                search(cutoffs, (), counted)
                lengths = counted.counts.sum(axis=1)
                if request.most is not None and lengths.max() > request.most:
                    raise InputError(
                        f"atom {lengths.argmax()} has {lengths.max():,} bonds, more than the "
                        f"{request.most} of a network; use a shorter cutoff"
                    )
            bonds = _blank(count, kinds, request, lengths)
            search(cutoffs, request.degrees, bonds)
            return bonds
        bonds = _blank(count, kinds, request, np.full(count, nearest) if request.partners else None)
        reach = _first_reach(atoms, box, nearest, backend)
        while wanted.any():  # only the atoms in sparse places go round again
            search(np.full((kinds, kinds), reach), request.degrees, bonds)
            wanted &= ~bonds.counts.any(axis=1)
            reach *= 1.6
        return bonds


def _blank(count: int, kinds: int, request: _Request, lengths: NDArray[np.integer] | None) -> Bonds:
    starts = np.zeros(1 if lengths is None else count + 1, dtype=np.int64)
    if lengths is not None:
        np.cumsum(lengths, out=starts[1:])
    if starts[-1] > MAX_LISTED_BONDS:
        raise InputError(f"{starts[-1]:,} bonds are too many to list; ask for fewer neighbours")
    return Bonds(
        np.zeros((count, kinds), dtype=np.int32),
        np.zeros((count, sum(2 * degree + 1 for degree in request.degrees))),
        starts,
        np.zeros(starts[-1], dtype=np.int32),
        np.zeros((starts[-1] * request.vectors, 3)),
    )


def _first_reach(atoms: Atoms, box: Box, nearest: int, backend: Backend) -> float:
    """A radius that holds somewhat more than `nearest` atoms where they are densest."""
    count, enough = len(atoms.species), 1.5 * nearest + 4
    radius = (enough * abs(np.linalg.det(box.cell)) / count / (4 / 3 * math.pi)) ** (1 / 3)
    if count >= 1000:  # a droplet in a vast box is far denser than the mean; a sample shows that
        chosen = np.random.default_rng(0).choice(count, 256, replace=False)
        sample = backend.to_host(
            backend.xp.take(atoms.positions, backend.asarray(chosen, "int64"), axis=0)
        )
        distances2 = sum((axis[:32, None] - axis) ** 2 for axis in sample.T)
        eighth = np.median(np.partition(distances2, 8, axis=1)[:, 8]) ** 0.5
        radius = min(radius, eighth * (enough / 8 * 256 / count) ** (1 / 3))
    return max(float(radius), 1e-6)


def _agrees(backend: Backend) -> bool:
    request = _Request((3, 6), True, True, lambda done: None)
    for cutoffs, nearest in [(np.array([[2.5, 3.0], [3.0, 2.0]]), 0), (None, 5)]:
        found, expected = (
            _find(tiny_system(True, False), b, cutoffs, nearest, request)
            for b in (backend, NumpyBackend())
        )
        same_partners = np.array_equal(np.sort(found.partners), np.sort(expected.partners))
        if not (same_partners and np.allclose(found.sums, expected.sums, rtol=0, atol=1e-9)):
            return False
    return True
