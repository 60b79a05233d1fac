import itertools

import ase.io
import numpy as np
import pytest
from ase.build import bulk, molecule, nanotube

import gpuice
from gpuice.ops.rings import contract as ring_ops
from gpuice.ops.rings import strong
from tests.support.backends import only
from tests.support.networks import cycle, network, placed, rings_found

DEFINITIONS = ["all", "king", "guttman", "primitive", "strong"]
both = only("cpu", "numpy")


def counted(result):
    return {int(n): result.counts[n] for n in np.flatnonzero(result.counts)}


def assert_equals_brute_force(frame, cutoff, definition, most, backend, start=None):
    result = gpuice.rings(
        frame, cutoff, definition, most, start=start, members=True, backend=backend
    )
    found = rings_found(frame, cutoff, definition, most)
    found = [
        rings for rings, name in zip(found, frame.species, strict=True) if name in (start or [name])
    ]
    members = [
        placed([*zip(a.tolist(), map(tuple, i.tolist()), strict=True)]) for a, i in result.members()
    ]
    assert len(members) == result.totals.sum()
    assert sorted(map(hash, members)) == sorted(
        map(hash, {placed(r) for rings in found for r in rings})
    )
    sizes = [[len(ring) for ring in rings] for rings in found if rings]
    for n in range(most + 1):
        with_n = [own for own in sizes if n in own]
        assert result.R_N[n] * len(frame) == pytest.approx(sum(own.count(n) for own in sizes))
        assert result.P_max[n] * len(with_n) == pytest.approx(sum(max(own) == n for own in sizes))
        assert result.P_min[n] * len(with_n) == pytest.approx(sum(min(own) == n for own in sizes))
        shared = [sum(m in own for own in with_n) for m in range(most + 1)]
        np.testing.assert_allclose(result.connectivity[n] * len(frame), shared)
    return len(members)


@pytest.mark.slow
@both
@pytest.mark.parametrize("definition", DEFINITIONS)
def test_random_graphs_equal_brute_force(backend, definition):
    rng, rings = np.random.default_rng(0), 0
    for _ in range(30):
        nodes = int(rng.integers(6, 15))
        edges = rng.permutation(list(itertools.combinations(range(nodes), 2)))[
            : nodes + rng.integers(5)
        ]
        start = [None, ["0", "3", "4"]][rng.integers(2)]
        rings += assert_equals_brute_force(
            *network(edges, nodes), definition, int(rng.integers(4, 13)), backend, start
        )
    assert rings > 60


@both
@pytest.mark.parametrize("definition", DEFINITIONS[:4])
def test_tiny_periodic_cells_equal_brute_force(backend, definition):
    rng, rings = np.random.default_rng(1), 0
    for _ in range(25):
        atoms = int(rng.integers(1, 6))
        cell = (np.eye(3) + rng.normal(0, 0.15, (3, 3))) * atoms ** (1 / 3)
        positions, pbc = (rng.random((atoms, 3)) * 2 - 0.5) @ cell, rng.random(3) < 0.85
        frame = gpuice.Frame(positions, cell, [*"ABBAB"][:atoms], pbc=pbc)
        if len(gpuice.neighbors(frame, 1.0)) <= 4.5 * atoms:
            start = [None, ["A"]][rng.integers(2)]
            rings += assert_equals_brute_force(
                frame, 1.0, definition, int(rng.integers(5, 8)), backend, start
            )
    assert rings > 15


@pytest.mark.slow
@pytest.mark.parametrize("definition", DEFINITIONS)
def test_a_small_cell_gives_a_large_ones_answer(definition):
    atoms = bulk("Si", cubic=True).repeat((1, 1, 2))
    del atoms[[3, 9]]
    small, large = (gpuice.rings(a, 2.6, definition, 13) for a in (atoms, atoms.repeat((3, 2, 2))))
    assert small.totals.any()
    assert 12 * small.undecided == large.undecided
    np.testing.assert_array_equal(12 * small.totals, large.totals)
    for name in ("R_N", "connectivity", "P_max", "P_min"):
        np.testing.assert_allclose(getattr(small, name), getattr(large, name))


def test_diamond(backend):
    assert counted(gpuice.rings(bulk("C", cubic=True), 1.8, max_size=12, backend=backend)) == {
        6: 16
    }


