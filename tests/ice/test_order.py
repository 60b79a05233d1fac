"""The ordered ices, a cell's distinct states, and a file's own hydrogens."""

from collections import Counter

import ase.io
import numpy as np
import pytest
import spglib

from gpuice.ice import distinct_states, generate, lattice
from gpuice.ops.loops.contract import Network
from tests.ice.test_disorder import all_states

pytestmark = pytest.mark.filterwarnings("ignore:the bonds add up to", "ignore:Set OLD_ERROR")


def group_of(ice):
    atoms = ice.to_ase()
    cell = atoms.cell.array, atoms.get_scaled_positions(), atoms.numbers
    return spglib.get_symmetry_dataset(cell, 1e-3).number


def shell_sizes(unit):
    """The nodes within 1 to 4 bonds of each: alike for two cells of one network."""
    ends, _ = unit.repeated((9, 9, 9))
    partners = ends.ravel()[np.argsort(ends.ravel(), kind="stable") ^ 1].reshape(-1, 4)
    found = []
    for site in range(len(unit)):
        seen, sizes = {site}, []
        for _ in range(4):
            seen |= set(partners[list(seen)].ravel().tolist())
            sizes.append(len(seen))
        found.append(tuple(sizes))
    return {sizes: count / len(unit) for sizes, count in Counter(found).items()}


@pytest.mark.parametrize(
    ("name", "alias", "number", "molecules", "parent"),
    [
        ("8", "VIII", 141, 8, "1c"),  # each of the two nets of ice VII
        ("9", "IX", 92, 12, "3"),
        ("11", "XI", 36, 8, "1h"),
        ("13", "XIII", 14, 28, "5"),
        ("14", "XIV", 19, 12, "12"),
        ("15", "XV", 2, 10, "6"),
        ("11c", "XIc", 109, 4, "1c"),
        ("c1te", "filled-C1", 148, 36, "2"),
    ],
)
def test_the_ordered_ices_have_their_published_groups(name, alias, number, molecules, parent):
    ice = generate(alias, seed=0)
    assert (ice.lattice.name, len(ice), group_of(ice)) == (name, molecules, number)
    assert group_of(generate(f"ice{name}", (2, 1, 1), 5, "tip4p")) == number
    assert ice.polarization.any() == name.startswith("11")
    assert shell_sizes(ice.lattice) == shell_sizes(lattice(parent))


def test_the_hydrogens_of_ice_viii_are_where_they_were_measured():
    atoms = generate("8", seed=0).to_ase()
    steps = atoms.get_scaled_positions()[atoms.numbers == 1] - [0, 0.4157, 0.1935]
    assert np.linalg.norm((steps - np.rint(steps)) @ atoms.cell.array, axis=1).min() < 0.03


def test_the_sixteen_states_of_ice_ih():
    states = distinct_states("1h", orthogonal=True)
    assert sum(state.degeneracy for state in states) == 114
    assert len(states) == 16
    ices = [generate(state.lattice, seed=0) for state in states]
    for state, ice in zip(states, ices, strict=True):
        np.testing.assert_array_equal(state.polarization, ice.polarization)
    assert Counter(state.space_group for state in states)["Cmc2_1"] == 1
    assert [s.degeneracy for s in states if s.space_group == "Cmc2_1"] == [6]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "repeat", "orthogonal"),
    [("1h", 1, True), ("1c", 1, False), ("7", (2, 2, 1), False), ("1h", (2, 1, 1), False)],
)
def test_the_states_are_those_that_pymatgen_tells_apart(name, repeat, orthogonal):
    from pymatgen.core.structure_matcher import StructureMatcher
    from pymatgen.io.ase import AseAtomsAdaptor

    states = distinct_states(name, repeat, orthogonal=orthogonal)
    cell = states[0].lattice
    matcher = StructureMatcher(ltol=0.01, stol=0.02, angle_tol=0.5)

    def structure(bonds):
        ice = generate(type(cell)(cell.cell, cell.fractional, bonds, ordered=True), seed=0)
        return AseAtomsAdaptor.get_structure(ice.to_ase())

    reverse = np.column_stack([cell.bonds[:, 1], cell.bonds[:, 0], -cell.bonds[:, 2:]])
    every = all_states(Network(*cell.repeated((1, 1, 1))))[0]
    groups = matcher.group_structures(
        [structure(np.where(flips[:, None], reverse, cell.bonds)) for flips in every]
    )
    assert sorted(map(len, groups)) == sorted(state.degeneracy for state in states)
    assert len(matcher.group_structures([structure(s.lattice.bonds) for s in states])) == len(
        states
    )


def test_the_states_from_the_command(run, tmp_path):
    status, out, _ = run("ice 1h --orthogonal --states")
    rows = [line.split() for line in out.splitlines()]
    assert (status, len(rows), rows[-1]) == (0, 18, ["all", "114"])
    (number,) = (row[0] for row in rows if "Cmc2_1" in row)
    assert run(f"ice 1h --orthogonal --state {number} -o xi.xyz")[::2] == (0, "")
    assert group_of(generate(tmp_path / "xi.xyz", keep_hydrogens=True, seed=0)) == 36
    for line, cause in [
        ("1h --state 3", "no state 3"),
        ("1h --rep 3 3 1 --states", "up to 32"),
        ("1h --states -o a.gro", "only lists"),
    ]:
        status, _, err = run(f"ice {line}")
        assert (status, cause in err) == (2, True)


@pytest.mark.parametrize("name", ["1h", "7", "5", "CS1"])
@pytest.mark.parametrize("suffix", ["gro", "cif", "data"])
def test_a_files_hydrogens_are_kept(tmp_path, name, suffix):
    ice = generate(name, 2, 3, "tip4p", guests="14=thf" if name == "CS1" else None)
    ice.write(path := tmp_path / f"ice.{suffix}")
    again = generate(path, seed=9, water="spce", keep_hydrogens=True)
    assert sorted(again.bonds.tolist()) == sorted(ice.bonds.tolist())
    assert sorted(generate(path, seed=9).bonds.tolist()) != sorted(ice.bonds.tolist())


def test_hydrogens_are_kept_in_a_shaken_turned_and_left_handed_cell():
    ice = generate("1h", 3, 3)
    atoms = ice.to_ase()
    atoms.rattle(0.05, seed=1)
    atoms.rotate(40, (1, 2, 3), rotate_cell=True)
    atoms.set_cell(atoms.cell.array[[1, 0, 2]])
    atoms.wrap()
    again = generate(atoms, seed=0, keep_hydrogens=True)
    assert sorted(again.bonds.tolist()) == sorted(ice.bonds.tolist())


def test_hydrogens_that_cannot_be_kept(tmp_path):
    ase.io.write(tmp_path / "bare.xyz", lattice("1c").to_ase())
    for structure, cause in [
        ("1c", "for ice from a file"),
        (tmp_path / "bare.xyz", "no hydrogens of water"),
        (generate("1c", 2, 0, defects=["L=1", "D=1"]).frame, "break the ice rule"),
        (generate("1c", 2, 0, ions=["H3O=1", "OH=1"]).frame, "not 2"),
    ]:
        with pytest.raises(ValueError, match=cause):
            generate(structure, keep_hydrogens=True, nodes="O" if "not" in cause else None)
