"""A checkpoint does not answer for the same words that have come to mean something else."""

import argparse
from pathlib import Path

import numpy as np
import pytest

import gpuice

RUN = gpuice.Trajectory(np.random.default_rng(0).uniform(0, 9, (4, 30, 3)), 9.0, "Ar")
LIMIT = 0


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def below_the_limit(f):
    return f.positions[:, 2] < LIMIT


def by_a_global(top):
    globals().update(LIMIT=top)
    return lambda f: below_the_limit(f)


class Slab:
    def __init__(self, top):
        self.top = top

    def holds(self, f):
        return f.positions[:, 2] < self.top


def by_arguments(top):
    given = argparse.Namespace(tops=np.array([top]))
    return lambda f: f.positions[:, 2] < float(given.tops[0])


FUNCTIONS = {
    "closure": lambda top: lambda f: f.positions[:, 2] < top,
    "global": by_a_global,
    "method": lambda top: Slab(top).holds,
    "arguments": by_arguments,
}


@pytest.mark.parametrize("option", ["centers", "among"])
@pytest.mark.parametrize("kind", FUNCTIONS)
def test_what_a_function_takes_from_around_it(kind, option):
    def run(top, **how):
        wanted = {"rdf": {"r_max": 4, option: FUNCTIONS[kind](top)}}
        return gpuice.analyze(RUN, wanted, checkpoint="state", **how)

    done = []
    run(4), run(4, progress=done.append)
    assert done[0] > 0.5
    with pytest.raises(gpuice.FileError, match=f"a value that {option} uses of rdf has changed"):
        run(8)


def test_an_index_group_that_was_edited():
    def run(last):
        Path("a.ndx").write_text("[ A ]\n" + " ".join(map(str, range(1, last))))
        source = gpuice.open("a.xyz", index="a.ndx")
        return gpuice.analyze(source, {"rdf": {"where": "group A"}}, checkpoint="state")

    gpuice.convert(RUN, "a.xyz")
    run(10), run(10)
    with pytest.raises(gpuice.FileError, match="the choice of atoms of rdf has changed"):
        run(20)


def test_a_per_atom_file_that_another_run_has_replaced():
    for _ in range(2):
        gpuice.clusters(RUN, 2.5, stream="a.npy", checkpoint="state")
    gpuice.clusters(RUN, 4.0, stream="a.npy")
    with pytest.raises(gpuice.FileError, match=r"its a\.npy has changed"):
        gpuice.clusters(RUN, 2.5, stream="a.npy", checkpoint="state")
