"""A frame is sent once, what is built from it is shared, and small frames go together."""

import numpy as np
import pytest

import gpuice
from gpuice import PerFrame, Sum
from gpuice.ops.cell_list import contract as cell_lists
from gpuice.ops.neighbors.search import Search
from tests.support import naive
from tests.support.backends import CUDA, SIMD_PATHS, only
from tests.support.custom import Crowding, returning
from tests.support.runs import assert_same, in_memory
from tests.support.systems import awkward, gas

OXYGENS = {"select": "O", "cutoff": 3.5}


@pytest.fixture
def work(backend, monkeypatch):
    """The atoms of each cell list that is built, and of each search for neighbours."""
    done, build, run = {"sorted": [], "searched": []}, cell_lists.FORMS.on(backend), Search.job

    def counting_build(atoms, *more):
        done["sorted"].append(atoms.frames * atoms.count)
        return build(atoms, *more)

    def counting_run(search, *more, **named):
        done["searched"].append(search.atoms.frames * search.atoms.count)
        return run(search, *more, **named)

    monkeypatch.setattr(cell_lists.FORMS, backend.form, counting_build)
    monkeypatch.setattr(Search, "job", counting_run)
    monkeypatch.setattr(backend, "on_gpu", False)  # no first-use check
    return done


@only("numpy", "cpu", *CUDA)
def test_analyses_of_one_frame_share_cell_lists_and_neighbours(backend, work):
    ice = gpuice.ice.generate("1c", repeat=(2, 2, 2), seed=1).frame
    analyses = {"rdf": {"r_max": 5}, "ql": OXYGENS, "chill": {}, "bonds": OXYGENS}
    analyses |= {"rings": OXYGENS | {"max_size": 6}, "crowding": OXYGENS}
    analyses |= {"coarse": {"analysis": "rdf", "r_max": 5, "bins": 9}}
    work["sorted"].clear()
    work["searched"].clear()
    together = gpuice.analyze(ice, analyses, backend=backend)
    # One search each for q4 and q6, for q3, and for the vectors in rows and in lists. The CUDA
    # kernels keep what the first has found. On numpy the bonds use the lists of the rings.
    searches = {"cpu": 4, "cuda": 1}.get(backend.form, 3 + backend.keeps_arrays)
    assert work == {"sorted": [192, 64], "searched": [64] * searches}
    assert together["crowding"]["mean"] == 4
    for name in ("ql", "chill", "bonds", "rings"):
        alone = gpuice.analyze(ice, {name: analyses[name]}, backend=backend)
        assert_same(together[name], alone[name])


@only("numpy", "cpu")
def test_a_users_frames_are_searched_together(backend, work):
    gpuice.analyze(in_memory(), [Crowding], backend=backend, blocks=1)
    assert work == {"sorted": [13 * 60], "searched": [13 * 60]}


@only("cpu")
def test_a_cutoff_that_changes_is_not_searched_in_every_frame(backend, work):
    mine = returning(lambda f, n: {"n": Sum(f.neighbors(2 + n / 9).counts.sum())})
    gpuice.analyze(in_memory(), [mine], backend=backend, blocks=1)
    assert work["searched"] == [13 * 60] + [60] * 12


@only("emulated-fused")
def test_positions_go_up_once_and_species_once_a_run(backend):
    from tests.support.gpu.arrays import MEMORY

    def uploaded(frames):
        traj = gpuice.Trajectory(gas(6000, 60, frames).astype("f4"), 60, ["O", "H"])
        analyses = {"rdf": {"r_max": 3}, "ql": OXYGENS, "crowding": {}}
        MEMORY.uploaded = 0
        gpuice.analyze(traj, analyses, backend=backend, chunk=1)
        return MEMORY.uploaded

    uploaded(1)  # the first-use checks
    assert uploaded(3) - uploaded(1) == 2 * 6000 * 12


@only("emulated-fused")
def test_small_frames_share_their_launches(backend):
    from tests.support.gpu.kernels import LAUNCHES

    def launches(frames):
        LAUNCHES.clear()
        traj = gpuice.Trajectory(gas(40, 9, frames), 9)
        gpuice.analyze(traj, {"rdf": {"r_max": 4}, "ql": {"cutoff": 3}}, backend=backend, blocks=1)
        return len(LAUNCHES)

    launches(1)
    assert launches(12) == launches(1)


