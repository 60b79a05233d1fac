"""The fold primitive, on every backend, against a walk over each grid."""

import numpy as np

from gpuice.backend import get_backend
from gpuice.ops.fold.contract import find_orbits, leader_of_each
from gpuice.ops.fold.job import SEGMENT
from gpuice.ops.fold.numbering import Numbering
from tests.support.backends import only
from tests.support.crystals import bravais, orbits, rotations_of

CUBIC = rotations_of(bravais("cF"))


def batch(matrices, halves):
    return Numbering.of(np.array(matrices), np.array(halves)).grids(CUBIC)[0]


def test_a_ragged_batch(backend):
    rng = np.random.default_rng(0)
    matrices = [m for m in rng.integers(-5, 6, (14, 3, 3)) if abs(np.linalg.det(m)) > 0.5]
    matrices += [np.diag(n) for n in ((1, 1, 1), (8, 8, 8), (8, 8, 4), (9, 9, 9), (257, 1, 1))]
    halves = rng.integers(0, 2, (len(matrices), 3)) * rng.integers(0, 2, (len(matrices), 1))
    starts, _, sizes = find_orbits(batch(matrices, halves), backend)
    for n, matrix in enumerate(matrices):
        assert sorted(sizes[starts[n] : starts[n + 1]]) == orbits(matrix, halves[n] / 2, CUBIC)[0]


def test_a_grid_of_several_tiles(backend, monkeypatch):
    grids, done = batch([np.eye(3, dtype=int) * 11], [(0, 0, 0)]), []
    whole = find_orbits(grids, get_backend("numpy"))
    monkeypatch.setattr(backend, "tile_elements", 2 * SEGMENT)
    tiled = find_orbits(grids, backend, done.append)
    assert len(done) >= 3
    assert done[-1] == 1
    for found, expected in zip(tiled, whole, strict=True):
        np.testing.assert_array_equal(found, expected)
    leaders, sizes = np.unique(leader_of_each(grids, backend), return_counts=True)
    np.testing.assert_array_equal([leaders, sizes], whole[1:])


def test_products_beyond_32_bits(backend):
    # On a line of n points, inversion pairs m with n - m, and the map holds n - 1.
    n, inversion = 70_001, np.array([1, -1])[:, None, None] * np.eye(3, dtype=int)
    grids = Numbering.of(np.diag([n, 1, 1])[None], np.zeros((1, 3), int)).grids(inversion)[0]
    _, leaders, sizes = find_orbits(grids, backend)
    np.testing.assert_array_equal(leaders, np.arange(n // 2 + 1))
    np.testing.assert_array_equal(sizes, [1] + [2] * (n // 2))


@only("emulated-fused")
def test_many_grids_share_a_launch(backend):
    from tests.support.gpu.kernels import LAUNCHES

    grids = batch([np.eye(3, dtype=int) * (1 + n % 5) for n in range(60)], [(0, 0, 0)] * 60)
    find_orbits(grids, backend)  # the first call also runs the first-use check
    LAUNCHES.clear()
    find_orbits(grids, backend)
    assert len(LAUNCHES) == 1
