import numpy as np
import pytest
from ase.io.cube import read_cube

import gpuice
from gpuice import GpuiceWarning, InputError
from tests.support.backends import CUDA, only
from tests.support.studies import half_melted_ice
from tests.support.systems import gas

CELL = np.array([[10.0, 0, 0], [3, 8, 0], [-2, 1, 12]])


@only("numpy", "strict", "cpu", *CUDA)
@pytest.mark.parametrize("axis", ["z", "xz", "xyz"])
def test_a_changing_tilted_cell_equals_numpys_histogram(backend, axis):
    fractions, scale = gas(200, 3.0, frames=3) - 1, np.array([1, 1.1, 0.95])[:, None, None]
    run = gpuice.Trajectory(fractions @ CELL * scale, CELL * scale, ["O", "H"])
    axes, bins = ["xyz".index(name) for name in axis], [5, 3, 4][: len(axis)]
    found = gpuice.profile(run, axis, bins=bins, value="z", backend=backend)

    def table(frame, weights=None):
        return np.histogramdd(
            fractions[frame, ::2][:, axes] % 1, bins, [(0, 1)] * len(axis), weights=weights
        )[0]

    volumes, heights = (
        np.linalg.det(CELL * scale) / np.prod(bins),
        fractions[:, ::2, 2] % 1 * 12 * scale[:, 0],
    )
    np.testing.assert_allclose(
        found.density("O"), np.mean([table(k) / volumes[k] for k in range(3)], axis=0)
    )
    with np.errstate(invalid="ignore"):
        np.testing.assert_allclose(
            found.mean("O"), sum(table(k, heights[k]) for k in range(3)) / sum(map(table, range(3)))
        )
    np.testing.assert_allclose(
        found["z"], (np.arange(bins[-1]) + 0.5) / bins[-1] * 12 * scale.mean()
    )


@pytest.mark.filterwarnings("ignore::UserWarning:MDAnalysis")
def test_a_grid_equals_mdanalysiss():
    import MDAnalysis
    from MDAnalysis.analysis.density import DensityAnalysis

    positions = np.float32(gas(500, 8.0, frames=4))
    universe = MDAnalysis.Universe.empty(500, trajectory=True).load_new(positions, order="fac")
    theirs = DensityAnalysis(
        universe.atoms, delta=2.0, gridcenter=np.full(3, 4.0), xdim=8, ydim=8, zdim=8, padding=0
    ).run()
    found = gpuice.profile(gpuice.Trajectory(positions, 8.0), "xyz", width=2.0)
    np.testing.assert_allclose(found.density(), theirs.results.density.grid)


def test_a_ball_that_flies_through_the_faces():
    points = gas(40000, 20.0)[0] - 10
    ball = points[np.linalg.norm(points, axis=1) < 10]
    run = gpuice.Trajectory((ball + 9.0 * np.arange(4)[:, None, None]) % 30, 30.0)
    found = gpuice.profile(run, "r", width=1.0, by_frame=True)
    np.testing.assert_allclose(found.density()[4:9], 5, rtol=0.06)
    assert not found.density()[11:].any()
    np.testing.assert_allclose(found.front(2.5)[:, 1], 10, atol=0.05)
    fixed = gpuice.profile(run[:1], "r", center=(0, 0, 0), limits=(0, 12), bins=3)
    np.testing.assert_array_equal(
        fixed["counts"][0], np.histogram(np.linalg.norm(ball, axis=1), 3, (0, 12))[0]
    )


def test_open_axes():
    slab = gpuice.Trajectory(
        gas(1000, 10.0, frames=2) + np.array([[[0, 0, -30]], [[0, 0, -20]]]),
        10.0,
        pbc=(True, True, False),
    )
    found = gpuice.profile(slab, limits=(-30, -10), bins=2)
    np.testing.assert_allclose([found.positions, found.density()], [[-25, -15], [0.5, 0.5]])
    with pytest.warns(GpuiceWarning, match="beyond the bins"):
        gpuice.profile(slab)
    line = gpuice.profile(gas(100, 10.0), limits=(0, 10), bins=1)
    assert (line.density().tolist(), line.info["parameters"]["unit"]) == (
        pytest.approx([10]),
        "Å⁻¹",
    )


