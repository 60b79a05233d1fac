import pytest

import gpuice


def gro(*atoms):
    """Each atom is "number residue name"."""
    rows = (
        "{:>5}{:<5}{:>5}    1   0.100   0.200   0.300\n".format(*atom.split()) for atom in atoms
    )
    return f"title\n{len(atoms)}\n" + "".join(rows) + "2 2 2\n"


def xyz(names):
    return f"{len(names.split())}\n\n" + "".join(f"{name} 0 0 2\n" for name in names.split())


IONS_AND_PROTEIN = gro(
    *("1 LI LI", "2 CA CA", "3 CL CL", "4 NA NA", "5 SOD SOD", "6 Na+ Na+"),
    *("7 CYS CA", "7 CYS SG", "7 CYS HG", "7 CYS 1HB", "8 ARG NE", "8 ARG CD"),
)
TIP4P = gro("1 SOL OW", "1 SOL HW1", "1 SOL DW2", "1 SOL MW", "2 TIP5 LP1", "2 TIP5 OH2")


def test_the_residue_tells_an_ion_from_a_protein_atom(write):
    trajectory = gpuice.open(write("a.gro", IONS_AND_PROTEIN))
    assert " ".join(trajectory[0].species) == "Li Ca Cl Na Na Na C S H H N C"
    assert (trajectory.mapping["CA:CA"], trajectory.mapping["CYS:CA"]) == ("Ca", "C")


def test_virtual_sites_take_no_part(write):
    trajectory = gpuice.open(write("a.gro", TIP4P))
    assert trajectory[0].species.tolist() == ["O", "H", "D", "O"]
    assert trajectory[0].molecules.tolist() == [0, 0, 0, 1]
    assert trajectory.mapping["MW"] is None


@pytest.mark.parametrize(
    ("names", "species"),
    [
        ("SI o Ca CA CO Co HO 8", "Si O Ca Ca Co Co Ho 8"),
        ("OW HW1 HW2 MW NA CL", "O H H Na Cl"),
        ("Si1 O2- Fe_a C12 W", "Si O Fe C W"),
    ],
)
def test_names_without_residues(write, names, species):
    assert " ".join(gpuice.open(write("a.xyz", xyz(names)))[0].species) == species


@pytest.mark.parametrize(
    ("name", "text", "species"),
    [
        ("a.xyz", xyz("CA CB"), "CA C"),
        ("a.xyz", xyz("A Bead"), "A Bead"),
        ("a.gro", gro("1 HEM NA", "1 HEM FE"), "NA Fe"),
        ("a.gro", gro("1 W W", "2 SOL MW"), "W? MW"),
    ],
)
def test_an_unclear_name_is_kept_with_a_warning(write, name, text, species):
    with pytest.warns(gpuice.GpuiceWarning, match="not clear from the name"):
        assert " ".join(gpuice.open(write(name, text))[0].species) == species


def test_overrides_go_from_the_most_specific(write):
    species = {"H": "D", "HG": "H", "CYS:CA": "Calpha", "Na": None, "LI": None}
    trajectory = gpuice.open(write("a.gro", IONS_AND_PROTEIN), species=species)
    assert " ".join(trajectory[0].species) == "Ca Cl Calpha S H D N C"
    assert "M" in gpuice.open(write("b.gro", TIP4P), species={"MW": "M"})[0].species


def test_overrides_that_do_not_fit(write):
    path = write("a.xyz", xyz("1 1 2 2"))
    with pytest.warns(gpuice.GpuiceWarning, match="names 3, but the first frame has only 1, 2"):
        gpuice.open(path, species={3: "O"})
    with pytest.raises(ValueError, match="map them, as in 1=O"):
        gpuice.open(path, species=["O", "H"])
    with pytest.raises(ValueError, match="a name or a type number"):
        gpuice.open(path, species={1: ["O"]})
