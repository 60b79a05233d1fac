"""The search's kernel against its portable form, which tests/kgrid holds to brute force."""

import numpy as np
import pytest

from gpuice import kgrid
from gpuice.backend import get_backend
from gpuice.geometry.symmetry import distinct, keeping_axes
from gpuice.ops.grid_search import contract, job
from gpuice.ops.grid_search.contract import best_grids
from gpuice.ops.grid_search.job import Request
from tests.support.backends import only
from tests.support.cases import ignoring_warnings
from tests.support.crystals import (
    LATTICES,
    bravais,
    closure,
    orbits,
    rebased,
    rotations_of,
    unimodular,
)


def random_request(rng, name):
    """Also with a cell that has its symmetry only nearly, and with fewer operations that fold."""
    crystal = rebased(bravais(name), unimodular(rng, rng.choice([0, 3])))
    periodic = tuple((np.arange(3) != rng.integers(7)).tolist())
    kept = rotations_of(crystal)
    kept = closure(rng.choice(kept, 2)) if rng.random() < 0.3 else kept
    kept = distinct(kept[keeping_axes(kept, periodic)])
    folding = distinct(closure(rng.choice(kept, 1))) if rng.random() < 0.3 else kept
    lattice = crystal[0] @ (np.eye(3) + rng.normal(0, rng.choice([0, 0.003]), (3, 3)))
    demands = [(rng.uniform(3, 35), 1), (0, rng.integers(1, 150)), (rng.uniform(3, 15), 40)]
    gamma = [None, True, False][rng.integers(3)]
    return Request(
        lattice, kept, folding, periodic, gamma, *demands[rng.integers(3)], rng.random() < 0.1
    )


@pytest.mark.slow
@pytest.mark.parametrize("exact", [200_000, 60])
@pytest.mark.parametrize("name", LATTICES)
def test_both_forms_find_the_same_grid(name, exact, cpu, monkeypatch):
    monkeypatch.setattr(job, "EXACT_POINTS", exact)
    rng = np.random.default_rng([exact, *name.encode()])
    requests = [random_request(rng, name) for _ in range(8)]
    found, expected = (best_grids(requests, where) for where in (cpu, get_backend("numpy")))
    for request, one, other in zip(requests, found, expected, strict=True):
        assert type(one) is type(other)
        for own, theirs in zip(one, other, strict=True):
            assert own is theirs or np.allclose(own, theirs, rtol=1e-9), request
        if isinstance(one, job.Found) and one.total < 300:
            assert len(orbits(one.matrix, one.halves / 2, request.folding)[0]) == one.irreducible
            assert orbits(one.matrix, one.halves / 2, request.kept)[1] == len(request.kept)


def test_crystals_with_one_lattice_and_group_share_a_search(cpu, monkeypatch):
    sizes, form = [], contract.FORMS.cpu
    monkeypatch.setattr(
        contract.FORMS, "cpu", lambda b, some: sizes.append(len(some)) or form(b, some)
    )
    lattice = LATTICES["tP"]
    crystals = [(lattice, [[0, 0, 0], [0, 0, z]], [1, 2]) for z in (0.3, 0.35, 0.4)]
    table = kgrid.scan([*crystals, bravais("cF")], [10, 20], backend=cpu)
    assert (sizes, len(table)) == ([4], 8)


@ignoring_warnings
def test_different_crystals_in_one_batch(backend):
    rng = np.random.default_rng(0)
    crystals = [rebased(bravais(name), unimodular(rng)) for name in ("cF", "aP", "hP", "mC", "cI")]
    crystals.insert(1, crystals[0])
    matrices = [unimodular(rng, 2) * rng.integers(2, 6) for _ in crystals]
    shifts = rng.integers(0, 2, (len(crystals), 3)) / 2
    grids = kgrid.fold_many(crystals, matrices, shifts, backend=backend)
    for grid, *given in zip(grids, crystals, matrices, shifts, strict=True):
        single = kgrid.fold(*given, backend="numpy")
        assert sorted(grid.weights) == orbits(*given[1:], rotations_of(given[0]))[0]
        for name in ("points", "weights", "rotations", "lattice"):
            np.testing.assert_array_equal(getattr(grid, name), getattr(single, name))
        assert grid.r_min == pytest.approx(single.r_min)
    with pytest.raises(ValueError, match="6 crystals for 2 matrices"):
        kgrid.fold_many(crystals, matrices[:2])


@only("emulated-fused")
def test_different_crystals_share_a_launch(backend):
    from tests.support.gpu.kernels import LAUNCHES

    crystals = list(map(bravais, LATTICES))
    kgrid.fold(crystals[0], (2, 2, 2), backend=backend)  # it also runs the first-use check
    LAUNCHES.clear()
    kgrid.fold_many(crystals, [(4, 4, 4)] * len(crystals), backend=backend)
    assert [name for name, *_ in LAUNCHES].count("gpuice::find_orbits") == 1


def test_the_cpu_kernel_shares_a_batch_among_threads(cpu):
    rng = np.random.default_rng(1)
    requests = [random_request(rng, name) for name in [*LATTICES] * 3]
    found, expected = (best_grids(requests, get_backend("cpu", threads)) for threads in (4, 1))
    np.testing.assert_equal(found, expected)
    grids = kgrid.fold_many(bravais("cF"), [(n, n, n) for n in range(1, 9)], threads=4)
    assert list(map(len, grids)) == [1, 3, 4, 8, 10, 16, 20, 29]
