"""Plain loops over every pair and every image: the reference for the fast paths."""

import itertools

import numpy as np


def pairs(positions, cell, pbc, r_max, molecules=None):
    """(centre, neighbour, distance) of each ordered pair closer than r_max."""
    positions = np.asarray(positions, dtype=float)
    pbc = np.broadcast_to(pbc, 3)
    vectors = np.asarray(cell, dtype=float)[pbc] if pbc.any() else np.zeros((0, 3))
    dual = np.linalg.pinv(vectors)
    delta = positions[None] - positions[:, None]
    delta -= np.round(delta @ dual) @ vectors
    reach = np.ceil(r_max * np.linalg.norm(dual, axis=0) + 0.5).astype(int)
    found = []
    for image in itertools.product(*(range(-n, n + 1) for n in reach)):
        r = np.linalg.norm(delta + np.array(image) @ vectors, axis=-1)
        keep = r < r_max
        if not any(image):
            label = np.arange(len(positions)) if molecules is None else np.asarray(molecules)
            keep &= label[:, None] != label
        found.append((*np.nonzero(keep), r[keep]))
    return tuple(np.concatenate(column) for column in zip(*found, strict=True))


def histogram(atoms, r_max, bins, r_min=0.0):
    i, j, r = pairs(atoms.positions, atoms.cell, atoms.pbc, r_max, atoms.molecules)
    kinds = np.arange(atoms.n_species + 1)
    edges = np.linspace(r_min, r_max, bins + 1)
    sample = atoms.species[i], atoms.species[j], r
    return np.histogramdd(sample, [kinds, kinds, edges])[0].astype(np.int64)


def debye(atoms, q, r_max, window=0.0):
    i, j, r = pairs(atoms.positions, atoms.cell, atoms.pbc, r_max, atoms.molecules)
    sums = np.zeros((atoms.n_species, atoms.n_species, len(q)))
    terms = np.sinc(np.outer(r, q) / np.pi) * np.sinc(window * r / np.pi)[:, None]
    np.add.at(sums, (atoms.species[i], atoms.species[j]), terms)
    return sums


def intensity(positions, lengths, q):
    """The Debye formula for a cluster; `lengths` is (atoms,) or (atoms, len(q))."""
    r = np.linalg.norm(positions[:, None] - positions, axis=-1)
    lengths = np.broadcast_to(np.reshape(lengths, (len(positions), -1)), (len(positions), len(q)))
    return np.array([b @ np.sinc(k * r / np.pi) @ b for k, b in zip(q, lengths.T, strict=True)])
