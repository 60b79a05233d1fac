"""Plans the cell list that every backend uses.

Space is cut into columns along the cell's widest axis, and each column into thin cells. Atoms
are sorted by (column, cell), so any stretch of a column is one contiguous run. Consecutive atoms
of a column form a *group*, which meets one run for each row of the *stencil*. The stencil covers
half of space, so each pair is met once; it counts columns on the endless lattice, so a cell
smaller than the cutoff needs no special case.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuice.errors import InputError
from gpuice.geometry.cell import Floats, Periodicity

# Keys stay below 2^60, and a cell number with its stencil offset within 32 bits.
MAX_CELLS_PER_AXIS = 1 << 20
_MAX_STACKED_CELLS_PER_AXIS = 1 << 12
_MAX_IMAGES = 1e7
_MAX_REPEATED_PAIRS = 1e10
#: Frames share a stencil if one that reaches this much further serves them all.
_STENCIL_SLACK = 1.1

#: A box with its widest axis last, cut into `shape` cells. Its twin is in kernels/common/grid.h.
GRID_DTYPE = np.dtype(
    [
        ("cell", "f8", (3, 3)),
        ("inverse", "f8", (3, 3)),
        ("low", "f8", 3),
        ("shape", "i4", 3),
        ("periodic", "i4", 3),
        ("group_size", "i4"),
        ("group_span", "i4"),
    ]
)


class Boxes(NamedTuple):
    """The region that holds each frame's atoms, or one for all frames.

    `position @ inv(cell) - low` is in [0, 1]: along a periodic axis after wrapping, while an open
    axis just spans the atoms.
    """

    cells: Floats  # (boxes, 3, 3)
    low: Floats  # (boxes, 3)
    periodic: Periodicity


class Stack(NamedTuple):
    """Consecutive frames that have the same grid, so that one index of cells can serve them."""

    frames: range
    grid: NDArray[np.void]  # one GRID_DTYPE
    stencil: NDArray[np.int32]

    @property
    def group_size(self) -> int:
        return int(self.grid["group_size"][0])


class Grids(NamedTuple):
    """Each frame's grid. It depends on that frame alone, and so do single-precision counts."""

    grids: NDArray[np.void]  # of GRID_DTYPE
    reach: Floats
    stencil_rows: NDArray[np.int32]  # column offset a, b; lowest and highest cell offset
    stencil_spans: NDArray[np.int32]  # each frame's first row, and the one after its last
    most_pairs: float  # in all frames, however the atoms lie

    def stacks(self) -> list[Stack]:
        changes = (self.grids[1:] != self.grids[:-1]) | (self.reach[1:] != self.reach[:-1])
        # A key holds the frame and the cell. In a vast, empty box the cell alone nearly fills it.
        changes |= self.grids["shape"][1:].max(axis=1, initial=0) > _MAX_STACKED_CELLS_PER_AXIS
        edges = [0, *(np.flatnonzero(changes) + 1).tolist(), len(self.grids)]
        return [
            Stack(
                range(a, b), self.grids[a : a + 1], self.stencil_rows[slice(*self.stencil_spans[a])]
            )
            for a, b in itertools.pairwise(edges)
        ]


def plan_grids(
    boxes: Boxes,
    frames: int,
    atoms: int,
    reach: float | Floats,
    least_group: int,
    both_ways: bool,
    finest: int = MAX_CELLS_PER_AXIS,
) -> Grids:
    """The grids for finding all pairs closer than `reach`, which may differ between frames.

    With `both_ways` the stencils cover all of space, so each atom meets all of its neighbours.
    No axis has more than `finest` cells.
    """
    reaches, rest = np.atleast_1d(reach), (atoms, least_group, both_ways, finest)
    if len(boxes.cells) > 1 or (reaches != reaches[0]).any():
        cells = np.broadcast_to(boxes.cells, (frames, 3, 3))
        each = Boxes(cells, np.broadcast_to(boxes.low, (frames, 3)), boxes.periodic)
        return _plan(each, np.broadcast_to(reaches, frames), *rest)
    box = boxes.cells.tobytes(), boxes.low.tobytes(), boxes.periodic
    one = _plan_one(*box, float(reaches[0]), *rest)
    return Grids(
        one.grids.repeat(frames),
        one.reach.repeat(frames),
        one.stencil_rows,
        one.stencil_spans.repeat(frames, axis=0),
        one.most_pairs * frames,
    )


@functools.lru_cache(maxsize=16)  # most trajectories keep one cell
def _plan_one(
    cell: bytes,
    low: bytes,
    periodic: Periodicity,
    reach: float,
    atoms: int,
    least_group: int,
    both_ways: bool,
    finest: int,
) -> Grids:
    box = Boxes(np.frombuffer(cell).reshape(1, 3, 3), np.frombuffer(low)[None], periodic)
    return _plan(box, np.array([reach]), atoms, least_group, both_ways, finest)


