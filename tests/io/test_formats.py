"""What is particular to each text format."""

import ase.io
import numpy as np
import pytest
from ase.build import bulk

import gpuice
from tests.support.samples import TEXTS


def dump(box, columns, *rows, before=""):
    return (
        f"{before}ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n{len(rows)}\nITEM: BOX BOUNDS {box}\n"
        f"ITEM: ATOMS {columns}\n" + "".join(row + "\n" for row in rows)
    )


CUBE = "pp pp pp\n-5 5\n-5 5\n-5 5"


def test_lammps_tilted_bounds_and_scaled_positions(write):
    text = dump("xy xz yz pp pp ff\n0 12 2\n0 10 0\n0 10 0", "id type xs ys zs", "1 1 .5 .5 .5")
    frame = gpuice.open(write("a.dump", text))[0]
    assert frame.cell.tolist() == [[10, 0, 0], [2, 10, 0], [0, 0, 10]]
    assert frame.positions.tolist() == [[6, 5, 5]]
    assert frame.pbc == (True, True, False)


def test_lammps_origin_and_mixed_kinds_of_column(write):
    frame = gpuice.open(write("a.dump", dump(CUBE, "xs yu zsu", ".5 17 1.5")))[0]
    assert frame.positions.tolist() == [[0, 17, 10]]


def test_lammps_general_triclinic_box_and_units(write):
    box = "abc origin pp pp pp\n1 1 0 5\n0 2 1 6\n1 0 3 7"
    text = dump(box, "id type xs ys zs", "1 1 1 0 1", before="ITEM: UNITS\nnano\nITEM: TIME\n2\n")
    frame = gpuice.open(write("a.dump", text))[0]
    assert frame.cell.tolist() == [[10, 10, 0], [0, 20, 10], [10, 0, 30]]
    assert (frame.positions.tolist(), frame.time) == ([[70, 70, 100]], 2000)


def test_lammps_types_stay_types_and_molecule_zero_is_none(write):
    rows = "4 2 0 4 0 0", "1 1 7 1 0 0", "2 2 7 2 0 0", "3 10 0 3 0 0"
    path = write("a.dump", dump(CUBE, "id type mol x y z", *rows))
    frame = gpuice.open(path)[0]
    assert frame.species.tolist() == ["1", "2", "10", "2"]
    assert frame.labels.names == ("1", "2", "10")
    assert len(set(frame.molecules)) == 3
    assert frame.molecules[0] == frame.molecules[1]
    with pytest.raises(ValueError, match="species '1' is no element"):
        gpuice.rdf(path).total("neutron")
    assert gpuice.open(path, species={1: "O", 2: "H", 10: None})[0].species.tolist() == [
        "O",
        "H",
        "H",
    ]


@pytest.mark.parametrize(
    ("columns", "rows", "message"),
    [
        ("id x y z", ["2 0 0 0", "1 0 0 0", "02 0 0 0"], "line 12: atom id 2 repeats.*line 10"),
        ("id x y z q", ["1 0 0 0 1", "2 0 0 1"], "line 11: expected an atom with 5 columns"),
        ("id x y z", ["1 0 0 0", "2 0 1. 5 1"], "line 11: expected an atom with 4 columns"),
        ("id vx vy vz", ["1 0 0 0"], "line 9: expected columns x, y and z"),
    ],
)
def test_lammps_faults(write, columns, rows, message):
    with pytest.raises(gpuice.FileError, match=message):
        gpuice.open(write("a.dump", dump(CUBE, columns, *rows)))


def test_extended_xyz_as_ase_writes_it(tmp_path):
    images = [bulk("NaCl", "rocksalt", 5.6) * 2, bulk("Mg")]
    images[0].pbc = [True, False, True]
    images[0].info["note"] = 'a Lattice="1" decoy'
    images[1].set_momenta(np.ones((2, 3)))
    ase.io.write(tmp_path / "a.extxyz", images)
    for frame, atoms in zip(gpuice.open(tmp_path / "a.extxyz"), images, strict=True):
        np.testing.assert_allclose(frame.positions, atoms.positions, atol=1e-7)
        np.testing.assert_allclose(frame.cell, atoms.cell)
        assert (list(frame.pbc), list(frame.species)) == (list(atoms.pbc), list(atoms.symbols))


def test_extended_xyz_columns_in_another_order(write):
    frame = gpuice.open(write("a.xyz", "1\nProperties=forces:R:3:Z:I:1:pos:R:3\n9 9 9 14 1 2 3\n"))[
        0
    ]
    assert (frame.species.tolist(), frame.positions.tolist()) == (["Si"], [[1, 2, 3]])
    assert frame.cell is None


def test_plain_xyz_with_a_cube_and_ragged_extra_columns(write):
    frame = gpuice.open(write("a.xyz", "2\nCUB 24.7\nSI 0 0 0 0.3 note\nd 1 2 3"))[0]
    assert (frame.species.tolist(), frame.cell[2].tolist()) == (["Si", "D"], [0, 0, 24.7])


def test_gro_wide_fields_that_run_together_and_numbers_that_wrap(write):
    text = (
        "t= 7.5\n2\n99999SOL     OW99999-100.12345-200.12345-300.12345   1.00000\n"
        "    0SOL     OW    0   1.00000   2.00000   3.00000   1.00000\n"
        "1000.000001000.00000   5.00000\n"
    )
    frame = gpuice.open(write("a.gro", text))[0]
    np.testing.assert_allclose(
        frame.positions, [[-1001.2345, -2001.2345, -3001.2345], [10, 20, 30]]
    )
    assert np.diag(frame.cell).tolist() == [1e4, 1e4, 50]
    assert (frame.molecules.tolist(), frame.time) == ([0, 1], 7.5)


