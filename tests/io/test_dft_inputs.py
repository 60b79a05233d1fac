"""The inputs of DFT codes, in the ways that their manuals allow."""

import gzip

import ase.io
import numpy as np
import pytest
from ase.build import bulk

from gpuice import FileError, kgrid
from gpuice.alloys import Enumeration
from gpuice.errors import GpuiceWarning
from gpuice.geometry.cell import parameters
from gpuice.kgrid import read_crystal
from tests.support.cases import case, ignoring_warnings
from tests.support.crystals import FCC

BOHR = 0.529177210903
PW, ABI, CELL, AIMS = map(case, ("si.pwi", "si.abi", "si.cell", "geometry.in"))
IN_BOHR, QUARTER = f"{2.715 / BOHR:.10f}", "0.25 0.25 0.25"
SILICON = {
    "pw, lower case and braces": PW.lower().replace(" crystal", " {Crystal}"),
    "pw, bohr": PW.replace("2.715", IN_BOHR).replace("angstrom", "(bohr)"),
    "pw, no unit": PW.replace("2.715", IN_BOHR).replace("angstrom", ""),
    "pw, alat": PW.replace("2.715", ".5").replace("angstrom", "alat").replace("nat", "A=5.43,nat"),
    "pw, Cartesian": PW.replace(" crystal", " angstrom").replace("0.25", "1.3575d0"),
    "pw, arithmetic and fixed atoms": PW.replace(QUARTER, "1/4 1/2^2 1-3/4 0 0 1"),
    "pw, comments": "! a/b\n"
    + PW.replace("nat = 2", "nat = 2 ! nat = 3 /\n").replace("Si 0.00", "# Si 1 1 1\n\nSi 0.00"),
    "pw, paths": PW.replace("'scf'", "'scf', outdir='/a/b!c', title=\"nat = 7 &system\""),
    "pw, Windows": "\ufeff" + PW.replace("\n", "\r\n"),
    "abinit, Å": ABI.replace("10.26 10.26 10.26", "3*5.43 Angstrom"),
    "abinit, equals": ABI.replace("acell 10.26 10.26 10.26", "ACELL = *5.43d0 angstr # acell 1"),
    "abinit, scalecart": ABI.replace("acell 10.26 10.26 10.26", f"scalecart 3*{5.43 / BOHR}"),
    "abinit, roots": ABI.replace("10.26 10.26 10.26", "3*.543 nm").replace("0.5", "sqrt(1/4)"),
    "abinit, xcart": ABI.replace("10.26", f"{5.43 / BOHR}").replace(
        f"xred 0.00 0.00 0.00\n     {QUARTER}", "xcart 3*0 3*1.3575 Angstrom"
    ),
    "castep, bohr": CELL.replace("2.715", IN_BOHR).replace("CART\n0", "CART\nbohr\n0").lower(),
    "castep, absolute": CELL.replace("FRAC", "ABS").replace("0.25", "1.3575").replace("Si", "14"),
    "castep, comments": "! title\n" + CELL.replace(QUARTER, "1/4 1/4 1/4 LABEL=a ; SPIN=3"),
    "aims, Cartesian": "# title\n" + AIMS.replace(f"atom_frac {QUARTER}", "atom" + " 1.3575" * 3),
}


