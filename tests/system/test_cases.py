"""Small systems whose answers hold by construction."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpuice

CASES = Path(__file__).parents[1] / "cases"


def opened(name, topology=None, **options):
    folder = CASES / ("systems" if (CASES / "systems" / name).exists() else "formats")
    return gpuice.open(folder / name, topology and folder / topology, **options)


def chosen(trajectory, text):
    try:
        return len(trajectory[:1].select(where=text)[0])
    except gpuice.InputError as error:
        if "has no atoms" not in str(error):
            raise
        return 0


@pytest.mark.parametrize(
    ("name", "text", "count"),
    [
        ("tip4p_ion.gro", "byres around 3.2 resname NA", 3),
        ("tip4p_ion.gro", "around 3 resid 5", 0),
        ("tip4p_ion.gro", "byres prop x < 10", 7),
        ("slab.extxyz", "around 2 element Na", 2),
        ("four_site.gro", "name OW and around 3 resid 3", 1),
        ("four_site.gro", "byres (prop z < 5)", 6),
        ("four_site.gro", "same residue as around 3 resid 1", 3),
        ("fcc_primitive.xyz", "around 2.8 index 0", 12),
        ("fcc_primitive.xyz", "around 2.8 index 21", 12),
        ("slab.xyz", "around 2.8 index 16", 12),
        ("wrapped_resid.pdb", "resid 9999:10001", 9),
        ("wrapped_resid.pdb", "resid 1", 0),
        ("wrapped_resid.gro", "resid 99999:100001", 3),
        ("wrapped_resid.gro", "resid 1", 0),
        ("wrapped_resid.pdb", "segid A", 15),
    ],
)
def test_selections(name, text, count):
    assert chosen(opened(name), text) == count


def test_a_type_is_the_force_fields():
    aromatic = opened("phenyl.xtc", "phenyl.psf").select(where="type CA")[0]
    assert aromatic.species.tolist() == ["C"] * 3


@pytest.mark.parametrize("has_bonds", [True, False])
def test_a_chain_whose_hydrogens_come_last_stays_whole(has_bonds):
    chain = opened("heavy_first.data")
    first = chain[0]
    if not has_bonds:
        chain = gpuice.Trajectory(first.positions, first.cell, first.species, molecules=len(first))
    assert_allclose(chain.whole()[0].positions, first.positions)
    assert_allclose(chain.molecule_centers()[0].positions, [[11.525, 5, 5]], atol=1e-3)


def test_bonds_join_residues():
    polymer = opened("polymer.xtc", "polymer.psf")
    assert_allclose(np.diff(polymer.whole()[0].positions[:, 0]), 1.5, atol=1e-4)
    assert polymer.molecule_centers()[0].species.tolist() == ["C8"]


def test_bonds_make_molecules_without_ids():
    assert opened("no_molecule_ids.data").molecule_centers()[0].species.tolist() == ["H2O"] * 3


@pytest.mark.parametrize(
    "files",
    [("methanol.xtc", "methanol.tpr"), ("methanol.xtc", "methanol.top"), ("methanol.data",)],
)
def test_a_united_atom_has_its_stated_mass(files):
    methanol = opened(*files)
    assert_allclose(methanol.molecule_centers()[0].positions, [[5.7684, 5.0283, 5]], atol=1e-4)
    with gpuice.errors.diverted_warnings():  # a type has no radius
        assert gpuice.summary(methanol).density == pytest.approx(0.001971, abs=1e-6)


@pytest.mark.parametrize(
    ("files", "species"),
    [
        (("nitrogen.xtc", "nitrogen.tpr"), "N N"),
        (("ligand.xtc", "ligand.psf"), "N C C H Si"),
        (("methanol.xtc", "methanol.top"), "C O H"),
        (("vasprun_xe_zr.xml",), "Xe Zr O"),
        (("openmm_tip5p.pdb",), "O H H O H H"),
        (("no_z.data",), "Ar Ar Ar"),
    ],
)
def test_species(files, species):
    assert opened(*files)[0].species.tolist() == species.split()


@pytest.mark.parametrize("topology", ["heavy_water.tpr", "heavy_water.psf"])
def test_heavy_water(topology):
    if topology.endswith(".tpr"):
        pytest.importorskip("MDAnalysis", "2.11", "older ones cannot read a file of this GROMACS")
    assert opened("heavy_water.xtc", topology)[0].labels.names == ("D", "O")


def test_a_trr_without_a_box_has_no_cell():
    assert {frame.cell for frame in opened("no_box.trr")} == {None}


def test_hydrogen_bonds(backend):
    def bonds(source, **options):
        return gpuice.hydrogen_bonds(source, backend=backend, **options)

    assert bonds(opened("thiol.extxyz"), donors=["S"]).counts.tolist() == [1]
    refusal = pytest.raises(gpuice.InputError, match="the element of HO is not clear")
    with refusal, gpuice.errors.diverted_warnings():
        bonds(opened("hydroxyl.gro"))
    assert bonds(opened("hydroxyl.gro", species={"HO": "H"})).counts.tolist() == [1]
    dimer = opened("formic_dimer.gro")
    bare = gpuice.Frame(dimer[0].positions, dimer[0].cell, dimer[0].species)
    assert bonds(dimer).per_molecule.tolist() == bonds(bare).per_molecule.tolist() == [2]
    groups = opened("water_dimer.gro").groups({"a": "resid 1", "b": "resid 2"})
    assert bonds(groups, donors=["a"], acceptors=["b"]).counts.tolist() == [1]
    assert bonds(groups, donors=["b"], acceptors=["a"]).counts.tolist() == [0]


def test_a_molecule_is_one_ion(backend):
    salt = opened("libf4.xtc", "libf4.gro")
    with gpuice.errors.diverted_warnings():
        found = gpuice.conductivity(salt, {"Li": 1, "B": 1.2, "F": -0.55}, 300, backend=backend)
    assert found.nernst_einstein().value == pytest.approx(1.086, abs=0.005)
    assert found.haven_ratio().value == pytest.approx(1.13, abs=0.01)


def test_rounded_positions_do_not_beat_with_the_bins(backend):
    density = gpuice.profile(opened("uniform.xtc"), width=0.1, backend=backend).density()
    assert np.abs(density / density.mean() - 1).max() < 0.04


def test_wave_vectors_of_a_long_cell_point_everywhere():
    found = gpuice.intermediate_scattering(opened("long_cell.extxyz", dt=1), q=[2.5])
    assert found.self_part()[0, 1] == pytest.approx(-0.153, abs=0.03)


def test_a_shared_site_scatters_with_its_mean_length():
    pattern = gpuice.diffraction(opened("partly_ordered.cif"), 4).powder(1.5406, "neutron")
    cell = opened("partly_ordered.cif")[0].cell[0, 0]
    angles = 2 * np.degrees(np.arcsin(1.5406 * np.sqrt([1, 2]) / (2 * cell)))
    first, second = (pattern.intensity[abs(pattern.two_theta - one) < 1].sum() for one in angles)
    assert first / second == pytest.approx(0.00957, rel=0.02)


def test_the_compressibility_of_ideal_chains():
    random = np.random.default_rng(0)
    chains = random.random((60, 100, 1, 3)) * 80 + random.normal(0, 1.44, (60, 100, 40, 3)).cumsum(
        2
    )
    gas = gpuice.Trajectory(chains.reshape(60, -1, 3), 80.0, "C", molecules=40)
    value, error = gpuice.diffraction(gas, 0.6).compressibility(300)
    assert abs(value - 1236) < 2 * error < 160


@pytest.mark.parametrize("name", ["cpptraj_octahedron.dcd", "cpptraj_ucell.dcd"])
def test_cpptrajs_cells(name):
    assert_allclose(opened(name)[0].cell, opened("octahedron.nc")[0].cell, atol=1e-6)
    assert_allclose(gpuice.msd(opened(name)).total(), [0, 1, 4], atol=1e-5)


def test_cpptrajs_time_step_is_a_placeholder():
    assert gpuice.msd(opened("cpptraj_box.dcd")).time_unit == "frames"


def test_a_restarted_dcd():
    parts = [CASES / "formats" / f"lammps_part{n}.dcd" for n in (1, 2)]
    with pytest.warns(gpuice.errors.GpuiceWarning, match="repeats steps 30 to 50"):
        found = gpuice.msd(gpuice.open(parts, time_unit="ps"))
    assert_allclose(found.total(), np.arange(8) ** 2, atol=1e-4)
    assert_allclose(found.time, np.arange(8))


@pytest.mark.parametrize("name", ["namd_no_cell.dcd", "fourth_axis.dcd", "title_temperature.gro"])
def test_atoms_that_move_by_one(name):
    trajectory = opened(name)
    assert_allclose(np.diff([frame.positions for frame in trajectory], axis=0)[..., 1:], 0)
    with gpuice.errors.diverted_warnings():
        assert_allclose(gpuice.msd(trajectory).total(), [0, 1, 4], atol=1e-5)
    assert (trajectory[0].cell is None) == ("no_cell" in name)


def test_a_gsd_box_is_centred():
    layer = opened("centred.gsd")
    found = gpuice.profile(layer, axis="z", bins=4)
    assert_allclose(found.positions, [-4.5, -1.5, 1.5, 4.5])
    assert (found.density() > 0).tolist() == [False, True, True, False]
    assert gpuice.map_frames(layer, lambda f: f.where("z < 0"))[0].sum() == 2


def test_starred_residues():
    assert opened("vmd_stars.pdb").molecule_centers()[0].species.tolist() == ["H2O"] * 5


@pytest.mark.parametrize(
    ("name", "times"),
    [
        ("title_temperature.gro", [0, 2, 4]),
        ("mdanalysis_akma.h5md", [1, 2, 3]),
        ("unit_ms.h5md", [0, 1e9, 2e9]),
    ],
)
def test_times(name, times):
    assert_allclose([frame.time for frame in opened(name)], times, rtol=1e-6)


def test_znh5mds_default_time_is_doubted():
    with pytest.warns(gpuice.errors.GpuiceWarning, match="ZnH5MD's default"):
        opened("znh5md_default.h5")
    assert opened("znh5md_default.h5", dt=2)[1].time == 2


def test_late_steps_in_single_precision():
    assert_allclose(gpuice.msd(opened("lammps_late.nc")).total()[:6], np.arange(6) ** 2, atol=1e-4)


@pytest.mark.parametrize(
    ("name", "edges"),
    [
        ("unit_power.h5md", [10, 11, 12]),
        ("lammps_electron.nc", [5.292, 5.821, 6.350]),
        ("no_z.data", [10, 11, 1]),
    ],
)
def test_cells(name, edges):
    assert_allclose(opened(name)[0].cell, np.diag(edges), atol=1e-3)
