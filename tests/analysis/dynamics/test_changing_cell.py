"""Atoms in a cell that a barostat or a shear changes."""

import numpy as np
import pytest

import gpuice
from gpuice import Frame, Trajectory
from tests.support.backends import only
from tests.support.dumps import CASES, dump, naive_msd, walks
from tests.support.runs import assert_same

TILTED = np.array([[9.0, 0, 0], [3, 10, 0], [-2, 4, 11]])


@pytest.mark.parametrize("name", ["npt_crystal_flags", "npt_crystal_unwrapped"])
def test_an_atom_that_rattles_across_a_face_comes_back(name):
    m = gpuice.msd(CASES / f"{name}.lammpstrj")
    np.testing.assert_allclose(m.total()[::2], 0, atol=1e-12)
    assert m.info["unwrapping"] == ["images", "mean cell"]


def test_a_barostat_does_not_shake_a_distant_image(write):
    assert gpuice.msd(CASES / "npt_far_image.lammpstrj").total()[1] < 1e-12
    edges = [10, 10.2, 9.9, 10.1]
    path = write("a.dump", dump("id xu yu zu", [[f"1 {50.1 * a} 0 0"] for a in edges], edges=edges))
    for source in (path, list(gpuice.open(path))):  # with flags, and without
        np.testing.assert_allclose(gpuice.msd(source).total(), 0, atol=1e-12)


@pytest.mark.parametrize("flags", [False, True])
@pytest.mark.parametrize("seed", range(3))
@only("cpu", "numpy", "jax")
def test_fractions_are_measured_in_the_mean_cell(backend, flags, seed):
    """In a box that shakes in every way about a far corner. With flags, steps exceed the cell."""
    random = np.random.default_rng(seed)
    cells = TILTED @ (np.eye(3) + random.normal(0, 0.01, (40, 3, 3)))
    fractions = random.random((7, 3)) + walks(40, 7, seed, 0.9 if flags else 0.05)
    images, corners = np.floor(fractions), 500 - cells.sum(axis=1) / 2
    frames = [
        Frame((s - n) @ cell + corner, cell, "Ar", images=n if flags else None, origin=corner)
        for s, n, cell, corner in zip(fractions, images, cells, corners, strict=True)
    ]
    paths = fractions @ cells.mean(axis=0)
    m = gpuice.msd(frames, backend=backend, memory=1e-2)
    np.testing.assert_allclose(m.total(), naive_msd(paths), rtol=1e-9)
    np.testing.assert_allclose(m.total(axes="y"), naive_msd(paths[..., 1:2]), rtol=1e-9)
    centre = paths.mean(axis=1, keepdims=True)
    found = gpuice.msd(frames, remove_drift=True, backend=backend).total()
    np.testing.assert_allclose(found, naive_msd(paths - centre), rtol=1e-9)


def sheared_flight(tilts, corner=0.0, flags=False, atoms=20):
    """Frames, and the true paths. A tilt beyond half the box is flipped, as LAMMPS does."""
    random = np.random.default_rng(0)
    velocities, places = (
        random.normal(0, 0.7, (atoms, 3)),
        10 * (random.random((atoms, 3)) + corner),
    )
    frames, images, flips = [], np.zeros((atoms, 3), int), 0
    for number, tilt in enumerate(tilts):
        images[:, 0] += (round(tilt / 10) - flips) * images[:, 1]
        flips = round(tilt / 10)
        cell = np.array([[10, 0, 0], [tilt - 10 * flips, 10, 0], [0, 0, 10]])
        places = places + velocities * (number > 0)
        crossed = np.floor(places @ np.linalg.inv(cell) - corner).astype(int)
        places, images = places - crossed @ cell, images + crossed
        frames.append(Frame(places, cell, "Ar", images=images.copy() if flags else None))
    return frames, np.arange(len(tilts))[:, None, None] * velocities


