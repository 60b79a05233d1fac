"""The bonds and rings that a chemist would name, without being told."""

import numpy as np
import pytest
from ase.build import bulk, molecule
from ase.spacegroup import crystal

import gpuice
from tests.support.dumps import CASES


def warm(atoms, repeat=3):
    atoms = atoms.repeat(repeat)
    atoms.rattle(0.05, seed=1)
    return atoms


PEROVSKITE = crystal(
    ["Sr", "Ti", "O"], [(0, 0, 0), (0.5,) * 3, (0.5, 0.5, 0)], spacegroup=221, cellpar=3.905
)
CALCITE = crystal(
    ["Ca", "C", "O"],
    [(0, 0, 0), (0, 0, 0.25), (0.257, 0, 0.25)],
    spacegroup=167,
    cellpar=[4.99, 4.99, 17.06, 90, 90, 120],
)


@pytest.mark.parametrize(
    ("system", "shells"),
    [
        (warm(PEROVSKITE), ["Sr(O:12)", "Ti(O:6)", "O(Sr:4 Ti:2)"]),
        (warm(CALCITE, 2), ["C(O:3)", "Ca(O:6)", "O(C:1 Ca:2)"]),
        (warm(bulk("CaF2", "fluorite", 5.46)), ["Ca(F:8)", "F(Ca:4)"]),
        (warm(bulk("CsCl", "cesiumchloride", 4.12)), ["Cs(Cl:8)", "Cl(Cs:8)"]),
        (warm(bulk("NiAl", "cesiumchloride", 2.88)), ["Ni(Al:8 Ni:6)", "Al(Al:6 Ni:8)"]),
        (warm(bulk("Ar")), ["Ar(Ar:12)"]),
        (molecule("CH3CH2OH"), ["C(C:1 H:3)", "C(C:1 H:2 O:1)", "O(C:1 H:1)", "H(C:1)", "H(O:1)"]),
        (CASES / "two_bond_lengths.extxyz", ["P(O:4)", "Zn(O:4)", "O(P:1)", "O(Zn:1)"]),
    ],
)
def test_first_shells_of_known_structures(system, shells):
    assert sorted(gpuice.bonds(system, dihedrals=False).environments()) == sorted(shells)


def test_types_without_elements_go_by_distances():
    atoms = warm(CALCITE, 2)
    found = gpuice.bonds(gpuice.Frame(atoms.positions, atoms.cell, atoms.numbers), dihedrals=False)
    assert sorted(found.environments()) == ["20(8:6)", "6(8:3)", "8(20:2 6:1)"]


def test_a_solid_electrolyte(shared):
    found = gpuice.bonds(gpuice.open(shared / "XDATCAR_fixed_Li6PS5Cl.gz")[::4], dihedrals=False)
    assert (
        found.tetrahedra("P"),
        found.coordination("Li", "P"),
        found.coordination("Li", "Li"),
    ) == (1, 0, 0)
    assert 3 < found.coordination("Li", "S") < 4


def test_cutoffs_come_from_more_than_the_first_frame():
    """A perfect lattice alone would give a cutoff that the warm crystal's bonds outgrow."""
    lattice, random = bulk("Cu", cubic=True).repeat(3), np.random.default_rng(0)
    heated = (
        lattice.positions
        + random.normal(0, 0.12, (20, 108, 3)) * (np.arange(20) > 0)[:, None, None]
    )
    found = gpuice.bonds(gpuice.Trajectory(heated, lattice.cell, "Cu"), dihedrals=False)
    assert found.coordination() == pytest.approx(12, abs=0.05)
    assert set(gpuice.bonds([bulk("Si"), bulk("Ge")]).environments()) == {"Si(Si:4)", "Ge(Ge:4)"}


def test_a_species_without_bonds_is_named():
    hydrate = gpuice.ice.generate("1c", repeat=(2, 2, 2), seed=1).to_ase()
    hydrate.append("Ar")
    hydrate.positions[-1] = hydrate.positions[0] + hydrate.cell.sum(axis=0) / 4
    with pytest.warns(gpuice.GpuiceWarning, match="no bonds to Ar") as caught:
        gpuice.analyze([hydrate] * 3, ["bonds"])
    assert len(caught) == 1
    assert gpuice.bonds(hydrate, {("O", "H"): 1.2}).coordination("Ar") == 0


def test_the_rings_of_water_follow_its_hydrogen_bonds(run, tmp_path):
    path = CASES / "ice_ic.extxyz"
    found = gpuice.rings(path)
    assert (found.counts[6], found.counts.sum(), found.R_C[6], found.P_N[6]) == (16, 16, 2, 1)
    found.save(tmp_path / "r.csv")
    assert gpuice.load(tmp_path / "r.csv").R_C[6] == 2
    assert "counts the water molecules" in run(f"rings {path}")[1]
    assert not gpuice.rings(path, network="bonds").counts.any()
    frame = gpuice.open(path)[0]
    assert (
        gpuice.rings(gpuice.Frame(frame.positions, frame.cell, frame.labels.codes)).counts[6] == 16
    )
    with pytest.raises(ValueError, match="needs oxygens with two hydrogens"):
        gpuice.rings(bulk("Si"), network="hydrogen")


def test_ice_vii_has_two_networks_which_distances_alone_would_join():
    ice = gpuice.ice.generate("7", repeat=(2, 2, 2), seed=1).frame
    counts = gpuice.rings(ice, max_size=8).counts
    assert (counts[6], counts.sum()) == (2 * len(ice) / 3,) * 2


def test_water_beside_other_rings_is_named():
    mixture = gpuice.ice.generate("1c", seed=1).to_ase()
    mixture.set_cell(mixture.cell * 4)
    benzene = molecule("C6H6")
    benzene.translate([15, 15, 15])
    with pytest.warns(gpuice.GpuiceWarning, match='so the water has none; network="hydrogen"'):
        assert gpuice.rings(mixture + benzene).counts[6] == 1
