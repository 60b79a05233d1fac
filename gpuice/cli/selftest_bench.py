"""`gpuice selftest --bench`: where the time of each job goes, as a table for a bug report."""

import platform
import tempfile
import time
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import gpuice
from gpuice.backend import Backend, host_backend
from gpuice.system import Trajectory
from gpuice.system.batches import on_demand

_JOBS: dict[str, tuple[str, dict[str, Any]]] = {
    "g(r) to 10 Å": ("rdf", {"r_max": 10.0}),
    "S(q) to 10 Å": ("sq", {"r_max": 10.0}),
    "q4, q6 by cutoff": ("ql", {"cutoff": 3.3}),
    "q4, q6 of 12 nearest": ("ql", {"neighbors": 12}),
    "CHILL+": ("chill", {}),
    "bonds": ("bonds", {"cutoff": {("O", "D"): 1.3, ("O", "O"): 3.3}}),
    "MSD": ("msd", {"max_lag": 4}),
}


def print_benchmark(backends: list[Backend], ice: Trajectory) -> None:
    """Each job runs on an XTC file of `ice`, whole; and then each stage of it runs alone."""
    with tempfile.TemporaryDirectory() as folder:
        trajectory = _as_xtc(ice, Path(folder, "ice.xtc"))
        host = host_backend()
        versions = f"gpuice {gpuice.__version__}, Python {platform.python_version()}"
        print(f"\n{versions}, {platform.platform()}")
        print(
            f"{len(trajectory)} XTC frames of {trajectory.stored_atoms:,} atoms; {host.describe()}"
        )
        on_host = {label: _whole(trajectory, job, host) for label, job in _JOBS.items()}
        for backend in backends:
            _print_table(trajectory, backend, host.name, on_host)


def _print_table(
    trajectory: Trajectory, backend: Backend, host: str, on_host: dict[str, float]
) -> None:
    frames = list(trajectory)
    decoding = _seconds(lambda: deque(trajectory.read(backend.host_threads), 0), backend)
    copying = _seconds(lambda: [on_demand([frame], backend)() for frame in frames], backend)
    with backend.scope():
        positions = backend.asarray(np.stack([frame.positions for frame in frames]), "float32")
    resident = gpuice.Trajectory(positions, frames[0].cell, frames[0].species)
    print(f"\n{backend.describe()}. Stages that overlap take less than their sum.\n")
    print(
        f"| {'job':<20} | ms a frame | ms on {host:<5}| speed-up | decoding | copying | kernels |"
    )
    print(f"|{'-' * 22}|{'-' * 11}:|{'-' * 11}:|{'-' * 9}:|{'-' * 9}:|{'-' * 8}:|{'-' * 8}:|")
    for label, job in _JOBS.items():
        whole = on_host[label] if backend.name == host else _whole(trajectory, job, backend)
        stages = np.array([decoding, copying, _whole(resident, job, backend)])
        own, theirs = (1e3 * seconds / len(frames) for seconds in (whole, on_host[label]))
        shares = stages / stages.sum()
        print(
            f"| {label:<20} | {own:10.1f} | {theirs:10.1f} | {theirs / own:7.2f}x "
            f"| {shares[0]:8.0%} | {shares[1]:7.0%} | {shares[2]:7.0%} |"
        )


def _whole(trajectory: Trajectory, job: tuple[str, dict[str, Any]], backend: Backend) -> float:
    return _seconds(lambda: gpuice.analyze(trajectory, [job], backend=backend, blocks=1), backend)


def _seconds(work: Callable[[], object], backend: Backend) -> float:
    for _ in range(2):  # the first time compiles
        start = time.perf_counter()
        work()
        backend.finish_uploads()
        backend.synchronize()
    return time.perf_counter() - start


def _as_xtc(ice: Trajectory, path: Path) -> Trajectory:
    from MDAnalysis.lib.formats.libmdaxdr import XTCFile

    with XTCFile(str(path), "w") as file:
        for step, frame in enumerate(ice):
            assert frame.cell is not None
            file.write(
                np.float32(frame.positions / 10), np.float32(frame.cell / 10), step, step, 1000.0
            )
    return gpuice.open(path, species=["O", "D", "D"])