@pytest.mark.parametrize("text", SILICON.values(), ids=SILICON)
def test_spellings_under_any_name(write, text):
    for path in (write("job.in", text), write("job.txt.gz", gzip.compress(text.encode()))):
        crystal = read_crystal(path)
        np.testing.assert_allclose(crystal.lattice, 5.43 * FCC, atol=1e-8)
        np.testing.assert_allclose(crystal.fractional, [[0] * 3, [0.25] * 3], atol=1e-8)
        assert (crystal.names, crystal.kinds.tolist(), crystal.moments) == (
            ["Si"] * 2,
            [0, 0],
            None,
        )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (PW.replace("nat = 2", "nat = 3"), "line 15: expected 3 atoms"),
        (PW.replace("nat = 2", "nat = 1"), "line 15: expected 1 atoms"),
        (PW.replace(QUARTER, "0.25 0.25 x"), "line 17: expected a number"),
        (PW.replace(QUARTER, "0.25 0.25 1/0"), "line 17: expected a number"),
        (PW.replace("Si 0.25", "Ge 0.25"), "line 17: Ge is not in ATOMIC_SPECIES"),
        (PW.replace("2.715 2.715 0\n", "2.715 2,715 0\n"), "line 14: expected three"),
        (PW.replace(" crystal", " crystal_sg"), "space_group"),
        (PW.replace("angstrom", "alat"), "an alat that is set"),
        (PW.replace("ibrav = 0", "ibrav = 4, A = 3"), "needs more lengths"),
        (PW.replace("ibrav = 0", "ibrav = 15, A = 3"), "no ibrav = 15"),
        (ABI.replace("natom 2", "natom 3"), "line 8: typat needs 3 numbers"),
        (ABI + "acell2 3*10", "line 13: acell2: the crystal differs"),
        (ABI + "xred 6*0", "xred is set twice"),
        (ABI + "natrd 1", "list every atom"),
        (ABI + 'include "more"', "included files"),
        (ABI.replace("typat 1 1", "typat 1 2"), "typat must be"),
        (CELL.replace("%ENDBLOCK POSITIONS_FRAC", ""), "line 6: this block has no %ENDBLOCK"),
        (CELL.replace("CART\n0", "CART\nfeet\n0"), "line 2: the unit 'feet'"),
        (AIMS.partition("\n")[2], "three independent lattice_vector"),
        (AIMS.replace("0.25 Si", "Si"), "line 5"),
    ],
)
def test_faults_are_named(write, text, cause):
    with pytest.raises(FileError, match=cause):
        read_crystal(write("job.in", text))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            ABI.replace(ABI[ABI.index("rprim") : ABI.index("ntypat")], f"angdeg {a}\n"),
            [5.4294] * 3 + b,
        )
        for a, b in [("3*60", [60] * 3), ("80 95 110", [80, 95, 110])]
    ]
    + [
        (
            "%block lattice_abc\nang\n3 4 5\n80 95 110\n%endblock lattice_abc\n"
            + CELL[CELL.index("%BLOCK POS") :],
            [3, 4, 5, 80, 95, 110],
        ),
        (
            PW.replace("ibrav = 0", "ibrav=14, A=3, B=4, C=5, cosAB=0.5, cosAC=0, cosBC=-0.5"),
            [3, 4, 5, 120, 90, 60],
        ),
    ],
)
def test_cells_from_angles(write, text, expected):
    assert parameters(read_crystal(write("a.in", text)).lattice) == pytest.approx(
        expected, abs=1e-4
    )


TWO_LABELS = (
    PW.replace("Si 28", "Si1 28 a\nSi2 28").replace("Si 0.0", "Si1 0.0").replace("Si 0", "Si2 0")
)
STARTING = "starting_magnetization(1) = 0.5, starting_magnetization(2) = -0.5, "


@pytest.mark.parametrize(
    ("text", "moments"),
    [
        (TWO_LABELS.replace("nat", f"nspin = 2, {STARTING}nat"), [0.5, -0.5]),
        (
            TWO_LABELS.replace(
                "nat", f"noncolin = .TRUE., angle1 = 90, 90, angle2(2)=90, {STARTING}nat"
            ),
            [[0.5, 0, 0], [0, -0.5, 0]],
        ),
        (ABI + "nsppol 2 spinat 0 0 2 0 0 -2", [2, -2]),
        (ABI + "nspinor 2 spinat 2 0 0 0 0 -2", [[2, 0, 0], [0, 0, -2]]),
        (CELL.replace(QUARTER, f"{QUARTER} SPIN=-1.5"), [0, -1.5]),
        (CELL.replace(QUARTER, f"{QUARTER} spin : 1 2 3"), [[0, 0, 0], [1, 2, 3]]),
        (AIMS + "  initial_moment -1\n", [0, -1]),
    ],
)
def test_moments(write, text, moments):
    np.testing.assert_allclose(read_crystal(write("a.in", text)).moments, moments, atol=1e-12)


@pytest.mark.parametrize(
    "text",
    [
        TWO_LABELS,
        ABI.replace("ntypat 1\nznucl 14", "ntypat 2\nznucl 2*14").replace("typat 1 1", "typat 1 2"),
        CELL.replace("Si 0.25", "Si:b 0.25"),
        AIMS.replace("0.25 Si", "0.25 Si_b"),
        AIMS + "initial_charge 1\n",
    ],
)
def test_labels_tell_atoms_apart(write, text):
    crystal = read_crystal(write("a.in", text))
    assert (crystal.names, kgrid.fold(crystal, (2, 2, 2)).space_group) == (
        ["Si"] * 2,
        "F-43m (216)",
    )


def test_a_mixture_of_castep(write):
    mixed = f"Si {QUARTER} MIXTURE=(1 0.25)\nGe {QUARTER} MIXTURE:(1 0.75)"
    crystal = read_crystal(write("a.cell", CELL.replace(f"Si {QUARTER}", mixed)))
    assert crystal.occupancies == [{"Si": 1}, {"Si": 0.25, "Ge": 0.75}]
    assert crystal.names == ["Si", "Ge"]


