import shutil
import tracemalloc
import warnings

import numpy as np
import pytest

import gpuice
from gpuice import Frame, Trajectory
from gpuice.analysis.dynamics.diffusion import random_walk_error
from tests.support.backends import only
from tests.support.dumps import dump, naive_msd, walks

TILTED = np.array([[9.0, 0, 0], [3, 10, 0], [-2, 4, 11]])


def test_wrapped_walks_equal_a_naive_loop(backend):
    paths = walks(60, 12, step=0.6)
    wrapped = (paths @ np.linalg.inv(TILTED) % 1) @ TILTED
    m = gpuice.msd(Trajectory(wrapped, TILTED, ["Li", "O", "O"], dt=0.5), backend=backend)
    np.testing.assert_allclose(m.total(), naive_msd(paths), atol=1e-9)
    np.testing.assert_allclose(m.total("Li"), naive_msd(paths[:, ::3]), atol=1e-9)
    np.testing.assert_allclose(m.total("Li", "xz"), naive_msd(paths[:, ::3, ::2]), atol=1e-9)
    np.testing.assert_allclose(
        m.total(axes="y", origins="first"), ((paths - paths[0]) ** 2)[..., 1].mean(axis=1)
    )
    assert (m.time[-1], m.time_unit) == (29.5, "ps")


def test_one_step_across_the_face(backend):
    m = gpuice.msd(Trajectory([[[9.8, 0, 0]], [[0.2, 0, 0]]], 10), backend=backend)
    assert m.total() == pytest.approx([0, 0.16])
    assert (m.time.tolist(), m.time_unit) == ([0, 1], "frames")


@only("cpu", "numpy")
def test_many_tiles_match_freud(backend):
    import freud

    paths = walks(300, 700)
    expected = freud.msd.MSD().compute(paths).msd
    np.testing.assert_allclose(gpuice.msd(paths, backend=backend).total(), expected, atol=1e-3)


def test_an_open_axis_is_not_unwrapped():
    slab = Trajectory([[[9.8, 0, 9.8]], [[0.2, 0, 0.2]]], 10, pbc=[True, True, False])
    assert gpuice.msd(slab).total()[1] == pytest.approx(0.16 + 9.6**2)


@pytest.mark.parametrize("memory", [512, 1e-3])
def test_drift_is_mass_weighted_and_can_be_removed(memory):
    paths, masses = (
        walks(25, 6) + np.arange(25)[:, None, None] * [1, 0, -2],
        [15.999, 2.0141018] * 3,
    )
    centre = np.average(paths, axis=1, weights=masses)
    m = gpuice.msd(Trajectory(paths, species=["O", "D"]), remove_drift=True, memory=memory)
    np.testing.assert_allclose(m.drift, centre - centre[0], atol=1e-9)
    np.testing.assert_allclose(m.total(), naive_msd(paths - centre[:, None]), atol=1e-9)
    with pytest.warns(gpuice.GpuiceWarning, match="same mass"):
        gpuice.msd(Trajectory(paths, species=[1, 2]), remove_drift=True)


def test_memory_stays_bounded_and_a_full_disk_is_named(monkeypatch):
    paths = walks(1000, 2000)
    expected = gpuice.msd(paths, backend="numpy").total()
    tracemalloc.start()
    try:
        found = gpuice.msd(paths, memory=4, backend="numpy").total()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    np.testing.assert_allclose(found, expected)
    assert peak < paths.nbytes / 3
    monkeypatch.setattr(shutil, "disk_usage", lambda path: shutil._ntuple_diskusage(9, 9, 0))
    with pytest.raises(ValueError, match=r"no room for 0\.048 GB.*TMPDIR"):
        gpuice.msd(paths, memory=4)


