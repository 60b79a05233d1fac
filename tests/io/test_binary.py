import struct
import warnings

import gsd.fl
import gsd.hoomd
import MDAnalysis
import numpy as np
import pytest
from ase.geometry import cell_to_cellpar

import gpuice
from tests.support import naive
from tests.support.samples import CELL, POSITIONS, TEXTS, assert_is_sample


def written(path, positions):
    universe = MDAnalysis.Universe.empty(positions.shape[1], trajectory=True)
    with (
        warnings.catch_warnings(action="ignore"),
        MDAnalysis.Writer(str(path), positions.shape[1]) as writer,
    ):
        for number, frame in enumerate(positions):
            universe.atoms.positions, universe.dimensions = frame, cell_to_cellpar(CELL)
            universe.trajectory.ts.time = 2.0 * number
            writer.write(universe)
    return path


@pytest.fixture(params=[".xtc", ".trr", ".dcd"])
def path(request, tmp_path):
    return written(tmp_path / f"névé 1{request.param}", POSITIONS)


def test_names_come_from_a_topology_or_a_pattern(path, write):
    topology = write("conf.gro", TEXTS[".gro"])
    assert_is_sample(gpuice.open(path, topology=topology))
    assert_is_sample(gpuice.open(path, species=["O", "H", "H"]))
    assert gpuice.open(path, topology=topology)[1].molecules.tolist() == [0, 0, 0, 1, 1, 1]
    assert gpuice.open(path)[::-1][0].time == (None if path.suffix == ".dcd" else 4)
    assert set(path.parent.iterdir()) == {path, topology}
    with pytest.raises(ValueError, match="6 atoms, but the topology has 1"):
        gpuice.open(path, topology=write("one.xyz", "1\n\nO 0 0 0\n"))


@pytest.mark.parametrize("cut", [1, 50, 100])
def test_a_half_written_last_frame(path, cut):
    path.write_bytes(path.read_bytes()[:-cut])
    with pytest.warns(gpuice.GpuiceWarning, match="last frame is incomplete"):
        assert_is_sample(gpuice.open(path, species=["O", "H", "H"]), 2)


@pytest.mark.parametrize("keep", [0, 30, 95])
def test_no_whole_frame(path, keep):
    path.write_bytes(path.read_bytes()[:keep])
    with pytest.raises(gpuice.FileError):
        gpuice.open(path)


def test_compressed_xtc_frames_and_a_damaged_header(tmp_path):
    positions = np.tile(POSITIONS, (1, 9, 1))
    path = written(tmp_path / "a.xtc", positions)
    np.testing.assert_allclose(
        [f.positions for f in gpuice.open(path)[::-1]], positions[::-1], atol=1e-5
    )
    data = bytearray(path.read_bytes())
    struct.pack_into(">i", data, data.index(data[:8], 8) + 88, 2**30)
    path.write_bytes(data)
    with pytest.raises(gpuice.FileError, match=r"frame 1, at byte \d+, is damaged"):
        gpuice.open(path)


def test_gsd_tilt_types_and_images(tmp_path, write):
    with gsd.hoomd.open(tmp_path / "a.gsd", "w") as file:
        for step in range(2):
            frame = gsd.hoomd.Frame()
            frame.configuration.box, frame.configuration.step = [4, 6, 8, 0.5, 0.25, -0.5], step
            frame.particles.N, frame.particles.types = 2, ["B", "unused", "A"]
            frame.particles.typeid, frame.particles.position = [2, 0], [[0, 0, 0], [1, 1, 1]]
            frame.particles.image = [[0, 0, 0], [step, 0, 0]]
            file.append(frame)
    frame = gpuice.open(tmp_path / "a.gsd")[1]
    assert frame.cell.tolist() == [[4, 0, 0], [3, 6, 0], [2, -4, 8]]
    assert frame.species.tolist() == ["A", "B"]
    assert gpuice.msd(tmp_path / "a.gsd").total("B")[1] == pytest.approx(16)
    with pytest.raises(gpuice.FileError, match="GSD"):
        gpuice.open(write("b.gsd", "text" * 100))


def test_real_files(shared, write):
    oxygen = gpuice.open(shared / "water_triclinic_charmm.dcd", species=["O", "H", "H"]).select(
        "O"
    )[-1]
    assert naive.pairs(oxygen.positions, oxygen.cell, True, 3)[2].min() == pytest.approx(
        2.55, abs=0.01
    )
    with pytest.warns(gpuice.GpuiceWarning, match="using the 400 before"):
        cut = gpuice.open(write("a.xtc", (shared / "tip3p_300K_1ATM.xtc").read_bytes()[:-1000]))
    assert cut[-1].time == 399


def test_charmms_symmetric_cell_keeps_its_orientation(tmp_path):
    data = bytearray(written(path := tmp_path / "a.dcd", POSITIONS[:1]).read_bytes())
    struct.pack_into("<i", data, 84, 36)  # the version
    # The cell's record comes before three of six floats each.
    struct.pack_into("<6d", data, len(data) - 3 * 32 - 52, 12, 2, 11, -1, 3, 13)
    path.write_bytes(data)
    assert gpuice.open(path)[0].cell.tolist() == [[12, 2, -1], [2, 11, 3], [-1, 3, 13]]


def test_gsd_that_claims_billions_of_particles(tmp_path):
    with gsd.fl.open(str(path := tmp_path / "a.gsd"), "w", "test", "hoomd", [1, 4]) as file:
        file.write_chunk("particles/N", np.array([4 * 10**9], np.uint32))
        file.end_frame()
    with pytest.raises(gpuice.FileError, match="claims 4,000,000,000 particles"):
        gpuice.open(path)
