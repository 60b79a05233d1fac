"""How long work says how far it has come."""

from collections.abc import Callable
from typing import TypeAlias

from gpuice.errors import InputError

#: Called now and then with the share of the work that is done.
Progress: TypeAlias = Callable[[float], object]


def as_reporter(progress: Progress | None) -> Progress:
    if progress is not None and not callable(progress):
        raise InputError(f"progress must be a function of the share done, not {progress!r}")
    return progress or silent


def silent(done: float) -> None:
    """Reports to nobody."""


def within(progress: Progress, start: float, stop: float, total: float = 1.0) -> Progress:
    """For the piece of the work from `start` to `stop`, out of `total`."""
    return lambda done: progress((start + done * (stop - start)) / total)


def rising(progress: Progress) -> Progress:
    """Never goes back: a frame may take several passes, each of which reports from 0."""
    reached = 0.0

    def report(done: float) -> None:
        nonlocal reached
        reached = max(reached, min(done, 1.0))
        progress(reached)

    return report
