"""Folds a tile of segments, or whole small grids, in the compiled CPU kernels."""

import itertools

import numpy as np

from gpuice.backend import Array, Backend
from gpuice.backend.cpu import CpuBackend
from gpuice.geometry.integer import Integers
from gpuice.ops.fold.job import SEGMENT, Folded, GivenGrids, Grids

#: A larger grid is worth sharing among threads. Larger entries could overflow.
_WHOLE_POINTS, _WHOLE_ENTRY = 1 << 18, 1000


def tile_segments(backend: Backend, grids: Grids) -> int:
    # Leaders cost the most and crowd at a grid's start. Short tiles share them among threads.
    return max(1, backend.tile_elements // SEGMENT // 4)


def run(backend: CpuBackend, grids: Grids, segments: Integers, leaders: bool) -> Array:
    values = np.empty(len(segments) * SEGMENT, dtype=np.int32)
    backend.kernels.find_orbits(*grids, segments, leaders, values)
    return values


def run_whole(backend: CpuBackend, grids: GivenGrids) -> list[Folded] | None:
    """None if a grid is singular or too large for it."""
    if not all(map(_is_small, grids.matrices.reshape(-1, 9).tolist())):
        return None
    starts = [0, *itertools.accumulate(map(len, grids.groups))]
    kept = np.empty(starts[-1], bool)
    found = backend.kernels.fold_small_grids(
        *grids[:3], np.concatenate(grids.groups), np.array(starts), backend.threads, kept
    )
    if found is None:
        return None
    return [
        Folded(
            np.frombuffer(points).reshape(-1, 3),
            np.frombuffer(weights, np.int64),
            r_min,
            kept[starts[n] : starts[n + 1]],
        )
        for n, (points, weights, r_min) in enumerate(found)
    ]


def _is_small(entries: list[int]) -> bool:
    a, b, c, d, e, f, g, h, i = entries
    points = abs(a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g))
    return 0 < points <= _WHOLE_POINTS and max(map(abs, entries)) <= _WHOLE_ENTRY
