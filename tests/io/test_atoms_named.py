"""Which atoms a file holds, and what they are."""

import re

import ase
import MDAnalysis
import numpy as np
import pytest

import gpuice
from tests.support.dumps import CASES, dump
from tests.support.more_samples import lammps_data

CIF = """data_a
_cell_length_a 4.1
_cell_length_b 4.1
_cell_length_c 4.1
_cell_angle_alpha 90
_cell_angle_beta 90
_cell_angle_gamma 90
_symmetry_space_group_name_H-M 'P 1'
{formula}
loop_
_atom_site_{column}
_atom_site_fract_x
_atom_site_fract_y
_atom_site_fract_z
{0} 0 0 0
{1} 0.5 0.5 0.5
"""


def named(write, names):
    rows = "".join(f"{name} {2 * n} 0 0\n" for n, name in enumerate(names.split()))
    return list(gpuice.open(write("a.xyz", f"{len(names.split())}\n\n{rows}"))[0].species)


def test_lammps_calls_every_type_carbon_unless_told(write):
    path = CASES / "element_unset.lammpstrj"
    with pytest.warns(gpuice.GpuiceWarning, match="element column says C for all the types 1, 2"):
        gpuice.open(path)
    assert list(gpuice.open(path, species={1: "Si", 2: "O"})[0].species) == ["Si", "O", "O"]
    assert list(gpuice.open(path, CASES / "group.data")[0].species) == ["Si", "O", "O"]
    weighed = gpuice.open(CASES / "element_unset.cfg", species={"C@15.999": "F"})
    assert dict(weighed.mapping) == {"C@15.999": "F", "C@28.0855": "Si"}
    assert list(gpuice.open(CASES / "element_unset.cfg")[0].species) == ["Si", "O", "O"]
    for masses, expected in [((28.0855, 15.999), ["Si", "O"]), ((12.011, 12.011), ["C", "C"])]:
        rows = [f"{n} {n} C {mass} {n} 0 0" for n, mass in enumerate(masses, 1)]
        weighed = write("a.dump", dump("id type element mass x y z", [rows]))
        assert list(gpuice.open(weighed)[0].species) == expected


@pytest.mark.parametrize(
    ("names", "unclear"),
    [
        ("ca os c3 na oh ho ha", "ca, ho, na, os"),
        ("ca ha", "ca"),
        ("c3 cu hc", "cu"),
        ("C OH HO HC OS", "HO, OS"),
        ("C1 O1 HO H1", "HO"),
        ("SI OH HO", "HO"),
    ],
)
def test_force_field_types_are_no_rare_elements(write, names, unclear):
    with pytest.warns(gpuice.GpuiceWarning, match=f"the element of {unclear} is not clear"):
        assert not {"Ca", "Os", "Na", "Ho", "Cu"} & set(named(write, names))


@pytest.mark.parametrize(
    ("names", "species"),
    [
        ("HO O", "Ho O"),
        ("Ho C H Os", "Ho C H Os"),
        ("na cl", "Na Cl"),
        ("CA C O", "Ca C O"),
        ("NA CL OW HW", "Na Cl O H"),
        ("si o h", "Si O H"),
        ("O O_shel Zr", "O Zr"),
        ("O_c O_s Zr", "O Zr"),
        ("O O_s Zr", "O O Zr"),
    ],
)
def test_names_that_leave_no_doubt_stay_quiet(write, names, species):
    assert named(write, names) == species.split()


@pytest.mark.parametrize("name", ["martini.gro", "Martini_membrane_gro", "TRIC"])
def test_beads_are_no_elements(name):
    from MDAnalysisTests import datafiles

    path = getattr(datafiles, name, CASES / name)
    with pytest.warns(gpuice.GpuiceWarning, match="beads of a coarse-grained model"):
        mapping = gpuice.open(path).mapping
    assert not {"C", "N", "O", "P", "S", "D", "W", "Po"} & set(mapping.values())


def test_a_polarizable_atom_counts_once(write):
    assert gpuice.summary(CASES / "drude.pdb").formula == "H2 O1"
    text = (CASES / "core_shell.data").read_text()
    worded = text.replace("84 # Na", "84 # Na core").replace("76 # Na", "76 # Na shell")
    bare = text.replace("# Na", "").replace("# Cl", "")
    for path in (CASES / "core_shell.data", write("a.data", worded), write("b.data", bare)):
        found = gpuice.summary(path)
        assert (found.formula, round(found.density, 3)) == ("Cl1 Na1", 0.097)
    with pytest.warns(gpuice.GpuiceWarning, match="cores and shells of (Na|Cl)"):
        gpuice.open(
            write("c.data", re.sub(r"(?m)^.* bonds?( types)?$", "", bare).partition("Bonds")[0])
        )


