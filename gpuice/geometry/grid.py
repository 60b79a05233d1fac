"""Plans the cell list that every backend uses.

Space is cut into columns along the cell's widest axis, and each column into thin cells. Atoms
are sorted by (column, cell), so any stretch of a column is one contiguous run. Consecutive atoms
of a column form a *group*, which meets one run for each row of the *stencil*. The stencil covers
half of space, so each pair is met once; it counts columns on the endless lattice, so a cell
smaller than the cutoff needs no special case.
"""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from gpuice.errors import InputError
from gpuice.geometry.cell import Floats, Periodicity, widths

# Keys stay below 2^60, and a cell number with its stencil offset within 32 bits.
_MAX_CELLS_PER_AXIS = 1 << 20
_MAX_IMAGES = 1e7
_MAX_REPEATED_PAIRS = 1e10


@dataclass(frozen=True)
class Box:
    """The region that holds the atoms: `fractional = position @ inv(cell) - low` is in [0, 1].

    Along a periodic axis that holds after wrapping; an open axis just spans the atoms.
    """

    cell: Floats
    low: Floats
    periodic: Periodicity


@dataclass(frozen=True)
class Grid:
    """A `Box` with its widest axis last, cut into `shape` cells."""

    box: Box
    inverse: Floats
    shape: tuple[int, int, int]
    group_size: int
    group_span: int  # a group never straddles a multiple of this many cells
    stencil: NDArray[np.int32]  # rows of (column offset a, b; lowest, highest cell offset)
    most_pairs: float  # however the atoms lie


def plan_grid(box: Box, atoms: int, reach: float, least_group: int) -> Grid:
    """The grid for finding all pairs closer than `reach`."""
    return _plan_grid(
        box.cell.tobytes(), box.low.tobytes(), box.periodic, atoms, reach, least_group
    )


@functools.lru_cache(maxsize=4)  # most trajectories keep one cell
def _plan_grid(
    cell: bytes, low: bytes, periodic: Periodicity, atoms: int, reach: float, least_group: int
) -> Grid:
    box = Box(np.frombuffer(cell).reshape(3, 3), np.frombuffer(low), periodic)
    span = widths(box.cell)
    images = _images(span[list(box.periodic)], atoms, reach)
    order = np.argsort(span, kind="stable")
    a, b, c = (box.periodic[k] for k in order)
    box, span = Box(box.cell[order], box.low[order], (a, b, c)), span[order]

    density = atoms / abs(float(np.linalg.det(box.cell)))
    partners = min(atoms, density * 4.19 * reach**3)
    # Larger groups share the cost of fetching partners; smaller ones waste fewer distances.
    group_size = max(least_group, 1 << min(8, round(math.log2(1 + 0.7 * math.sqrt(partners)))))
    # Cubic groups are best. Capping the width by the reach keeps a droplet in a vast box fast.
    column = reach / max(1, round(reach / (group_size / density) ** (1 / 3)))
    thickness = min(reach, max(column / 8, 2 / (density * column**2)))
    cells = np.clip(span / [column, column, thickness], 1, _MAX_CELLS_PER_AXIS).astype(np.int64)
    # A short group keeps its coordinates small, and so exact in single precision.
    group_span = int(min(cells[2], math.ceil(16 * reach * cells[2] / span[2])))
    stencil = _stencil(box.cell / cells[:, None], span / cells, cells, box.periodic, reach)
    na, nb, nc = cells.tolist()
    inverse = np.linalg.inv(box.cell).astype(np.float64)
    return Grid(box, inverse, (na, nb, nc), group_size, group_span, stencil, images * atoms**2 / 2)


def both_ways(grid: Grid) -> Grid:
    """`grid` with a stencil over all of space, so that each atom meets all of its neighbours."""
    mirrored = -grid.stencil[1:, [0, 1, 3, 2]]
    return replace(grid, stencil=np.ascontiguousarray(np.concatenate([grid.stencil, mirrored])))


def _images(periodic_widths: Floats, atoms: int, reach: float) -> float:
    """How many images of an atom can be in reach. So many that it must be a mistake is refused."""
    across = 2 * reach / periodic_widths
    images, cells = float(np.prod(1 + across)), float(np.prod(across))
    if images > _MAX_IMAGES or (cells > 64 and cells * atoms**2 / 4 > _MAX_REPEATED_PAIRS):
        raise InputError(
            f"a cutoff of {reach:.4g} Å reaches about {images:.2g} periodic images of a cell only "
            f"{periodic_widths.min():.4g} Å wide; lower r_max, and check that lengths are in Å"
        )
    return images


def _stencil(
    edges: Floats, span: Floats, cells: NDArray[np.int64], periodic: Periodicity, reach: float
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
