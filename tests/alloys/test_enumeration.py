import itertools
import tracemalloc
from collections import Counter

import ase.io
import numpy as np
import pytest
import spglib
from ase import Atoms
from ase.build import bulk, graphene

import gpuice
from gpuice.alloys import Enumeration, enumerate_structures
from gpuice.errors import GpuiceWarning

pytestmark = pytest.mark.filterwarnings("ignore:Set OLD_ERROR")
FCC, BCC, HCP, SALT = bulk("Au"), bulk("Fe"), bulk("Mg"), bulk("NaCl", "rocksalt", 5.6)
SC, TWO, THREE = bulk("Po", "sc", 3.3), ["Au", "Pd"], ["Au", "Pd", "Pt"]
MERGED = [0, 2, 3, 12, 14, 50, 52, 229, 252, 685, 682, 3875, 2624, 9628, 16584, 49764]


def listed(found):
    sizes = Counter()
    for supercell, block in found.blocks():
        sizes[supercell.size] += len(block)
    return {size: sizes[size] for size in found.sizes}


@pytest.mark.parametrize(
    ("parent", "species", "convention", "expected"),
    [
        (FCC, TWO, "icet", [2, 2, 6, 19, 28, 80, 104, 390, 504, 1211]),
        (BCC, TWO, "icet", [2, 2, 6, 19, 28, 80, 104, 390, 504, 1211]),
        (SC, TWO, "icet", [2, 3, 6, 24, 28, 104, 104, 491]),
        (HCP, TWO, "icet", [3, 10, 50, 270, 651]),
        (FCC, THREE, "icet", [3, 6, 21, 96, 165, 790]),
        (FCC, TWO, "hart-forcade", MERGED),
        (BCC, TWO, "hart-forcade", MERGED[:10]),
        (SC, TWO, "hart-forcade", [0, 3, 3, 15, 14, 65, 52, 291]),
        (HCP, TWO, "hart-forcade", [1, 7, 30, 163, 366, 2613]),
        (FCC, THREE, "hart-forcade", [0, 0, 3, 13, 23, 130, 197, 1267]),
    ],
)
def test_published_counts(parent, species, convention, expected):
    found = Enumeration(parent, range(1, len(expected) + 1), species, convention=convention)
    assert list(listed(found).values()) == list(found.counts().values()) == expected


def test_distinct_supercells():
    found = Enumeration(FCC, 1, TWO)
    assert [len(found.supercells(n)) for n in range(1, 11)] == [1, 2, 3, 7, 5, 10, 7, 20, 14, 18]


def brute_force(found, supercell, allowed, accepted):
    """With spglib's symmetry of the supercell itself. Each colouring's orbit, by its states."""
    cell, sites, legend = supercell.cell, supercell.fractional, found.legend
    choices = [np.flatnonzero(np.isin(legend.species, own)) for own in allowed]
    choices = [own for own in choices for _ in range(supercell.size)]
    group = spglib.get_symmetry((cell, sites, [int((2**own).sum() % 9973) for own in choices]))
    everything = np.array(list(itertools.product(*choices)))
    everything = everything[[accepted(legend.species[row].tolist()) for row in everything]]
    images, periodic = [], np.zeros(len(everything), bool)
    for turn, shift in zip(group["rotations"], group["translations"], strict=True):
        gaps = (sites @ turn.T + shift)[:, None] - sites
        places = np.abs(gaps - np.rint(gaps)).max(axis=2).argmin(axis=0)
        turned = legend.displacements @ np.linalg.inv(cell) @ turn.T @ cell
        misses = np.linalg.norm(turned[:, None] - legend.displacements, axis=2)
        images.append(
            (misses + (legend.species[:, None] != legend.species)).argmin(1)[everything[:, places]]
        )
        if (turn == np.eye(3)).all() and np.abs(shift - np.rint(shift)).max() > 1e-6:
            periodic |= (images[-1] == everything).all(axis=1)
    kinds = (np.array(images) @ len(legend.species) ** np.arange(len(sites))).min(axis=0)
    return dict(zip(map(tuple, everything[~periodic].tolist()), kinds[~periodic], strict=True))


