"""A small comparison with NumPy, which a GPU must pass before it is trusted with a kind of job."""

from collections.abc import Callable, Hashable

import numpy as np

from gpuice.backend import Backend
from gpuice.errors import BackendError
from gpuice.ops.atoms import Atoms

_passed: set[Hashable] = set()


def require_once(backend: Backend, kind: Hashable, agrees: Callable[[], bool]) -> None:
    """Runs `agrees` once a process for each device and kind of job."""
    if (backend.describe(), kind) in _passed:
        return
    if not agrees():
        raise BackendError(
            f"{backend.describe()} gave a wrong result on a small test, so gpuice will not use "
            "it; use backend='cpu', and report this with the output of `gpuice selftest`"
        )
    _passed.add((backend.describe(), kind))


def tiny_system(periodic: bool, molecules: bool, clumped: bool = False) -> Atoms:
    """Two frames of 75 atoms of two species in a tilted cell, less than 30 Å across.

    If they are `clumped`, a few are far from the others.
    """
    cell, numbers = np.array([[9.0, 0, 0], [2, 10, 0], [-1, 3, 11]]), np.arange(75, dtype=np.int32)
    positions = np.random.default_rng(0).random((150, 3)) ** (3 if clumped else 1) @ cell
    return Atoms(
        positions, numbers % 2, 2, cell, (periodic,) * 3, numbers // 3 if molecules else None
    )
