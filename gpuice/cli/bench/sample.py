"""The atoms that the jobs are timed on."""

import itertools
from functools import cached_property
from pathlib import Path

import numpy as np

import gpuice
from gpuice.backend import Backend
from gpuice.system import Frame, Trajectory

#: Making a frame takes longer than most jobs, so the file goes round these few.
DISTINCT_FRAMES = 8


class Sample:
    """An XTC file of `frames` frames, which repeat those of `ice`."""

    def __init__(self, ice: Trajectory, frames: int, folder: Path) -> None:
        from MDAnalysis.lib.formats.libmdaxdr import XTCFile

        with XTCFile(str(path := folder / "ice.xtc"), "w") as file:
            for step, frame in zip(range(frames), itertools.cycle(ice), strict=False):
                assert frame.cell is not None
                positions, cell = np.float32(frame.positions / 10), np.float32(frame.cell / 10)
                file.write(positions, cell, step, step, 1000.0)
        self.file = gpuice.open(path, species=["O", "D", "D"])
        self.first: Frame = self.file[0]

    def on_device(self, backend: Backend) -> Trajectory:
        """As many of the frames as leave most of the device's memory free."""
        fitting = backend.free_bytes() // 8 // (12 * len(self.first))
        frames = self.file[: max(4, fitting)]
        stack = np.stack([frame.positions.astype(np.float32) for frame in frames])
        with backend.scope():
            positions = backend.asarray(stack, "float32")
        return gpuice.Trajectory(positions, self.first.cell, self.first.species, dt=1.0)

    def particle(self, atoms: int) -> Trajectory:
        """A cube of so many atoms from the middle, without a cell, in every frame."""
        kept = np.sort(self._from_the_middle[:atoms])
        positions = np.broadcast_to(self.first.positions[kept], (len(self.file), len(kept), 3))
        return gpuice.Trajectory(positions, None, self.first.species[kept])

    @cached_property
    def _from_the_middle(self) -> np.ndarray:
        positions = self.first.positions
        return np.argsort(np.abs(positions - positions.mean(axis=0)).max(axis=1))
