"""The symmetry that pw.x finds, which decides how many k-points it runs.

pw.x takes a list of points to be folded by the point group of the *lattice*, and unfolds it to the
crystal's. It tries only rotations about fixed Cartesian axes, and only some translations. The
slow tests hold these rules against pw.x 7.5.
"""

import functools
import itertools
import math

import numpy as np

from gpuice.geometry.cell import Floats, short_steps
from gpuice.geometry.integer import Integers
from gpuice.geometry.symmetry import IDENTITY, PointGroup, distinct
from gpuice.kgrid.symmetry import Symmetry, reversed_too
from gpuice.system.crystal_fit import atom_images

_FRACTIONS = np.array([0, 1 / 2, 1 / 3, 1 / 4, 1 / 6])


def is_as_typed(symmetry: Symmetry) -> bool:
    """Whether pw.x gets these very numbers, and not a symmetrised cell."""
    return symmetry.crystal.run.code == "qe"


def lattice_group(symmetry: Symmetry) -> Integers:
    found, lattice = symmetry.found, symmetry.crystal.lattice
    if found is not None and found.approximate and not is_as_typed(symmetry):
        lattice = found.exact.lattice
    turned = np.linalg.inv(lattice.T) @ _tried_rotations() @ lattice.T
    group = distinct(np.rint(turned[np.abs(short_steps(turned)).max(axis=(1, 2)) < 1e-6]))
    return group if _is_group(group) else reversed_too(IDENTITY[None], True)


def crystal_group(
    symmetry: Symmetry, lattice: Integers, time_reversal: bool, translations: bool
) -> Integers:
    """The part of the `lattice` group by which it folds. `translations` allows fractional ones."""
    known = set(map(np.ndarray.tobytes, lattice))
    if symmetry.found is None:
        return distinct([w for w in symmetry.rotations if w.tobytes() in known])
    found = symmetry.found
    turns, moves = found.exact_operations
    sizes = np.abs(short_steps(moves))
    in_place = (sizes < 1e-5).all(axis=1)
    is_supercell = ((turns == IDENTITY).all(axis=(1, 2)) & ~in_place).any()
    simple = (np.abs(sizes[..., None] - _FRACTIONS) < 1e-5).any(axis=2).all(axis=1)
    used = simple if translations and not is_supercell else in_place
    used &= [w.tobytes() in known for w in turns]
    if found.approximate and is_as_typed(symmetry):
        for number, (_, misses) in enumerate(atom_images(found.crystal, found.exact_operations)):
            # It takes a translation from the first atom. What is just at its limit may fail.
            misses = misses if in_place[number] else misses - misses[0]
            used[number] &= np.abs(misses).max() < 0.999e-5
    if not _is_group(distinct(turns[used])):
        used &= in_place & (turns == IDENTITY).all(axis=(1, 2))
    if found.reversing is None:
        return reversed_too(distinct(turns[used]), time_reversal)
    return distinct(np.where(found.reversing[:, None, None], -turns, turns)[used])


def points_of_mesh(mesh: Integers, halves: Integers, lattice: Integers, crystal: Integers) -> int:
    """What it runs for an automatic mesh that the `lattice` group takes to other meshes too."""
    period = 2 * math.lcm(*mesh.tolist())
    points = (2 * np.indices(tuple(mesh)).reshape(3, -1).T + halves) * (period // (2 * mesh))
    images = np.unique(np.concatenate(points @ lattice) % period, axis=0)
    fixed = sum(int((images @ w % period == images).all(axis=1).sum()) for w in crystal)
    return fixed // len(crystal)


def _is_group(rotations: Integers) -> bool:
    return len(rotations) <= 48 and bool((PointGroup(rotations).products >= 0).all())


@functools.cache
def _tried_rotations() -> Floats:
    """Those of a cube, and of a hexagonal prism with a along x and c along z."""
    signs = [np.diag(one) for one in itertools.product((1, -1), repeat=3)]
    orders = [np.eye(3)[list(order)] for order in itertools.permutations(range(3))]
    sixth = np.array([[1, -math.sqrt(3), 0], [math.sqrt(3), 1, 0], [0, 0, 2]]) / 2
    return np.array([turn @ sign for turn in (*orders, sixth, sixth.T) for sign in signs])
