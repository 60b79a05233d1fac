"""The share of a frame's CPU time that sixteen threads cannot share. Analyses may be named.

A timer ticks with the process's CPU time, and a tick is serial if it finds the main thread at work
or any thread with the GIL. So it needs no sixteen cores, but Linux and a C compiler.
"""

import ctypes
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import gpuice
from benchmarks.harness import describe_machine, verdict
from benchmarks.studies import shaken_ice

THREADS, SHORT, LONG, SECONDS = 16, 3, 9, 6.0
JOBS: dict[str, dict[str, Any]] = {
    "rdf": {},
    "sq": {"r_max": 10.0},
    "lattice": {"analysis": "sq", "q": np.linspace(1, 3, 200), "resolution": 0.01},
    "diffraction": {"q_max": 3.0},
    "fqt": {},
    "ql": {"cutoff": 3.3},
    "averaged": {"analysis": "ql", "neighbors": 4, "select": "O", "average": True, "wl": True},
    "chill": {},
    "solid": {"cutoff": 3.3, "select": "O"},
    "tetra": {},
    "clusters": {"among": "ice"},
    "hbonds": {"lifetimes": False},
    "lifetimes": {"analysis": "hbonds"},
    "profile": {},
    "msd": {},
    "vanhove": {"lags": [1], "r_max": 6.0},
    "conductivity": {"charges": {"H": 1}, "temperature": 300},
    "bonds": {"cutoff": 3.3, "select": "O"},
    "rings": {"cutoff": 3.3, "select": "O", "max_size": 6},
}


def ticking() -> Any:
    """All ticks from now on, and the serial ones."""
    with tempfile.TemporaryDirectory() as folder:
        source, built = Path(__file__).with_name("serial_ticks.c"), Path(folder, "ticks.so")
        subprocess.run(["cc", "-O2", "-shared", "-fPIC", source, "-o", built], check=True)
        library = ctypes.CDLL(str(built))
    library.start_ticks()
    return (ctypes.c_long * 2).in_dll(library, "ticks")


def further_frame(run: gpuice.Trajectory, name: str, ticks: Any) -> tuple[float, float]:
    """Its CPU seconds and its serial share, from a long run less a short one."""

    def spent(frames: int) -> Any:
        before = np.array([time.process_time(), *ticks])
        with gpuice.errors.diverted_warnings():
            gpuice.analyze(
                run[:frames], {name: JOBS[name]}, backend="cpu", threads=THREADS, blocks=1
            )
        return [time.process_time(), *ticks] - before

    spent(SHORT)
    total, rounds = np.zeros(3), 0
    while total[0] < SECONDS:
        total, rounds = total + spent(LONG) - spent(SHORT), rounds + 1
    return total[0] / rounds / (LONG - SHORT), total[2] / total[1]


def main() -> None:
    describe_machine("numpy")
    run, ticks = shaken_ice(333_333, LONG), ticking()
    for name in sys.argv[1:] or JOBS:
        seconds, share = further_frame(run, name, ticks)
        verdict(f"{name}, {1e3 * seconds:.3g} ms a frame", 100 * share, "% serial", most=8)


if __name__ == "__main__":
    main()
