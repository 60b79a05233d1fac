"""A cell that a file states is used, and one that it lacks is named."""

import math

import ase.build
import ase.cluster
import numpy as np
import pytest

import gpuice
from gpuice.geometry.cell import parameters
from tests.support.dumps import CASES
from tests.support.more_samples import lammps_data

ATOM = "ATOM      1  AR  AR  A   1       1.000   2.000   3.000  1.00  0.00          AR\n"
BOX = np.diag([10.0, 11, 12])


def titled(write, title):
    return gpuice.open(write("a.xyz", f"1\n{title}\nAr 1 2 3\n"))[0]


@pytest.mark.parametrize("analysis", [gpuice.msd, gpuice.bonds, gpuice.structure_factor])
@pytest.mark.filterwarnings("ignore:by the default cutoffs")
def test_a_file_without_a_cell_is_named(analysis, write):
    options = {"cutoff": 3} if analysis is gpuice.bonds else {}
    with pytest.warns(gpuice.GpuiceWarning, match="has no cell.*cell=.*pbc=False"):
        analysis(CASES / "no_cell.xyz", **options)
    analysis(gpuice.open(CASES / "no_cell.xyz", pbc=False), **options)
    analysis(write("a.xyz", '2\npbc="F F F"\nAr 0 0 0\nAr 1 0 0\n' * 2), **options)


def test_a_nanoparticle_needs_no_cell_but_a_cube_of_atoms_does(tmp_path):
    ase.cluster.Icosahedron("Au", 4).write(tmp_path / "ball.xyz", "xyz")
    gpuice.bonds(tmp_path / "ball.xyz", 3.2, dihedrals=False)
    for cubic in (True, False):
        ase.build.bulk("Au", cubic=cubic).repeat(4).write(tmp_path / "bulk.xyz", "xyz")
        with pytest.warns(gpuice.GpuiceWarning, match="has no cell"):
            gpuice.bonds(tmp_path / "bulk.xyz", 3.2, dihedrals=False)


@pytest.mark.parametrize("topology", ["no_cell.data", "no_cell.pdb"])
def test_a_topology_lends_its_cell(topology):
    trajectory = gpuice.open(CASES / "no_cell.xyz", CASES / topology)
    assert gpuice.msd(trajectory).total() == pytest.approx([0, 0.16])
    assert gpuice.open(CASES / "no_cell.xyz", CASES / topology, cell=20)[0].cell[0, 0] == 20


def test_a_cell_in_only_some_frames_is_named(write):
    path = write("a.xyz", '1\nLattice="9 0 0 0 9 0 0 0 9"\nAr 0 0 0\n1\n\nAr 0 0 0\n')
    with pytest.warns(gpuice.GpuiceWarning, match="some later ones have none"):
        gpuice.bonds(path, 3)
    assert gpuice.rdf(gpuice.open(path, cell=9)).frames == 2


def test_atoms_that_fill_a_cell_which_is_not_periodic():
    path, crystal = CASES / "lattice_pbc_false.extxyz", ase.build.bulk("Cu", cubic=True)
    crystal.pbc = False
    for source in (path, crystal):
        with pytest.warns(gpuice.GpuiceWarning, match="fill a cell that is marked as not periodic"):
            gpuice.bonds(source, 3.2)
    for pbc, neighbours in [(True, 6), (False, 3)]:
        assert gpuice.bonds(gpuice.open(path, pbc=pbc), 3.2).coordination("Po", "Po") == neighbours
    crystal.center(vacuum=5)
    assert gpuice.bonds(crystal, 3.2).coordination() == 3


