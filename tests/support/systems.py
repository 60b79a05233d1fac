"""Structures to test on."""

import itertools

import numpy as np

from gpuice.ops import Atoms

PERIODICITIES = [(True,) * 3] * 5 + list(itertools.product([False, True], repeat=3))


def awkward(seed, atoms=48, species=3, molecules=False):
    """Random atoms in a tilted cell of either hand, often far outside it, and a cutoff that may
    exceed the cell."""
    random = np.random.default_rng(seed)
    rotation = np.linalg.qr(random.normal(size=(3, 3)))[0]
    shear = np.eye(3) + np.tril(random.uniform(-1, 1, (3, 3)), -1) * random.choice([0, 0.5, 1.5])
    cell = (shear * random.uniform(3, 14, (3, 1)))[random.permutation(3)] @ rotation
    pbc = PERIODICITIES[random.integers(len(PERIODICITIES))]
    fractional = random.random((atoms, 3)) ** random.choice([1, 4])
    labels = None
    if molecules:
        labels = np.arange(atoms, dtype=np.int32) // 3
        fractional = (
            fractional[labels] + random.uniform(-0.5, 0.5, (atoms, 3)) @ np.linalg.inv(cell) / 3
        )
    fractional += random.integers(-50, 50, (atoms, 3)) * pbc * random.integers(2)
    kinds = random.integers(species, size=atoms).astype(np.int32)
    return Atoms(fractional @ cell, kinds, species, cell, pbc, labels), random.uniform(1.5, 8)


def plain(positions, cell=None):
    positions = np.asarray(positions, dtype=float)
    return Atoms(positions, np.zeros(len(positions), np.int32), 1, cell, (cell is not None,) * 3)


def fcc(cells, constant=4.08):
    basis = np.array([[0, 0, 0], [0, 1, 1], [1, 0, 1], [1, 1, 0]]) / 2
    return (np.indices((cells,) * 3).reshape(3, -1, 1).T + basis[:, None]).reshape(-1, 3) * constant


def fcc_particle(radius, constant=4.08):
    half = int(radius / constant) + 1
    positions = fcc(2 * half + 1, constant) - half * constant
    return positions[np.linalg.norm(positions, axis=1) < radius]


def gas(atoms, length, frames=1, seed=0):
    return np.random.default_rng(seed).random((frames, atoms, 3)) * length
