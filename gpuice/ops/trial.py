"""A tiny comparison with NumPy, which a GPU must pass before it is trusted with a kind of job."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuice.backend import Backend
from gpuice.backend.numpy import NumpyBackend
from gpuice.errors import BackendError
from gpuice.geometry.grid import plan_grid
from gpuice.ops.atoms import Atoms
from gpuice.ops.layout import OFFSET_STEPS, PairJob

Driver = Callable[[PairJob, Backend], list[NDArray[Any]]]

_passed: set[tuple[Any, ...]] = set()


def require_trial(job: PairJob, backend: Backend, drive: Driver) -> None:
    """Runs once a process for each device and kind of job, mostly on the kernel that it needs."""
    periodic, excluding = any(job.atoms.pbc), job.atoms.molecules is not None
    kind = backend.describe(), job.double, job.offsets, job.q is None, periodic, excluding
    if kind in _passed:
        return
    count, reach, bins = 150, 6.0 if periodic else 30.0, 24
    cell = np.array([[9.0, 0, 0], [2, 10, 0], [-1, 3, 11]])
    numbers = np.arange(count, dtype=np.int32)
    positions = np.random.default_rng(0).random((count, 3)) @ cell
    atoms = Atoms(
        positions, numbers % 2, 2, cell, (periodic,) * 3, numbers // 3 if excluding else None
    )
    tiny = dataclasses.replace(
        job,
        atoms=atoms,
        grid=plan_grid(atoms.box(NumpyBackend()), count, reach, backend.least_group),
        reach2=reach**2,
        bins=bins,
        r_min=0.0,
        scale=bins / reach,
        q=None if job.q is None else np.linspace(0, 10, bins),
    )
    # Rounding may move a pair or two across a bin's edge.
    tolerances = (4, 8 * OFFSET_STEPS) if job.q is None else (1e-8,)
    for found, expected, tolerance in zip(
        drive(tiny, backend), drive(tiny, NumpyBackend()), tolerances, strict=False
    ):
        if not np.abs(found - expected).max() <= tolerance:
            raise BackendError(
                f"{backend.describe()} gave a wrong result on a small test, so gpuice will not use "
                "it; use backend='cpu', and report this with the output of `gpuice selftest`"
            )
    _passed.add(kind)