@pytest.mark.parametrize(
    ("parent", "size", "allowed", "options", "accepted"),
    [
        (FCC, 6, [THREE], {"concentrations": (1, 1, 1)}, lambda s: {*Counter(s).values()} == {2}),
        (
            FCC,
            6,
            [THREE],
            {"concentrations": {"Pt": (0.1, "1/3")}},
            lambda s: s.count("Pt") in (1, 2),
        ),
        (SALT, 4, [["Na", "K"], ["Cl", "Br"]], {}, bool),
        (SALT, 3, [["Na", "K", "Vac"], ["Cl", "Vac"]], {}, lambda s: set(s) != {"Vac"}),
        (
            SALT,
            4,
            [["Na", "Cl"], ["Cl"]],
            {"concentrations": {"Cl": 0.75}},
            lambda s: s.count("Cl") == 6,
        ),
        (FCC, 4, [["Au*", "Au", "Pd"]], {}, bool),
        (SC, 3, [["Po*"]], {"directions": [1, 1, 1]}, bool),
        (HCP, 2, [["Mg*", "Cd"]] * 2, {"directions": [[0, 0, 1], [1, 0, 0]]}, bool),
        (bulk("Si"), 4, [["Si", "Ge"]] * 2, {}, bool),
    ],
)
def test_one_of_each_orbit(parent, size, allowed, options, accepted):
    found, total = Enumeration(parent, size, allowed, **options), 0
    structures = list(found)
    for supercell in found.supercells(size):
        kinds = brute_force(found, supercell, allowed, accepted)
        own = (s for s in structures if (s.supercell.matrix == supercell.matrix).all())
        assert sorted(kinds[tuple(s.states.tolist())] for s in own) == sorted(set(kinds.values()))
        total += len(set(kinds.values()))
    assert found.count() == len(structures) == total > 0


@pytest.mark.filterwarnings("ignore:the parent holds")
@pytest.mark.parametrize("seed", range(12))
def test_the_count_equals_the_list(seed):
    random = np.random.default_rng(seed)
    parent, names = [FCC, HCP, SALT, graphene(vacuum=6)][seed % 4], ["Au", "Pd", "Pt", "Ag*"]
    allowed = [random.choice(names[: 3 + seed % 2], 2 + seed % 2, replace=False) for _ in parent]
    found = Enumeration(
        parent,
        range(1, 5 if len(parent) > 1 else 10),
        allowed,
        concentrations={name: (0, 0.25) for name in ["Ag*"] if name in np.array(allowed)},
        convention=["icet", "hart-forcade"][random.integers(2)],
        smaller_periods=bool(random.integers(2)),
    )
    assert listed(found) == found.counts()


def test_any_basis_or_multiple_of_the_parent_gives_the_same():
    skewed = HCP.copy()
    skewed.set_cell([[0, 1, 0], [1, 3, 0], [2, 0, 1]] @ HCP.cell.array)
    skewed.translate([0.3, -9, 0.1])
    assert Enumeration(skewed, range(1, 5), TWO).count() == 333
    for parent, cells, expected in [(bulk("Au", cubic=True), 4, 29), (HCP * (3, 1, 2), 6, 333)]:
        with pytest.warns(GpuiceWarning, match=f"holds {cells} primitive cells"):
            assert len(list(enumerate_structures(parent, range(1, 5), TWO))) == expected


def test_one_supercell_of_many_sites():
    """A pair of dopants is known by its separation."""
    found = Enumeration(
        bulk("Au", cubic=True), None, TWO, supercell=(3, 3, 3), concentrations=(106, 2)
    )
    steps = {tuple(sorted(v)) for v in itertools.product(range(4), repeat=3) if sum(v) % 2 == 0}
    gaps = []
    for atoms in (structure.to_ase() for structure in found):
        np.testing.assert_allclose(atoms.cell, np.eye(3) * 3 * 4.08, atol=1e-9)
        gap = atoms.get_distance(*np.flatnonzero(atoms.numbers == 46), mic=True, vector=True)
        gaps.append(tuple(sorted(np.rint(np.abs(gap) / 2.04))))
    assert sorted(gaps) == sorted(steps - {(0, 0, 0)})
    assert found.count() == len(gaps)


def test_a_slab_stays_a_slab():
    square = Atoms("Au", cell=[3, 3, 20], pbc=[True, True, False])
    options = {"supercell": (3, 3, 1), "concentrations": (2, 3, 4)}
    assert len(list(enumerate_structures(square, None, THREE, **options))) == 24
    found = Enumeration(square, range(1, 7), TWO)
    assert [len(found.supercells(n)) for n in range(1, 7)] == [1, 2, 2, 4, 3, 5]
    assert all(s.cell[2, 2] ** 2 == 400 and not s.to_ase().pbc[2] for s in found)