def test_masses_that_were_moved_to_hydrogen(write):
    def species(masses):
        path = write("a.data", lammps_data().replace("1 15.9994\n2 1.008", masses))
        return list(gpuice.open(path).mapping.values())

    assert dict(gpuice.open(CASES / "repartitioned.data").mapping) == {"1": "C", "2": "H"}
    assert species("1 15.999\n2 2.016 # HW") == species("1 15.999\n2 3.024 # hc") == ["O", "H"]
    assert species("1 15.999\n2 2.016") == ["O", "2"]
    with pytest.warns(gpuice.GpuiceWarning, match="taken as N by its mass.*says O"):
        species("1 14.007 # O\n2 1.008")


def test_a_topology_goes_by_id_and_by_each_frames_types(write):
    swapped = gpuice.open(CASES / "swap.lammpstrj", CASES / "swap.data")
    assert [list(f.species) for f in swapped] == [["Cu", "Ni", "Ni"], ["Ni", "Cu", "Ni"]]
    symbols = write("names.xyz", "3\n\nCu 0 0 0\nNi 1 0 0\nNi 2 0 0\n")
    assert list(gpuice.open(CASES / "swap.lammpstrj", symbols)[1].species) == ["Ni", "Cu", "Ni"]
    group = gpuice.open(CASES / "group.lammpstrj", CASES / "group.data")
    assert (list(group[0].species), gpuice.msd(group).total()) == (
        ["O", "O"],
        pytest.approx([0, 1, 4]),
    )
    untyped = write("a.dump", dump("id x y z", [["3 0 0 0", "1 1 0 0"], ["4 0 0 0"]]))
    for topology in (CASES / "swap.data", symbols):
        assert list(gpuice.open(untyped, topology)[0].species) == ["Cu", "Ni"]
        with pytest.raises(ValueError, match="frame 1: the topology has no atom with id 4"):
            gpuice.open(untyped, topology)[1]
    deposited = write("b.dump", dump("id type x y z", [["1 1 0 0 0", "9 2 1 0 0"]]))
    assert list(gpuice.open(deposited, CASES / "swap.data")[0].species) == ["Cu", "Ni"]
    retyped = write("c.dump", dump("id type x y z", [["1 1 0 0 0"], ["1 7 0 0 0"]]))
    with pytest.raises(ValueError, match="have become '7'"):
        gpuice.open(retyped, CASES / "swap.data")[1]


def test_an_unclear_name_in_a_later_frame_is_named(write):
    trajectory = gpuice.open(write("a.xyz", "1\n\nO 0 0 0\n2\n\nO 1 0 0\nZz 0 0 0\n"))
    with pytest.warns(gpuice.GpuiceWarning, match="the element of Zz is not clear"):
        list(trajectory)


@pytest.mark.filterwarnings("ignore::UserWarning:MDAnalysis")
def test_an_updating_selection_updates():
    atoms = MDAnalysis.Universe(CASES / "updating.xyz").select_atoms("prop z < 5", updating=True)
    assert [len(frame) for frame in gpuice.open(atoms)] == [1, 3]


@pytest.mark.parametrize(
    ("column", "names", "formula", "species"),
    [
        ("type_symbol", "NA CL", "", "Na Cl"),
        ("type_symbol", "SI o2-", "", "Si O"),
        ("type_symbol", "CS+ CL-", "", "Cs Cl"),
        ("label", "CS1 CL1", "", "Cs Cl"),
        ("label", "Ow1 CA2", "_chemical_formula_sum 'C O'", "O C"),
    ],
)
def test_a_cif_may_spell_its_elements_in_capitals(write, column, names, formula, species):
    path = write("a.cif", CIF.format(*names.split(), column=column, formula=formula))
    assert list(gpuice.open(path)[0].species) == species.split()
    assert "Pm-3m" in str(gpuice.kgrid.fold(path, (2, 2, 2)))


def test_a_shifted_gro_file_is_refused(write):
    atom = "    1SOL     OW    1   0.539   0.249   0.041\n"
    with pytest.raises(gpuice.FileError, match=r"line 3: .*more than one number"):
        gpuice.open(write("a.gro", f"title\n1\n {atom}   2.0 2.0 2.0\n"))


def test_a_name_that_marks_velocities_or_forces(write):
    for name, held in [("a-vel-1.xyz", "velocities"), ("a-frc-2.xyz", "forces")]:
        with pytest.warns(gpuice.GpuiceWarning, match=f"the name marks {held}"):
            gpuice.open(write(name, (CASES / "water-vel-1.xyz").read_text()))


