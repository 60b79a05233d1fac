"""Trajectories that are spread over files: cells, topologies and parts."""

import pickle

import numpy as np
import pytest

import gpuice
from gpuice.parallel.identity import identity_of
from tests.io.test_binary import written
from tests.support.more_samples import CP2K, cell_file, lammps_data, netcdf, plain_xyz
from tests.support.samples import CELL, FRAMES, POSITIONS, SPECIES, TEXTS, assert_is_sample


def scales(trajectory):
    return [frame.cell[0, 0] / 12 for frame in trajectory]


def test_cp2k_frames_take_their_cells_by_step(write, run):
    path = write("npt-pos-1.xyz", CP2K)
    write("npt-1.cell", cell_file([0, 5, 10, 15, 20], [1, 2, 3, 4, 5]))
    assert scales(gpuice.open(path)) == [1, 3, 5]
    assert (gpuice.open(path)[1].step, gpuice.open(path)[1].time) == (10, 0.005)
    assert scales(gpuice.open(path, cell=24)) == [2, 2, 2]
    other = write("other.cell", cell_file([0, 10, 20], [2, 3, 4]))
    assert scales(gpuice.open(path, cell=other)) == [2, 3, 4]
    assert identity_of(gpuice.open(path, cell=other)) != identity_of(gpuice.open(path))
    assert scales(gpuice.open(write("plain.xyz", plain_xyz(POSITIONS)), cell=other)) == [2, 3, 4]
    assert "48.0000" in run("info plain.xyz --cell other.cell")[1]


def test_cp2k_after_a_restart(write):
    write("a-1.cell", cell_file([0, 10, 20, 25, 0, 10, 20], [1, 2, 3, 9, 4, 5, 6]))
    assert scales(gpuice.open(write("a-pos-1.xyz", CP2K * 2))) == [1, 2, 3, 4, 5, 6]


def test_cp2k_cells_that_do_not_fit(write):
    path = write("a-pos-1.xyz", CP2K)
    write("a-1.cell", cell_file([0, 10, 20])[:-30])
    with pytest.warns(gpuice.GpuiceWarning, match="cut short|using the 2 frames"):
        assert_is_sample(gpuice.open(path), 2)
    for text, cause in [
        (cell_file([0, 20]), "no cell for step 10"),
        (cell_file([0, 10, 20]).replace("13.0", "31.0"), "line 2: .* stated volume"),
    ]:
        write("a-1.cell", text)
        with pytest.raises(gpuice.FileError, match=cause):
            gpuice.open(path)


@pytest.mark.parametrize("tail", ["", " 0 -1 0", " # an atom"])
@pytest.mark.parametrize(
    "columns", ["{id} {type}", "{id} {type} -0.4", "{id} {mol} {type}", "{id} {mol} {type} 0"]
)
def test_lammps_data_styles_without_a_comment(write, tmp_path, columns, tail):
    data = write("system.txt", lammps_data(columns, tail=tail))
    assert_is_sample(gpuice.open(data), 1)
    trajectory = gpuice.open(written(tmp_path / "a.dcd", POSITIONS), topology=data)
    assert_is_sample(trajectory)
    assert dict(trajectory.mapping) == {"1": "O", "2": "H"}
    assert list(gpuice.kgrid.read_crystal(data).names) == SPECIES
    molecules = trajectory[2].molecules
    assert molecules.tolist() == [0, 0, 0, 1, 1, 1] if "mol" in columns else molecules is None


@pytest.mark.parametrize(
    ("masses", "names"),
    [
        ("1 1.0\n2 4.0 # bead", ["1", "2"]),
        ("1 14.027\n2 14.0067", ["1", "N"]),
        ("1 28 # Si\n2 2.014 # H", ["Si", "D"]),
    ],
)
def test_lammps_masses_tell_an_element_only_if_they_are_its_own(write, masses, names):
    path = write("a.data", lammps_data().replace("1 15.9994\n2 1.008", masses))
    assert list(gpuice.open(path).mapping.values()) == names


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (lammps_data("{id} {type} 1"), "charge or molecular; name it"),
        (lammps_data(remark=" # atomic"), "has 5 or 8 columns, not 7"),
        (lammps_data(remark=" # peri"), "'peri' is not one of"),
        (lammps_data().replace("6 atoms", "5 atoms"), "line 28: there are more atoms"),
        (lammps_data().replace("6 atoms", "7 atoms"), "line 29: expected an atom"),
        (lammps_data().replace("0 13 zlo zhi", "13 0 zlo zhi"), "upper bound below its lower"),
    ],
    ids=range(6),
)
def test_lammps_data_faults(write, text, cause):
    with pytest.raises(gpuice.FileError, match=cause):
        gpuice.open(write("a.data", text))


