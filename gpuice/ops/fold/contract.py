"""Folds a ragged batch of grids into orbits, in exact integers.

A grid's points are the triples m with 0 <= m < sizes, numbered in C order. An operation takes m to
(map[:, :3] @ m + map[:, 3]) mod sizes. An orbit's lowest point is its *leader*.

Every grid is cut into *segments* of equally many points. A tile holds segments of any grids, so
small grids share a launch and a large one takes several.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuice.backend import Array, Backend
from gpuice.backend.cpu import CpuBackend
from gpuice.backend.cupy import CupyBackend, Kernel
from gpuice.backend.numpy import NumpyBackend
from gpuice.geometry.integer import Integers
from gpuice.ops.gpu_check import require_once
from gpuice.ops.progress import Progress

#: A point's number then fits 32 bits, and a map's sums 62.
MAX_POINTS = 10**9
SEGMENT = 256
_ALL = slice(None)
KERNELS = [Kernel("orbits.cu", "gpuice::find_orbits")]


class Grids(NamedTuple):
    shapes: Integers  # [grid]: the three sizes, then the number of operations
    #: [grid, operation, 3, 4], each row reduced mod its size. A grid's operations are a group;
    #: any entries after them are the identity.
    maps: Integers


class Orbits(NamedTuple):
    """Grid i's are entries `starts[i]` to `starts[i + 1]`, in the order of their leaders."""

    starts: Integers
    leaders: Integers
    sizes: Integers


def segment_ends(grids: Grids) -> Integers:
    """How many segments there are up to the end of each grid."""
    return np.asarray(np.cumsum(-(-grids.shapes[:, :3].prod(axis=1) // SEGMENT)))


def find_orbits(
    grids: Grids, backend: Backend, progress: Progress | None = None, part: slice = _ALL
) -> Orbits:
    """Those whose leaders lie in this `part` of the batch's segments."""
    if backend.on_gpu:
        require_once(backend, "orbits", lambda: _agrees(backend))
    return _find(grids, backend, progress, part)


def leader_of_each(grids: Grids, backend: Backend) -> NDArray[np.int32]:
    """For every point of a batch of one grid."""
    if backend.on_gpu:
        require_once(backend, "orbits", lambda: _agrees(backend))
    tiles = _tiles(grids, backend, True, lambda segments, values: backend.to_host(values), None)
    return np.concatenate(list(tiles))[: grids.shapes[0, :3].prod()]


def _find(grids: Grids, backend: Backend, progress: Progress | None, part: slice) -> Orbits:
    def collect(segments: Integers, values: Array) -> Integers:
        if isinstance(backend, CupyBackend):  # only the leaders leave the device
            places = backend.cupy.flatnonzero(values)
            places, sizes = backend.to_host(places), backend.to_host(values.take(places))
        else:
            places = np.flatnonzero((values := backend.to_host(values)) != 0)
            sizes = values[places]
        grid, first = segments[places // SEGMENT].T
        return np.stack([grid, first + places % SEGMENT, sizes])

    tiles = _tiles(grids, backend, False, collect, progress, part)
    grid, leaders, sizes = np.concatenate(list(tiles), axis=1)
    return Orbits(np.searchsorted(grid, np.arange(len(grids.shapes) + 1)), leaders, sizes)


def _tiles(
    grids: Grids,
    backend: Backend,
    leaders: bool,
    collect: Callable[[Integers, Array], Any],
    progress: Progress | None,
    part: slice = _ALL,
) -> Iterator[Any]:
    """`collect` of each tile's segments and of their values, as kernels/common/orbit.h has them."""
    ends = segment_ends(grids)
    number = np.arange(*part.indices(ends[-1]))
    grid = np.searchsorted(ends, number, "right")
    number -= np.append(0, ends)[grid]
    segments, step = np.column_stack([grid, number * SEGMENT]), backend.tile_elements // SEGMENT
    if isinstance(backend, CpuBackend):
        # Leaders cost the most and crowd at a grid's start. Short tiles share them among threads.
        driver, step = _on_cpu, max(1, step // 4)
    elif isinstance(backend, CupyBackend) and backend.fused:
        driver = _on_cuda
    else:
        driver, step = _portable, max(1, step >> (grids.maps.shape[1] - 1).bit_length())

    def run(start: int) -> Any:
        tile = segments[start : start + step]
        low, high = tile[0, 0], tile[-1, 0] + 1
        own = Grids(grids.shapes[low:high], grids.maps[low:high])
        with backend.scope():
            return collect(tile, driver(backend, own, tile - [low, 0], leaders))

    starts = range(0, len(segments), step)
    for done, outcome in enumerate((backend.map if len(starts) > 1 else map)(run, starts), 1):
        yield outcome
        if progress is not None:
            progress(done / len(starts))


def _on_cpu(backend: Any, grids: Grids, segments: Integers, leaders: bool) -> Array:
    values = np.empty(len(segments) * SEGMENT, dtype=np.int32)
    backend.kernels.find_orbits(*grids, segments, leaders, values)
    return values


def _on_cuda(backend: Any, grids: Grids, segments: Integers, leaders: bool) -> Array:
    shapes, maps, places = (backend.asarray(table, "int64") for table in (*grids, segments))
    values = backend.cupy.empty(len(segments) * SEGMENT, dtype="int32")
    arguments = shapes, maps, np.int64(grids.maps[0].size), places, np.int32(leaders), values
    backend.launch(KERNELS[0], len(segments), SEGMENT, *arguments)
    return values


def _portable(backend: Any, grids: Grids, segments: Integers, leaders: bool) -> Array:
    # Padded to a power of two, so that JAX sees few shapes.
    grid, first = np.resize(segments, (1 << (len(segments) - 1).bit_length(), 2)).T
    on_device = functools.partial(backend.asarray, dtype="int64")
    tables = grids.shapes[grid], grids.maps[grid], first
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


def _agrees(backend: Backend) -> bool:
    """On a shifted 12x12x5 grid under a four-fold axis."""
    turn = np.array([[0, -1, 0, -1], [1, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    maps = np.array([np.linalg.matrix_power(turn, n)[:3] for n in range(4)]) % [[12], [12], [5]]
    grids = Grids(np.array([[12, 12, 5, 4]]), maps[None])
    found, expected = (_find(grids, b, None, _ALL) for b in (backend, NumpyBackend()))
    return all(map(np.array_equal, found, expected))
