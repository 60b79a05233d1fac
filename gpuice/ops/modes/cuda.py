"""The density modes of a list of vectors on CUDA: from the sum itself, or from blocks."""

from typing import cast

import numpy as np

from gpuice.backend import Array
from gpuice.backend.cupy import CupyBackend, Kernel
from gpuice.geometry.integer import Integers
from gpuice.ops.fused import NULL
from gpuice.ops.modes.blocks import VectorPlan
from gpuice.ops.modes.cuda_blocks import take_modes
from gpuice.ops.modes.job import Fractions
from gpuice.ops.modes.window import Window

SUM_MODES = {
    real: Kernel("direct_modes.cu", f"gpuice::sum_modes<{name}>")
    for real, name in {"float32": "float", "float64": "double"}.items()
}
KERNELS = list(SUM_MODES.values())
# The twins of these are in kernels/cuda/direct_modes.cu.
_THREADS, _BYTES_AN_ATOM = 256, {"float32": 16, "float64": 24}
_DIRECT_JOB = np.dtype([(name, "i4") for name in ("runs", "vectors", "species", "lanes", "shares")])
_ATOMS_A_RUN = 1024
_BLOCKS_A_MULTIPROCESSOR = 8


def modes_and_turns(
    atoms: Fractions, indices: Integers, plan: VectorPlan | None, window: Window, with_turns: bool
) -> tuple[Array, Array | None]:
    """As the contract's, in new arrays. Without a plan, one kernel gives both."""
    pace = atoms.constants.pace
    shape = atoms.frames, len(indices), atoms.n_species
    modes = pace.result(shape, "complex128", is_clear=plan is None)
    if plan is not None:
        take_modes(atoms, plan, modes)
        return modes, atoms.turns_by_kernel() if with_turns else None
    turns = pace.result((atoms.frames, len(atoms.species), 3), "int32") if with_turns else None
    _sum_directly(atoms, indices, window, modes, turns)
    return modes, turns


def density_modes(
    atoms: Fractions, indices: Integers, plan: VectorPlan | None, window: Window
) -> Array:
    xp, modes = atoms.backend.xp, modes_and_turns(atoms, indices, plan, window, False)[0]
    return xp.permute_dims(modes, (0, 2, 1)).astype(window.complex, order="C")


def _sum_directly(
    atoms: Fractions, indices: Integers, window: Window, modes: Array, turns: Array | None
) -> None:
    backend, constants = cast(CupyBackend, atoms.backend), atoms.constants
    by_species, vectors = atoms.runs_of_species(_ATOMS_A_RUN), len(indices)
    # The most lanes that leave few idle: each further slice of the atoms adds to the modes again.
    lanes = next((n for n in (256, 128, 64) if -vectors % n <= vectors // 8), 32)
    tasks = atoms.frames * len(by_species.table)
    wanted = backend.limits["MultiProcessorCount"] * _BLOCKS_A_MULTIPROCESSOR
    shares = max(1, min(wanted // tasks, -(-vectors // lanes)))
    backend.launch(
        SUM_MODES[window.real],
        tasks * shares,
        _THREADS,
        np.array([(len(by_species.table), vectors, atoms.n_species, lanes, shares)], _DIRECT_JOB),
        atoms.struct(),
        *(constants.on_device(array, "int32") for array in (*by_species, indices)),
        modes,
        NULL if turns is None else turns,
        shared=_ATOMS_A_RUN * _BYTES_AN_ATOM[window.real],
    )
