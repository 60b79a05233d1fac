"""Folds a tile of segments with the kernel in kernels/cuda/orbits.cu."""

import numpy as np

from gpuice.backend import Array, Backend
from gpuice.backend.cupy import CupyBackend, Kernel
from gpuice.geometry.integer import Integers
from gpuice.ops.fold.job import SEGMENT, Grids

KERNELS = [Kernel("orbits.cu", "gpuice::find_orbits")]


def tile_segments(backend: Backend, grids: Grids) -> int:
    return backend.tile_elements // SEGMENT


def run(backend: CupyBackend, grids: Grids, segments: Integers, leaders: bool) -> Array:
    shapes, maps, places = (backend.asarray(table, "int64") for table in (*grids, segments))
    values = backend.cupy.empty(len(segments) * SEGMENT, dtype="int32")
    arguments = shapes, maps, np.int64(grids.maps[0].size), places, np.int32(leaders), values
    backend.launch(KERNELS[0], len(segments), SEGMENT, *arguments)
    return values