@pytest.mark.parametrize(
    ("columns", "row"),
    [
        ("x y z ix iy iz", lambda u: f"{u % 10} 0 0 {u // 10} 0 0"),
        ("xs ys zs ix iy iz", lambda u: f"{u % 10 / 10} 0 0 {u // 10} 0 0"),
        ("xu yu zu", lambda u: f"{u} 0 0"),
        ("xu yu zu ix iy iz", lambda u: f"{u} 0 0 {u // 10} 0 0"),
        ("x y z xsu ysu zsu", lambda u: f"{u % 10} 0 0 {u / 10} 0 0"),
    ],
)
def test_an_unsorted_dump_with_steps_longer_than_the_cell(write, columns, row):
    rows = [[f"1 1 {row(1 - 17 * t)}", f"2 2 {row(5)}"][:: (-1) ** t] for t in range(4)]
    m = gpuice.msd(gpuice.open(write("a.dump", dump(f"id type {columns}", rows))).select(1))
    np.testing.assert_allclose(m.total(), (17 * np.arange(4)) ** 2)
    assert m.info["unwrapping"] == ["images"]


def test_long_steps_warn_unless_unwrapping_is_off():
    jumps = Trajectory([[[0, 0, 0]], [[5.5, 0, 0]]], 10)
    with pytest.warns(gpuice.GpuiceWarning, match="45% of the cell"):
        gpuice.msd(jumps)
    assert gpuice.msd(jumps, unwrap=False).total()[1] == pytest.approx(5.5**2)


def test_times_rounded_to_single_precision_are_even():
    frames = [Frame([[0, 0, 0]], time=float(np.float32(1e5 + 0.1 * t))) for t in range(50)]
    assert gpuice.msd(frames).time[1] == pytest.approx(0.1, abs=1e-3)


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (Frame(np.zeros((3, 3)), 9, "O"), "frame 1: the number of atoms changes from 2 to 3"),
        (Frame(np.zeros((2, 3)), 9, "H"), "change their species"),
        (Frame(np.zeros((2, 3)), 9, "O", ids=[1, 3]), "ids change"),
        (Frame(np.zeros((2, 3)), None, "O"), "periodic axes change"),
        (Frame(np.full((2, 3), np.nan), 9, "O"), "frame 1: atom 0 has NaN"),
        (Frame(np.zeros((2, 3)), [9, 9, 0], "O"), "singular"),
        (Frame(np.zeros((2, 3)), 9, "O", time=5.0), "frame 1 .at 5 ps. is not later"),
    ],
)
def test_frames_that_cannot_be_followed(second, message):
    with pytest.raises(ValueError, match=message):
        gpuice.msd([Frame(np.zeros((2, 3)), 9, "O", time=5.0), second])


@pytest.mark.parametrize(("atoms", "copies"), [(1, 1), (40, 1), (16, 4)])
def test_the_uncertainty_matches_the_scatter_of_repeated_runs(atoms, copies):
    """Copies move as one, like the atoms of a molecule."""
    with warnings.catch_warnings(action="ignore", category=gpuice.GpuiceWarning):
        runs = (
            Trajectory(walks(41, atoms, seed).repeat(copies, axis=1), dt=2) for seed in range(200)
        )
        found = [gpuice.msd(run, backend="numpy").diffusion() for run in runs]
    assert np.mean(found) == pytest.approx(0.3**2 / 4, abs=3 * np.std(found) / 200**0.5)
    assert 0.8 < np.mean([d.error for d in found]) / np.std(found) < 1.3
    assert (found[0].unit, found[0].window) == ("Å²/ps", (8, 40))


def test_the_random_walk_error_of_a_long_run_with_an_early_window():
    paths, lags = walks(3001, 300, step=1).reshape(3001, -1), np.arange(10, 61)
    curves = [((paths[lag:] - paths[:-lag]) ** 2).mean(axis=0) for lag in lags]
    assert random_walk_error(3000, 10, 60) == pytest.approx(
        np.polyfit(lags, curves, 1)[0].std(), rel=0.1
    )


def test_a_solid_is_not_diffusive_and_a_window_needs_points():
    m = gpuice.msd(np.random.default_rng(0).normal(0, 0.1, (50, 30, 3)))
    with pytest.warns(gpuice.GpuiceWarning, match="not diffusive"):
        assert abs(m.diffusion().exponent) < 0.1
    for window, message in [
        ((3, 3.5), "two lag times"),
        ((0, 99), "from 0 to 49"),
        (5, "first and last"),
    ]:
        with pytest.raises(ValueError, match=message):
            m.diffusion(window=window)
