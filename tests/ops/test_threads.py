"""What threads share gives the same numbers on any number of them, and those of NumPy."""

import numpy as np
import pytest
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

import gpuice
from gpuice.backend import get_backend
from gpuice.backend.shares import copy_by_shares, filled_by_shares, summed_by_shares
from gpuice.system.labels import factorize
from gpuice.water import hydrogens_of
from tests.support.traffic import wobbling_ice

pytestmark = pytest.mark.usefixtures("cpu")
ANALYSES = {
    "ql": {"cutoff": 3.3, "select": "O", "average": True, "wl": True},
    "chill": {},
    "solid": {"cutoff": 3.3, "select": "O"},
    "tetra": {},
    "clusters": {"among": "ice"},
    "hbonds": {},
    "profile": {},
    "msd": {},
    "vanhove": {"lags": [1], "r_max": 3.0},
    "conductivity": {"charges": {"H": 1}, "temperature": 300},
    "rings": {"cutoff": 3.3, "select": "O", "max_size": 6},
}


def on_cpu(threads, tile_elements=1 << 12):
    backend = get_backend("cpu", threads=threads)
    backend.tile_elements = tile_elements
    return backend


def numbers(result):
    table = result.to_table()
    found = {key: np.asarray(values) for key, values in (table.columns | table.arrays).items()}
    return {key: values for key, values in found.items() if values.dtype.kind != "U"}


@pytest.fixture(scope="module")
def shuffled_ice():
    """Its oxygens are enough for several threads in each kernel."""
    frames = list(wobbling_ice(16, 3))
    order = np.random.default_rng(0).permutation(len(frames[0]))
    positions = np.array([frame.positions[order] for frame in frames])
    return gpuice.Trajectory(positions, frames[0].cell, frames[0].species[order], dt=1)


@pytest.mark.parametrize("name", ANALYSES)
def test_no_number_depends_on_the_threads(shuffled_ice, name):
    def run(backend):
        with gpuice.errors.diverted_warnings():  # ice does not conduct
            found = gpuice.analyze(shuffled_ice, {name: ANALYSES[name]}, backend=backend, blocks=1)
        return numbers(found[name])

    alone, shared, whole = run(on_cpu(1)), run(on_cpu(5)), run(on_cpu(1, 1 << 30))
    assert alone
    for key in alone:
        np.testing.assert_array_equal(shared[key], alone[key], err_msg=key)
        np.testing.assert_allclose(whole[key], alone[key], 1e-9, 1e-9, err_msg=key)


@pytest.mark.parametrize("seed", range(3))
def test_threads_join_the_parts_that_scipy_finds(seed):
    positions = np.random.default_rng(seed).random((50_000, 3)) * 100
    pairs = KDTree(positions, boxsize=100).query_pairs(
        cutoff := 2.2 + seed / 6, output_type="ndarray"
    )
    bonds = coo_array((np.ones(len(pairs)), pairs.T), (50_000, 50_000))
    count, expected = connected_components(bonds, directed=False)
    found = gpuice.clusters(gpuice.Frame(positions, 100), cutoff, per_atom=True, backend=on_cpu(6))
    labels = found.labels[0]
    assert len({*zip(labels, expected, strict=True)}) == count == labels.max() + 1


@pytest.mark.parametrize("seed", range(4))
def test_a_hydrogen_goes_to_its_nearest_oxygen_in_a_tilted_cell(seed):
    random, cell = np.random.default_rng(seed), np.array([[7.0, 0, 0], [2, 8, 0], [-2, 3, 9]])
    grid = np.indices((3, 3, 3)).reshape(3, -1).T + random.normal(0, 0.01, (27, 3))
    oxygens, hydrogens = grid / 3 @ cell, random.uniform(-1, 2, (300, 3)) @ cell
    frame = gpuice.Frame(np.vstack([oxygens, hydrogens]), cell, ["O"] * 27 + ["H"] * 300)
    f = gpuice.FrameContext.of(frame, "cpu")
    _, owners, arms = hydrogens_of(f, f.select("O"))
    images = (np.indices((7, 7, 7)).reshape(3, -1).T - 3) @ cell
    apart = (hydrogens[:, None, None] - oxygens[:, None] - images).reshape(300, -1, 3)
    best = np.linalg.norm(apart, axis=2).argmin(axis=1)
    is_near = np.linalg.norm(shortest := apart[np.arange(300), best], axis=1) < 1.3
    assert 50 < is_near.sum() < 250
    assert np.array_equal(owners, np.where(is_near, best // len(images), -1))
    np.testing.assert_allclose(arms[is_near], shortest[is_near], atol=1e-12)


@pytest.mark.parametrize("count", [0, 1, 7, 64, 65, 1003])
def test_shares_give_what_the_whole_does(count):
    backend, values = on_cpu(3, 64), np.random.default_rng(count).integers(0, 99, (2, count))
    assert np.array_equal(filled_by_shares(backend, np.add, values, values[0]), values + values[0])
    sums = summed_by_shares(backend, lambda some: (some.sum(axis=1), some.size), values)
    assert (sums[0].tolist(), sums[1]) == (values.sum(axis=1).tolist(), 2 * count)
    copy_by_shares(backend, out := np.full_like(values, -1), values)
    assert np.array_equal(out, values)


def test_work_on_a_thread_may_ask_for_threads_and_may_fail():
    backend = on_cpu(2)
    sums = backend.map(lambda n: sum(backend.map(abs, range(-n, 0))), range(40))
    assert list(sums) == [n * (n + 1) // 2 for n in range(40)]
    with pytest.raises(ZeroDivisionError):
        list(backend.map(lambda n: 1 / n, range(-50, 50)))


@pytest.mark.parametrize(
    "names", [["O", "H"], ["Si", "O", "Al", "Na", "S", ""], list("abcdefghijk")]
)
def test_many_short_names_are_numbered_in_their_order(names):
    values = np.random.default_rng(0).choice(names, 40_000)[::2]
    for found, expected in zip(
        factorize(values), np.unique(values, return_inverse=True), strict=True
    ):
        assert np.array_equal(found, expected)
