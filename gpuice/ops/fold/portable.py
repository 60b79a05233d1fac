"""Folds a tile of segments in array code."""

import functools
from typing import Any

import numpy as np

from gpuice.backend import Array, Backend
from gpuice.geometry.integer import Integers
from gpuice.ops.fold.job import SEGMENT, Grids


def tile_segments(backend: Backend, grids: Grids) -> int:
    return max(1, backend.tile_elements // SEGMENT >> (grids.maps.shape[1] - 1).bit_length())


def run(backend: Backend, grids: Grids, segments: Integers, leaders: bool) -> Array:
    # Padded to a power of two, so that JAX sees few shapes.
    grid, first = np.resize(segments, (1 << (len(segments) - 1).bit_length(), 2)).T
    on_device = functools.partial(backend.asarray, dtype="int64")
    operations = 1 << int(grids.shapes[:, 3].max() - 1).bit_length()
    tables = grids.shapes[grid], grids.maps[grid, :operations], first
    values = backend.jit(_values)((backend.xp, leaders), *map(on_device, tables))
    return values[: len(segments) * SEGMENT]


def _values(static: tuple[Any, bool], shapes: Array, maps: Array, first: Array) -> Array:
    """Its arrays are indexed [segment, operation, point]."""
    xp, leaders = static
    *sizes, operations = (shapes[:, k, None, None] for k in range(4))
    point = first[:, None, None] + xp.arange(SEGMENT, dtype=xp.int64)
    plane = sizes[1] * sizes[2]
    digits = point // plane, point % plane // sizes[2], point % sizes[2]
    image = 0
    for k, size in enumerate(sizes):
        moved = sum((maps[:, :, k, j, None] * digits[j] for j in range(3)), maps[:, :, k, 3, None])
        image = image * size + moved % size
    values = lowest = xp.min(image, axis=1, keepdims=True)
    if not leaders:
        staying = xp.count_nonzero(image == point, axis=1, keepdims=True)
        staying = xp.astype(staying, xp.int64) - (maps.shape[1] - operations)
        values = xp.where(lowest == point, operations // xp.maximum(staying, 1), 0)
    return xp.astype(xp.reshape(xp.where(point < sizes[0] * plane, values, 0), (-1,)), xp.int32)
