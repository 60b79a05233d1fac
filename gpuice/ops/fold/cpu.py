"""Folds a tile of segments in the compiled CPU kernel."""

import numpy as np

from gpuice.backend import Array, Backend
from gpuice.backend.cpu import CpuBackend
from gpuice.geometry.integer import Integers
from gpuice.ops.fold.job import SEGMENT, Grids


def tile_segments(backend: Backend, grids: Grids) -> int:
    # Leaders cost the most and crowd at a grid's start. Short tiles share them among threads.
    return max(1, backend.tile_elements // SEGMENT // 4)


def run(backend: CpuBackend, grids: Grids, segments: Integers, leaders: bool) -> Array:
    values = np.empty(len(segments) * SEGMENT, dtype=np.int32)
    backend.kernels.find_orbits(*grids, segments, leaders, values)
    return values
