"""The pair primitives against loops over every pair and image."""

import dataclasses

import numpy as np
import pytest

from gpuice.backend.cpu import CpuBackend
from gpuice.errors import InputError
from gpuice.ops import OFFSET_STEPS, Atoms, PairPart
from tests.support import naive
from tests.support.backends import CUDA, SIMD_PATHS, only
from tests.support.on_host import debye_sum, pair_histogram
from tests.support.systems import awkward, fcc, gas, plain


def assert_only_edge_pairs_moved(counts, atoms, r_max, slack):
    """Each running count lies between the true ones just inside and just outside its edge."""
    i, j, r = naive.pairs(atoms.positions, atoms.cell, atoms.pbc, r_max + slack, atoms.molecules)
    edges = np.linspace(0, r_max, counts.shape[-1] + 1)[1:]
    for a, b in np.ndindex(counts.shape[:2]):
        found = np.sort(r[(atoms.species[i] == a) & (atoms.species[j] == b)])
        running = np.cumsum(counts[a, b])
        assert (np.searchsorted(found, edges - slack) <= running).all()
        assert (running <= np.searchsorted(found, edges + slack)).all()


@pytest.mark.parametrize("molecules", [False, True])
def test_counts_equal_brute_force_in_any_cell(backend, molecules):
    for seed in range(16):
        atoms, r_max = awkward(seed, molecules=molecules)
        r_min = 0.7 * (seed % 2)
        found = pair_histogram(atoms, r_max, 37, backend, r_min=r_min, precision="double")
        np.testing.assert_array_equal(
            found.counts, naive.histogram(atoms, r_max, 37, r_min), f"{seed=}"
        )


def test_single_precision_moves_only_pairs_on_an_edge(backend):
    for seed in range(100, 112):
        atoms, r_max = awkward(seed)
        assert_only_edge_pairs_moved(
            pair_histogram(atoms, r_max, 37, backend).counts, atoms, r_max, 1e-5
        )


@only("numpy", *SIMD_PATHS, *CUDA)
def test_any_number_of_atoms_and_species(backend):
    for seed, size in enumerate([1, 2, 3, 15, 16, 17, 31, 33, 65, 130, 257]):
        atoms, r_max = awkward(200 + seed, size, species=1 + seed % 4)
        found = pair_histogram(atoms, min(r_max, 4), 11, backend, precision="double").counts
        np.testing.assert_array_equal(found, naive.histogram(atoms, min(r_max, 4), 11), f"{size=}")


def test_a_large_tilted_cell_matches_vesin(backend):
    vesin = pytest.importorskip("vesin")
    cell = np.array([[31.0, 0, 0], [9, 28, 0], [-7, 11, 35]])
    positions = gas(3000, 1)[0] @ cell
    (r,) = vesin.NeighborList(cutoff=7.0, full_list=True).compute(positions, cell, True, "d")
    found = pair_histogram(plain(positions, cell), 7.0, 70, backend, precision="double").counts
    np.testing.assert_array_equal(found[0, 0], np.histogram(r, 70, (0, 7))[0])


def test_offsets_give_each_bins_mean_distance(backend):
    atoms, r_max = awkward(3)
    counts, offsets = pair_histogram(atoms, r_max, 37, backend, precision="double", offsets=True)
    i, j, r = naive.pairs(atoms.positions, atoms.cell, atoms.pbc, r_max)
    expected, t = np.zeros_like(counts), r * 37 / r_max
    steps = (t % 1 * OFFSET_STEPS).astype(int)
    np.add.at(expected, (atoms.species[i], atoms.species[j], t.astype(int)), steps)
    np.testing.assert_array_equal(offsets, expected)


@only(*SIMD_PATHS, *CUDA)
def test_offsets_survive_a_full_packed_word(backend):
    positions = np.repeat([[0, 0, 0], [1.999, 0, 0]], 300, axis=0)
    counts, offsets = pair_histogram(plain(positions), 4.0, 4, backend, offsets=True)
    assert counts[0, 0].tolist() == [2 * 300 * 299, 2 * 300 * 300, 0, 0]
    assert offsets[0, 0].tolist() == [0, (OFFSET_STEPS - 1) * 2 * 300 * 300, 0, 0]


@pytest.mark.parametrize("window", [0.0, 0.6])
def test_debye_sum_equals_brute_force(backend, window):
    q = np.array([0, 1e-9, 0.3, 2.0, 25.0, 900.0])
    for seed in range(300, 306):
        atoms, r_max = awkward(seed)
        found = debye_sum(atoms, q, r_max, backend, window=window)
        np.testing.assert_allclose(
            found, naive.debye(atoms, q, r_max, window), rtol=1e-10, atol=1e-9
        )