def test_crystals_at_the_default_size(cpu):
    assert counted(gpuice.rings(bulk("C", cubic=True))) == {6: 16}
    assert counted(gpuice.rings(bulk("Po"), 3.5)) == {4: 3, 6: 4}
    assert counted(gpuice.rings(bulk("Po"), 3.5, "strong")) == {4: 3}


def test_fullerenes():
    whole = molecule("C60")
    assert counted(gpuice.rings(whole, 1.85)) == {5: 12, 6: 20, 18: 10}
    assert counted(gpuice.rings(whole, 1.85, "strong")) == {5: 12, 6: 20}
    # Without a bond of a pentagon, the hole's rim is the sum of all other faces.
    gone = set(gpuice.rings(whole, 1.85, members=True).members(5)[0].atoms[:2].tolist())
    bonds = gpuice.neighbors(whole, 1.85)
    broken = network(
        [e for e in zip(bonds.center, bonds.neighbor, strict=True) if set(e) != gone], 60
    )
    assert counted(gpuice.rings(*broken, max_size=12)) == {5: 11, 6: 19, 9: 1}
    result = gpuice.rings(*broken, "strong", 12)
    assert (counted(result), result.undecided) == ({5: 11, 6: 19}, 0)


def test_the_girth_of_an_endless_tube_is_strong_but_unproved(monkeypatch):
    monkeypatch.setattr(strong, "MOST_BONDS", 200)
    result = gpuice.rings(nanotube(5, 0), 1.7, "strong", 10)
    assert (counted(result), result.undecided) == ({6: 10, 10: 2}, 2)


def test_ten_nodes():
    """The manual's tables 5.1 and 5.2."""
    for definition in DEFINITIONS:
        result = gpuice.rings(*network(cycle(0, 1, 2) + cycle(3, 4, 5, 6), 10), definition)
        assert (result.R_C[3:5].tolist(), result.R_N[3:5].tolist()) == ([0.1, 0.1], [0.3, 0.4])
        result = gpuice.rings(*network(cycle(0, 1, 2, 7) + cycle(3, 4, 5, 6), 10), definition)
        assert result.R_C[3:5].tolist() == [0, 0.2]


SQUARE = cycle(0, 1, 2, 3)
# The figure's networks, rebuilt from its tables: bonds, the matrix's 16ths, P_max(4) and P_min(6).
SIXTEEN = {
    "b": (SQUARE + cycle(*range(4, 10)) + cycle(*range(10, 16)), [[4, 0], [0, 12]], 1, 1),
    "c": (SQUARE + cycle(*range(3, 9)) + cycle(*range(10, 16)), [[4, 1], [1, 12]], 0.75, 11 / 12),
    "d": (SQUARE + cycle(*range(4, 10)) + cycle(*range(9, 15)), [[4, 0], [0, 11]], 1, 1),
    "e": (SQUARE + cycle(*range(3, 9)) + cycle(1, *range(9, 14)), [[4, 2], [2, 12]], 0.5, 10 / 12),
    "g": (SQUARE + cycle(*range(3, 9)) + cycle(*range(8, 14)), [[4, 1], [1, 11]], 0.75, 10 / 11),
}


@pytest.mark.parametrize("case", "abcdeg")
@pytest.mark.parametrize("definition", DEFINITIONS[1:])
def test_sixteen_nodes(case, definition):
    """The manual's tables 5.3 to 5.8. Its P_max(4) of case a, primitive, is a misprint."""
    bridged, by_path = [*SQUARE, (0, 4), (4, 5), (5, 6), (6, 2)], definition in ("king", "guttman")
    a = (bridged, [[4, 2], [2, 5]], 0.5, 0.6) if by_path else (bridged, [[4, 4], [4, 7]], 0, 3 / 7)
    edges, matrix, p_max, p_min = SIXTEEN.get(case, a)
    result, sizes = gpuice.rings(*network(edges, 16), definition), [4, 6]
    assert counted(result) == {4: 1, 6: 2}
    assert (16 * result.R_C[sizes]).tolist() == [1, 2]
    assert (16 * result.R_N[sizes]).tolist() == [4, 10 if case == "a" and by_path else 12]
    assert (16 * result.connectivity[np.ix_(sizes, sizes)]).tolist() == matrix
    np.testing.assert_array_equal(16 * result.P_N[sizes], np.diag(matrix))
    np.testing.assert_allclose([result.P_max[sizes], result.P_min[sizes]], [[p_max, 1], [1, p_min]])


