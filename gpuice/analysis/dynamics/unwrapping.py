"""Follows atoms across the cell's faces."""

import functools
from typing import Any, NamedTuple

import numpy as np

from gpuice.backend import to_host
from gpuice.errors import InputError, warn
from gpuice.geometry import cell as cells
from gpuice.geometry.cell import Floats
from gpuice.ops.atoms import check_positions
from gpuice.system import Frame
from gpuice.system.frame import same_array

_CHUNK = 1 << 13  # atoms that fit in the cache, and for which BLAS starts no threads
_UNSAFE_STEP = 0.4  # of the cell; at 0.5 a step cannot be told from one the other way


class Step(NamedTuple):
    """From one frame to the next.

    The `scheme` is "" where nothing was unwrapped, and otherwise one of these.
    "images": the source's image flags or unwrapped columns, while the cell stays the same.
    "nearest image": each step is the shortest that the cell allows.
    "toroidal": the same when the cell changes, adding up steps between wrapped positions. Unlike
    image flags, it does not let the barostat shake distant images (von Bülow, Bullerjahn and
    Hummer, J. Chem. Phys. 153, 021101 (2020)).
    """

    scheme: str = ""
    longest: float = 0.0  # as a share of the cell


def step_between(last: Frame | None, frame: Frame, unwrap: bool, out: Floats) -> Step:
    """Writes each atom's step to `out`, as (3, atoms). Without a `last` frame, none has moved."""
    positions = to_host(frame.positions)
    check_positions(positions)
    cell = None if frame.cell is None else frame.cell.tobytes()
    basis, inverse = _basis_and_inverse(cell, frame.pbc)
    if last is None:
        out[...] = 0
        return Step()
    _check_same_atoms(last, frame)
    before, longest = to_host(last.positions), 0.0
    scheme = _scheme(last, frame) if unwrap else ""
    for start in range(0, len(frame), _CHUNK):
        some = slice(start, start + _CHUNK)
        step = np.subtract(positions[some], before[some], dtype=np.float64)
        if scheme == "images":
            step += _crossed(last, frame, some)
        elif scheme:
            if scheme == "toroidal":
                step -= _stretched(last, frame, before[some])
            fractions = step @ inverse
            crossings = np.rint(fractions)
            step -= crossings @ basis
            fractions -= crossings
            longest = max(longest, float(fractions.max()), -float(fractions.min()))
        out[:, some] = step.T
    return Step(scheme, longest)


def _scheme(last: Frame, frame: Frame) -> str:
    if not any(frame.pbc) or frame.cell is None or last.cell is None:
        return ""
    if (frame.cell != last.cell)[list(frame.pbc)].any():
        return "toroidal"
    return "nearest image" if frame.images is None or last.images is None else "images"


def _crossed(last: Any, frame: Any, some: slice) -> Floats:
    """The cells that some atoms have crossed, by their image flags."""
    return np.asarray(((frame.images[some] - last.images[some]) * frame.pbc) @ frame.cell)


def _stretched(last: Any, frame: Any, before: Floats) -> Floats:
    """Positions far outside the cell have been unwrapped already, and move with its changes."""
    images = np.floor(before @ _basis_and_inverse(last.cell.tobytes(), last.pbc)[1])
    images[np.abs(images) <= 1] = 0
    return np.asarray(images @ (frame.cell - last.cell))


@functools.lru_cache(maxsize=4)  # most trajectories keep one cell
def _basis_and_inverse(cell: bytes | None, pbc: cells.Periodicity) -> tuple[Floats, Floats]:
    """The inverse gives fractions along the periodic axes, and zero along the others."""
    matrix = None if cell is None else np.frombuffer(cell).reshape(3, 3)
    if matrix is not None:
        cells.check_cell(matrix, pbc)
    basis = cells.completed(matrix, pbc)
    return basis, np.linalg.inv(basis) * pbc


def check_steps(longest: float) -> None:
    if longest > _UNSAFE_STEP:
        warn(
            f"an atom moves {longest:.0%} of the cell between two frames, so unwrapping may "
            "shorten steps and lower the MSD; use more frames or image flags, or "
            "unwrap=False (--no-unwrap) if the positions are unwrapped already"
        )


def _check_same_atoms(last: Frame, frame: Frame) -> None:
    if len(frame) != len(last):
        change = f"the number of atoms changes from {len(last):,} to {len(frame):,}"
    elif not same_array(frame.ids, last.ids):
        change = "the atoms' ids change"
    elif frame.labels.names != last.labels.names or not same_array(
        frame.labels.codes, last.labels.codes
    ):
        change = "the atoms change their species or their order"
    elif frame.pbc != last.pbc:
        change = "the periodic axes change"
    else:
        return
    raise InputError(f"{change}, so atoms cannot be followed from frame to frame")
