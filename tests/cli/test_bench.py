"""`gpuice selftest --bench`. No test depends on how long anything takes."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.distance import pdist

import gpuice
from gpuice.backend import get_backend
from gpuice.cli import selftest
from gpuice.cli.bench import clock, first_run, jobs, meter, peers, record, tables, targets, timing
from tests.support.systems import gas

SMALL = "selftest --bench --atoms 192 --frames 4"
LABELS = [jobs.ALL_PAIRS, *jobs.ANALYSES, jobs.FOLDING]


@pytest.fixture
def events(double, monkeypatch):
    from tests.support.gpu.timing import add_timing

    add_timing(double, monkeypatch)


@pytest.fixture
def brief(monkeypatch):
    """Without the checks before the benchmark, and with no run repeated."""
    monkeypatch.setattr(selftest, "checks", dict)
    monkeypatch.setattr(clock, "_REPEATS", 1)


def rows_of(text, header):
    """Those of the first table whose header has this column, by their first cell."""
    table = next(part for part in text.split("\n\n") if f"| {header} " in part.partition("\n")[0])
    names, _, *rows = ([x.strip() for x in line.split("|")[1:-1]] for line in table.splitlines())
    return {row[0]: dict(zip(names, row, strict=True)) for row in rows}


@pytest.mark.slow
def test_on_the_double_it_launches_every_kernel_and_times_every_job(run, cpu, events, monkeypatch):
    from tests.support.gpu.catalogue import KERNELS
    from tests.support.gpu.kernels import LAUNCHES

    install = "from tests.support.gpu import double; (held := double.installed()).__enter__(); "
    monkeypatch.setattr(first_run, "PROGRAM", install + first_run.PROGRAM)
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]), prepend=":")
    monkeypatch.setitem(sys.modules, "vesin", None)  # it would want a real device's pointers
    status, out, _ = run(f"{SMALL} --backend cupy")
    assert (status, out.splitlines()[-1]) == (0, "all agree"), out
    assert {name for name, *_ in LAUNCHES} == {kernel.name for kernel in KERNELS}
    saved = json.loads(Path("gpuice-bench.json").read_text())
    assert "emulated on the CPU" in saved["backends"]["cupy"]["device"]
    assert saved["versions"]["the driver's CUDA"] == "13.0"
    timed = saved["backends"]["cupy"]["jobs"]
    assert list(timed) == list(saved["backends"]["cpu"]["jobs"]) == LABELS
    assert max(entry["difference"] for entry in timed.values()) < 0.02
    assert (
        timed[jobs.ALL_PAIRS]["pairs"] == saved["backends"]["cupy"]["peers"][record.SCRIPT]["pairs"]
    )
    assert len(rows_of(out, "Speed-up")) == len(rows_of(out, "Launches")) == len(LABELS)
    assert "`find_orbits`" in rows_of(out, "Launches")[jobs.FOLDING]["The slowest, ms"]
    assert {row["Verdict"] for row in rows_of(out, "Verdict").values()} == {"needs a million atoms"}
    assert "With empty caches" in out
    assert "vesin on cupy, not timed: ModuleNotFoundError" in out
    assert run("selftest --table gpuice-bench.json")[1] in out


@pytest.mark.slow
def test_a_job_that_fails_leaves_the_others(run, cpu, brief, monkeypatch):
    monkeypatch.setitem(jobs.ANALYSES, "CHILL+", {"chill": {"select": "Xe"}})
    status, out, _ = run(f"{SMALL} --backend cpu -o cpu.json")
    assert (status, out.splitlines()[-1]) == (1, "1 failed")
    host = json.loads(Path("cpu.json").read_text())["backends"]["cpu"]
    assert [label for label in LABELS if "seconds" not in host["jobs"][label]] == ["CHILL+"]
    assert "- CHILL+ on cpu, FAILED: " in out
    assert host["peers"][record.VESIN]["bonds"] > 192 * 10


def test_a_run_that_is_stopped_has_saved_what_it_timed(run, cpu, brief, monkeypatch):
    def stop(timer, label):
        raise SystemExit(143)

    monkeypatch.setattr(timing.Timer, "analyses", stop)
    assert run(f"{SMALL} --backend cpu")[0] == 143
    assert list(rows_of(run("selftest --table gpuice-bench.json")[1], "ms")) == [
        f"{jobs.ALL_PAIRS}, 192 atoms"
    ]


def test_no_job_starts_after_the_time(run, cpu, brief):
    for _ in range(2):  # an earlier benchmark is replaced
        status, out, _ = run(f"{SMALL} --backend cpu --minutes 0")
        assert (status, "timed in" in out, "saved gpuice-bench.json" in out) == (0, False, True)
        assert f"- {jobs.FOLDING} on cpu, not timed: the time ran out" in out


@pytest.mark.parametrize("text", ['{"mine": 1}', "[1", "[]"])
def test_another_file_is_kept(run, cpu, brief, write, text):
    path = write("gpuice-bench.json", text)
    status, out, errors = run(f"{SMALL} --backend cpu -o {path}")
    assert (status, out, "this is no benchmark" in errors) == (2, "", True)
    status, _, errors = run(f"{SMALL} --backend cpu --minutes 0")
    assert (status, "will not be saved" in errors, path.read_text()) == (0, True, text)
    assert run(f"selftest --table {path}")[0] == 2


def test_a_damaged_file_or_an_output_without_a_benchmark(run, write):
    write("a.json", json.dumps({"kind": record.KIND}))
    assert "is damaged" in run("selftest --table a.json")[2]
    assert "only --bench" in run("selftest -o b.json")[2]


def test_the_meter_agrees_with_the_doubles_own_counts(events):
    from tests.support.gpu.kernels import LAUNCHES
    from tests.support.gpu.memory import MEMORY
    from tests.support.gpu.timing import milliseconds_of

    backend, frames = meter.MeteredBackend(), gpuice.Trajectory(gas(50, 9, 5), 9)

    def read(count):
        LAUNCHES.clear()
        return backend.read(lambda: gpuice.rdf(frames[:count], 4, backend=backend, chunk=1))

    read(1)  # with the first-use check
    short, fewer = read(2), len(LAUNCHES)
    found = meter.difference(read(5), short, 3)
    assert found["launches"] == (len(LAUNCHES) - fewer) / 3 > 0
    name = next(name for name, *_ in LAUNCHES if "histogram" in name)
    assert found["kernels"][name.removeprefix("gpuice::")] == pytest.approx(
        milliseconds_of(name) / 1e3
    )
    assert list(found["kernels"].values()) == sorted(found["kernels"].values(), reverse=True)
    array, before = backend.asarray(np.ones(3), "float64"), MEMORY.waits
    reading = backend.read(lambda: (float(array[0]), backend.to_host(array), backend.synchronize()))
    assert reading.waits == 3 == MEMORY.waits - before - 1


@pytest.mark.parametrize(
    ("fixed", "each", "frames", "found"),
    [(0.05, 0.002, [16, 64], 0.002), (0, 10, [2, 4], 10), (0.09, 1e-6, [16, 64], 0.09 / 64)],
)
def test_what_a_run_does_once_is_left_out(monkeypatch, fixed, each, frames, found):
    monkeypatch.setattr(clock, "seconds", lambda work, backend: work())
    timed = clock.further_frame(lambda count: fixed + each * count, 64, None)
    assert (timed["frames"], timed["seconds"]) == (frames, pytest.approx(found, rel=1e-2))


def test_the_plain_script_counts_each_pair_once():
    positions = gas(70, 9)[0]
    expected = np.histogram(pdist(positions), 4096, (0, 20))[0]
    np.testing.assert_array_equal(peers.plain_histogram(np, positions, 20.0, 16), expected)


def test_the_difference_between_two_results():
    expected = {"g": np.array([0, 50, np.nan]), "name": np.array(["a"])}
    assert timing.largest_difference(expected | {"g": [0.5, 50, np.nan]}, expected) == 0.01
    for wrong in [0, 50], [0, np.nan, np.nan]:
        assert timing.largest_difference(expected | {"g": wrong}, expected) == 1


def test_targets_are_met_or_missed(double, cpu):
    """On made-up figures."""
    found = record.new_record([cpu, get_backend("cupy")], 1_029_000, 64)
    host, gpu = (found["backends"][name]["jobs"] for name in ("cpu", "cupy"))
    host |= {label: {"seconds": 0.12} for label in LABELS}
    gpu |= {label: {"seconds": 0.004} for label in LABELS}
    host[jobs.ALL_PAIRS]["pairs"], gpu[jobs.ALL_PAIRS]["pairs"] = 6e9, 5e9
    gpu[jobs.RDF]["resident_seconds"], gpu["clusters"]["seconds"] = 0.0016, 0.02
    rows = rows_of(tables.markdown(found), "Verdict")
    assert [(row["Found"], row["Verdict"]) for row in rows.values()] == [
        ("1.25e+12", "met"),
        ("1.6", "missed"),
        ("6", "missed"),
        ("250", "met"),
        ("", "not timed"),
    ]
    assert "(clusters)" in list(rows)[2]
    row = rows_of(tables.markdown(found), "Speed-up")[jobs.ALL_PAIRS]
    assert (row["ms on cpu"], row["Speed-up"]) == ("100", "25")
    gpu["clusters"]["seconds"] = 0.01
    assert targets.targets(found, "cupy")[2].is_met
    del gpu["profile"]
    assert not targets.targets(found, "cupy")[2].is_met