def per_processor(write, columns="id type x y z", frames=2):
    """1,000 atoms, parted by where they are in each frame."""
    positions = np.random.default_rng(0).random((frames, 1000, 3)).round(5) * 30
    for part in range(2):
        rows = [
            [
                f"{n + 1} {1 + n % 2} {x} {y} {z}"
                for n, (x, y, z) in enumerate(one)
                if (x > 15) == part
            ]
            for one in positions
        ]
        path = write(f"pp.{part}.dump", dump(columns, rows, edges=[30] * frames))
    return positions, path.with_name("pp.*.dump")


def test_the_files_of_several_processors_are_joined(write, client):
    positions, pattern = per_processor(write)
    joined = gpuice.open(pattern)
    np.testing.assert_array_equal([frame.positions for frame in joined], positions)
    assert list(joined[1].species[:3]) == ["1", "2", "1"]
    expected = gpuice.rdf(gpuice.Trajectory(positions, 30), 6, 3).total()
    np.testing.assert_allclose(gpuice.rdf(joined, 6, 3, client=client).total(), expected)
    whole = write("all.dump", "".join(path.read_text() for path in joined.source.files))
    with pytest.raises(ValueError, match="like the dumps of several processors"):
        gpuice.rdf(whole)
    with pytest.warns(gpuice.GpuiceWarning, match="need an id column"):
        gpuice.open(per_processor(write, "q type x y z")[1])


def test_a_file_for_each_step_and_processor_keeps_its_molecules(write, tmp_path):
    for step in (0, 10):
        for part, rows in enumerate(
            [["1 7 1 0 0 0", "3 8 1 2 0 0"], ["4 8 1 3 0 0", "2 7 1 1 0 0"], []]
        ):
            write(f"dump.{step}.{part}", dump("id mol type x y z", [rows], [step]))
    frames = list(gpuice.open(tmp_path / "dump.*"))
    assert [frame.positions[:, 0].tolist() for frame in frames] == [[0, 1, 2, 3]] * 2
    assert frames[1].molecules.tolist() == [0, 0, 1, 1]


def test_frames_without_atoms_add_nothing(write):
    path = CASES / "deposition.lammpstrj"
    assert gpuice.rdf(path, r_max=3).counts("1", "1").sum() == 6
    assert gpuice.bonds(path, 3).coordination() == 1
    with pytest.warns(gpuice.GpuiceWarning, match="leave out 1 frame without atoms"):
        assert len(gpuice.steinhardt(path, cutoff=3).time) == 3
    rows = [["1 1 0 0 0"], ["1 1 0 0 0", "2 2 1 0 0", "3 2 2 0 0"]]
    later = gpuice.open(write("a.dump", dump("id type x y z", rows))).select(2)
    assert gpuice.rdf(later, 3).counts(2, 2).sum() == 2
    with pytest.raises(ValueError, match="there are no atoms"):
        gpuice.rdf(gpuice.open(path)[:1])


def test_ase_writes_deuterium_as_hydrogen_of_its_mass(tmp_path):
    ase.Atoms("OH3", np.eye(4, 3), masses=[15.999, 1.008, 2.0141, 3.024]).write(tmp_path / "a.xyz")
    assert list(gpuice.open(tmp_path / "a.xyz")[0].species) == ["O", "H", "D", "H"]


def test_a_column_of_elements_in_only_some_frames_is_named(write):
    text = dump("id type element x y z", [["1 1 Si 0 0 0"]]) + dump(
        "id type x y z", [["1 1 0 0 0"]], [1]
    )
    with pytest.warns(gpuice.GpuiceWarning, match="species are Si, but a later one's are 1"):
        list(gpuice.open(write("a.dump", text)))
    assert gpuice.rdf(gpuice.open(write("a.dump", text), species={1: "Si"})).species == ("Si",)


def test_drude_particles_are_told_from_deuterium(write):
    def species(names):
        rows = [
            f"    1LIG  {name:>5}{n:5d}{n:8.3f}   0.000   0.000\n"
            for n, name in enumerate(names.split())
        ]
        return "".join(
            gpuice.open(write("a.gro", f"\n{len(rows)}\n{''.join(rows)}9 9 9\n"))[0].species
        )

    assert species("C1 DC1 N1 DN1 LP1 H1") == "CNH"
    assert species("C1 C2 N1 DN1 H1") == "CCNDH"
    path = write("a.data", lammps_data().replace("2 1.008", "2 0.4"))
    with pytest.warns(gpuice.GpuiceWarning, match="type 2 is lighter than any atom"):
        gpuice.open(path)
