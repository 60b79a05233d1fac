"""Debye S(q) of 50,000 atoms without a cell, at 1,000 q, beside blocked cdist + bincount."""

import ctypes
import os
import subprocess
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist, pdist

import gpuice
from benchmarks.harness import (
    chosen_backends,
    describe_machine,
    peak_megabytes,
    race,
    report,
    require,
    synchronized,
    verdict,
)

Q = np.linspace(0.5, 25, 1000)
WIDTH, BLOCK = 0.002, 512  # as fine as gpuice's bins; the block that suits the peer best
Floats = NDArray[np.float64]


def with_scipy(positions: Floats, threads: int) -> Floats:
    """Each pair is met once. Bins count as at their centres."""
    scaled = positions / WIDTH
    bins = int(np.linalg.norm(np.ptp(scaled, axis=0))) + 1

    def strip(start: int) -> NDArray[np.intp]:
        home = scaled[start : start + BLOCK]
        counts = np.bincount(pdist(home).astype(np.intp), minlength=bins)
        for other in range(start + BLOCK, len(scaled), BLOCK):
            distances = cdist(home, scaled[other : other + BLOCK])
            counts += np.bincount(distances.astype(np.intp).ravel(), minlength=bins)
        return counts

    with ThreadPoolExecutor(threads) as pool:
        counts = sum(pool.map(strip, range(0, len(scaled), BLOCK)))
        (used,) = np.nonzero(counts)
        r = (used + 0.5) * WIDTH
        weights = counts[used] / r
        sums = np.array(list(pool.map(lambda q: (weights * np.sin(q * r)).sum() / q, Q)))
    return 1 + 2 * sums / len(positions)


def bare_increments(positions: Floats, threads: int) -> Callable[[], int]:
    """As many increments as there are pairs, in C, spread over the bins as the pairs are."""
    with tempfile.TemporaryDirectory() as folder:
        source, built = Path(__file__).with_name("increments.c"), Path(folder, "increments.so")
        flags = "-O3", "-funroll-loops", "-shared", "-fPIC"
        subprocess.run([os.environ.get("CC", "cc"), *flags, source, "-o", built], check=True)
        increment = ctypes.CDLL(str(built)).increment
    increment.argtypes = ctypes.c_void_p, ctypes.c_long, ctypes.c_long, ctypes.c_void_p
    ends = np.random.default_rng(1).choice(positions, (2, 1 << 16))
    slots = (np.linalg.norm(ends[0] - ends[1], axis=1) / WIDTH).astype(np.uint32)
    rounds = len(positions) ** 2 // 2 // len(slots) // threads

    def share(_: int) -> int:
        table = np.zeros(slots.max() + 1, np.uint32)
        increment(slots.ctypes.data, len(slots), rounds, table.ctypes.data)
        return int(table.sum())

    def run() -> int:
        with ThreadPoolExecutor(threads) as pool:
            return sum(pool.map(share, range(threads)))

    return run


def with_gpuice(positions: Floats, backend: str) -> Floats:
    return gpuice.structure_factor(positions, Q, backend=backend).total()


def main() -> None:
    describe_machine("numpy", "scipy")
    backends = chosen_backends(["cpu"])
    edge, cores = (50_000 / 0.1) ** (1 / 3), os.cpu_count() or 1
    positions = np.random.default_rng(0).random((50_000, 3)) * edge
    plain, threaded = "cdist + bincount", f"cdist + bincount, in {cores} threads"
    seconds, curves = race(
        {
            plain: lambda: with_scipy(positions, 1),
            threaded: lambda: with_scipy(positions, cores),
            **{name: synchronized(name, partial(with_gpuice, positions)) for name in backends},
            "bare increments": bare_increments(positions, cores),
            "cpu, 15,811 atoms": lambda: with_gpuice(positions[:15_811], "cpu"),
        }
    )
    require(abs(curves["bare increments"] / 1.25e9 - 1) < 1e-3, "the number of increments")
    for name in (threaded, *backends):
        require(np.allclose(curves[name], curves[plain], rtol=1e-3, atol=1e-3), name)
    for name in backends:
        verdict(f"{name} against {plain}", seconds[plain] / seconds[name], "x", least=12)
    report(f"cpu against {threaded}", f"{seconds[threaded] / seconds['cpu']:.3g}x")
    verdict(
        "the time against bare increments",
        seconds["cpu"] / seconds["bare increments"],
        "x",
        goal=1.3,
    )
    report("ten times the pairs", f"{seconds['cpu'] / seconds['cpu, 15,811 atoms']:.3g}x the time")
    print(f"pairs a second: {50_000 * 49_999 / 2 / seconds['cpu']:.3g}")
    for atoms in (15_000, 50_000, 150_000):
        script = (
            "import gpuice, numpy as np\n"
            f"positions = np.random.default_rng(0).random(({atoms}, 3)) * {edge}\n"
            "gpuice.structure_factor(positions, np.linspace(0.5, 25, 1000), backend='cpu')"
        )
        report(
            f"peak memory, {atoms * (atoms - 1) / 2:.2g} pairs", f"{peak_megabytes(script):.0f} MB"
        )


if __name__ == "__main__":
    main()
