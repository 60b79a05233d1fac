"""ASE's trajectories, VASP's outputs, DL_POLY, Tinker, H5MD, NetCDF 4, and LAMMPS's other dumps."""

import gzip
import pickle
import struct
import sys
import warnings
from pathlib import Path

import ase.io
import gsd.hoomd
import MDAnalysis
import numpy as np
import pytest

import gpuice
from gpuice.geometry.cell import parameters
from tests.support.dumps import CASES, dump

SILICA = [
    "XDATCAR_blank_lines",
    "ase.traj",
    "vasprun.xml",
    "vasprun_ml.xml",
    "OUTCAR",
    "lammps_cdf5.nc",
    "lammps.yaml",
    "lammps.bin",
    "lammps.h5md",
    "HISTORY",
    "tinker.arc",
    "markers64.dcd",
]
TEXTS = [name for name in SILICA if not name.endswith((".traj", ".nc", ".bin", ".h5md", ".dcd"))]


def assert_is_silica(trajectory, frames=3):
    np.testing.assert_allclose(trajectory[0].cell, np.diag([10, 11, 12]), atol=1e-6)
    assert gpuice.msd(trajectory).total() == pytest.approx([0, 1, 4][:frames], abs=1e-5)
    assert "".join(trajectory[0].species) in ("SiOO", "122", "XXX")


@pytest.mark.parametrize("name", SILICA)
def test_each_holds_the_same_three_frames(name, client):
    assert_is_silica(trajectory := pickle.loads(pickle.dumps(gpuice.open(CASES / name))))
    assert gpuice.msd(trajectory, client=client).total()[2] == pytest.approx(4, abs=1e-5)


@pytest.mark.parametrize("name", TEXTS)
def test_text_may_be_compressed_or_from_windows(name, write):
    data = (CASES / name).read_bytes()
    assert_is_silica(gpuice.open(write(f"{name}.gz", gzip.compress(data))))
    assert_is_silica(gpuice.open(write(name, data.replace(b"\n", b"\r\n"))))


@pytest.mark.parametrize("name", ["vasprun.xml", "OUTCAR", "lammps.yaml", "lammps.bin", "HISTORY"])
def test_the_contents_tell_the_format(name, write):
    assert_is_silica(gpuice.open(write("output", (CASES / name).read_bytes())))


@pytest.mark.parametrize("name", SILICA)
def test_a_file_that_is_cut_anywhere_gives_whole_frames_or_an_error(name, write):
    data, whole = (CASES / name).read_bytes(), list(gpuice.open(CASES / name))
    for size in range(0, len(data), 1 + len(data) // 150):
        try:
            with warnings.catch_warnings(record=True, action="always") as caught:
                frames = list(gpuice.open(write(name, data[:size])))
        except gpuice.FileError:
            continue
        doubted = any("may be cut short" in str(one.message) for one in caught)
        # A file of one frame that lacks its last line end cannot be told from a typed one.
        for found, expected in zip(frames[: len(frames) - doubted], whole, strict=False):
            if len(frames) > 1 or data[:size].endswith(b"\n") or name not in TEXTS:
                np.testing.assert_array_equal(found.positions, expected.positions, err_msg=size)
                np.testing.assert_array_equal(found.cell, expected.cell)


@pytest.mark.parametrize("name", ["lammps.bin", "markers64.dcd", "ase.traj"])
@pytest.mark.filterwarnings("ignore")
def test_damage_gives_an_error_and_no_crash(name, write):
    data, random, refused = (CASES / name).read_bytes(), np.random.default_rng(0), 0
    for _ in range(300):
        damaged = bytearray(data)
        damaged[random.integers(len(data))] = random.integers(256)
        try:
            list(gpuice.open(write(name, bytes(damaged))))
        except gpuice.InputError:
            refused += 1
    assert refused > 20


def test_ases_trajectory_objects():
    with ase.io.Trajectory(CASES / "ase.traj") as reader:
        assert_is_silica(gpuice.open(reader))
        assert_is_silica(gpuice.open(reader[:2]), 2)
    assert_is_silica(gpuice.open(ase.io.iread(CASES / "ase.traj")))


@pytest.mark.parametrize("name", ["OUTCAR_example_1", "vasprun_dfpt.xml", "vasprun_pstress.xml"])
def test_real_vasp_files_agree_with_ase(name):
    path = Path(ase.__file__).parent / "test/testdata/vasp" / name
    if not path.exists():
        pytest.skip("this version of ASE does not ship the file")
    (frame,), atoms = gpuice.open(path), ase.io.read(path)
    np.testing.assert_allclose(frame.positions, atoms.positions, atol=1e-9)
    np.testing.assert_allclose(frame.cell, atoms.cell)
    assert (list(frame.species), frame.time) == (list(atoms.symbols), None)


def test_vasp_times_go_on_from_file_to_file(write):
    path = CASES / "vasprun_ml.xml"
    assert [f.time for f in gpuice.open([path, path])] == pytest.approx(0.002 * np.arange(6))
    text = (CASES / "OUTCAR").read_text().replace("   POTIM", "   IBRION = 0\n   POTIM")
    assert gpuice.open(write("OUTCAR", text))[2].time == 0.004
    block = text[text.index(" POSITION") : text.index("  FREE ENERGIE")]
    trained = text.replace(block, block.replace("Angst)", "Angst) (ML)") + block)
    assert_is_silica(gpuice.open(write("OUTCAR", trained)))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "name",
    [
        "DLP_HISTORY",
        "DLP_HISTORY_order",
        "DLP_HISTORY_classic",
        "ARC",
        "ARC_PBC",
        "TXYZ",
        "H5MD_xvf",
        "COORDINATES_H5MD",
        "H5MD_energy",
    ],
)
def test_real_files_agree_with_mdanalysis(name):
    from MDAnalysisTests import datafiles

    path = getattr(datafiles, name)
    format = "HISTORY" if "DLP" in name else None
    theirs, ours = MDAnalysis.coordinates.core.reader(path, format), gpuice.open(path)
    assert len(ours) == len(theirs)
    for frame, step in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(frame.positions, step.positions, atol=1e-4)
        if "H5MD" in name:
            assert frame.time == pytest.approx(step.time)
        if step.dimensions is not None:
            np.testing.assert_allclose(parameters(frame.cell), step.dimensions, atol=1e-3)


