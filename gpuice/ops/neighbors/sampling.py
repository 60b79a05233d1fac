"""What a sample of the atoms tells before a search. Only a number or two come to the host."""

import functools
import math

import numpy as np

from gpuice.backend import Array, Backend
from gpuice.errors import InputError
from gpuice.geometry.cell import Floats
from gpuice.ops.atoms import DeviceAtoms

_FEWEST = 1000  # atoms for which a sample is taken
_PILE, _PILE_SAMPLE = 4, 1024  # so many atoms on one point, in a sample of so many


def first_reach(atoms: DeviceAtoms, nearest: int) -> Floats:
    """For each frame, a radius that holds somewhat more than `nearest` where atoms are densest."""
    backend, count, enough = atoms.backend, atoms.count, 1.5 * nearest + 4
    volumes = np.abs(np.linalg.det(atoms.boxes.cells))
    radius = (enough * volumes / count / (4 / 3 * math.pi)) ** (1 / 3)
    if count >= _FEWEST:  # a droplet in a vast box is far denser than the mean; a sample shows that
        chosen = atoms.constants.on_device(_random_atoms(count), "int64")
        eighth2 = backend.jit(_eighth_nearest2)((backend, count), atoms.positions, chosen)
        dense = backend.to_host(eighth2) ** 0.5 * (enough / 8 * 256 / count) ** (1 / 3)
        # The sample's noise alone must not give the frames of a liquid different grids.
        radius = np.where(dense < 0.9 * radius, dense, radius)
    return np.asarray(np.maximum(radius, 1e-6))


@functools.lru_cache(maxsize=8)
def _random_atoms(count: int) -> Array:
    return np.random.default_rng(0).choice(count, 256, replace=False)


def _eighth_nearest2(static: tuple[Backend, int], positions: Array, chosen: Array) -> Array:
    """Each frame's median, over 32 of the sample, of the squared distance to the eighth in it."""
    xp = static[0].xp
    sample = xp.take(xp.reshape(positions, (-1, static[1], 3)), chosen, axis=1)
    distances2 = sum((sample[:, :32, None, k] - sample[:, None, :, k]) ** 2 for k in range(3))
    eighths = xp.sort(xp.sort(distances2, axis=2)[:, :, 8], axis=1)
    return (eighths[:, 15] + eighths[:, 16]) / 2


def refuse_piles(atoms: DeviceAtoms, cutoffs: Floats | None) -> None:
    """Many atoms on one point, as in a frame of zeros, would take a search quadratic time.

    A few such atoms are found by whoever uses their bond.
    """
    if atoms.count < _FEWEST:
        return
    backend, stride = atoms.backend, 1 + atoms.count // _PILE_SAMPLE
    sample, keys, is_piled = backend.jit(_piles)((backend, atoms.count, stride), atoms.positions)
    if not is_piled:
        return
    sample, keys = backend.to_host(sample), backend.to_host(keys)
    ordered = np.sort(keys, axis=1)
    frame, place = np.argwhere(ordered[:, _PILE - 1 :] == ordered[:, : 1 - _PILE])[0]
    pile = np.flatnonzero(keys[frame] == ordered[frame, place])
    kinds = np.unique(atoms.species[pile * stride])
    are_bonded = cutoffs is None or cutoffs[np.ix_(kinds, kinds)].all()
    if are_bonded and not np.ptp(sample[frame, pile], axis=0).any():
        raise InputError(
            f"atom {pile[0] * stride} lies on top of another, so their bond has no length"
        )


def _piles(static: tuple[Backend, int, int], positions: Array) -> tuple[Array, Array, Array]:
    backend, count, stride = static
    xp = backend.xp
    sample = xp.reshape(positions, (-1, count, 3))[:, ::stride, :]
    keys = sample[..., 0] + math.pi * sample[..., 1] + math.e * sample[..., 2]
    ordered = xp.sort(keys, axis=1)
    return sample, keys, xp.any(ordered[:, _PILE - 1 :] == ordered[:, : 1 - _PILE])