def test_netcdf(write):
    trajectory = gpuice.open(write("a.NC", netcdf()), topology=write("a.pdb", TEXTS[".pdb"]))
    assert_is_sample(trajectory)
    assert trajectory[2].time == 4
    scaled = netcdf(POSITIONS / 5, "nanometers", 0.5)
    assert_is_sample(gpuice.open(write("mdcrd", scaled), species=SPECIES))
    assert_is_sample(gpuice.open(write("a.ncrst", netcdf(POSITIONS[0])), species=SPECIES), 1)
    for cut in (1, 100, 200):
        with pytest.warns(gpuice.GpuiceWarning, match="last frame is incomplete"):
            assert_is_sample(gpuice.open(write("b.nc", netcdf()[:-cut]), species=SPECIES), 2)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (netcdf(unit="picosecond"), "unit of coordinates"),
        (netcdf(POSITIONS + 9.97e36), "never written"),
        (netcdf()[:200], "header is damaged"),
        (b"\x89HDF\r\n", "cannot be read as AMBER NetCDF"),
    ],
    ids=range(4),
)
def test_netcdf_faults(write, data, cause):
    with pytest.raises(gpuice.FileError, match=cause):
        gpuice.open(write("a.nc", data))


def test_several_files(write, tmp_path, run):
    paths = [
        write(f"dump.{n}", text) for n, text in zip((5, 10, 100), FRAMES[".lammpstrj"], strict=True)
    ]
    for given in (paths, tuple(map(str, paths)), tmp_path / "dump.*"):
        assert_is_sample(pickle.loads(pickle.dumps(gpuice.open(given))))
    shuffled = [frame.positions for frame in gpuice.open(paths)[[2, 0, 0, 1]]]
    np.testing.assert_allclose(shuffled, POSITIONS[[2, 0, 0, 1]])
    assert identity_of(gpuice.open(paths)) != identity_of(gpuice.open(paths[::-1]))
    assert "not that of their numbers" in run("info dump.10 dump.100 dump.5")[2]
    assert "dump.5 and 2 more files: 3 frames" in run("rdf 'dump.*'")[1]
    assert "no such file" in run("rdf 'damp.*'")[2]
    write("dump.10", FRAMES[".lammpstrj"][1].replace("5 H", "5 H x"))
    with pytest.raises(gpuice.FileError, match=r"dump\.10, line 10"):
        list(gpuice.open(paths))


def test_a_restart_that_repeats_a_frame(write):
    parts = [write(f"{n}.xyz", "".join(FRAMES[".xyz"][n : n + 2])) for n in range(2)]
    with pytest.warns(gpuice.GpuiceWarning, match="that frame is used once"):
        assert_is_sample(gpuice.open(parts))
    assert len(gpuice.open(parts[::-1])) == 4


def test_files_without_names_take_those_of_the_first(write, tmp_path, client):
    start = write("conf.gro", FRAMES[".gro"][0])
    rest = written(tmp_path / "a.trr", POSITIONS[1:])
    with pytest.warns(gpuice.GpuiceWarning, match="counts as the first frame"):
        chain = gpuice.open([start, rest])
    with pytest.raises(gpuice.FileError, match="give it as topology="):
        gpuice.open([rest, start])
    assert_is_sample(chain)
    expected = gpuice.rdf(gpuice.Trajectory(POSITIONS, CELL, SPECIES), r_max=5, bins=7)
    np.testing.assert_allclose(
        gpuice.rdf(chain, 5, 7, client=client).total("z"), expected.total("z"), rtol=1e-6
    )
    with pytest.raises(gpuice.FileError, match="5 atoms without names"):
        list(
            gpuice.open(
                [write("all.gro", TEXTS[".gro"]), written(tmp_path / "b.trr", POSITIONS[:, 1:])]
            )
        )


def test_a_change_to_a_frame_does_not_reach_the_next_read(write):
    trajectory = gpuice.open(write("a.xyz", TEXTS[".xyz"]))
    trajectory[0].positions[:] = 0
    assert_is_sample(trajectory)


def test_cells_of_other_steps_are_taken_in_order_aloud(write):
    cells = write("a.cell", cell_file([1, 2, 3], [2, 3, 4]))
    with pytest.warns(gpuice.GpuiceWarning, match="taken in their order"):
        assert scales(gpuice.open(write("a.xyz", CP2K), cell=cells)) == [2, 3, 4]
