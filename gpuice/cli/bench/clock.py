"""Times work from the host."""

import time
from collections.abc import Callable
from typing import Any

from gpuice.backend import Backend

#: About how long one run of a job may take, if it has the choice.
RUN_SECONDS = 3.0
FEWEST_FRAMES = 2
_REPEATS = 3


def seconds(work: Callable[[], object], backend: Backend) -> float:
    """Until the device has finished too."""
    start = time.perf_counter()
    work()
    with backend.scope():
        backend.finish_uploads()
        backend.synchronize()
    return time.perf_counter() - start


def best_seconds(work: Callable[[], object], backend: Backend) -> float:
    """Of a few runs, or of one if it is long."""
    times = [seconds(work, backend)]
    while len(times) < _REPEATS and sum(times) < RUN_SECONDS / 2:
        times.append(seconds(work, backend))
    return min(times)


def further_frame(run: Callable[[int], object], most: int, backend: Backend) -> dict[str, Any]:
    """The time that one more frame adds to `run(frames)`, from a short run and a long one.

    So what a run does once is left out: preparing, the first frame's waits, and the result.
    """
    short = seconds(lambda: run(FEWEST_FRAMES), backend)
    many = min(most, max(2 * FEWEST_FRAMES, int(FEWEST_FRAMES * RUN_SECONDS / short)))
    few = max(FEWEST_FRAMES, many // 4)
    long = best_seconds(lambda: run(many), backend)
    if few > FEWEST_FRAMES or short < RUN_SECONDS / 2:
        short = best_seconds(lambda: run(few), backend)
    # A difference that is lost in the noise would flatter; the whole run's mean never does.
    each = (long - short) / (many - few) if long > 1.2 * short else long / many
    return {"seconds": each, "frames": [few, many], "run_seconds": [short, long]}
