"""The CUDA kernels of the density modes and of the sums over time, beyond their usual sizes."""

import itertools

import numpy as np
import pytest

import gpuice
from gpuice.ops import gpu_check
from gpuice.ops.correlation.contract import lag_sums_on_host
from gpuice.ops.correlation.strips import pieces_on
from gpuice.ops.modes import checks, cuda_blocks, cuda_in_time, in_time
from gpuice.ops.modes.blocks import BlockPlan, Grid, VectorPlan
from gpuice.ops.modes.window import WINDOWS
from tests.support.backends import CUDA, only
from tests.support.scattering import TILTED, mixture, modes, reciprocal

on_cuda = only(*CUDA)


@on_cuda
def test_every_variant_agrees_with_numpy(backend):
    assert [name for name, agrees in checks.kernel_checks(backend).items() if not agrees()] == []


@on_cuda
@pytest.mark.parametrize(
    ("precision", "size", "atoms"),
    [
        ("single", (8, 8, 8), 3),  # the window is as wide as the grid
        ("single", (18, 34, 16), 90),  # it spans a last tile of two points
        ("single", (50, 8, 38), 90),  # and one of six
        ("single", (1, 40, 18), 90),
        ("single", (16, 8, 8), 2000),  # blocks share a tile, and take several rounds
        ("double", (12, 42, 20), 90),
        ("double", (1, 12, 12), 1200),
    ],
)
def test_spreading_over_awkward_grids(backend, precision, size, atoms):
    window, frame = WINDOWS[precision], mixture(atoms, step=20.0)[0]
    grid = Grid(tuple(max(1, int(n / window.oversampling)) for n in size), size, window)
    places, start = np.arange(np.prod(grid.shape))[::7], (3, -40, 11)
    plan = VectorPlan(BlockPlan(grid, [start], 0), [places], np.arange(len(places)))
    f = gpuice.FrameContext.of(frame, backend)
    found = backend.xp.empty((1, len(places), 2), dtype="complex128")
    cuda_blocks.take_modes(f.device_fractions(), plan, found)
    k = (np.column_stack(np.unravel_index(places, grid.shape)) + start) @ reciprocal(TILTED)
    errors = backend.to_host(found)[0].T - [modes(frame, k, name) for name in f.species_names]
    assert np.abs(errors).max() < {"single": 1e-4, "double": 1e-9}[precision] * atoms**0.5


@on_cuda
@pytest.mark.parametrize(("atoms", "vectors"), [(1, 1), (1600, 33), (9, 120), (9, 700)])
def test_the_direct_sum_of_any_numbers_of_atoms_and_vectors(backend, atoms, vectors):
    frame, indices = mixture(atoms)[0], np.random.default_rng(0).integers(-99, 99, (vectors, 3))
    f, k = gpuice.FrameContext.of(frame, backend), indices @ reciprocal(TILTED)
    errors = f.to_host(f.density_modes(indices)) - [modes(frame, k, n) for n in f.species_names]
    assert np.abs(errors).max() < 2e-5 * atoms**0.5