@pytest.mark.parametrize("suffix", [".gro", ".pdb"])
def test_shifted_columns_are_refused(write, suffix):
    with pytest.raises(gpuice.FileError, match="expected three coordinates in columns"):
        gpuice.open(write("a" + suffix, TEXTS[suffix].replace("HW1", "HW1 ", 1)))


@pytest.mark.parametrize("damage", [" ATOM", "AT0M", "ATOM\xa0"])
def test_a_damaged_pdb_record_is_not_skipped(write, damage):
    with pytest.raises(gpuice.FileError, match="line 3: expected"):
        gpuice.open(write("a.pdb", TEXTS[".pdb"].replace("ATOM", damage, 1)))


def test_a_pdb_atom_with_no_break_spaces_is_not_skipped(write):
    line = TEXTS[".pdb"].splitlines()[2]
    with pytest.raises(gpuice.FileError, match="line 3: expected"):
        gpuice.open(write("a.pdb", TEXTS[".pdb"].replace(line, line.replace(" ", "\xa0"))))


def test_pdb_placeholder_cell_alternate_locations_and_element_column(write):
    text = (
        "CRYST1    1.000    1.000    1.000  90.00  90.00  90.00 P 1           1\n"
        "ATOM      1  CA AALA A   1       1.000   0.000   0.000  0.60  0.00           C\n"
        "ANISOU    1  CA AALA A   1     2406   1892   1614    198    519   -328       C\n"
        "ATOM      2  CA BALA A   1       1.100   0.000   0.000  0.40  0.00           C\n"
        "TER\n"
        "HETATM    3 CA   XYZ A   2    -100.000-200.000-300.000  1.00  0.00          CA\n"
        "ENDMDL\nEND\n"
    )
    (frame,) = gpuice.open(write("a.pdb", text))
    assert frame.positions.tolist() == [[1, 0, 0], [-100, -200, -300]]
    assert (frame.species.tolist(), frame.cell) == (["C", "Ca"], None)


XDATCAR_HEADER = "Direct run\n{}\n2 0 0\n1 2 0\n0 0 4\nLi_sv O\n1 2\n"
XDATCAR_FRAME = "Direct configuration= {}\n0.5 0.5 0.25\n0 0 0 T T F\n0.0 1.0 0.0\n"


def test_xdatcar_with_a_fixed_or_a_changing_cell(write):
    fixed = XDATCAR_HEADER.format(2.0) + XDATCAR_FRAME.format(1) + XDATCAR_FRAME.format(2)
    last = gpuice.open(write("XDATCAR", fixed))[1]
    assert last.positions.tolist() == [[3, 2, 2], [0, 0, 0], [2, 4, 0]]
    assert (last.species.tolist(), last.step) == (["Li", "O", "O"], 2)
    changing = fixed + XDATCAR_HEADER.format(-16 * 27) + XDATCAR_FRAME.format(3)
    assert [f.cell[2, 2] for f in gpuice.open(write("XDATCAR_npt", changing))] == pytest.approx(
        [8, 8, 12]
    )
    with pytest.warns(gpuice.GpuiceWarning, match="using the 2 before"):
        gpuice.open(write("XDATCAR", changing[:-20]))
    old = gpuice.open(write("XDATCAR", fixed.replace("Li_sv O\n", "")))
    assert old[0].species.tolist() == ["1", "2", "2"]
    with pytest.raises(gpuice.FileError, match="line 7: expected one count for each of 2"):
        gpuice.open(write("XDATCAR", fixed.replace("\n1 2\n", "\n3\n")))


def test_a_real_xdatcar_matches_ase(shared):
    path = shared / "XDATCAR_fixed_Li6PS5Cl.gz"
    frame, atoms = gpuice.open(path)[-1], ase.io.read(path, -1, "vasp-xdatcar")
    np.testing.assert_allclose(frame.positions, atoms.positions, atol=1e-9)
    assert list(frame.species) == list(atoms.symbols)


def test_real_files(shared):
    protein = gpuice.open(shared / "adk_tip4p_triclinic.gro")[0]
    counts = dict(zip(protein.labels.names, protein.labels.counts(), strict=True))
    assert (len(protein), counts["Na"], counts["N"]) == (47681 - 11084, 4, 289)
    albite = gpuice.open(shared / "albite_triclinic_scaled.lammpstrj")[0]
    expected = [17.152, 26.126, 14.473, 93.099, 115.656, 86.694]
    np.testing.assert_allclose(ase.cell.Cell(albite.cell).cellpar(), expected, atol=1e-3)
    assert [len(frame) for frame in gpuice.open(shared / "extended.xyz")] == [192, 62, 8]
    water = gpuice.open(shared / "water_multiframe.pdb")
    assert (len(water), water[-1].cell[0, 0]) == (100, 15)
    assert {len(frame) for frame in gpuice.open(shared / "slab_item_time.lammpstrj")} == {854, 856}
    with pytest.raises(gpuice.FileError, match="line 45155: atom id 96 repeats"):
        gpuice.open(shared / "ice_cubic_mW.lammpstrj")[10]
