import ase.io
import numpy as np
import pytest
import spglib
from ase.build import molecule
from scipy.spatial.distance import cdist, pdist

import gpuice
from gpuice.errors import GpuiceWarning
from gpuice.pointgroups import expand, group

PHI = (1 + 5**0.5) / 2


@pytest.mark.filterwarnings("ignore:Set OLD_ERROR")
@pytest.mark.parametrize("number", range(1, 33))
def test_spglib_recognises_the_crystallographic_groups(number):
    found = group(number)
    basis = (
        np.array([[1, -0.5, 0], [0, 0.75**0.5, 0], [0, 0, 1]]) if 16 <= number <= 27 else np.eye(3)
    )
    whole = np.linalg.inv(basis) @ found.matrices @ basis
    np.testing.assert_allclose(whole, np.rint(whole), atol=1e-12)
    symbol, known, _ = spglib.get_pointgroup(np.rint(whole).astype("intc"))
    assert known == found.number == number
    assert group(symbol.strip()).symbol == group(found.symbol.lower()).symbol == found.symbol


@pytest.mark.parametrize("n", [1, 2, 5, 8, 17])
def test_orders_mirrors_and_centres(n):
    even = n % 2 == 0
    for name, facts in {
        f"C{n}": (n, 0, False),
        f"C{n}v": (2 * n, n, False),
        f"C{n}h": (2 * n, 1, even),
        f"D{n}": (2 * n, 0, False),
        f"D{n}h": (4 * n, n + 1, even),
        f"D{n}d": (4 * n, n, not even),
        f"S{2 * n}": (2 * n, 0, not even),
        "I": (60, 0, False),
        "Ih": (120, 15, True),
    }.items():
        matrices = group(name).matrices
        traces = np.trace(matrices[np.linalg.det(matrices) < 0], axis1=1, axis2=2).round(6)
        assert (len(matrices), (traces == 1).sum(), -3 in traces) == facts, name


@pytest.mark.parametrize(
    ("name", "symbol", "species", "positions"),
    [
        ("H2O", "C2v", "OH", [[0, 0, 0.119262], [0, 0.763239, -0.477047]]),
        ("C6H6", "6/mmm", "CH", [[1.395248, 0, 0], [2.48236, 0, 0]]),
        ("CH4", 31, "CH", [[0, 0, 0], [0.629118] * 3]),
    ],
)
def test_molecules(name, symbol, species, positions):
    found, known = expand(positions, list(species), symbol), molecule(name)
    assert found.species.tolist() == [species[n] for n in found.parents] == list(known.symbols)
    np.testing.assert_allclose(
        np.sort(pdist(found.positions)), np.sort(pdist(known.positions)), atol=1e-5
    )
    np.testing.assert_allclose(
        found.positions[np.unique(found.parents, True)[1]], positions, atol=1e-12
    )


def test_c60_from_one_atom():
    found = expand([[0, 0.7, 2.1 * PHI]], "C", "Ih")
    assert (len(found), np.isclose(pdist(found.positions), 1.4).sum()) == (60, 90)
    assert gpuice.rings(found, 1.85).counts[[5, 6]].tolist() == [12, 20]


def test_the_sources_examples_and_other_axes():
    def images(name, **options):
        return sorted(expand([[1, 2, 3]], "H", name, **options).positions.round(9).tolist())

    assert images("C2v") == [[-1, -2, 3], [-1, 2, 3], [1, -2, 3], [1, 2, 3]]
    assert images(3, axis="x") == [[1, -2, -3], [1, 2, 3]]
    assert images("Ci", origin=(1, 1, 1)) == [[1, 0, -1], [1, 2, 3]]
    assert images("m", axis="Y") == [[1, -2, 3], [1, 2, 3]]
    assert images("3", axis=(1, 1, 1)) == [[1, 2, 3], [2, 3, 1], [3, 1, 2]]
    assert images("C1v", secondary=(1, 1, 0)) == [[1, 2, 3], [2, 1, 3]]


@pytest.mark.filterwarnings("ignore:an image of atom")
@pytest.mark.parametrize("name", ["C6v", "D4d", "Oh", "Ih", "S6"])
def test_atoms_near_an_element_move_onto_it(name):
    random = np.random.default_rng(0)
    special = np.array([[0, 0, 0], [0, 0, 2], [4, 0, 0], [5, 0, 1], [4, 4, 4]])
    clean = expand(special, list("CHNOS"), name)
    rough = expand(special + random.uniform(-2e-3, 2e-3, (5, 3)), list("CHNOS"), name)
    assert rough.parents.tolist() == clean.parents.tolist()
    for matrix in rough.group.matrices:
        assert cdist(rough.positions @ matrix.T, rough.positions).min(axis=1).max() < 1e-9
    assert len(expand(rough.positions, rough.species, name)) == len(rough)


def test_a_near_miss_warns():
    with pytest.warns(GpuiceWarning, match="0.1 Å from another atom"):
        assert len(expand([[0.05, 0, 1]], "O", "C2")) == 2


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"positions": [[1, 0, 0], [-1, 0, 0.001]]}, r"atom 0 \(O\) and atom 1 \(H\) on one spot"),
        ({"positions": [[np.nan, 0, 0], [1, 0, 0]]}, "finite"),
        ({"species": ["O"]}, "one for each of 2"),
        ({"group": "C2d"}, "no point group"),
        ({"group": "7"}, "--number"),
        ({"group": 33}, "1 to 32"),
        ({"group": "C1000"}, "at most 360-fold"),
        ({"axis": "w"}, "axis must be"),
        ({"origin": (0, 0)}, "origin must be"),
        ({"secondary": (1, 0, 1)}, "right angles"),
    ],
)
def test_bad_input(arguments, cause):
    given = {"positions": [[0, 0, 0], [1, 0, 0]], "species": ["O", "H"], "group": "C2v"}
    with pytest.raises(ValueError, match=cause):
        expand(**given | arguments)


def test_the_command(run, write, tmp_path):
    write("half.xyz", "2\n\nO 0.12 0 0\nH -0.48 0.76 0\n")
    assert run("expand half.xyz -g C2v --axis x -o all.xyz")[1].startswith("C2v, of order 4: 3")
    atoms = ase.io.read(tmp_path / "all.xyz")
    assert (str(atoms.symbols), atoms.arrays["parent"].tolist()) == ("OH2", [0, 1, 1])
    assert atoms.positions[2].tolist() == [-0.48, -0.76, 0]
    assert run("expand half.xyz --number 7 --axis 1,0,0")[1] == (tmp_path / "all.xyz").read_text()
    assert "either --group or --number" in run("expand half.xyz")[2]
