"""Two workers beside one, the memory of a long trajectory, and a million-atom Debye sum."""

import argparse
import itertools
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import gpuice
from benchmarks.harness import describe_machine, peak_megabytes, report, require, verdict
from benchmarks.systems import write_xtc
from gpuice.parallel.starting import local_cluster

ATOMS = 1_000_000
EDGE = (ATOMS / 0.0334) ** (1 / 3)  # as dense as the oxygens of water
ANALYSES = {"rdf": {}, "ql": {"neighbors": 4}, "msd": {}}


def write_walks(path: Path, frames: int) -> Path:
    rng = np.random.default_rng(0)
    sites = np.indices((100, 100, 100)).reshape(3, -1).T * EDGE / 100
    steps = (rng.normal(0, 0.03, sites.shape) for _ in range(frames - 1))
    walk = itertools.accumulate(steps, initial=sites + rng.normal(0, 0.3, sites.shape))
    return write_xtc(path, (positions % EDGE for positions in walk), EDGE * np.eye(3))


def workers(folder: Path) -> None:
    print("g(r) + Q_l + MSD of 1,000,000 atoms x 100 frames, on single-thread workers")
    path, seconds, counts = write_walks(folder / "100.xtc", 100), {1: 0.0, 2: 0.0}, {}
    for number in (1, 2, 2, 1):  # so that a drift of the machine's speed cancels
        start = time.perf_counter()
        with local_cluster([{}] * number) as client:
            ready = time.perf_counter()
            results = gpuice.analyze(path, ANALYSES, client, backend="cpu", threads=1)
            spent, counts[number] = time.perf_counter() - ready, results["rdf"].histogram
        seconds[number] += spent / 2
        print(f"  {number}: {spent:.1f} s, after {ready - start:.1f} s to start")
    require(np.array_equal(counts[1], counts[2]), "the counts of g(r)")
    verdict("the run on one worker", seconds[1], " s", least=30)
    verdict("two workers against one", seconds[1] / seconds[2], "x", least=1.7)


def memory(folder: Path) -> None:
    print("the same in one process")
    peaks, record = {}, folder / "seconds.json"
    for frames in (50, 100):
        path, start = write_walks(folder / f"{frames}.xtc", frames), time.perf_counter()
        peaks[frames] = peak_megabytes(
            "import gpuice, json, pathlib\n"
            f"results = gpuice.analyze({str(path)!r}, {ANALYSES}, backend='cpu')\n"
            f"pathlib.Path({str(record)!r}).write_text(json.dumps(results.seconds))"
        )
        whole, seconds = time.perf_counter() - start, json.loads(record.read_text())
        shares = ", ".join(f"{name} {spent / whole:.0%}" for name, spent in seconds.items())
        print(f"  {frames} frames: {whole:.1f} s, {peaks[frames]:.0f} MB; {shares}")
    verdict("peak memory", peaks[50], " MB", most=2000)
    verdict("with twice the frames", peaks[100] / peaks[50], "x", most=1.1)


def debye(folder: Path) -> None:
    print(
        "Debye S(q) of 1,000,000 atoms: the command, with two workers and a checkpoint", flush=True
    )
    positions = np.random.default_rng(0).random((ATOMS, 3)) * (ATOMS / 0.06) ** (1 / 3)
    path, table = folder / "cube.xyz", folder / "sq.npz"
    np.savetxt(path, positions, "Au %.4f %.4f %.4f", header=f"{ATOMS}\n", comments="")
    command = [sys.executable, "-m", "gpuice", "sq", path, "--q-min", "0", "-o", table]
    start = time.perf_counter()
    subprocess.run([*command, "--workers", "2", "--checkpoint", folder / "state"], check=True)
    seconds, pairs = time.perf_counter() - start, ATOMS * (ATOMS - 1) / 2
    require(abs(gpuice.load(table).pair_sums[0, 0, 0] / 2 - pairs) < 1, "the number of pairs")
    report(
        "the Debye sum of 1,000,000 atoms", f"{seconds:.0f} s, {pairs / seconds:.3g} pairs a second"
    )


def main() -> None:
    parts = {"workers": workers, "memory": memory, "debye": debye}
    parser = argparse.ArgumentParser()
    parser.add_argument("--only", choices=parts)
    only = parser.parse_args().only
    describe_machine("numpy", "distributed", "MDAnalysis")
    with tempfile.TemporaryDirectory() as folder:
        for name in [only] if only else parts:
            parts[name](Path(folder))


if __name__ == "__main__":
    main()
