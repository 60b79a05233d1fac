"""What a first run pays for starting and compiling, in a new process with empty caches."""

import json
import os
import subprocess
import sys
import tempfile
import time
from typing import Any

import gpuice
from gpuice.backend import get_backend
from gpuice.cli.bench import clock, jobs
from gpuice.errors import BackendError

PROGRAM = f"import sys, {__name__} as own; own.print_times(*sys.argv[1:])"
_MOST_SECONDS = 120


def time_first_run(backend: str, path: str) -> dict[str, Any]:
    """Of five analyses, on the first frames of the XTC file at `path`."""
    with tempfile.TemporaryDirectory() as cache:
        done = subprocess.run(
            [sys.executable, "-c", PROGRAM, backend, path],
            env=os.environ | {"CUPY_CACHE_DIR": cache, "CUDA_CACHE_DISABLE": "1"},
            capture_output=True,
            text=True,
            timeout=_MOST_SECONDS,
        )
    if done.returncode:
        cause = done.stderr.strip().rpartition("\n")[2]
        raise BackendError(f"its process ended with status {done.returncode}: {cause}")
    return dict(json.loads(done.stdout.splitlines()[-1]))


def print_times(name: str, path: str) -> None:
    frames = gpuice.open(path, species=["O", "D", "D"])[: clock.FEWEST_FRAMES]
    # So that importing the analyses does not count as compiling.
    small = frames.select(indices=range(192))
    gpuice.analyze(small, jobs.OF_FIRST_RUN, backend="numpy", blocks=1)
    began = time.perf_counter()
    backend = get_backend(name)
    start = time.perf_counter() - began

    def run() -> object:
        return gpuice.analyze(frames, jobs.OF_FIRST_RUN, backend=backend, blocks=1)

    first, second = clock.seconds(run, backend), clock.seconds(run, backend)
    print(json.dumps({"start_seconds": start, "first_seconds": first, "second_seconds": second}))
