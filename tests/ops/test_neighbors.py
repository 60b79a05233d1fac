"""Neighbours and harmonics against brute force, vesin and SciPy."""

import numpy as np
import pytest
from scipy.spatial import KDTree
from scipy.special import sph_harm_y

import gpuice
from gpuice import Frame
from gpuice.backend import get_backend
from gpuice.ops.harmonics.portable import components
from tests.support import naive
from tests.support.backends import CUDA, SIMD_PATHS, only
from tests.support.on_host import find_bonds
from tests.support.systems import awkward, fcc, gas, plain


def as_frame(atoms):
    return Frame(atoms.positions, atoms.cell, atoms.species, pbc=atoms.pbc)


def assert_consistent(found, frame):
    moved = frame.positions[found.neighbor] + found.shifts @ frame.cell
    np.testing.assert_allclose(found.vectors, moved - frame.positions[found.center], atol=1e-9)
    assert not found.shifts[:, np.logical_not(frame.pbc)].any()
    assert len(
        np.unique(np.column_stack([found.center, found.neighbor, found.shifts]), axis=0)
    ) == len(found)


def test_pair_cutoffs_equal_brute_force_in_any_cell(backend):
    for seed in range(12):
        atoms, reach = awkward(seed)
        table = reach * np.array([[0, 1, 0.5], [1, 0.8, 0], [0.5, 0, 0]])
        found = gpuice.neighbors(
            as_frame(atoms),
            {(0, 1): reach, (2, 0): reach / 2, (1, 1): 0.8 * reach},
            backend=backend,
        )
        i, j, r = naive.pairs(atoms.positions, atoms.cell, atoms.pbc, reach)
        keep = r < table[atoms.species[i], atoms.species[j]]
        order = np.lexsort((r[keep], i[keep]))
        np.testing.assert_array_equal(found.center, i[keep][order])
        np.testing.assert_allclose(found.distances, r[keep][order], atol=1e-9)
        assert_consistent(found, as_frame(atoms))


def test_nearest_equal_brute_force_in_any_cell(backend):
    for seed in range(20, 30):
        atoms, k = awkward(seed)[0], 1 + seed * 7 % 19
        found = gpuice.neighbors(as_frame(atoms), neighbors=k, backend=backend)
        i, _, r = naive.pairs(atoms.positions, atoms.cell, atoms.pbc, found.distances.max() + 1e-6)
        expected = [np.sort(r[i == atom])[:k] for atom in range(48)]
        np.testing.assert_allclose(found.distances.reshape(48, k), expected, atol=1e-9)
        assert_consistent(found, as_frame(atoms))


def test_ties_and_an_atoms_own_images(backend):
    found = gpuice.neighbors(Frame([[7, 0, 0]], 3), neighbors=8, backend=backend)
    np.testing.assert_allclose(found.distances, [3] * 6 + [18**0.5] * 2)
    assert (
        gpuice.neighbors(Frame(fcc(2, 4.1), 8.2), 4.1, backend=backend).counts.tolist() == [12] * 32
    )


@only("numpy", "jax", *SIMD_PATHS, *CUDA)
def test_a_droplet_and_stray_atoms_in_a_vast_box(backend):
    positions = np.concatenate([gas(3000, 30)[0] + 5e5, gas(3, 1e6)[0]])
    found = gpuice.neighbors(Frame(positions, 4e6), neighbors=6, backend=backend)
    expected = KDTree(positions, boxsize=4e6).query(positions, 7)[0][:, 1:]
    np.testing.assert_allclose(found.distances.reshape(-1, 6), expected, atol=1e-7)


