"""Each atom's neighbours, by cutoff or the nearest few, and the harmonics of its bonds."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpuice.backend import Array, Backend, to_host
from gpuice.backend.numpy import NumpyBackend
from gpuice.errors import InputError
from gpuice.geometry.cell import Floats
from gpuice.ops.atoms import Atoms, DeviceAtoms
from gpuice.ops.cell_list.contract import cell_list
from gpuice.ops.forms import Forms
from gpuice.ops.gpu_check import require_once, tiny_system
from gpuice.ops.neighbors import cpu, cuda, portable
from gpuice.ops.neighbors.job import Bonds, NeighborJob
from gpuice.ops.progress import Progress, silent

MAX_LISTED_BONDS = 1 << 31
_GROUP = 8
_PILE, _PILE_SAMPLE = 4, 1024  # so many atoms on one point, in a sample of so many
_ON_EDGE = 1 - 2.0**-39  # a crystal's distance that equals the cutoff but for rounding is outside


class Form(NamedTuple):
    run: Callable[..., None]
    writes_on_host: bool


FORMS = Forms(
    portable=Form(portable.run, True), cpu=Form(cpu.run, True), cuda=Form(cuda.run, False)
)


def find_bonds(
    atoms: Atoms | DeviceAtoms,
    backend: Backend,
    *,
    cutoffs: Floats | None = None,
    nearest: int = 0,
    degrees: tuple[int, ...] = (),
    partners: bool = False,
    vectors: bool = False,
    progress: Progress | None = None,
) -> Bonds:
    """Neighbours closer than `cutoffs[centre species, neighbour species]`, or the `nearest` few.

    Periodic images count, an atom's own among them. Distances are in double precision. The order
    of an atom's bonds, and the choice among equally near ones, depend on the backend.
    """
    search = Search(atoms.on(backend), cutoffs, nearest)
    bonds = search.run(degrees, partners or vectors, vectors, progress or silent)
    with backend.scope():
        return Bonds(*(backend.asarray(array, array.dtype.name) for array in bonds))


class Search:
    """One rule on one set of atoms. Every run lists the bonds in the same order."""

    def __init__(self, atoms: DeviceAtoms, cutoffs: Floats | None, nearest: int) -> None:
        if nearest >= atoms.count and not any(atoms.pbc):
            raise InputError(
                f"{atoms.count} atoms without a periodic cell have no {nearest} neighbours each"
            )
        self.atoms, self.cutoffs, self.nearest = atoms, cutoffs, nearest
        self._form = FORMS.on(atoms.backend)
        #: Whose arrays a run gives.
        self.writer = NumpyBackend() if self._form.writes_on_host else atoms.backend
        self._counts: Array | None = None

    def run(
        self, degrees: tuple[int, ...], partners: bool, vectors: bool, progress: Progress
    ) -> Bonds:
        backend = self.atoms.backend
        if backend.on_gpu:
            require_once(backend, "bonds", lambda: _agrees(backend))
        if degrees:
            self.refuse_piles()
        return self._run(degrees, partners, vectors, progress)

    def refuse_piles(self) -> None:
        """Many atoms on one point, as in a frame of zeros, would take the search quadratic time.

        It looks at a sample. A few such atoms are found by whoever uses their bond.
        """
        atoms, stride = self.atoms, 1 + self.atoms.count // _PILE_SAMPLE
        if atoms.count < 1000 or self._counts is not None:  # a search has come through already
            return
        with atoms.backend.scope():
            frames = atoms.backend.xp.reshape(atoms.positions, (atoms.frames, atoms.count, 3))
            sample = atoms.backend.to_host(frames[:, ::stride, :])
        keys = sample[..., 0] + math.pi * sample[..., 1] + math.e * sample[..., 2]
        ordered = np.sort(keys, axis=1)
        for frame, place in np.argwhere(ordered[:, _PILE - 1 :] == ordered[:, : 1 - _PILE])[:1]:
            pile = np.flatnonzero(keys[frame] == ordered[frame, place])
            kinds = np.unique(atoms.species[pile * stride])
            are_bonded = self.cutoffs is None or self.cutoffs[np.ix_(kinds, kinds)].all()
            if are_bonded and not np.ptp(sample[frame, pile], axis=0).any():
                raise InputError(
                    f"atom {pile[0] * stride} lies on top of another, so their bond has no length"
                )

    def _run(
        self, degrees: tuple[int, ...], partners: bool, vectors: bool, progress: Progress
    ) -> Bonds:
        atoms, xp = self.atoms, self.writer.xp
        if (partners or vectors) and not self.nearest and self._counts is None:
            self._run((), False, False, progress)  # the counts lay out the lists
        with atoms.backend.scope():
            bonds = self._blank(degrees, partners, vectors)
            wanted = xp.ones(len(bonds.counts), dtype=xp.bool)

            def search(cutoffs: Floats, keep: bool) -> None:
                reach = cutoffs.max(axis=(1, 2)) * (1 + 1e-9)
                cells = cell_list(atoms, reach, _GROUP, progress, both_ways=True, keep=keep)
                shape = atoms.frames, atoms.n_species, atoms.n_species
                cutoffs2 = np.broadcast_to(cutoffs**2 * _ON_EDGE, shape).copy()
                job = NeighborJob(atoms, cells, cutoffs2, self.nearest, degrees, wanted)
                self._form.run(job, atoms.backend, bonds, progress)

            if self.cutoffs is None:
                reach, first = _first_reach(atoms, self.nearest)[:, None, None], True
                while first or xp.any(wanted):  # only the atoms in sparse places go round again
                    search(reach, keep=first)
                    wanted &= ~xp.any(bonds.counts, axis=1)
                    reach, first = reach * 1.6, False
            elif self.cutoffs.any():
                search(self.cutoffs[None], keep=True)
        self._counts = bonds.counts
        return bonds

    def _blank(self, degrees: tuple[int, ...], partners: bool, vectors: bool) -> Bonds:
        xp, count = self.writer.xp, self.atoms.frames * self.atoms.count
        if not (partners or vectors):
            starts, listed = xp.zeros(1, dtype=xp.int64), 0
        elif self.nearest:
            starts = xp.arange(count + 1, dtype=xp.int64) * self.nearest
            listed = count * self.nearest
        else:
            lengths = xp.sum(self._counts, axis=1, dtype=xp.int64)
            starts = xp.cumulative_sum(lengths, include_initial=True)
            listed = int(starts[-1])
        if listed > MAX_LISTED_BONDS:
            raise InputError(f"{listed:,} bonds are too many to list; ask for fewer neighbours")
        return Bonds(
            xp.zeros((count, self.atoms.n_species), dtype=xp.int32),
            xp.zeros((count, sum(2 * degree + 1 for degree in degrees)), dtype=xp.float64),
            starts,
            xp.zeros(listed if partners else 0, dtype=xp.int32),
            xp.zeros((listed if vectors else 0, 3), dtype=xp.float64),
        )


def _first_reach(atoms: DeviceAtoms, nearest: int) -> Floats:
    """For each frame, a radius that holds somewhat more than `nearest` where atoms are densest."""
    backend, count, enough = atoms.backend, atoms.count, 1.5 * nearest + 4
    volumes = np.abs(np.linalg.det(atoms.boxes.cells))
    radius = (enough * volumes / count / (4 / 3 * math.pi)) ** (1 / 3)
    if count >= 1000:  # a droplet in a vast box is far denser than the mean; a sample shows that
        chosen = atoms.constants.on_device(_sample(count), "int64")
        positions = backend.xp.reshape(atoms.positions, (atoms.frames, count, 3))
        sample = backend.to_host(backend.xp.take(positions, chosen, axis=1))
        distances2 = sum((sample[:, :32, None, k] - sample[:, None, :, k]) ** 2 for k in range(3))
        eighth = np.median(np.partition(distances2, 8, axis=2)[..., 8], axis=1) ** 0.5
        dense = eighth * (enough / 8 * 256 / count) ** (1 / 3)
        # The sample's noise alone must not give the frames of a liquid different grids.
        radius = np.where(dense < 0.9 * radius, dense, radius)
    return np.asarray(np.maximum(radius, 1e-6))


def _sample(count: int) -> Array:
    return np.random.default_rng(0).choice(count, 256, replace=False)


def _agrees(backend: Backend) -> bool:
    for cutoffs, nearest in [(np.array([[2.5, 3.0], [3.0, 2.0]]), 0), (None, 5)]:
        searches = (
            Search(tiny_system(True, False).on(where), cutoffs, nearest)
            for where in (backend, NumpyBackend())
        )
        found, expected = (
            Bonds(*map(to_host, search._run((3, 6), True, True, silent))) for search in searches
        )
        same_partners = np.array_equal(np.sort(found.partners), np.sort(expected.partners))
        if not (same_partners and np.allclose(found.sums, expected.sums, rtol=0, atol=1e-9)):
            return False
    return True
