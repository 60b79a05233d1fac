"""Sorts each atom's bonds by distance and then by partner, and finds their lattice shifts."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuice.backend import Backend, host_backend
from gpuice.backend.cpu import CpuBackend
from gpuice.geometry.cell import Floats
from gpuice.geometry.integer import Integers
from gpuice.ops.forms import Forms


class SortedBonds(NamedTuple):
    centers: NDArray[np.int32]
    partners: NDArray[np.int32]
    shifts: Integers
    vectors: Floats
    distances: Floats


class Unsorted(NamedTuple):
    """On the host. The partners and the vectors may be overwritten."""

    starts: Integers
    positions: Floats
    inverse: Floats  # of the cell
    partners: NDArray[np.int32]
    vectors: Floats


def sort_bonds(bonds: Unsorted, backend: Backend) -> SortedBonds:
    host = host_backend(backend)
    return FORMS.on(host)(bonds, host)


def _portable(bonds: Unsorted, backend: Backend) -> SortedBonds:
    positions = bonds.positions
    centers = np.repeat(np.arange(len(positions), dtype=np.int32), np.diff(bonds.starts))
    distances = np.linalg.norm(bonds.vectors, axis=1)
    order = np.lexsort((bonds.partners, distances, centers))
    partners, vectors = bonds.partners[order], bonds.vectors[order]
    moved = vectors - (positions[partners] - positions[centers])
    shifts = np.rint(moved @ bonds.inverse).astype(np.int64)
    return SortedBonds(centers, partners, shifts, vectors, distances[order])


def _on_cpu(bonds: Unsorted, backend: CpuBackend) -> SortedBonds:
    count, atoms = len(bonds.partners), len(bonds.positions)
    made = np.empty(count, np.int32), np.empty((count, 3), np.int64), np.empty(count)

    def sort(tile: slice) -> None:
        backend.kernels.sort_neighbors(*bonds, *made, tile.start, tile.stop)

    list(backend.map(sort, backend.tiles(atoms, count // atoms)))
    return SortedBonds(made[0], bonds.partners, made[1], bonds.vectors, made[2])


FORMS = Forms[Callable[..., SortedBonds]](portable=_portable, cpu=_on_cpu)