def test_a_perfect_crystals_shells_stay_whole_in_double_precision(backend):
    atoms = plain(fcc(3, 4.0), np.eye(3) * 12)
    counts = pair_histogram(atoms, 8.0, 8, backend, precision="double").counts[0, 0]
    assert (counts / 108).tolist() == [0, 0, 12, 0, 6 + 24, 12, 24 + 8, 48]


def test_single_precision_is_as_good_in_a_vast_box(backend):
    blob = gas(48, 9)[0]
    atoms = plain(blob + 987_654.0, np.eye(3) * 2e6)
    assert_only_edge_pairs_moved(
        pair_histogram(atoms, 6.0, 37, backend).counts, plain(blob), 6.0, 1e-5
    )


def test_distant_droplets_cost_no_grid_over_the_void(backend):
    blob = gas(24, 5)[0]
    both = pair_histogram(plain([*blob, *blob + 1e9]), 6.0, 37, backend, precision="double")
    np.testing.assert_array_equal(both.counts, 2 * naive.histogram(plain(blob), 6.0, 37))


def test_a_badly_skewed_basis_gives_the_same_counts(backend):
    atoms = plain(gas(48, 9)[0], np.eye(3) * 9)
    skewed = dataclasses.replace(atoms, cell=np.array([[1, 0, 0], [40, 1, 0], [-70, 30, 1]]) * 9.0)
    found = pair_histogram(skewed, 6.0, 37, backend, precision="double").counts
    np.testing.assert_array_equal(found, naive.histogram(atoms, 6.0, 37))


@only(*SIMD_PATHS)
def test_integers_do_not_depend_on_threads_or_simd(backend):
    kinds = np.arange(40_000, dtype=np.int32) % 2
    atoms = Atoms(gas(40_000, 70)[0], kinds, 2, np.eye(3) * 70, (True,) * 3)
    expected = pair_histogram(atoms, 8.0, 999, CpuBackend(1, "portable"), offsets=True)
    for threads in (1, 2, 7):
        found = pair_histogram(atoms, 8.0, 999, CpuBackend(threads, backend.simd), offsets=True)
        np.testing.assert_array_equal(found, expected)


@pytest.mark.slow
@only(
    "cpu",
    *(pytest.param(name, marks=pytest.mark.slow) for name in ("numpy", "jax", "emulated-fused")),
    *CUDA[1:],
)
def test_more_than_2_to_the_32_pairs_in_one_bin(backend):
    # Each unordered pair is met once, so even their number passes 2^32, and on one thread.
    size = 92_700
    backend.threads = 1
    counts = pair_histogram(plain(gas(size, 1)[0]), 2.0, 1, backend).counts
    assert counts.item() == size * (size - 1) > 2**33


@pytest.mark.parametrize(
    ("positions", "cell", "message"),
    [
        ([[0, 0, 0], [1, np.nan, 0]], None, "atom 1 has NaN"),
        ([[-np.inf, 0, 0]], None, "atom 0 has NaN or infinite"),
        ([[1e300, 0, 0]], None, "absurdly large"),
        (np.zeros((0, 3)), None, "no atoms"),
        ([[0, 0, 0]], np.array([[1.0, 0, 0], [0, 1, 0], [1, 1, 0]]), "singular"),
    ],
)
def test_no_kernel_sees_bad_atoms(positions, cell, message):
    with pytest.raises(InputError, match=message):
        plain(positions, cell)


@pytest.mark.slow
@pytest.mark.parametrize("periodic", [False, True])
def test_the_parts_of_a_frame_add_up(backend, periodic):
    positions = np.random.default_rng(0).random((700, 3)) * 14
    atoms = Atoms(positions, np.arange(700, dtype=np.int32) % 2, 2, np.eye(3) * 14, (periodic,) * 3)
    reach, q = 6.0 if periodic else 30.0, np.array([0.5, 3.0])
    whole = pair_histogram(atoms, reach, 50, backend, offsets=True)
    parts = [
        pair_histogram(atoms, reach, 50, backend, offsets=True, part=PairPart(n, 3))
        for n in range(3)
    ]
    assert all(part.counts.any() for part in parts)
    np.testing.assert_array_equal(np.sum(parts, axis=0), whole)
    sums = sum(debye_sum(atoms, q, reach, backend, part=PairPart(n, 2)) for n in range(2))
    np.testing.assert_allclose(sums, debye_sum(atoms, q, reach, backend), rtol=1e-10)
    assert not pair_histogram(atoms, reach, 50, backend, part=PairPart(999, 1000)).counts.any()
