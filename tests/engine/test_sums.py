"""Merging equals a plain loop, however the frames are cut."""

import collections

import numpy as np
import pytest

import gpuice
from gpuice import PerFrame, Sum
from tests.support.custom import returning
from tests.support.runs import Stop, stop_at


def frame(f, n):
    counts = f.labels.counts()
    return {
        "atoms": Sum(counts, per="species"),
        "pairs": Sum(np.outer(counts, counts), per="pair"),
        "each": PerFrame(counts, per="species"),
        "sizes": Sum(np.bincount([f.n_atoms]), grows=True),
        "tally": Sum({f.species_names: 1, f.n_atoms: 0.5j}),
        "narrow": Sum(np.int8(100)),
        "x": PerFrame(f.positions[:, 0], ragged=True),
        "word": PerFrame("-".join(f.species_names)),
    }


@pytest.mark.parametrize("seed", range(6))
def test_frames_of_changing_atoms(seed, tmp_path):
    random, kept = np.random.default_rng(seed), []
    species = [random.choice(["C", "H", "O"], random.integers(1, 4)) for _ in range(11)]
    frames = [
        gpuice.Frame(random.random((len(names), 3)), species=names, time=n / 2)
        for n, names in enumerate(species)
    ]
    mine = returning(frame, result=lambda self, totals: kept.append(dict(totals)) or {})
    how = {"chunk": 1 + seed, "blocks": 1 + seed % 3, "checkpoint": tmp_path / "state"}
    with pytest.raises(Stop):
        gpuice.analyze(frames, [mine], progress=stop_at(0.7), **how)
    assert gpuice.analyze(frames, [mine], **how)[0].species == ("C", "H", "O")
    totals, counts = kept[0], np.array([[sum(names == s) for s in "CHO"] for names in species])
    np.testing.assert_array_equal(totals["atoms"], counts.sum(axis=0))
    np.testing.assert_array_equal(totals["pairs"], counts.T @ counts)
    np.testing.assert_array_equal(totals["each"], counts)
    np.testing.assert_array_equal(totals["sizes"], np.bincount(counts.sum(axis=1)))
    tally = collections.Counter(f.labels.names for f in frames)
    sizes = collections.Counter(map(len, frames))
    assert totals["tally"] == dict(tally) | {size: 0.5j * n for size, n in sizes.items()}
    assert totals["narrow"] == 1100
    assert totals["word"].tolist() == ["-".join(f.labels.names) for f in frames]
    for found, f in zip(totals["x"], frames, strict=True):
        np.testing.assert_array_equal(found, f.positions[:, 0])


def test_a_buffer_may_be_used_again():
    buffer = np.zeros(1)

    def refill(f, n):
        buffer[:] = n
        return {"sum": Sum(buffer), "frames": PerFrame(buffer), "atoms": gpuice.PerAtom(buffer)}

    traj = gpuice.Trajectory(np.zeros((4, 1, 3)), dt=0.5)
    found = gpuice.analyze(traj, [returning(refill)], blocks=1)[0]
    assert [v.ravel().tolist() for v in found.values()] == [[6], [0, 1, 2, 3], [0, 1, 2, 3]]