def test_dl_poly_boundaries_and_times(write):
    text = (CASES / "HISTORY").read_text()
    assert gpuice.open(CASES / "HISTORY")[2].time == 0.2
    shelled = text.replace("O                3   15.999000", "O_s              3    0.200000")
    assert list(gpuice.open(write("HISTORY", shelled))[0].species) == ["Si", "O"]
    assert gpuice.open(write("HISTORY", text.replace(" 0 2 ", " 0 6 ")))[0].pbc == (
        True,
        True,
        False,
    )
    octahedron = gpuice.open(write("HISTORY", text.replace(" 0 2 ", " 0 4 ")))[0]
    assert np.linalg.det(octahedron.cell) == pytest.approx(10 * 11 * 12 / 2)
    assert gpuice.open(write("HISTORY", text.replace("Si ", "T1x")))[0].species[0] == "Si"


def test_a_tinker_file_named_xyz(write):
    assert_is_silica(gpuice.open(write("a.xyz", (CASES / "tinker.arc").read_text())))


def test_h5md_with_fixed_intervals_ids_images_and_names(tmp_path):
    import h5py

    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        group = file.create_group("particles/ions")
        group.create_group("box").attrs["boundary"] = ["periodic", "periodic", "none"]
        group["box/edges"] = [1.0, 1.0, 1.0]
        group["position/value"] = [[[0.1, 0, 0], [0.5, 0, 0]], [[0.5, 0, 0], [0.2, 0, 0]]]
        group["position/step"], group["position/time"] = 10, 0.5
        group["id/value"], group["image/value"] = (
            [[1, 2], [2, 1]],
            [[[0] * 3] * 2, [[0] * 3, [2, 0, 0]]],
        )
        names = h5py.enum_dtype({"Na": 0, "Cl": 1}, "i4")
        group.create_dataset("species/value", data=[[0, 1], [1, 0]], dtype=names)
        for name, unit in [("box/edges", "nm"), ("position/value", "nm"), ("position/time", "fs")]:
            group[name].attrs["unit"] = unit
    m = gpuice.msd(path)
    assert (m.total("Na")[1], m.total("Cl")[1], m.time[1]) == (pytest.approx(21**2), 0, 0.0005)
    assert gpuice.open(path)[1].pbc == (True, True, False)


@pytest.mark.parametrize("version", ["NETCDF4", "NETCDF3_64BIT_DATA", "NETCDF3_CLASSIC"])
def test_netcdf_of_every_version_with_unwrapped_coordinates(tmp_path, version):
    import netCDF4

    with netCDF4.Dataset(path := tmp_path / "a.nc", "w", format=version) as file:
        for name, size in {"frame": None, "atom": 1, "spatial": 3}.items():
            file.createDimension(name, size)
        file.createVariable("unwrapped_coordinates", "f4", ("frame", "atom", "spatial"))
        file["unwrapped_coordinates"][:] = 17.0 * np.arange(3)[:, None, None] * [1, 0, 0]
        file.createVariable("cell_lengths", "f8", ("frame", "spatial"))[:] = np.full((3, 3), 10)
    assert gpuice.msd(path).total() == pytest.approx([0, 17**2, 34**2])