@on_cuda
@pytest.mark.parametrize(
    ("frames", "lags", "atoms", "sizes"),
    [
        (3, 2, 400, [2]),  # a species fills more than a block
        (15, 1, 5, [65, 1]),  # so does a group, and a series has one zero
        *((frames, frames // 2, 4, [1, 2]) for frames in (40, 80, 300, 600, 1300)),
        (4000, 96, 2, [2]),
        (4000, 97, 5, [9, 2]),  # the first for cuFFT
    ],
)
def test_the_self_part_of_any_length(backend, monkeypatch, frames, lags, atoms, sizes):
    monkeypatch.setattr(cuda_in_time, "_BLOCKS_A_LAUNCH", 2)
    monkeypatch.setattr(cuda_in_time, "_SERIES_AT_ONCE", 44)
    backend.tile_elements = 1 << 17
    random, species = np.random.default_rng(frames), np.int32(np.arange(atoms) % 3 > 0)
    turns = random.integers(-(2**23), 2**23, (frames, atoms, 3)).cumsum(axis=0).astype(np.int32)
    groups = [random.integers(-20, 20, (size, 3)) for size in sizes]
    found = in_time.self_correlation(turns, species, 2, groups, lags, backend)
    for kind, (group, indices) in itertools.product((0, 1), enumerate(groups)):
        series = np.exp(2j * np.pi / 2**32 * (turns[:, species == kind] @ indices.T))
        expected = [np.vdot(series[: frames - lag], series[lag:]).real for lag in range(lags + 1)]
        np.testing.assert_allclose(found[kind, group], expected, atol=2e-6 * series.size)


@on_cuda
def test_series_in_several_batches(backend):
    random, backend.tile_elements = np.random.default_rng(0), 64 * 18
    series, groups = random.normal(size=(9, 150)), np.sort(random.integers(0, 4, 150))
    sums = lag_sums_on_host([(series, groups), (series[:, :3], 2)], 9, 4, backend)
    series, groups = np.hstack([series, series[:, :3]]), np.append(groups, [2] * 3)
    products = [(series[lag:] * series[: 9 - lag]).sum(axis=0) for lag in range(9)]
    expected = np.transpose([np.bincount(groups, row) for row in products])
    np.testing.assert_allclose(sums.products, expected, atol=1e-10)


@only("numpy", *CUDA)
@pytest.mark.parametrize("dtype", ["float32", "float64", "complex128", "int32", "int16", "bool"])
def test_strips_of_pieces(backend, dtype):
    whole = np.random.default_rng(0).integers(0, 9, (70, 5, 2)).astype(dtype)
    pieces = pieces_on(backend, False)
    for rows in np.split(whole, range(3, 70)):
        pieces.append(backend.asarray(rows, dtype))
    np.testing.assert_array_equal(backend.to_host(pieces.strip(slice(1, 4))), whole[:, 1:4])
    if dtype != "bool":
        found = backend.to_host(pieces.running_sum(slice(2, 5), range(2, 69)))
        np.testing.assert_array_equal(found, whole[2:69, 2:].cumsum(axis=0))


def breathing_mixture(frames=5, species=("Si", "O", "O", "Na", "K"), dimensions=3):
    random, scales = np.random.default_rng(1), 1 + 0.01 * np.sin(np.arange(frames))[:, None, None]
    fractions = random.random((40, 3)) + random.normal(0, 0.02, (frames, 40, 3)).cumsum(axis=0)
    cells = TILTED * scales
    given = gpuice.Trajectory(np.float32(fractions @ cells), cells, np.resize(species, 40), dt=1)
    return gpuice.open(given, dimensions=dimensions)


@only("cpu-portable", *CUDA)
@pytest.mark.parametrize("select", [None, ["O", "K"]])
def test_a_batch_of_small_frames_in_a_changing_cell(backend, select):
    trajectory, hkl = breathing_mixture(), np.array([[1, 0, 0], [2, -3, 1]])
    job = {"fqt": {"hkl": hkl, "select": select}}
    f = gpuice.analyze(trajectory, job, backend=backend, chunk=3)["fqt"]
    phases = np.array([np.exp(1j * x.positions @ (hkl @ reciprocal(x.cell)).T) for x in trajectory])
    oxygen, potassium = (phases[:, trajectory[0].species == name] for name in ("O", "K"))
    a, b = oxygen.sum(axis=1), potassium.sum(axis=1)
    for lag in range(5):
        own = (oxygen[lag:] * oxygen[: 5 - lag].conj()).real.mean(axis=(0, 1))
        cross = (a[lag:] * b[: 5 - lag].conj() + b[lag:] * a[: 5 - lag].conj()).real.mean(axis=0)
        np.testing.assert_allclose(f.self_part("O")[:, lag], own, atol=1e-5)
        np.testing.assert_allclose(f.partial("O", "K")[:, lag], cross / 2 / 128**0.5, atol=1e-5)


@on_cuda
@pytest.mark.parametrize("dimensions", [2, 3])
def test_diffraction_of_many_species_equals_that_of_numpy(backend, dimensions):
    trajectory = breathing_mixture(3, dimensions=dimensions)
    found, expected = (
        gpuice.diffraction(trajectory, 2.5, bins=50, backend=one, chunk=3)
        for one in (backend, "numpy")
    )
    np.testing.assert_allclose(found.q, expected.q)
    np.testing.assert_allclose(found.pair_sums, expected.pair_sums, atol=0.01)


@on_cuda
@pytest.mark.parametrize(
    "options",
    [
        {"analysis": "fqt", "hkl": [[1, 0, 0]]},
        {"analysis": "diffraction", "q_max": 1.0, "bins": 9},
        {"analysis": "sq", "q": [1.0], "resolution": 0.05, "method": "lattice"},
    ],
    ids=lambda options: options["analysis"],
)
def test_a_frame_with_nan_is_named(backend, options):
    positions = np.array([frame.positions for frame in mixture(9, 3)])
    positions[1, 4, 2] = np.nan
    with pytest.raises(gpuice.InputError, match=r"frame 1.*atom 4 has NaN"):
        gpuice.analyze(gpuice.Trajectory(positions, TILTED, dt=1), {"a": options}, backend=backend)


@only("emulated-fused")
@pytest.mark.parametrize(
    ("job", "kernel"),
    [
        ("diffraction", "spread"),
        ("diffraction", "bin_modes"),
        ("fqt", "sum_modes"),
        ("fqt", "self_power"),
        ("fqt", "copy_strip"),
        ("msd", "sum_strip"),
        ("msd", "add_power"),
    ],
)
def test_a_gpu_that_drops_a_kernel_is_refused(backend, monkeypatch, job, kernel):
    launch = backend.launch

    def unless_dropped(given, *arguments, **more):
        if kernel not in given.name:
            launch(given, *arguments, **more)

    monkeypatch.setattr(gpu_check, "_passed", set())
    monkeypatch.setattr(backend, "launch", unless_dropped)
    options = {"diffraction": {"q_max": 1.0}, "fqt": {"hkl": [[1, 0, 0]]}, "msd": {}}[job]
    with pytest.raises(gpuice.InputError, match="wrong result on a small test"):
        gpuice.analyze(mixture(9, 3), {job: options}, backend=backend)