@both
def test_rings_that_may_have_been_missed(backend):
    # A 7-ring with a triangle on one node, and a lone atom on another.
    graph = network([*cycle(*range(7)), *cycle(0, 7, 8), (3, 9)], 10)
    missed = [
        gpuice.rings(*graph, d, n, backend=backend).missed
        for d in ("king", "guttman")
        for n in (6, 7)
    ]
    assert missed == [7 + 4, 4, 14, 0]
    assert gpuice.rings(*graph, backend=backend).missed is None


def test_alternating_and_homopolar():
    square = ase.Atoms("Ge2S2", [[-1, 0, 0], [1, 0, 0], [0, 1.7, 0], [0, -1.7, 0]])
    assert counted(gpuice.rings(square, 2.2)) == {3: 2}
    assert counted(gpuice.rings(square, 2.2, alternating=True)) == {4: 1}
    assert counted(gpuice.rings(square, 2.2, homopolar=False)) == {4: 1}
    square.symbols[3] = "Se"
    assert counted(gpuice.rings(square, 2.2, alternating=True)) == {}
    assert counted(gpuice.rings(square, 2.2, homopolar=False)) == {4: 1}


def test_frames_average_and_keep_their_members():
    frames = [bulk("Si", cubic=True), bulk("Si"), bulk("Si", a=9)]
    frames[1].positions[1] += [1000, 0, 0] @ frames[1].cell
    result = gpuice.rings(frames, 2.6, members=True)
    assert (result.counts[6], [len(result.members(6, n)) for n in range(3)]) == (20 / 3, [16, 4, 0])
    for atoms, images in result.members(frame=1):
        corners = frames[1].positions[atoms] + images @ frames[1].cell
        np.testing.assert_allclose(
            np.linalg.norm(corners - np.roll(corners, 1, 0), axis=1), 2.351, 1e-3
        )


def test_a_defective_crystal_equals_matscipy():
    from matscipy.rings import ring_statistics

    atoms = bulk("Si", cubic=True).repeat(5)
    del atoms[np.random.default_rng(2).choice(1000, 150, replace=False)]
    atoms.rattle(0.2, seed=0)
    expected = ring_statistics(atoms, 3.0, 12)
    assert (expected > 0).sum() > 5
    np.testing.assert_array_equal(
        gpuice.rings(atoms, 3.0, max_size=12).counts[: len(expected)], expected
    )


def test_real_networks(shared):
    quartz = ase.io.read(shared / "quartz.POSCAR")
    assert counted(gpuice.rings(quartz, 1.8)) == {12: 3, 16: 15}
    glass = gpuice.open(shared / "sio2_glass_rmc_3000.cfg", species={1: "Si", 2: "O"})
    expected = [1, 12, 138, 356, 528, 581, 288, 141, 24, 8]
    assert counted(gpuice.rings(glass, {("Si", "O"): 2.0})) == dict(
        zip(range(4, 23, 2), expected, strict=True)
    )
    expected = [4, 813, 2678, 1917, 693, 412, 209, 89, 21, 3]
    assert counted(gpuice.rings(shared / "amorphous_carbon_4001.cfg", 1.85, max_size=16)) == dict(
        enumerate(expected, 4)
    )


@pytest.mark.slow
@both
def test_a_search_that_explodes_is_stopped(backend, monkeypatch):
    if backend.name == "numpy":
        monkeypatch.setattr(ring_ops, "BUDGET", 10**6)
    for definition in ("all", "primitive"):
        with pytest.raises(ValueError, match=r"explodes.*lower max_size"):
            gpuice.rings(bulk("Cu"), 4.5, definition, 60, backend=backend)
    with pytest.raises(ValueError, match=r"has 134 bonds.*shorter cutoff"):
        gpuice.rings(bulk("Cu"), 7.0, backend=backend)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"definition": "shortest"}, "definition must be"),
        ({"max_size": 2}, "at least 3"),
        ({"max_size": 1000}, "max_size must be"),
        ({"start": "O"}, "no species 'O' to start from"),
        ({"start": []}, "at least one species"),
        ({"alternating": True}, "every bond is homopolar"),
        ({"cutoff": {("Si", "O"): 2}}, "names species 'O'"),
        ({"cutoff": "near"}, "cutoff must be"),
    ],
)
def test_bad_input(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        gpuice.rings(bulk("Si"), **arguments)
