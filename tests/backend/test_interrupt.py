"""Each job here would take hours, so a test ends only if it is interrupted."""

import signal
import threading

import numpy as np
import pytest

import gpuice
from gpuice.ops.grid_search.contract import best_grids
from gpuice.ops.grid_search.job import Request
from tests.support.systems import gas


@pytest.mark.parametrize("exact", [False, True])
def test_ctrl_c_stops_the_kernel_while_other_threads_run(cpu, exact):
    frame, started, calls = gpuice.Frame(gas(2_000_000, 200)[0]), threading.Event(), []

    def progress(share):
        calls.append(share)
        started.set()

    def interrupt():  # can run only if the kernel has released the GIL
        started.wait()
        calls.clear()
        signal.raise_signal(signal.SIGINT)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    thread = threading.Thread(target=interrupt, daemon=True)
    try:
        thread.start()
        with pytest.raises(KeyboardInterrupt):
            gpuice.structure_factor(
                frame, np.arange(25), exact=exact, backend=cpu, progress=progress
            )
    finally:
        signal.signal(signal.SIGINT, previous)
    assert len(calls) <= 2  # the kernel polls every 50 ms


@pytest.mark.parametrize("crystals", [1, 4])
def test_ctrl_c_stops_a_search_for_k_points(cpu, crystals):
    needle = np.array([[0.5, 0, 0], [0.1, 0.8, 0], [0.2, 0.3, 400]])
    group = np.eye(3, dtype=np.int64)[None]
    requests = [
        Request(needle, group, group, (True,) * 3, None, 100 + n, 1) for n in range(crystals)
    ]
    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        signal.setitimer(signal.ITIMER_REAL, 0.2)
        with pytest.raises(KeyboardInterrupt):
            best_grids(requests, cpu)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)


def test_an_error_in_the_progress_function_ends_the_job(backend):
    def progress(share):
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        gpuice.structure_factor(gas(200_000, 100)[0], [1.0], backend=backend, progress=progress)