def moving(seed, changing):
    """Five frames in an awkward cell, which may be strained a little or a lot."""
    (atoms, reach), random = awkward(seed, 24, molecules=True), np.random.default_rng(seed)
    strains = np.eye(3) + changing * random.normal(size=(5, 3, 3)) * random.choice([0.01, 0.15])
    positions = (atoms.positions + random.normal(0, 0.1, (5, 24, 3))) @ strains
    options = {"pbc": atoms.pbc, "molecules": atoms.molecules}
    return gpuice.Trajectory(positions, atoms.cell @ strains, atoms.species, 0.5, **options), reach


@pytest.mark.parametrize("changing", [False, True])
def test_frames_together_equal_brute_force(backend, changing):
    def frame(f, n):
        near = f.neighbors(reach).find(vectors=True)
        lists = {"i": near.centers, "j": near.partners, "r": near.distances}
        return {key: PerFrame(value, ragged=True) for key, value in lists.items()}

    for seed in range(2 if backend.name == "jax" else 5):
        (traj, reach), kept = moving(seed, changing), []
        reach = min(reach, 4.0)
        mine = returning(
            frame, result=lambda self, totals, kept=kept: kept.append(dict(totals)) or {}
        )
        options = {"r_max": reach, "bins": 9, "precision": "double", "volume": 1}
        g, _ = gpuice.analyze(traj, [("rdf", options), mine], backend=backend, blocks=1)
        expected = 0
        for f, i, j, r in zip(traj, *kept[0].values(), strict=True):
            pairs = naive.pairs(f.positions, f.cell, f.pbc, reach)
            order, wanted = (
                np.lexsort((r.round(6), j, i)),
                np.lexsort((pairs[2].round(6), pairs[1], pairs[0])),
            )
            np.testing.assert_allclose(np.array([i, j, r])[:, order], np.array(pairs)[:, wanted])
            atoms = gpuice.ops.Atoms(f.positions, f.labels.codes, len(g.species), f.cell, f.pbc)
            expected += naive.histogram(atoms, reach, 9)
        np.testing.assert_array_equal(g.histogram, expected)


@pytest.mark.slow
@only("numpy", *SIMD_PATHS, *CUDA)
@pytest.mark.parametrize("changing", [False, True])
@pytest.mark.filterwarnings("ignore:the cell is not periodic")
def test_no_result_depends_on_which_frames_go_together(backend, changing):
    for seed in range(10, 13 if backend.on_gpu else 20):
        traj, reach = moving(seed, changing)
        analyses = {
            "rdf": {"r_max": reach, "bins": 5000, "volume": 1, "exclude": "molecule"},
            "sq": {"q": [1.0, 3.0], "r_max": reach if any(traj[0].pbc) else None},
            "ql": {"neighbors": 5, "average": True, "wl": True, "per_atom": True},
        }
        assert_same(
            *(gpuice.analyze(traj, analyses, backend=backend, blocks=1, chunk=n) for n in (5, 1))
        )


@only("cpu")
def test_threads_share_many_frames_and_few(backend):
    for frames, atoms in [(700, 100), (3, 20_000)]:
        traj = gpuice.Trajectory(gas(atoms, edge := (10 * atoms) ** (1 / 3), frames), edge)
        analyses = {"rdf": {"r_max": 6}, "sq": {"r_max": 6, "q": [2.0]}, "ql": {"neighbors": 6}}
        expected = gpuice.analyze(traj, analyses, backend="cpu", threads=1, blocks=1, chunk=1)
        for threads in (2, 7):
            found = gpuice.analyze(traj, analyses, backend="cpu", threads=threads, blocks=1)
            assert_same(found, expected)