@pytest.mark.parametrize(
    ("incar", "moments"),
    [
        ("ISPIN=2; magmom = 2*2 \\\n 2 * -2 ! 5", [2, 2, -2, -2]),
        ("# MAGMOM = 4*1\nENCUT = 400", None),
        ("MAGMOM = 1 2 3 4  initial moments", [1, 2, 3, 4]),
        ("LSORBIT = .TRUE.\nSAXIS = 0 1 0\nMAGMOM = 0 0 2 9*0", [[0, 2, 0]] + [[0, 0, 0]] * 3),
        ("LNONCOLLINEAR = T", [[1, 1, 1]] * 4),
    ],
)
def test_the_incar_beside_a_poscar(write, incar, moments):
    write("INCAR", incar)
    found = read_crystal(write("CONTCAR", case("afm/POSCAR"))).moments
    assert found is None if moments is None else np.allclose(found, moments)


def test_an_incar_that_may_not_belong(write):
    write("INCAR", "ISPIN = 2\nMAGMOM = 2*2")
    with pytest.warns(GpuiceWarning, match="INCAR, line 2: MAGMOM has 2 numbers"):
        assert read_crystal(write("POSCAR", case("afm/POSCAR"))).moments is None
    with pytest.warns(GpuiceWarning, match="MAGMOM"):
        assert read_crystal(write("other.vasp", case("afm/POSCAR"))).moments is None


def test_abinit_may_name_a_poscar(write):
    write("cell", case("nacl.vasp"))
    assert read_crystal(write("a.abi", 'structure "poscar:cell"\necut 5')).names == ["Na", "Cl"]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "format",
    [
        "abinit-in",
        "aims",
        "castep-cell",
        "espresso-in",
        "gen",
        "xsf",
        "struct",
        "res",
        "dmol-car",
        "eon",
        "gpumd",
        "jsv",
        "rmc6f",
        "turbomole",
        "v-sim",
        "sys",
        "crystal",
        "magres",
    ],
)
def test_what_ase_writes(tmp_path, format):
    atoms = bulk("GaAs", "zincblende", 5.65, cubic=True)
    more = {"pseudopotentials": {"Ga": "a", "As": "b"}} if format == "espresso-in" else {}
    ase.io.write(path := tmp_path / "a", atoms, format, **more)
    expected = ase.io.read(path, format=format)
    if not expected.cell.any():
        with pytest.raises(FileError, match="no cell"):
            read_crystal(path, format)
        return
    crystal = read_crystal(path, format)
    np.testing.assert_allclose(crystal.lattice, expected.cell.array, atol=1e-6)
    assert crystal.names == expected.get_chemical_symbols()


@ignoring_warnings
@pytest.mark.parametrize("name", ["a.vasp", "a.abi", "a.cell", "geometry.in", "a.xyz", "a.pwi"])
def test_a_written_cell_reads_back(tmp_path, name):
    atoms = bulk("NiO", "rocksalt", 4.2).repeat((2, 1, 1))
    atoms.set_initial_magnetic_moments([2, 0, -2, 0])
    kgrid.write_crystal(atoms, path := tmp_path / name)
    title, text = path.read_text().splitlines()[0], path.read_text()
    if name == "a.vasp":
        path.rename(path := tmp_path / "POSCAR")
        (tmp_path / "INCAR").write_text(title.partition(";")[2])
    if name == "a.pwi":
        path.write_text("&system\nibrav = 0\n/\n" + text)
    found, expected = (kgrid.fold(one, (3, 6, 6)) for one in (path, atoms))
    assert (found.space_group, sorted(found.weights)) == ("R-3m (166)", sorted(expected.weights))
    np.testing.assert_allclose(found.lattice, atoms.cell.array, atol=1e-11)


def test_pymatgen():
    core = pytest.importorskip("pymatgen.core")
    copper = core.Structure(3.61 * FCC, ["Cu"], [[0, 0, 0]])
    assert len(kgrid.fold(copper, (4, 4, 4))) == 8
    assert [len(kgrid.scan(given, 10)) for given in (copper, [copper] * 3)] == [1, 3]
    sites = [[0, 0, 0], *FCC]
    spins = [core.Species("Fe", 2, spin=spin) for spin in (4, -4, -4, 4)]
    for species, magmom in [
        (["Fe"] * 4, [2, -2, -2, 2]),
        (["Fe"] * 4, [[0, 0, 2]] * 4),
        (spins, None),
        (["Fe2+", "Fe3+", "Fe3+", "Fe2+"], None),
    ]:
        iron = core.Structure(
            3.6 * np.eye(3), species, sites, site_properties=magmom and {"magmom": magmom}
        )
        assert len(kgrid.fold(iron, (4, 4, 4))) == 18
    mixed = core.Structure(3.8 * FCC, [{"Cu": 0.75, "Au": 0.25}], [[0, 0, 0]])
    assert {one.formula for one in Enumeration(mixed, 4)} == {"Cu3Au"}
    with pytest.raises(ValueError, match="no cell"):
        kgrid.fold(core.Molecule(["H"], [[0, 0, 0]]), (1, 1, 1))