def test_fronts_go_on_across_a_face_and_survive_a_hole():
    heights = np.arange(0.05, 40, 0.1)
    lower, upper = 25.0 + np.arange(8), 35.0 + 2 * np.arange(8)
    frames = []
    for low, high in zip(lower, upper, strict=True):
        above = (heights - low) % 40
        inside = (above < high - low) & ~((above > 4) & (above < 5))
        frames.append(
            gpuice.Frame(np.outer(heights, [0, 0, 1]), [1, 1, 40], np.where(inside, "Au", "Ar"))
        )
    found = gpuice.profile(frames, value="Au", width=1.0, by_frame=True)
    np.testing.assert_allclose(found.front(), np.column_stack([lower, upper]), atol=1e-6)
    assert np.isnan(found.front(level=2)).all()
    # The middle of the phase starts within the cell.
    later = gpuice.profile(frames[7:], value="Au", width=1.0, by_frame=True)
    np.testing.assert_allclose(later.front(), [[-8, 9]], atol=1e-6)


def test_the_share_of_ice_is_among_the_molecules():
    run = half_melted_ice(2)
    is_ice = np.isin(gpuice.chill_plus(run, per_atom=True).codes, (1, 2))
    slots = np.array([frame.positions[::3, 2] / frame.cell[2, 2] % 1 * 5 for frame in run]).astype(
        int
    )
    expected = [is_ice[slots == k].mean() for k in range(5)]
    np.testing.assert_allclose(gpuice.profile(run, value="ice", bins=5).mean(), expected)


def test_a_cube_file_has_the_ions_where_they_are_in_the_host(tmp_path):
    sites = np.array([[0.0, 0, 0], [0.5, 0.5, 0.5], [0.35, 0.65, 0.15]]) @ CELL
    run = gpuice.Trajectory(
        sites + np.arange(5)[:, None, None] * [1.3, 0.4, 0], CELL, ["S", "P", "Li"]
    )
    found = gpuice.profile(run, "xyz", among="Li", bins=10, drift_from=["S", "P"])
    found.save(tmp_path / "li.npz")
    gpuice.load(tmp_path / "li.npz").save(tmp_path / "li.cube")
    with (tmp_path / "li.cube").open() as file:
        cube = read_cube(file)
    place = np.unravel_index(cube["data"].argmax(), (10, 10, 10))
    np.testing.assert_allclose(cube["origin"] + place @ cube["spacing"], sites[2], atol=1e-4)
    assert cube["data"].max() * np.linalg.det(cube["spacing"]) == pytest.approx(1, rel=1e-4)
    assert cube["atoms"].get_chemical_symbols() == ["S", "P"]
    found.plot(tmp_path / "li.png")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"axis": "w"}, "axis must be one of"),
        ({"bins": 5, "width": 1}, "exclude each other"),
        ({"limits": (0, 3)}, "binned whole"),
        ({"axis": "r", "limits": (0, 30)}, "half the cell"),
        ({"axis": "xyz", "width": 0.001}, "raise width"),
        ({"axis": "xy", "by_frame": True}, "for one axis"),
        ({"center": (0, 0, 0)}, "goes with axis"),
        ({"among": "z > 99"}, "no atoms in any frame"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        gpuice.profile(gpuice.Trajectory(gas(10, 8.0), 8.0), **options)


@pytest.mark.parametrize("axis", ["z", "r"])
@pytest.mark.parametrize(
    ("cell", "pbc", "message"),
    [
        (None, False, "frame 2: there is no cell here, but the bins were made for a cell"),
        (CELL, (True, True, False), "frame 2: there is a cell that is periodic along x, y here"),
        (CELL * [[1], [1], [0]], True, "frame 2: .*cell"),
    ],
)
def test_a_frame_that_loses_its_cell_is_refused(axis, cell, pbc, message):
    positions = gas(50, 8.0)[0]
    frames = [gpuice.Frame(positions, CELL)] * 2 + [gpuice.Frame(positions, cell, pbc=pbc)]
    with pytest.raises(InputError, match=message):
        gpuice.profile(frames, axis)