@only("numpy", "cpu")
@pytest.mark.parametrize("share", [0, 0.1, 1])
def test_rows_around_some_atoms_equal_a_loop(backend, share):
    random = np.random.default_rng(3)
    positions, chosen = random.random((300, 3)) * 12, random.random(300) < share
    near = gpuice.FrameContext.of(gpuice.Frame(positions, 12.0), backend).neighbors(2.5)
    rows = near.rows_around(chosen)
    for atom in np.flatnonzero(chosen):
        vectors, listed = (positions - positions[atom] + 6) % 12 - 6, slice(rows.counts[atom])
        within, partners = np.linalg.norm(vectors, axis=1) < 2.5, rows.partners[atom, listed]
        assert sorted([atom, *partners]) == np.flatnonzero(within).tolist()
        np.testing.assert_allclose(rows.vectors[atom, listed], vectors[partners], atol=1e-12)
    assert near.counts[~chosen].sum() >= 5 * (~chosen).sum()  # the shared search is still whole
    with pytest.raises(gpuice.InputError, match="True or False for each of 300 atoms"):
        near.rows_around(np.flatnonzero(chosen))


def test_a_bad_frame_among_many_is_named():
    positions = gas(30, 9, 20)
    positions[13, 4] = np.nan
    for analysis in ("rdf", ("ql", {"neighbors": 2}), Crowding, "msd"):
        with pytest.raises(ValueError, match=r"frame 13: (Crowding: )?atom 4 has NaN"):
            gpuice.analyze(gpuice.Trajectory(positions, 9), [analysis], blocks=1)


def test_selections_subsets_and_padding(backend):
    def frame(f, n):
        xp, oxygens = f.xp, f.select("O")
        low = oxygens.subset(oxygens.positions[:, 2] < 5)
        padded = oxygens.neighbors(3.0).padded()
        before = oxygens.previous
        return {
            "low": PerFrame(xp.sum(low.neighbors(3.0).counts)),
            "pairs": PerFrame(xp.sum(oxygens.pair_histogram(3.0, 2, precision="double").counts)),
            "slots": PerFrame(xp.count_nonzero(padded.mask)),
            "squares": PerFrame(xp.sum(padded.vectors**2)),
            "partners": PerFrame(xp.sum(xp.where(padded.mask, padded.partners, 0))),
            "before": PerFrame(None if before is None else xp.sum(before.positions)),
            "edge": PerFrame(f.cell[0, 0]),
        }

    traj, before = in_memory(3), np.nan
    found = gpuice.analyze(traj, [returning(frame, looks_back=True)], backend=backend, blocks=2)[0]
    for n, f in enumerate(traj.select("O")):
        _, j, r = naive.pairs(f.positions, f.cell, f.pbc, 3.0)
        low = naive.pairs(f.positions[f.positions[:, 2] < 5], f.cell, f.pbc, 3.0)[0]
        expected = [len(low), len(r), len(r), r @ r, j.sum(), before, f.cell[0, 0]]
        np.testing.assert_allclose([value[n] for value in found.values()], expected)
        before = f.positions.sum()


@only("jax")
@pytest.mark.parametrize("system", ["one cell", "changing cell", "cluster"])
def test_jax_compiles_nothing_for_further_frames(backend, system):
    import jax.monitoring

    def frame(f, n):
        padded = f.neighbors(neighbors=4).padded()
        return {"r": Sum(f.xp.sum(padded.vectors**2) + f.xp.sum(f.positions))}

    def run(seed):
        edges = 9 + np.random.default_rng(seed).normal(0, 0.03, (6, 1, 1)) * (system != "one cell")
        cells = None if system == "cluster" else edges * np.eye(3)
        traj = gpuice.Trajectory(gas(50, edges, 6, seed), cells, ["O", "H"], dt=0.5)
        analyses = [("rdf", {"r_max": 4, "volume": 1}), ("ql", {"cutoff": 3}), ("sq", {"q": [2]})]
        analyses += [("bonds", {"cutoff": 2}), "chill", Crowding, returning(frame)]
        gpuice.analyze(traj, analyses, backend=backend, blocks=2)

    def listen(event, seconds, **more):
        compiled.extend([event] if event.endswith("backend_compile_duration") else [])

    compiled = []
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        jax.jit(lambda x: x + 1)(1)
        assert compiled  # the listener hears of a compilation
        run(0)
        run(1)  # an atom with more bonds, or in a sparser place, than any before may still compile
        compiled.clear()
        run(2)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not compiled
