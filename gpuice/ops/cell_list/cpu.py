"""The cell lists of the compiled CPU kernels: one object for all frames."""

from typing import Any

import numpy as np

from gpuice.backend.cpu import CpuBackend
from gpuice.geometry.grid import Grids
from gpuice.ops.atoms import DeviceAtoms
from gpuice.ops.progress import Progress


def build(atoms: DeviceAtoms, grids: Grids, backend: CpuBackend, progress: Progress) -> Any:
    return backend.kernels.CellLists(
        positions=np.ascontiguousarray(atoms.positions),
        species=atoms.species,
        molecules=atoms.molecules,
        kinds=atoms.n_species,
        grids=grids.grids.tobytes(),
        threads=backend.threads,
        progress=progress,
    )
