"""The double's calls again, on the real CuPy over a mock driver, so the two cannot drift apart."""

import re

import numpy as np
import pytest

import gpuice
from gpuice.backend.cupy import CupyBackend
from gpuice.cli import selftest
from gpuice.ops.usual_kernels import usual_kernels
from tests.analysis.dynamics.test_max_lag import in_cell, walk
from tests.support.gpu.replay import first_run, noted_calls, on_the_mock, packed
from tests.support.traffic import ANALYSES, STUDIES, wobbling_ice

pytestmark = pytest.mark.slow


def work_of_every_kind():
    ice = wobbling_ice(4, 3)
    for backend in CupyBackend(), CupyBackend(fused=False):
        gpuice.analyze(ice, ANALYSES | {"sq": {"q": [1.0], "r_max": 4}}, backend=backend, blocks=1)
        gpuice.analyze(gpuice.open(ice, pbc=False)[:1], {"ql": {"neighbors": 5}}, backend=backend)
        gpuice.neighbors(ice[0], 3.0, backend=backend)
        gpuice.map_frames(ice[:1], lambda f: f.neighbors(1.2).padded().mask, backend=backend)
    with gpuice.errors.diverted_warnings():  # ice does not conduct
        gpuice.analyze(ice, STUDIES, backend="cupy", blocks=1)
    chosen = {"centers": "z < 9"}
    around = {"rdf": chosen, "ql": chosen | {"neighbors": 4}, "hbonds": {"donors": "O"}}
    around["bonds"] = {"cutoff": 1.2, "formers": "H", "anions": "O"}
    around["profile"] = {"axis": "r", "value": "qn"}
    reordered = gpuice.Frame(ice[0].positions[::-1], ice[0].cell, ice[0].species[::-1])
    gpuice.analyze(reordered, around, backend="cupy")
    for kind, options in [("barostat", {}), ("shear", {}), ("shear", {"max_lag": 3})]:
        gpuice.msd(in_cell(kind), remove_drift=True, backend="cupy", **options)
    for steps in np.arange(23) ** 3, np.arange(23) * 3 // 2:
        flags = np.zeros((30, 3), int)
        frames = [
            gpuice.Frame(x, 99, step=n, images=flags) for n, x in zip(steps, walk(), strict=True)
        ]
        gpuice.msd(frames, backend="cupy")
    for job, _ in selftest.checks().values():
        job(CupyBackend())


def test_cupy_takes_every_call_and_returns_the_same_types(double):
    with noted_calls() as calls:
        work_of_every_kind()
    assert len(calls) > 300
    wrong = {
        "another type": ("cupy.sqrt", packed((np.ones(2),)), {}, (np.float32, (2,), True, False)),
        "no such argument": ("cupy.take", packed((np.ones(2), 0)), {"mode": "clip"}, None),
    }
    found = on_the_mock("compare", calls | wrong)
    assert all(found["differences"].pop(label, None) for label in wrong)
    assert found == {"copies arrive": True, "differences": {}}


def test_a_first_run_compiles_few_kernels(double):
    calls, kernels = first_run()
    found = on_the_mock("compile", (calls, kernels))
    assert 10 < len(found["ours"]) <= 24
    assert len(found["theirs"]) <= 6
    # On a GPU each of these is one of CUB's, which compiles for over a second.
    assert not [
        label for label in calls if re.search(r"\.(sum|max|min|any|all|count_nonzero)\(", label)
    ]


def test_other_threads_compile_them_and_each_once(double):
    calls, kernels = first_run()
    assert set(kernels) == set(usual_kernels())
    threads = on_the_mock("start", (calls, kernels))["threads"]
    assert len(threads) == len(kernels)
    assert sum(name.startswith("gpuice-compile") for name in threads) >= 3
