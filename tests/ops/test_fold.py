"""The fold primitive, on every backend, against a walk over each grid."""

import numpy as np
import pytest

import gpuice
from gpuice.backend import cupy, get_backend
from gpuice.backend.cuda_source import cuda_source
from gpuice.ops import gpu_check
from gpuice.ops.fold.contract import find_orbits, find_points, leader_of_each
from gpuice.ops.fold.job import SEGMENT
from gpuice.ops.fold.numbering import Numbering
from tests.support.backends import CUDA, only
from tests.support.crystals import LATTICES, bravais, orbits, rotations_of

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


@pytest.mark.filterwarnings("ignore:.*break the symmetry")
@pytest.mark.parametrize("tile", [3 * SEGMENT, 1 << 24])
@only(*CUDA)
def test_points_gathered_on_the_device_are_the_cpus(backend, cpu, monkeypatch, tile):
    random, kinds = np.random.default_rng(1), list(LATTICES)
    matrices = [m for m in random.integers(-5, 6, (15, 3, 3)) if abs(np.linalg.det(m)) > 0.5]
    matrices += [np.diag(n) for n in ((1, 1, 1), (16, 16, 16), (6, 6, 3), (2, 2, 2), (600, 1, 1))]
    crystals = [bravais(kinds[n % len(kinds)]) for n in range(len(matrices) - 5)]
    crystals += [bravais("cF")] * 5  # whose zone has many ties
    shifts = random.integers(0, 2, (len(matrices), 3)) / 2
    monkeypatch.setattr(backend, "tile_elements", tile)
    found, expected = (
        gpuice.kgrid.fold_many(crystals, matrices, shifts, backend=one) for one in (backend, cpu)
    )
    for ours, theirs in zip(found, expected, strict=True):
        assert ours.points.tobytes() == theirs.points.tobytes()
        np.testing.assert_array_equal(ours.weights, theirs.weights, strict=True)


@pytest.mark.parametrize("mesh", [(999_999_937, 1, 1), (1000, 1000, 1000)])
@only(*CUDA)
def test_the_far_points_of_the_largest_grids(backend, mesh):
    numbering = Numbering.of(np.diag(mesh)[None], np.ones((1, 3), int))
    job = numbering, numbering.grids(np.eye(3, dtype=int)[None])[0]
    lattices = np.array([[[3.0, 0, 0], [7, 4, 0], [-5, 9, 5]]])
    found, expected = (
        find_points(*job, lattices, one, part=slice(-3, None))
        for one in (backend, get_backend("numpy"))
    )
    assert len(found.points) > 2 * SEGMENT
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_array_equal(ours, theirs)


def test_a_fold_is_three_launches_and_two_waits(double):
    from tests.support.gpu.memory import MEMORY

    gpuice.kgrid.fold(bravais("cF"), (2, 2, 2), backend=(backend := get_backend("cupy")))
    before = MEMORY.calls, MEMORY.waits, MEMORY.downloaded
    grid = gpuice.kgrid.fold(bravais("cF"), (32, 32, 32), backend=backend)
    spent = np.subtract((MEMORY.calls, MEMORY.waits, MEMORY.downloaded), before)
    assert spent[0] <= 6  # with the three arrays that they fill
    assert spent[1:].tolist() == [2, 32 * len(grid) + 4 * 32**3 // SEGMENT]


#: A part of orbits.cu, and a fault in its place. None leaves the arrays' bounds.
FAULTS = {
    "find_orbits": ("first + threadIdx.x, 1", "first + threadIdx.x + 1, 1"),
    "count_leaders": ("kSegment, kSegment);", "kSegment, kSegment) + 1;"),
    "a leader's row": ("leaders_among(own, threadIdx.x)", "leaders_among(own, threadIdx.x / 2)"),
    "a leader's grid": ("(placements)[grid]", "(placements)[0]"),
    "a leader's digits": ("point / last % middle", "point % middle"),
    "the zone": ("period * corners[nearest]", "period * corners[nearest / 2]"),
}


@pytest.mark.slow
@pytest.mark.parametrize(("part", "fault"), FAULTS.values(), ids=FAULTS)
def test_a_broken_kernel_is_refused(double, monkeypatch, part, fault):
    text = cuda_source("orbits.cu")
    assert text.count(part) == 1
    monkeypatch.setattr(cupy, "cuda_source", lambda file: text.replace(part, fault))
    monkeypatch.setattr(cupy, "_compiled", cupy._compiled.__wrapped__)
    monkeypatch.setattr(gpu_check, "_passed", set())
    with pytest.raises(gpuice.BackendError, match="wrong result on a small test"):
        gpuice.kgrid.fold(bravais("cF"), (2, 2, 2), backend="cupy")