@pytest.mark.parametrize("flags", [False, True])
@pytest.mark.parametrize("corner", [0, -0.5, 0.3])
@pytest.mark.parametrize(
    "tilts",
    [np.arange(30) * 0.1, np.arange(60) * 0.43, np.arange(20) * 3.9, 3 * np.sin(np.arange(60) / 4)],
)
def test_free_flight_in_a_sheared_box(tilts, corner, flags):
    frames, paths = sheared_flight(tilts, corner, flags)
    m = gpuice.msd(frames, memory=1e-2)
    np.testing.assert_allclose(m.total(), naive_msd(paths), rtol=1e-9)
    np.testing.assert_allclose(m.drift, paths.mean(axis=1), atol=1e-9)
    assert "toroidal" in m.info["unwrapping"]


def test_a_sheared_run_on_workers_and_through_a_checkpoint(client, tmp_path):
    frames = sheared_flight(np.arange(30) * 0.43)[0]
    found = gpuice.msd(
        frames, client=client, chunk=4, checkpoint=tmp_path / "state", backend="numpy"
    )
    assert_same(found, gpuice.msd(frames, backend="numpy"))


def test_the_toroidal_scheme_can_be_asked_for():
    paths, edges = walks(200, 5, step=0.8), np.random.default_rng(1).uniform(9.6, 10.4, 200)
    wrapped = [paths[0] % edges[0]]
    for step, edge in zip(np.diff(paths, axis=0), edges[1:], strict=True):
        wrapped.append((wrapped[-1] + step) % edge)
    m = gpuice.msd(Trajectory(wrapped, edges[:, None, None] * np.eye(3)), scheme="toroidal")
    np.testing.assert_allclose(m.total(), naive_msd(paths), atol=1e-8)


def test_a_slab_keeps_its_open_axis_in_angstrom():
    frames = [
        Frame([[0.5 * edge, 1, 2 * t]], [edge, 10, 30 + t], pbc=[1, 1, 0], origin=[0, 0, -t])
        for t, edge in enumerate([10, 10.2, 9.9])
    ]
    np.testing.assert_allclose(gpuice.msd(frames).total(), [0, 4, 16], atol=1e-12)


def test_a_large_stretch_and_reset_flags_are_named(write):
    edges = [10, 11, 12, 13]
    stretched = Trajectory(
        np.multiply.outer(edges, [[0.5, 0, 0]]), np.multiply.outer(edges, np.eye(3))
    )
    with pytest.warns(gpuice.GpuiceWarning, match="length changes by 30%"):
        assert gpuice.msd(stretched).total()[3] == pytest.approx(0)
    assert gpuice.msd(stretched, scheme="toroidal").total()[3] == pytest.approx(1.5**2)
    rows = [[f"1 {1 + t / 10} 0 0 {3 * (t < 5)} 0 0"] for t in range(8)]
    with pytest.warns(gpuice.GpuiceWarning, match="flags were reset there, use the frames 5:"):
        gpuice.msd(write("a.dump", dump("id x y z ix iy iz", rows)))


def test_the_drift_is_that_of_all_atoms_or_of_the_chosen(run):
    path = CASES / "drift.extxyz"
    lithium, expected = gpuice.open(path).select("Li"), [0, 0.936, 3.745]
    assert gpuice.msd(lithium, remove_drift=True).total() == pytest.approx(expected, abs=1e-3)
    both = gpuice.analyze(lithium, {"msd": {"remove_drift": True}, "summary": {}})
    assert (both["msd"].species, both["summary"].formula) == (("Li",), "Li2")
    selected = gpuice.analyze(path, {"msd": {"remove_drift": True, "select": "Li"}})["msd"]
    assert selected.total() == pytest.approx(expected, abs=1e-3)
    for chosen in ("Pb", ["Pb"], np.array([False, False, True, False])):
        assert gpuice.msd(lithium, drift_from=chosen).total() == pytest.approx([0, 1, 4])
    assert gpuice.msd(path, drift_from="Li").total("Pb") == pytest.approx([0, 1, 4])
    assert run(f"msd {path} --select Li --drift-from Pb -o m.csv")[0] == 0
    assert gpuice.load("m.csv").total() == pytest.approx([0, 1, 4])
    with pytest.raises(ValueError, match="no species 'S' to take the drift from"):
        gpuice.msd(path, drift_from="S")
    with pytest.raises(ValueError, match="each of all 4 atoms"):
        gpuice.msd(lithium, drift_from=[True, False])
