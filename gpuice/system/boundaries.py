"""What the atoms tell of the cell around them, where a file leaves doubt."""

import numpy as np

from gpuice.backend import to_host
from gpuice.errors import warn
from gpuice.geometry import cell as cells
from gpuice.geometry.cell import Floats
from gpuice.system.frame import Frame
from gpuice.system.source import RawFrame, Source

_CONTACT = 4.0  # Å; across a face, atoms this close would be neighbours
_SAMPLE = 100_000  # atoms


def seems_planar(first: RawFrame, source: Source) -> bool:
    """Whether this is a two-dimensional run, for which LAMMPS writes z = 0 in a thin box.

    One layer of a crystal can look the same, so either the box must lie about z = 0, or the atoms
    must move and keep to their plane.
    """
    cell, positions = first.cell, first.positions
    if cell is None or len(positions) < 3 or not any(first.pbc) or not _in_plane(first):
        return False
    thickness, edges = abs(cell[2, 2]), np.linalg.norm(cell[:2], axis=1)
    if thickness >= edges.min() or not np.ptp(positions[:, :2], axis=0).all():
        return False
    if len(source) > 1:
        last = source.frame(len(source) - 1)
        if not _in_plane(last):
            return False
        if not np.array_equal(last.positions, positions):
            return True
    spacing = np.sqrt(edges.prod() / len(positions))
    return (
        first.origin is not None
        and bool(-thickness < first.origin[2] < 0)
        and (thickness < 2 * spacing)
    )


def _in_plane(frame: RawFrame) -> bool:
    heights = frame.positions[:, 2]
    return not (len(heights) and abs(heights[0]) > 1e-9) and bool((np.abs(heights) <= 1e-9).all())


def review(first: Frame, stated_open: bool, source: Source) -> None:
    """Warns if what is about to be taken as a cluster may well be periodic."""
    if any(first.pbc) or not len(first):
        return
    if first.cell is None:
        if source.is_from_a_file and not (stated_open or (len(source) == 1 and _is_round(first))):
            warn(
                f"{source.path or 'the input'} has no cell, so its atoms are taken as a cluster; "
                "give cell= (--cell) if they are periodic, or pbc=False (--pbc none) if not"
            )
    elif source.open_by_default and _fills(to_host(first.positions), first.cell):
        warn(
            f"{source.path or 'the input'}: the atoms fill a cell that is marked as not periodic, "
            "so they are taken as a cluster; give pbc=True (--pbc xyz) if it is periodic, or "
            "pbc=False (--pbc none) if it is not"
        )


def _fills(positions: Floats, cell: Floats) -> bool:
    """Whether the atoms would touch their images across every face."""
    if not cells.volume(cell):
        return False
    spans = np.ptp(positions @ np.linalg.inv(cell), axis=0)
    return bool(((1 - spans) * cells.widths(cell) < _CONTACT).all())


def _is_round(frame: Frame) -> bool:
    """Whether the atoms form a ball, as a nanoparticle's do and those of no cell."""
    if len(frame) < 50:
        return False
    points = to_host(frame.positions)[:: 1 + len(frame) // _SAMPLE]
    points = points - points.mean(axis=0)
    spreads, squares = np.linalg.eigvalsh(points.T @ points), (points**2).sum(axis=1)
    reach = np.abs(points).max(axis=0)
    # An even cube has its corners at 1.73 times both its half edge and its root mean square.
    return bool(
        spreads[0] > 0.8 * spreads[2]
        and squares.max() < 1.55**2 * squares.mean()
        and squares.max() < 1.35**2 * reach.min() ** 2
    )
