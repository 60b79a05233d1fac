"""What the primitives take: the atoms of one frame or of several, as bare arrays."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from array_api_compat import array_namespace
from numpy.typing import NDArray

from gpuice.backend import Array, Backend, to_host
from gpuice.backend.base import device_of
from gpuice.backend.constants import Constants
from gpuice.errors import InputError
from gpuice.geometry import cell as cells
from gpuice.geometry.cell import Floats, Periodicity
from gpuice.geometry.grid import Boxes

# Wrapping a coordinate this large still leaves four decimals.
MAX_COORDINATE = 1e12
#: Small frames are handed to the primitives together, up to this many atoms in all.
BATCH_ATOMS = 1 << 15


def check_positions(positions: Array) -> None:
    if positions.shape[0] == 0:
        raise InputError("there are no atoms")
    if isinstance(positions, np.ndarray):  # the methods cost less, which small frames notice
        lowest, highest = float(positions.min()), float(positions.max())
    else:
        xp = array_namespace(positions)
        with device_of(positions):
            lowest, highest = to_host(xp.stack([xp.min(positions), xp.max(positions)])).tolist()
    if not -MAX_COORDINATE < lowest <= highest < MAX_COORDINATE:
        positions = to_host(positions)
        atom = int(np.argmin((np.abs(positions) < MAX_COORDINATE).all(axis=1)))
        fault = "absurdly large" if np.isfinite(positions[atom]).all() else "NaN or infinite"
        raise InputError(f"atom {atom} has {fault} coordinates: {positions[atom].tolist()}")


@dataclass(frozen=True)
class Atoms:
    """Checked on construction, so no kernel meets NaN or a singular cell.

    Several frames of the same atoms lie end to end in `positions`, and may have a cell each.
    """

    positions: Array  # (frames × N, 3), on any device
    species: NDArray[np.int32]  # (N,), each below n_species
    n_species: int
    cell: Floats | None = None  # (3, 3) or (frames, 3, 3)
    pbc: Periodicity = (False, False, False)
    molecules: NDArray[np.int32] | None = None  # pairs within one are left out

    def __post_init__(self) -> None:
        check_positions(self.positions)
        if any(self.pbc):
            if self.cell is None:
                raise InputError("a periodic system needs a cell")
            stack = self.cell.reshape(-1, 3, 3)
            for cell in stack if len(stack) == 1 else stack[cells.skewed(stack)]:
                cells.check_cell(cell, self.pbc)

    def on(self, backend: Backend, constants: Constants | None = None) -> "DeviceAtoms":
        with backend.scope():
            positions = backend.asarray(self.positions, "float64")
        constants = constants or Constants(backend)
        labels = self.species, self.n_species
        return DeviceAtoms(constants, positions, *labels, self.cell, self.pbc, self.molecules)


@dataclass(frozen=True, eq=False)
class DeviceAtoms:
    """`Atoms` with their positions on a device in double precision. They keep their cell lists."""

    constants: Constants
    positions: Array
    species: NDArray[np.int32]
    n_species: int
    cell: Floats | None
    pbc: Periodicity
    molecules: NDArray[np.int32] | None

    def on(self, backend: Backend) -> "DeviceAtoms":
        assert backend is self.backend
        return self

    @property
    def backend(self) -> Backend:
        return self.constants.backend

    @property
    def count(self) -> int:
        """The atoms in one frame."""
        return len(self.species)

    @property
    def frames(self) -> int:
        return int(self.positions.shape[0]) // self.count

    def rows(self, frames: range) -> slice:
        return slice(frames.start * self.count, frames.stop * self.count)

    def positions_of(self, frames: range) -> Array:
        return self.backend.rows(self.positions, self.rows(frames))

    @cached_property
    def cell_lists(self) -> dict[Hashable, Any]:
        """Those that have been built, by what they were built for."""
        return {}

    @cached_property
    def boxes(self) -> Boxes:
        """The cells in compact bases, stretched over the atoms along each open axis."""
        periodic = self.cell is not None and any(self.pbc)
        bases = np.reshape(self.cell if periodic else np.eye(3), (-1, 3, 3)).copy()  # type: ignore[arg-type]
        for place in np.flatnonzero(cells.skewed(bases) | (not all(self.pbc))):
            bases[place] = cells.compact(cells.completed(bases[place], self.pbc), self.pbc)
        if all(self.pbc):
            return Boxes(bases, np.zeros((len(bases), 3)), self.pbc)
        bases, low = np.broadcast_to(bases, (self.frames, 3, 3)).copy(), np.zeros((self.frames, 3))
        for axis in np.flatnonzero(np.logical_not(self.pbc)):
            bottom, top = self._heights(bases[:, axis])
            extent = np.maximum(top - bottom, 1.0)
            bases[:, axis] *= extent[:, None]
            low[:, axis] = bottom / extent
        return Boxes(bases, low, self.pbc)

    def diameter(self) -> float:
        """No less than the largest distance between two atoms of a frame, periodic images aside."""
        xp = self.backend.xp
        with self.backend.scope():
            positions = xp.reshape(self.positions, (self.frames, self.count, 3))
            axes = [positions[:, :, k] for k in range(3)]
            spans = [self.backend.to_host(xp.max(x, axis=1) - xp.min(x, axis=1)) for x in axes]
        return float(np.linalg.norm(spans, axis=0).max())

    def _heights(self, directions: Floats) -> tuple[Floats, Floats]:
        """The lowest and the highest atom of each frame, along that frame's direction."""
        backend, xp = self.backend, self.backend.xp
        with backend.scope():
            positions = xp.reshape(self.positions, (self.frames, self.count, 3))
            along = backend.asarray(directions, "float64")
            x, y, z = (positions[:, :, k] * along[:, k, None] for k in range(3))
            height = x + y + z
            ends = backend.to_host(xp.stack([xp.min(height, axis=1), xp.max(height, axis=1)]))
        return ends[0], ends[1]