def _plan(
    boxes: Boxes, reach: Floats, atoms: int, least_group: int, both_ways: bool, finest: int
) -> Grids:
    span = 1.0 / np.linalg.norm(np.linalg.inv(boxes.cells), axis=1)
    images = _images(span[:, list(boxes.periodic)], atoms, reach)
    order = np.argsort(span, axis=1, kind="stable")
    rows = np.arange(len(span))[:, None]
    grids, span = np.zeros(len(span), GRID_DTYPE), span[rows, order]
    grids["cell"] = cell = boxes.cells[rows, order]
    grids["inverse"], grids["low"] = np.linalg.inv(cell), boxes.low[rows, order]
    grids["periodic"] = np.array(boxes.periodic)[order]

    density = atoms / np.abs(np.linalg.det(cell))
    partners = np.minimum(atoms, density * 4.19 * reach**3)
    # Larger groups share the cost of fetching partners; smaller ones waste fewer distances.
    doublings = np.minimum(8, np.rint(np.log2(1 + 0.7 * np.sqrt(partners))))
    grids["group_size"] = group_size = np.maximum(least_group, 2**doublings)
    # Cubic groups are best. Capping the width by the reach keeps a droplet in a vast box fast.
    column = reach / np.maximum(1, np.rint(reach / (group_size / density) ** (1 / 3)))
    thickness = np.minimum(reach, np.maximum(column / 8, 2 / (density * column**2)))
    if both_ways:  # each atom has runs of its own, so thin cells waste least: 0.7 atoms in each
        layers = np.minimum(density * column**2 * reach / 0.7, 8 * reach / column)
        thickness = reach / np.maximum(1, np.rint(layers))
    widths = np.stack([column, column, thickness], axis=1)
    grids["shape"] = np.clip(span / widths, 1, finest)
    # A short group keeps its coordinates small, and so exact in single precision.
    along = grids["shape"][:, 2]
    grids["group_span"] = np.minimum(along, np.ceil(16 * reach * along / span[:, 2]))
    stencils = _shared_stencils(grids, span, reach, both_ways)
    return Grids(grids, reach, *stencils, float(images.sum()) * atoms**2 / 2)


def _images(periodic_widths: Floats, atoms: int, reach: Floats) -> Floats:
    """How many images of an atom can be in reach. So many that it must be a mistake is refused."""
    across = 2 * reach[:, None] / periodic_widths
    images, cells = np.prod(1 + across, axis=1), np.prod(across, axis=1)
    absurd = (images > _MAX_IMAGES) | ((cells > 64) & (cells * atoms**2 / 4 > _MAX_REPEATED_PAIRS))
    if absurd.any():
        frame = absurd.argmax()
        raise InputError(
            f"a cutoff of {reach[frame]:.4g} Å reaches about {images[frame]:.2g} periodic images "
            f"of a cell only {periodic_widths[frame].min():.4g} Å wide; lower r_max, and check "
            "that lengths are in Å"
        )
    return np.asarray(images)


def _shared_stencils(
    grids: NDArray[np.void], span: Floats, reach: Floats, both_ways: bool
) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
    """The rows of as few stencils as serve the frames, and each frame's span of them.

    Planning one costs more than a small frame's pairs. Spare rows cost only a little time.
    """
    stencils: list[NDArray[np.int32]] = []
    spans, left, end = np.zeros((len(grids), 2), np.int32), np.arange(len(grids)), 0
    while len(left):
        first, others = left[0], left[1:]
        cell, shape, periodic = (grids[name][first] for name in ("cell", "shape", "periodic"))
        same = (grids["shape"][others] == shape) & (grids["periodic"][others] == periodic)
        alike = others[same.all(axis=1)]
        # Carried over to the first frame's cell, no distance grows by more than the norm of
        # the strain. That of its Gram matrix is a bound which needs no eigenvalues.
        strain = grids["inverse"][alike] @ cell
        gram = strain @ strain.swapaxes(1, 2)
        needed = reach[alike] * np.sqrt(np.abs(gram).sum(axis=2).max(axis=1))
        served = (needed <= _STENCIL_SLACK * reach[first]) & (needed >= reach[first] / 2)
        furthest = float(needed[served].max(initial=reach[first]))
        rows = _stencil(cell / shape[:, None], span[first] / shape, shape, periodic, furthest)
        stencils.append(np.concatenate([rows, -rows[1:, [0, 1, 3, 2]]]) if both_ways else rows)
        start, end = end, end + len(stencils[-1])
        spans[first] = spans[alike[served]] = start, end
        left = left[spans[left, 1] == 0]
    return np.ascontiguousarray(np.concatenate(stencils)), spans


def _stencil(
    edges: Floats, span: Floats, cells: NDArray[np.int32], periodic: NDArray[np.int32], reach: float
) -> NDArray[np.int32]:
    """Which cells can hold a partner: exact in a rectangular grid, a little generous otherwise."""
    limit = np.ceil(reach / span)
    limit = np.where(periodic, limit, np.minimum(limit, cells - 1))
    da, db = np.divmod(np.arange(limit[1], (limit[0] + 1) * (2 * limit[1] + 1)), 2 * limit[1] + 1)
    offsets = np.stack([da, db - limit[1]], axis=1)  # half a plane, from (0, 0)

    step = float(np.linalg.norm(edges[2]))
    rise = edges[:2] @ edges[2] / step
    flat = edges[:2] - np.outer(rise, edges[2] / step)
    # Two columns are at least as far apart as their shadows on any one direction.
    direction = (offsets - np.sign(offsets)) @ flat
    direction /= np.maximum(np.linalg.norm(direction, axis=1, keepdims=True), 1e-300)
    shadow = direction @ flat.T
    gap = np.maximum(0.0, (offsets * shadow - np.abs(shadow)).sum(axis=1))

    along = np.sqrt(np.maximum(0.0, reach**2 - gap**2)) + np.abs(rise).sum()
    low = np.maximum(np.floor((-along - offsets @ rise) / step), -limit[2])
    high = np.minimum(np.ceil((along - offsets @ rise) / step), limit[2])
    rows = np.column_stack([offsets, low, high])
    return np.array(rows[(gap < reach) & (low <= high)], dtype=np.int32)
