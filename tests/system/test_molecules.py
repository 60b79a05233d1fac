"""Molecules from bonds, ids and geometry; and that neither they nor `whole` depend on the order."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpuice
from gpuice.system.labels import factorize

TILTED = np.array([[21.0, 0, 0], [6, 19, 0], [-5, 4, 23]])
WATER = np.array([[0, 0, 0], [0.96, 0, 0], [-0.24, 0.93, 0]])


def branched(random, atoms):
    """A tree of bonds 1.5 long that grows along x, further than the cell is wide."""
    positions, bonds = [np.zeros(3)], []
    for new in range(1, atoms):
        parent = new - 1 if new % 4 else new - 2
        step = np.array([1.0, 0, 0]) + random.normal(0, 0.15, 3) + [0, new % 4 == 3, 0]
        positions.append(positions[parent] + 1.5 * step / np.linalg.norm(step))
        bonds.append((parent, new))
    return np.array(positions) @ np.array([[0.9, 0.3, 0.3], [-0.3, 0.9, 0], [0, 0, 1]]), np.array(
        bonds
    )


def dump(rows, columns, edge=20):
    head = f"ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n{len(rows)}\nITEM: BOX BOUNDS pp pp pp\n"
    lines = "".join(f"{n + 1} {' '.join(map(str, row))}\n" for n, row in enumerate(rows))
    return head + f"0 {edge}\n" * 3 + f"ITEM: ATOMS id {columns}\n{lines}"


def gro(atoms, edge=3.0):
    lines = (
        f"{number:5d}{residue:<5}{name:>5}{n + 1:5d}{x / 10:8.3f}{y / 10:8.3f}{z / 10:8.3f}\n"
        for n, (number, residue, name, (x, y, z)) in enumerate(atoms)
    )
    return f"title\n{len(atoms)}\n{''.join(lines)}{edge} {edge} {edge}\n"


@pytest.mark.parametrize("has_bonds", [True, False])
@pytest.mark.parametrize("seed", range(6))
def test_a_shuffled_and_wrapped_molecule_is_made_whole(seed, has_bonds):
    random = np.random.default_rng(seed)
    true, bonds = branched(random, 45)
    order, masses = random.permutation(45), random.uniform(1, 20, 45)
    wrapped = true + random.integers(-2, 3, (45, 3)) @ TILTED
    stated = {"bonds": np.argsort(order)[bonds]} if has_bonds else {"molecules": 45}
    system = gpuice.Trajectory(wrapped[order], TILTED, "C", masses=masses[order], **stated)
    whole = system.whole()[0].positions
    assert_allclose(whole - whole[0], true[order] - true[order[0]], atol=1e-9)
    offset = system.molecule_centers()[0].positions[0] - np.average(true, 0, masses)
    fractions = offset @ np.linalg.inv(TILTED)
    assert_allclose(fractions, fractions.round(), atol=1e-9)


def test_unselected_atoms_still_join_the_selected():
    chain = np.arange(12)[:, None] * [1.5, 0, 0]
    bonds = np.stack([np.arange(11), np.arange(1, 12)], axis=1)
    system = gpuice.Trajectory(chain % 10, 10.0, ["O", *"C" * 10, "O"], bonds=bonds)
    assert_allclose(system.select("O").molecule_centers()[0].positions, [[8.25, 0, 0]])


def test_a_network_is_left_as_it_is_and_has_no_centre():
    ring = [[x, 0, 0] for x in (0.5, 3, 5.5, 8)]
    positions, bonds = [*ring, [9.5, 5, 5], [0.5, 5, 5]], [[0, 1], [1, 2], [2, 3], [3, 0], [4, 5]]
    system = gpuice.Trajectory(positions, 10.0, [*"CCCC", "N", "N"], bonds=bonds)
    assert_allclose(system.whole()[0].positions, [*ring, [9.5, 5, 5], [10.5, 5, 5]])
    assert_allclose(system.select("N").molecule_centers()[0].positions, [[10, 5, 5]])
    with pytest.raises(gpuice.InputError, match="bonded to its own periodic image"):
        system.molecule_centers()


def test_one_id_for_all_is_split_by_the_geometry(write):
    waters = [
        (1, e, *x)
        for k in range(3)
        for e, x in zip("OHH", (WATER + 19.5 + 4 * k) % 20, strict=True)
    ]
    rows = [*waters, (1, "Na", 10, 10, 15), (1, "Cl", 10, 10, 17.7)]
    system = gpuice.open(write("a.dump", dump(rows, "mol element x y z")))
    assert system.molecule_centers()[0].species.tolist() == ["H2O"] * 3 + ["Na", "Cl"]
    assert_array_equal(pickle.loads(pickle.dumps(system[0])).molecules, system[0].molecules)


def test_ids_of_beads_are_believed(write):
    rows = [(1 + k // 4, 1, 4.7 * (k % 4), 3 * (k // 4), 0) for k in range(8)]
    assert (
        gpuice.open(write("a.dump", dump(rows, "mol type x y z")))[0].molecules.tolist()
        == [0] * 4 + [1] * 4
    )


def test_the_residues_of_a_chain_are_joined_and_those_of_a_liquid_are_not(write):
    chain = [(1 + k // 2, "PE", f"C{k % 2 + 1}", [(26 + 1.5 * k) % 30, 5, 5]) for k in range(6)]
    liquid = [
        (4 + k // 2, "ETH", f"C{k % 2 + 1}", [5 + 1.5 * k + 2.3 * (k // 2), 9, 9]) for k in range(4)
    ]
    system = gpuice.open(write("a.gro", gro([*chain, *liquid])))
    assert system.molecule_centers()[0].species.tolist() == ["C6", "C2", "C2"]


def test_a_centre_has_its_molecules_mass_charge_velocity_and_force():
    pair = {"velocities": [[4.0, 0, 0], [0, 0, 0]], "forces": [[1.0, 0, 0], [2, 0, 0]]}
    system = gpuice.Trajectory(
        np.eye(3)[:2], 9.0, "N", molecules=2, masses=[1, 3], charges=[0.25, 0.5], **pair
    )
    centre = system.molecule_centers()[0]
    assert (centre.masses.tolist(), centre.charges.tolist()) == ([4], [0.75])
    assert (centre.velocities.tolist(), centre.forces.tolist()) == ([[1, 0, 0]], [[3, 0, 0]])


def test_bonds_follow_a_selection():
    system = gpuice.Trajectory(np.zeros((4, 3)), species=[*"HCCH"], bonds=[[0, 1], [1, 2], [2, 3]])
    assert system.select("C").bonds.tolist() == [[0, 1]]
    assert system.select("H")[0].molecules.tolist() == [0, 0]
    assert len(system.select(where="bonded index 0")[0]) == 1


def test_an_id_that_parts_is_no_ion():
    walks = np.random.default_rng(0).normal(0, 0.3, (300, 40, 3)).cumsum(axis=0)
    walks += np.random.default_rng(1).uniform(0, 5, (40, 3))

    def estimate(**stated):
        melt = gpuice.Trajectory(walks, 60.0, ["Na", "Cl"], dt=1, **stated)
        return gpuice.conductivity(melt, {"Na": 1, "Cl": -1}, 1000).nernst_einstein().value

    assert estimate(molecules=2) == estimate(molecules=40) == estimate() > 0


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"bonds": [[0, 3]]}, "names atom 3"),
        ({"bonds": [0, 1, 2]}, r"shape \(bonds, 2\)"),
        ({"masses": [1, 2]}, "one for each of 3 atoms"),
        ({"masses": -1}, "below 0"),
        ({"velocities": np.zeros((2, 3))}, "velocities must have a row for each of 3"),
        ({"columns": {"a": [1, 2]}}, "a must have a row"),
        ({"units": "imperial"}, "units must be one of"),
    ],
)
@pytest.mark.parametrize("made", [gpuice.Frame, gpuice.Trajectory])
def test_bad_arguments(made, given, cause):
    with pytest.raises(gpuice.InputError, match=cause):
        made(np.zeros((3, 3)), **given)


@pytest.mark.parametrize("dtype", ["int8", "int32", "int64", "uint64"])
def test_many_ids_are_numbered_in_their_order(dtype):
    lowest = np.iinfo(dtype).max - 250
    ids = np.random.default_rng(0).integers(lowest, lowest + 250, 20_000, dtype, endpoint=True)
    for ours, numpys in zip(factorize(ids), np.unique(ids, return_inverse=True), strict=True):
        np.testing.assert_array_equal(ours, numpys)
