"""Seeded crystals of any space group, made from spglib's tables."""

import functools

import numpy as np
import spglib

spglib.error.OLD_ERROR_HANDLING = False

#: The last space group of each crystal system.
SYSTEMS = {
    "triclinic": 2,
    "monoclinic": 15,
    "orthorhombic": 74,
    "tetragonal": 142,
    "trigonal": 167,
    "hexagonal": 194,
    "cubic": 230,
}


@functools.cache
def _operations(number):
    hall = next(h for h in range(1, 531) if spglib.get_spacegroup_type(h).number == number)
    found = spglib.get_symmetry_from_database(hall)
    return found["rotations"], found["translations"]


def random_crystal(rng, system, most_atoms=24):
    """A primitive cell of that system as spglib's tuple, with 12 to 25 Å³ for each atom."""
    last = SYSTEMS[system]
    first = 1 + max([0, *(n for n in SYSTEMS.values() if n < last)])
    while True:
        number = int(rng.integers(first, last + 1))
        rotations, translations = _operations(number)
        rough = np.diag(rng.uniform(1, 1.8, 3)) + rng.uniform(-0.3, 0.3, (3, 3))
        metric = (rotations.swapaxes(1, 2) @ rough @ rough.T @ rotations).mean(axis=0)
        orbits = []
        for _ in range(rng.integers(2, 4)):
            # Coordinates that repeat, or are simple fractions, give special positions.
            x = rng.choice([0, 0.5, 0.25, 1 / 3, 2 / 3, *rng.random(3)], 3)
            images = (rotations @ x + translations) % 1
            orbits.append(images[np.unique(images.round(6) % 1, axis=0, return_index=True)[1]])
        fractional, lattice = np.concatenate(orbits), np.linalg.cholesky(metric)
        lattice *= (rng.uniform(12, 25) * len(fractional) / np.linalg.det(lattice)) ** (1 / 3)
        if len(fractional) > 4 * most_atoms:
            continue
        steps = (fractional[:, None] - fractional + 0.5) % 1 - 0.5
        if np.sort(np.linalg.norm(steps @ lattice, axis=2))[:, 1].min() < 1:
            continue
        numbers = np.repeat([8, 12, 14][: len(orbits)], list(map(len, orbits)))
        cell = spglib.standardize_cell((lattice, fractional, numbers), to_primitive=True)
        if len(cell[2]) <= most_atoms and first <= spglib.get_symmetry_dataset(cell).number <= last:
            return cell


def random_crystals(count, seed=0):
    """Of the seven systems in turn."""
    rng, systems = np.random.default_rng(seed), list(SYSTEMS)
    return [random_crystal(rng, systems[n % 7]) for n in range(count)]