def test_structures_are_the_parent_with_other_atoms():
    structures = list(enumerate_structures(FCC, 2, TWO))
    assert [
        spglib.get_spacegroup((s.cell, s.supercell.fractional, s.states)) for s in structures
    ] in (
        ["R-3m (166)", "P4/mmm (123)"],
        ["P4/mmm (123)", "R-3m (166)"],
    )
    for structure in enumerate_structures(SALT, 3, {"na": ["Na", "K*", "Vac"]}, amplitude=0.2):
        atoms, counts = structure.to_ase(), structure.counts
        assert (
            atoms.cell.volume == pytest.approx(np.linalg.det(atoms.cell)) == 3 * SALT.get_volume()
        )
        assert (len(atoms), counts["Cl"]) == (6 - counts.get("Vac", 0), 3)
        misses = np.abs(atoms.positions - 2.8 * np.rint(atoms.positions / 2.8)).sum(axis=1)
        np.testing.assert_allclose(misses, 0.2 * (atoms.numbers == 19), atol=1e-9)
        assert (np.rint(atoms.positions / 2.8).sum(axis=1) % 2 == (atoms.numbers == 17)).all()


def test_structures_feed_a_scan():
    table = gpuice.kgrid.scan(enumerate_structures(FCC, range(1, 4), TWO), r_min=15)
    through_ase = gpuice.kgrid.scan([s.to_ase() for s in Enumeration(FCC, range(1, 4), TWO)], 15)
    assert (len(table), table.errors) == (10, {})
    assert table["irreducible"].tolist() == through_ase["irreducible"].tolist()


def test_a_vast_list_streams():
    found = Enumeration(FCC, 30, [*THREE, "Ag", "Cu"], concentrations=[1] * 5)
    tracemalloc.start()
    try:
        seen = sum(len(block) for _, block in itertools.islice(found.blocks(), 100))
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()
    assert seen > 10**5


def test_the_command(run, tmp_path):
    ase.io.write(tmp_path / "POSCAR", SALT)
    line = "enumerate POSCAR --sizes 1-3,4 --species Na=Na,K"
    assert " ".join(run(f"{line} --count")[1].split()[2:]) == "1 2 2 2 3 6 4 19 all 29"
    assert run(f"{line} --concentration K=1/8:1/4 --count")[1].split()[-1] == "17"
    assert run(f"{line} -o all.xyz")[0] == run(f"{line} -o all")[0] == 0
    files, frames = sorted((tmp_path / "all").iterdir()), ase.io.read(tmp_path / "all.xyz", ":")
    expected = Enumeration(SALT, range(1, 5), {0: ["Na", "K"]})
    for structure, frame, file in zip(expected, frames, files, strict=True):
        own = sorted(zip(structure.symbols, structure.positions.round(5).tolist(), strict=True))
        for atoms in (frame, ase.io.read(file)):
            assert sorted(zip(atoms.symbols, atoms.positions.round(5).tolist(), strict=True)) == own
            np.testing.assert_allclose(atoms.cell, structure.cell, atol=1e-9)
    assert "in use" in run(f"{line} -o all")[2]
    status, _, err = run(f"{line} --sizes 30 -o many")
    assert (status, (tmp_path / "many").exists()) == (2, False)
    assert f"{Enumeration(FCC, 30, TWO).count():,} structures, more than the limit" in err
    for bad in ("--sizes 4-1", "--supercell 2,2", "--species K", "--direction 1,0", "-o a.cif"):
        assert run(f"{line} {bad}")[0] == 2


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"species": ["Au"]}, "nothing to enumerate"),
        ({"species": ["Au", "au"]}, "each once"),
        ({"species": ["A", "B"]}, "'A' is no species"),
        ({"species": [TWO, TWO]}, "2 lists of species for 1 sites"),
        ({"species": {"Na": TWO}}, "no site 'Na'"),
        ({"sizes": 0}, "a size must be"),
        ({"sizes": None}, "either sizes or one supercell"),
        ({"sizes": None, "supercell": (1, 0, 1)}, "not singular"),
        ({"sizes": None, "supercell": (1.5, 1, 1)}, "whole 3x3"),
        ({"concentrations": {"Au": 0.33}}, "no size has room"),
        ({"concentrations": {"Au": 50}}, "from 0 to 1"),
        ({"concentrations": {"Pt": 0.5}}, "is not among"),
        ({"concentrations": {"Au": 0.5, "Pd": 0.75}}, "cannot add up to 1"),
        ({"concentrations": [1]}, "a ratio for each"),
        ({"directions": [1, 0, 0]}, "no species is displaced"),
        ({"species": ["Au*"], "directions": [0, 0, 0]}, "none of them zero"),
        ({"convention": "enumlib"}, "convention must be"),
    ],
)
def test_bad_input(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        enumerate_structures(**{"crystal": FCC, "sizes": [3, 4], "species": TWO} | arguments)