@pytest.mark.parametrize(
    ("name", "module"), [("lammps.h5md", "h5py"), ("lammps_cdf5.nc", "netCDF4")]
)
def test_a_missing_library_names_its_extra(monkeypatch, name, module):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(gpuice.FileError, match=f"{module}, which is in gpuice's extra 'hdf5'"):
        gpuice.open(CASES / name)


def test_a_dcd_has_times_if_its_writer_is_known(write):
    from MDAnalysisTests import datafiles

    theirs = MDAnalysis.coordinates.core.reader(datafiles.waterDCD)
    assert gpuice.open(datafiles.waterDCD).source.interval == pytest.approx(theirs.dt, 1e-5)
    data = bytearray((CASES / "markers64.dcd").read_bytes().replace(b"three atoms", b"by LAMMPS  "))
    struct.pack_into("<i", data, 20, 50)
    assert gpuice.msd(gpuice.open(write("a.dcd", bytes(data)), time_unit="fs")).time[1] == 0.05


@pytest.mark.parametrize(
    ("columns", "row"),
    [
        ("unwrapped_position:R:3", lambda u: f"{u} 0 0"),
        ("image:I:3", lambda u: f"{u // 10} 0 0"),
        ("ix:I:1:iy:I:1:iz:I:1", lambda u: f"{u // 10} 0 0"),
    ],
)
def test_extended_xyz_with_ids_and_crossings(write, columns, row):
    title = f'Lattice="10 0 0 0 10 0 0 0 10" Properties=species:S:1:pos:R:3:id:I:1:{columns}'
    atoms = [
        [f"Ar {17 * t % 10} 0 0 1 {row(17 * t)}", f"Ar 5 0 0 2 {row(5)}"][:: (-1) ** t]
        for t in range(3)
    ]
    path = write("a.xyz", "".join(f"2\n{title}\n{a}\n{b}\n" for a, b in atoms))
    assert gpuice.msd(path).total() == pytest.approx([0, 17**2 / 2, 34**2 / 2])


def test_gsd_flags_that_end_as_they_began(tmp_path):
    with gsd.hoomd.open(tmp_path / "a.gsd", "w") as file:
        for step, x in enumerate([0, 7, 14, 21, 14, 7, 0]):
            frame = gsd.hoomd.Frame()
            frame.configuration.box, frame.configuration.step = [10, 10, 10, 0, 0, 0], step
            frame.particles.N, frame.particles.position = 1, [[(x + 5) % 10 - 5, 0, 0]]
            frame.particles.image = [[(x + 5) // 10, 0, 0]]
            file.append(frame)
    assert gpuice.msd(gpuice.open(tmp_path / "a.gsd", dt=1), origins="first").total().max() == 441


def test_flags_survive_a_given_cell_and_a_missing_axis_is_named(write):
    rows = [[f"1 1 0 0 {2 * t} 0 0"] for t in range(2)]
    path = write("a.dump", dump("id x y z ix iy iz", rows))
    assert gpuice.msd(gpuice.open(path, cell=10)).total()[1] == pytest.approx(400)
    with pytest.warns(gpuice.GpuiceWarning, match="has ix, iy, but not the like"):
        gpuice.msd(write("b.dump", dump("id x y z ix iy q", rows)))
    slab = dump("id x y z ix iy q", rows).replace("pp pp pp", "pp pp ff")
    assert gpuice.msd(write("c.dump", slab)).total()[1] == pytest.approx(400)


def test_units_may_change_where_dumps_were_joined(write):
    one = dump("id x y z", [["1 1 0 0"]] * 2)
    path = write("a.dump", f"ITEM: UNITS\nnano\n{one}ITEM: UNITS\nreal\n{one}")
    assert [frame.positions[0, 0] for frame in gpuice.open(path)] == [10, 10, 1, 1]


def test_a_hybrid_data_file():
    frame = gpuice.open(CASES / "hybrid.data")[0]
    assert (list(frame.species), frame.positions[:, 0].tolist()) == (["C", "C"], [2, 3.5])


def test_steps_and_times_in_the_titles_of_gro_and_pdb(write):
    atom = "ATOM      1  AR  AR  A   1       1.000   2.000   3.000  1.00  0.00          AR\nEND\n"
    texts = {
        "a.gro": "w t= 0.50000 step= 250\n1\n    1AR      AR    1   0.100   0.200   0.300\n2 2 2\n",
        "a.pdb": f"TITLE     w t=   0.50000 step= 250\n{atom}",
        "b.pdb": f"REMARK    Step 250, time = 500.000, E = -1.0\n{atom}",
    }
    for name, text in texts.items():
        (frame,) = gpuice.open(write(name, text))
        assert (frame.step, frame.time) == (250, 0.5)
