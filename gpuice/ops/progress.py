"""How long work says how far it has come."""

from collections.abc import Callable
from typing import TypeAlias

from gpuice.errors import InputError

#: Called now and then with the share of the work that is done.
Progress: TypeAlias = Callable[[float], object]


def as_reporter(progress: Progress | None) -> Progress:
    if progress is not None and not callable(progress):
        raise InputError(f"progress must be a function of the share done, not {progress!r}")
    return progress or (lambda share: None)
