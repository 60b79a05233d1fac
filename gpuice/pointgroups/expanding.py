"""Applies a point group to atoms."""

from typing import Any

import numpy as np

from gpuice.backend import to_host
from gpuice.errors import InputError, check_number, warn
from gpuice.geometry.cell import Floats
from gpuice.geometry.integer import Integers
from gpuice.io.atomic import PathLike
from gpuice.io.gate import check_output, writing
from gpuice.io.writers.extxyz import frame_text
from gpuice.pointgroups import groups
from gpuice.system import Frame
from gpuice.system.labels import Labels

_CLOSE = 0.5  # Å; no two nuclei of a molecule are nearer


class Molecule(Frame):
    """A `Frame` whose atom n is an image of the given atom `parents[n]`, under `group`."""

    parents: Integers
    group: groups.Group

    def text(self) -> str:
        """As extended XYZ."""
        return "".join(
            frame_text(self, {"parent": self.parents}, facts={"group": self.group.symbol})
        )

    def write(self, path: PathLike) -> None:
        """Writes a .xyz or .extxyz file."""
        check_output(path, (".xyz", ".extxyz"))
        with writing(path) as file:
            file.write(self.text().encode())


def expand(
    positions: Any,
    species: Any,
    group: str | int,
    *,
    axis: Any = "z",
    secondary: Any = None,
    origin: Any = (0, 0, 0),
    tolerance: float = 0.01,
) -> Molecule:
    """A whole molecule from its symmetry-distinct atoms: each given atom, followed by its images.

    Parameters
    ----------
    positions : of the given atoms, in Å.
    species : of the given atoms.
    group, axis, secondary : as in `gpuice.pointgroups.group`.
    origin : the point that the group leaves in place, in Å.
    tolerance : in Å. An atom this near to its own image moves onto the symmetry element, and one
        this near to an image of an earlier atom of its species is that image.

    Returns
    -------
    Molecule

    Examples
    --------
    >>> from gpuice.pointgroups import expand
    >>> expand([[0, 0, 0], [0.757, 0, 0.586]], ["O", "H"], "C2v").species.tolist()
    ['O', 'H', 'H']
    """
    from scipy.spatial import KDTree

    found, tolerance = (
        groups.group(group, axis, secondary),
        check_number("tolerance", tolerance, 1e-9, 1),
    )
    given, center = Frame(positions, None, species), groups.as_vector("origin", origin)
    points, names = to_host(given.positions).astype(float) - center, given.species
    if not len(points) or not (np.abs(points) < 1e6).all():
        raise InputError("there must be atoms, and their positions must be finite")
    orbits = [_orbit(point, found.matrices, tolerance) for point in points]
    parents, atoms = (
        np.repeat(np.arange(len(orbits)), list(map(len, orbits))),
        np.concatenate(orbits),
    )
    tree, kept = KDTree(atoms), np.ones(len(orbits), bool)
    for n, orbit in enumerate(orbits):
        for other in np.unique(parents[tree.query_ball_point(orbit[0], tolerance)]):
            if names[other] != names[n]:
                raise InputError(
                    f"{found.symbol} puts atom {n} ({names[n]}) and atom {other} ({names[other]}) "
                    f"on one spot, {(orbit[0] + center).round(4).tolist()} (counted from 0)"
                )
            kept[n] &= not (other < n and kept[other])
    atoms, parents = atoms[kept[parents]], parents[kept[parents]]
    gaps = KDTree(atoms).query(atoms, 2)[0][:, 1]
    if gaps.min() < _CLOSE:
        warn(
            f"an image of atom {parents[gaps.argmin()]} (counted from 0) is {gaps.min():.3g} Å "
            "from another atom; check the axes, or raise the tolerance"
        )
    molecule = Molecule(
        atoms + center, None, Labels(given.labels.names, given.labels.codes[parents])
    )
    vars(molecule).update(parents=parents, group=found)
    return molecule


def _orbit(point: Floats, matrices: Floats, tolerance: float) -> Floats:
    near = np.arange(len(matrices)) == 0
    while ((more := np.linalg.norm(matrices @ point - point, axis=1) <= tolerance) & ~near).any():
        near |= more
        moves = (matrices[near] - np.eye(3)).reshape(-1, 3)
        _, sizes, directions = np.linalg.svd(moves, full_matrices=False)
        point = point - point @ directions[sizes > 1e-6].T @ directions[sizes > 1e-6]
    images = matrices @ point
    firsts = (np.linalg.norm(images[:, None] - images, axis=2) <= tolerance / 2).argmax(axis=1)
    return np.asarray(images[np.unique(firsts)].round(14) + 0.0)