@only("numpy", *SIMD_PATHS, *CUDA)
def test_a_large_tilted_cell_matches_vesin(backend):
    vesin = pytest.importorskip("vesin")
    cell = np.array([[31.0, 0, 0], [9, 28, 0], [-7, 11, 35]])
    positions = (gas(5000, 3)[0] - 1) @ cell
    expected = vesin.NeighborList(cutoff=3.0, full_list=True).compute(positions, cell, True, "ijS")
    found = gpuice.neighbors(Frame(positions, cell), 3.0, backend=backend)
    rows = (
        np.unique(np.column_stack(c).astype(int), axis=0)
        for c in (expected, (found.center, found.neighbor, found.shifts))
    )
    np.testing.assert_array_equal(*rows)


@pytest.mark.parametrize("precision", ["single", "double"])
def test_harmonics_equal_scipys(backend, precision):
    positions, degrees = np.concatenate([gas(9, 3)[0], [[1, 1, 1], [1, 1, 2]]]), (20, 0, 1, 7)
    degrees += () if backend.compiles else tuple(range(8, 20)) + tuple(range(2, 7))
    options = {"cutoffs": np.array([[9.0]]), "degrees": degrees, "precision": precision}
    sums = find_bonds(plain(positions), backend, **options).sums
    atol = 3e-5 if (backend.form, precision) == ("cuda", "single") else 1e-11
    for atom, row in enumerate(sums):
        x, y, z = np.delete(positions - positions[atom], atom, axis=0).T
        for n, part in zip(degrees, components(degrees), strict=True):
            m = np.arange(n + 1)
            y_lm = sph_harm_y(n, m[:, None], np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)).sum(
                axis=1
            )
            y_lm *= (-1) ** m * np.sqrt(np.where(m, 2, 1) * 4 * np.pi / (2 * n + 1))
            np.testing.assert_allclose(row[part], np.delete(y_lm.view(float), 1), atol=atol)


@only(*SIMD_PATHS)
def test_harmonics_of_many_and_of_few_bonds_equal_the_portable_code(backend):
    atoms = plain(np.concatenate([gas(90, 2)[0], gas(61, 15)[0]]))
    found, expected = (
        find_bonds(atoms, b, cutoffs=np.array([[3.0]]), degrees=(3, 6))
        for b in (backend, get_backend("numpy"))
    )
    assert found.counts.min() == 0 < 64 < found.counts.max()
    np.testing.assert_allclose(found.sums, expected.sums, atol=1e-11)


@only(*SIMD_PATHS)
def test_a_cutoff_is_sharper_than_single_precision(backend):
    directions = np.random.default_rng(0).normal(size=(200, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    radii = 3 + np.resize([-1e-9, 1e-9], 200)
    frame = Frame(np.vstack([[0, 0, 0], directions * radii[:, None]]) + 1234.5)
    assert gpuice.neighbors(frame, 3.0, backend=backend).counts[0] == 100


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "either cutoff"),
        ({"cutoff": 3, "neighbors": 2}, "either cutoff"),
        ({"cutoff": -1}, "cutoff must be"),
        ({"cutoff": {}}, "cutoff must be"),
        ({"cutoff": {"XX": 1}}, "keyed by two species"),
        ({"cutoff": {("X", "O"): 1}}, "names species 'O'"),
        ({"cutoff": {("X", "O"): 1, ("O", "X"): 2}}, "two cutoffs"),
        ({"neighbors": 0}, "neighbors must be"),
        ({"neighbors": 5}, "have no 5 neighbours"),
    ],
)
def test_bad_rules(arguments, message):
    with pytest.raises(ValueError, match=message):
        gpuice.neighbors(gas(5, 3)[0], **arguments)


@only("numpy", "cpu", *CUDA)
@pytest.mark.parametrize("atoms", [1, 4])
def test_no_bonds_give_empty_lists(backend, atoms):
    frame = Frame(np.arange(3.0 * atoms).reshape(-1, 3), 20)
    found = gpuice.neighbors(frame, 1.0, backend=backend)
    assert (found.counts.tolist(), len(found.vectors)) == ([0] * atoms, 0)
    f = gpuice.FrameContext.of(frame, backend)
    assert f.neighbors(1.0).distances.shape == (0,)
    assert not f.bond_graph(1.0).degrees.any()
