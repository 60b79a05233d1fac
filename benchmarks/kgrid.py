"""Folding beside spglib, searching beside kpLib, and a batch beside a loop."""

import csv
import multiprocessing
import statistics
import time
import timeit
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import spglib

from benchmarks.harness import (
    chosen_backends,
    describe_machine,
    growth,
    race,
    report,
    require,
    synchronized,
    verdict,
)
from gpuice import kgrid

CRYSTALS = Path(__file__).resolve().parents[2] / "shared" / "data" / "crystals"
FCC = np.array([[0, 2.0, 2], [2, 0, 2], [2, 2, 0]]), [[0, 0, 0]], [13]
CAP = 20.0  # seconds for one run of kpLib


def folding(backends: list[str]) -> None:
    print("a 100³ mesh of fcc; spglib neither counts weights nor maps points to the zone")
    mesh = [100] * 3
    seconds, results = race(
        {"spglib": lambda: spglib.get_ir_reciprocal_mesh(mesh, FCC)[0]}
        | {
            name: synchronized(name, lambda b: kgrid.fold(FCC, mesh, backend=b))
            for name in backends
        }
        | {"cpu, 215³": lambda: kgrid.fold(FCC, [215] * 3, backend="cpu")}
    )
    weights = np.sort(np.unique(results["spglib"], return_counts=True)[1])
    for name in backends:
        require(np.array_equal(np.sort(results[name].weights), weights), name)
    verdict("cpu against spglib", seconds["spglib"] / seconds["cpu"], "x", least=5)
    script = f"import gpuice\ngpuice.kgrid.fold({(FCC[0].tolist(), *FCC[1:])}, [215] * 3)"
    growth("points", seconds["cpu"], seconds["cpu, 215³"], script)


def batches(backends: list[str]) -> None:
    print("2,000 meshes of fcc, of about 5,000 points each")
    rng = np.random.default_rng(0)
    sides = rng.integers(14, 21, (2000, 2))
    meshes = np.column_stack([sides, np.rint(5000 / sides.prod(axis=1))])
    for name in backends:
        seconds, results = race(
            {
                f"{name}, a loop": synchronized(
                    name, lambda b: [kgrid.fold(FCC, m, backend=b) for m in meshes]
                ),
                f"{name}, fold_many": synchronized(
                    name, lambda b: kgrid.fold_many(FCC, meshes, backend=b)
                ),
            },
            rounds=1,
        )
        for one, other in zip(*results.values(), strict=True):
            require(np.array_equal(one.points, other.points), name)
        loop, batch = seconds.values()
        report(f"{name}, fold_many against a loop", f"{loop / batch:.3g}x")


def with_kplib(cell: Any, r_min: float) -> tuple[float, int]:
    import kpLib

    warnings.simplefilter("ignore", DeprecationWarning)
    start = time.perf_counter()
    found = kpLib.get_kpoints(*cell, min_distance=r_min, include_gamma="auto")
    return time.perf_counter() - start, found["num_distinct_kpts"]


def capped_kplib(cell: Any, r_min: float) -> tuple[float, int] | None:
    """In a process of its own, which can be stopped. Starting it is not timed."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        pool.apply(with_kplib, (FCC, 5.0))
        try:
            return pool.apply_async(with_kplib, (cell, r_min)).get(CAP)
        except multiprocessing.TimeoutError:
            return None


def searching(r_min: float) -> None:
    with (CRYSTALS / "SOURCES.tsv").open() as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    own, peer, fewer, stopped = {}, {}, 0, 0
    for row in rows:
        crystal = kgrid.read_crystal(CRYSTALS / (name := row["file"]))
        cell = crystal.lattice, crystal.fractional, crystal.kinds + 1
        job = partial(kgrid.search, cell, r_min, backend="cpu")
        points, own[name] = len(job()), statistics.median(timeit.repeat(job, number=1, repeat=3))
        if row["primitive_cells_in_cell"] != "1":
            continue
        if (outcome := capped_kplib(cell, r_min)) is None:
            stopped += 1
            continue
        require(points <= outcome[1], f"kpLib has fewer points for {name}")
        peer[name], fewer = outcome[0], fewer + (points < outcome[1])
    ours, theirs = sum(own[name] for name in peer), sum(peer.values())
    print(
        f"{r_min:g} Å: kpLib finishes {len(peer)} primitive crystals, and is stopped on {stopped}"
    )
    print(f"  kpLib {theirs:.3g} s, gpuice {ours:.3g} s; gpuice has fewer points for {fewer}")
    print(f"  the median crystal: {statistics.median(peer[n] / own[n] for n in peer):.2g}x")
    verdict(f"{r_min:g} Å, cpu against kpLib", theirs / ours, "x", least=10, goal=50)
    slowest = max(own, key=own.__getitem__)
    verdict(f"the slowest of {len(own)}, {slowest}", own[slowest], " s", most=CAP / 4)


def main() -> None:
    describe_machine("numpy", "spglib", "kplib")
    backends = chosen_backends(["cpu", "numpy", "jax"])
    warnings.filterwarnings("ignore", "(?s).*(folded by those alone|OLD_ERROR_HANDLING)")
    folding(backends)
    if CRYSTALS.is_dir():
        for r_min in (50.0, 75.0):
            searching(r_min)
    else:
        print("the search is NOT measured: there are no crystals in ../shared/data/crystals")
    batches(backends)


if __name__ == "__main__":
    main()