def test_ipi_states_the_unit_of_its_cell_and_of_its_positions(write):
    trajectory = gpuice.open(CASES / "ipi_bohr.xyz")
    np.testing.assert_allclose(trajectory[0].cell, 10.5835 * np.eye(3), atol=1e-4)
    assert gpuice.msd(trajectory).total() == pytest.approx([0, 0.28], abs=1e-4)
    assert trajectory[1].step == 10
    frame = titled(write, "# CELL(abcABC): 1 1.1 1.2 90 90 90 x_centroid{angstrom} cell{nanometer}")
    assert (frame.cell.tolist(), frame.positions.tolist()) == (BOX.tolist(), [[1, 2, 3]])
    frame = titled(write, "# CELL(H): 9 2 0 0 9 0 0 0 9 positions{angstrom} cell{angstrom}")
    assert frame.cell[1].tolist() == [2, 9, 0]
    with pytest.warns(gpuice.GpuiceWarning, match="holds i-PI's forces"):
        titled(write, "# CELL(abcABC): 9 9 9 90 90 90 forces{atomic_unit} cell{angstrom}")
    with pytest.warns(gpuice.GpuiceWarning, match="states no unit"):
        titled(write, "# CELL(abcABC): 9 9 9 90 90 90")
    title = "TITLE   Step: 5 Bead: 0 positions{nanometer}  cell{nanometer}\n"
    frame = gpuice.open(write("a.pdb", f"{title}CRYST1 2 2 2 90 90 90\n{ATOM}END\n"))[0]
    assert (frame.cell[0, 0], frame.positions[0, 0], frame.step) == (20, 10, 5)


def test_cp2k_dumpdcd():
    m = gpuice.msd(CASES / "dumpdcd.xyz")
    assert (m.total(), m.time[1]) == (pytest.approx([0, 1, 4]), 0.0005)
    np.testing.assert_allclose(gpuice.open(CASES / "dumpdcd.xyz")[0].cell, BOX)


@pytest.mark.parametrize(
    ("title", "expected"),
    [
        ("ORT 10 11 12", [10, 11, 12, 90, 90, 90]),
        ("TET 10 12", [10, 10, 12, 90, 90, 90]),
        (f"RHO 10 {math.radians(70)}", [10, 10, 10, 70, 70, 70]),
        (f"MON 10 11 12 {math.radians(100)}", [10, 11, 12, 90, 100, 90]),
        (f"TRI 10 11 12 1.5 {math.radians(100)} 1.2", [10, 11, 12, 85.94367, 100, 68.75494]),
        ("HEX 10 12", [17.32051, 17.32051, 12, 90, 90, 60]),
        ("CUB 0 10 0 11 0 0 0 0 12", [10, 11, 12, 90, 90, 90]),
        ('Lattice="4 0 0 0 5 0 0 0 6" ref.lattice="9 0 0 0 9 0 0 0 9"', [4, 5, 6, 90, 90, 90]),
        ('Lattice="4 0 0 0 5 0 0 0 6" lattice=fcc', [4, 5, 6, 90, 90, 90]),
        ('"Lattice"="4 0 0 0 5 0 0 0 6" note="a Lattice=\\"1\\""', [4, 5, 6, 90, 90, 90]),
        ('lattice="4 0 0 0 5 0 0 0 6" "old Lattice"="1"', [4, 5, 6, 90, 90, 90]),
    ],
)
def test_cells_in_a_title(write, title, expected):
    assert parameters(titled(write, title).cell) == pytest.approx(expected)


def test_pymoldyn_vectors():
    assert gpuice.open(CASES / "pymoldyn_tri.xyz")[0].cell[1].tolist() == [2, 11, 0]
    hexagonal = gpuice.open(CASES / "pymoldyn_hex.xyz")[0].cell
    np.testing.assert_allclose(hexagonal[1], [8.6603, 15, 0], atol=1e-4)


@pytest.mark.parametrize(
    "title", ["Cu fcc, lattice = 3.61", "Lattice=fcc pbc=yes", "properties = none", "TRI 2 layers"]
)
def test_a_plain_title_may_hold_any_word(write, title):
    assert titled(write, title).cell is None


def test_a_quoted_key(write):
    assert titled(write, 'Lattice="4 0 0 0 5 0 0 0 6" "pbc"="T T F"').pbc == (True, True, False)


def test_lammps_shrinks_unwrapped_cfg_files(write):
    frame = gpuice.open(CASES / "lammps_unwrapped.cfg")[0]
    np.testing.assert_allclose(frame.cell, BOX)
    np.testing.assert_allclose(frame.positions[2], [9.5, 5, 5], atol=1e-3)
    filled = (CASES / "element_unset.cfg").read_text().replace("A = 1 ", "A = 10 ")
    with pytest.warns(gpuice.GpuiceWarning, match="tenfold"):
        assert gpuice.open(write("a.cfg", filled))[0].cell[0, 0] == 100


