"""Folds a tile of segments, and gathers its points, with the kernels in kernels/cuda/orbits.cu."""

import numpy as np
from numpy.typing import NDArray

from gpuice.backend import Array, Backend
from gpuice.backend.cupy import CupyBackend, Kernel
from gpuice.geometry.integer import Integers
from gpuice.ops.fold.job import SEGMENT, Grids, Irreducible

KERNELS = _FIND, _COUNT, _GATHER = [
    Kernel("orbits.cu", f"gpuice::{name}")
    for name in ("find_orbits", "count_leaders", "gather_points")
]


def tile_segments(backend: Backend, grids: Grids) -> int:
    return backend.tile_elements // SEGMENT


def run(backend: CupyBackend, grids: Grids, segments: Integers, leaders: bool) -> Array:
    shapes, maps, places = (backend.asarray(table, "int64") for table in (*grids, segments))
    values = backend.cupy.empty(len(segments) * SEGMENT, dtype="int32")
    arguments = shapes, maps, np.int64(grids.maps[0].size), places, np.int32(leaders), values
    backend.launch(_FIND, len(segments), SEGMENT, *arguments)
    return values


def gather(
    backend: CupyBackend,
    shapes: Integers,
    placements: NDArray[np.void],
    segments: Integers,
    values: Array,
) -> Irreducible:
    """Of a tile. The host waits twice: for each segment's number of points, and for the points."""
    counts = backend.cupy.empty(len(segments), dtype="int32")
    backend.launch_each(_COUNT, len(segments), values, np.int64(len(segments)), counts)
    counts = backend.to_host(counts)
    ends, rows = np.cumsum(counts, dtype=np.int64), np.empty((0, 4))
    if ends[-1]:  # leaders crowd at a grid's start, so its later tiles may have none
        own = slice(segments[0, 0], segments[-1, 0] + 1)
        places = segments - [own.start, 0]
        tables = shapes[own], placements[own].view(np.int64), places, ends - counts
        found = backend.cupy.empty((int(ends[-1]), 4), dtype="float64")
        sent = (backend.asarray(table, "int64") for table in tables)
        backend.launch(_GATHER, len(segments), SEGMENT, values, *sent, found)
        rows = backend.to_host(found)
    return Irreducible(np.repeat(segments[:, 0], counts), rows[:, :3], rows[:, 3].astype(np.int64))
