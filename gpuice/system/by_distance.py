"""The words of MDAnalysis's selection language that measure distances, for any cell.

MDAnalysis knows a cell only by its lengths and angles, and as periodic along all axes or none.
"""

import functools
import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuice.geometry.cell import Floats
from gpuice.system.connectivity import Snapshot

_AROUND_ATOMS = "around", "isolayer"
_AROUND_A_POINT = "point", "sphzone", "sphlayer"
_CYLINDERS = "cyzone", "cylayer"


def measure_in(snapshot: Snapshot, node: Any) -> None:
    """Makes this node of a parsed selection measure in that cell, if it measures at all."""
    if getattr(node, "token", None) in (*_AROUND_ATOMS, *_AROUND_A_POINT, *_CYLINDERS):
        node.apply = functools.partial(_apply, node, snapshot)


def _apply(node: Any, snapshot: Snapshot, group: Any) -> Any:
    positions, lattice = snapshot
    if node.token == "point":
        own, references = [], np.array([node.ref], np.float64)
    else:
        own = node.sel.apply(group).indices
        references = positions[own]
    if not (len(references) and len(group)):
        return group[[]]
    if node.token in _AROUND_ATOMS:
        group = group[~np.isin(group.indices, own)]
    else:
        references = references.mean(axis=0, keepdims=True)
    points = positions[group.indices]
    if node.token in _CYLINDERS:
        return group[_in_cylinder(node, points - references, snapshot)]
    reach = getattr(node, "exRadius", None) or getattr(node, "cutoff", 0.0)
    if not reach >= 0:
        raise ValueError("a distance cannot be negative")
    distances = lattice.nearest(points, references, reach)[0][:, 0]
    return group[(distances <= reach) & (distances > getattr(node, "inRadius", -1.0))]


def _in_cylinder(node: Any, vectors: Floats, snapshot: Snapshot) -> NDArray[np.bool_]:
    """Whether any image is within it."""
    lattice, inner = snapshot.lattice, getattr(node, "inRadius", -1.0)
    middle = np.array([0.0, 0.0, (node.zmin + node.zmax) / 2])
    vectors, inside = lattice.shortest(vectors - middle) + middle, np.zeros(len(vectors), bool)
    for image in itertools.product(*((-1, 0, 1) if wraps else (0,) for wraps in lattice.pbc)):
        x, y, z = (vectors + image @ lattice.basis).T
        radii = np.hypot(x, y)
        inside |= (node.zmin < z) & (z < node.zmax) & (inner < radii) & (radii < node.exRadius)
    return inside
