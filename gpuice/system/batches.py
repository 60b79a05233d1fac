"""Consecutive frames of the same atoms, which go to the device together."""

from collections.abc import Iterable, Iterator

import numpy as np

from gpuice.backend import Array, Backend
from gpuice.system.frame import Frame


def batches(frames: Iterable[Frame], most_atoms: int) -> Iterator[list[Frame]]:
    """Yields lists of at most so many atoms in all, or of one larger frame."""
    batch: list[Frame] = []
    for frame in frames:
        if batch and not frame.has_atoms_of(batch[0]):
            yield batch
            batch = []
        batch.append(frame)
        if (len(batch) + 1) * max(len(frame), 32) > most_atoms:
            yield batch
            batch = []
    if batch:
        yield batch


def send_positions(frames: list[Frame], backend: Backend) -> Array:
    """The positions end to end on the device, in single precision if that is all they have."""
    arrays = [frame.positions for frame in frames]
    if len(arrays) > 1 and all(type(array) is np.ndarray for array in arrays):
        arrays = [np.concatenate(arrays)]
    if len(arrays) > 1:
        return backend.xp.concat([backend.asarray(array, "float64") for array in arrays])
    return backend.asarray(arrays[0], "float32" if arrays[0].dtype == np.float32 else "float64")