def test_words_after_a_keyword_of_a_data_file(write):
    text = lammps_data().replace("zlo zhi\n", "zlo zhi of the box\n").replace("xz yz", "xz yz tilt")
    expected = gpuice.open(write("a.data", lammps_data()))[0].cell
    assert np.count_nonzero(expected) > 3
    np.testing.assert_array_equal(gpuice.open(write("b.data", text))[0].cell, expected)


def test_a_pdb_names_its_space_group_and_turns_its_cell(write):
    def pdb(group, to_fractions=()):
        scales = [
            f"SCALE{n + 1}    {a:10.6f}{b:10.6f}{c:10.6f}        0.00000\n"
            for n, (a, b, c) in enumerate(to_fractions)
        ]
        cell = f"CRYST1   10.000   11.000   12.000  90.00  90.00  90.00 {group:<11}   1\n"
        return write("a.pdb", cell + "".join(scales) + ATOM + "END\n")

    gpuice.open(pdb("P 1", np.linalg.inv(BOX)))
    with pytest.warns(gpuice.GpuiceWarning, match="space group P 21 21 21"):
        gpuice.open(pdb("P 21 21 21"))
    gpuice.open(write("a.xyz", "1\nCUB 9\nAr 0 0 0\n"), pdb("P 21 21 21"))  # it only names atoms
    with pytest.warns(gpuice.GpuiceWarning, match="space group C 1 2/c 1"):
        gpuice.open(write("a.xyz", "1\n\nAr 0 0 0\n"), pdb("C 1 2/c 1"))
    turned = BOX @ [[0, 1, 0], [-1, 0, 0], [0, 0, 1]]
    with pytest.warns(gpuice.GpuiceWarning, match="SCALE records turn the cell"):
        np.testing.assert_allclose(
            gpuice.open(pdb("P 1", np.linalg.inv(turned).T))[0].cell, turned, atol=1e-9
        )
    with pytest.warns(gpuice.GpuiceWarning, match="do not fit its CRYST1"):
        gpuice.open(pdb("P 1", np.eye(3)))


@pytest.mark.filterwarnings("ignore:.*taken as two-dimensional")
@pytest.mark.parametrize("name", ["two_d", "two_d_no_z"])
def test_a_two_dimensional_run(name, tmp_path):
    trajectory = gpuice.open(CASES / f"{name}.lammpstrj")
    g = gpuice.rdf(trajectory, r_min=0.8, r_max=1.2, bins=1)
    assert (g.total()[0], g.coordination(1, 1)[0]) == (pytest.approx(4 / (0.8 * math.pi)), 4)
    gpuice.convert(trajectory, tmp_path / "a.xyz")
    assert gpuice.open(tmp_path / "a.xyz")[0].dimensions == 2
    g.save(tmp_path / "g.csv")
    assert gpuice.load(tmp_path / "g.csv").total() == g.total()
    with pytest.warns(gpuice.GpuiceWarning, match="two-dimensional, but Q_l"):
        gpuice.steinhardt(trajectory, cutoff=1.2)


def test_two_dimensions_are_guessed_aloud_and_can_be_set():
    path = CASES / "two_d.lammpstrj"
    with pytest.warns(gpuice.GpuiceWarning, match="taken as two-dimensional"):
        gpuice.open(path)
    for dimensions, neighbours in [(2, 4), (3, 6)]:
        found = gpuice.bonds(gpuice.open(path, dimensions=dimensions), 1.2)
        assert found.coordination() == neighbours
    steps = np.random.default_rng(0).normal(0, 1, (60, 400, 3)) * [1, 1, 0]
    m = gpuice.msd(gpuice.Trajectory(steps.cumsum(axis=0), dimensions=2))
    assert m.diffusion() == pytest.approx(0.5, rel=0.1)


def test_a_plane_of_atoms_that_move_in_a_given_cell(write):
    path = write("a.xyz", "".join(f"3\n\n1 {t} 0 0\n1 2 1 0\n1 3 3 0\n" for t in range(2)))
    with pytest.warns(gpuice.GpuiceWarning, match="taken as two-dimensional"):
        assert gpuice.open(path, cell=[8, 8, 1])[0].dimensions == 2
    assert gpuice.open(path, cell=8)[0].dimensions == 3
