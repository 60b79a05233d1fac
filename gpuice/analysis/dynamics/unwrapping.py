"""Follows atoms across the cell's faces."""

import numpy as np

from gpuice.backend import to_host
from gpuice.errors import InputError, warn
from gpuice.geometry import cell as cells
from gpuice.geometry.cell import Floats
from gpuice.ops.atoms import check_positions
from gpuice.system import Frame

_CHUNK = 1 << 13  # atoms that fit in the cache, and for which BLAS starts no threads
_UNSAFE_STEP = 0.4  # of the cell; at 0.5 a step cannot be told from one the other way


class Unwrapper:
    """Gives each frame's displacements from an origin. `scheme` names what the last step took.

    "images": the source's image flags or unwrapped columns, while the cell stays the same.
    "nearest image": each step is the shortest that the cell allows.
    "toroidal": the same when the cell changes, adding up steps between wrapped positions. Unlike
    image flags, it does not let the barostat shake distant images (von Bülow, Bullerjahn and
    Hummer, J. Chem. Phys. 153, 021101 (2020)).
    """

    def __init__(self, origin: Frame | None, enabled: bool) -> None:
        """Without an `origin`, it is the first frame that `advance` is given."""
        self._enabled, self._origin, self._started = enabled, origin, False
        self.scheme: str | None = None
        self.longest = 0.0  # of all steps so far, as a share of the cell

    def advance(self, frame: Frame) -> Floats:
        """The displacements, in an array that the next call overwrites."""
        if not self._started:
            self._last = frame if self._origin is None else self._origin
            self._positions, self._started = _positions(self._last), True
            self._displacements = np.zeros_like(self._positions)
            self._set_cell(self._last)
            if self._origin is None:
                return self._displacements
        _check_same_atoms(self._last, frame)
        positions = _positions(frame)
        step = positions - self._positions
        if self._enabled and any(frame.pbc):
            self._unwrap(step, frame)
        self._last, self._positions = frame, positions
        self._displacements += step
        return self._displacements

    def _set_cell(self, frame: Frame) -> None:
        if frame.cell is not None:
            cells.check_cell(frame.cell, frame.pbc)
        self._basis = cells.completed(frame.cell, frame.pbc)
        self._inverse = np.linalg.inv(self._basis) * frame.pbc

    def _unwrap(self, step: Floats, frame: Frame) -> None:
        last, periodic = self._last, list(frame.pbc)
        assert frame.cell is not None
        assert last.cell is not None
        if (frame.cell[periodic] != last.cell[periodic]).any():
            self.scheme = "toroidal"
            # Positions far outside the cell have been unwrapped already; that is undone.
            images = np.floor(self._positions @ self._inverse)
            images[np.abs(images) <= 1] = 0
            step -= images @ (frame.cell - last.cell)
            self._set_cell(frame)
        elif frame.images is not None and last.images is not None:
            self.scheme = "images"
            step += ((frame.images - last.images) * frame.pbc) @ frame.cell
            return
        else:
            self.scheme = "nearest image"
        for start in range(0, len(step), _CHUNK):
            fractions = (some := step[start : start + _CHUNK]) @ self._inverse
            crossings = np.rint(fractions)
            some -= crossings @ self._basis
            fractions -= crossings
            self.longest = max(self.longest, float(fractions.max()), -float(fractions.min()))


def check_steps(longest: float) -> None:
    if longest > _UNSAFE_STEP:
        warn(
            f"an atom moves {longest:.0%} of the cell between two frames, so unwrapping may "
            "shorten steps and lower the MSD; use more frames or image flags, or "
            "unwrap=False (--no-unwrap) if the positions are unwrapped already"
        )


def _positions(frame: Frame) -> Floats:
    positions = np.asarray(to_host(frame.positions), dtype=np.float64)
    check_positions(positions)
    return positions


def _check_same_atoms(last: Frame, frame: Frame) -> None:
    def same(a: object, b: object) -> bool:
        return a is b or np.array_equal(np.asarray(a), np.asarray(b))

    if len(frame) != len(last):
        change = f"the number of atoms changes from {len(last):,} to {len(frame):,}"
    elif not same(frame.ids, last.ids):
        change = "the atoms' ids change"
    elif frame.labels.names != last.labels.names or not same(frame.labels.codes, last.labels.codes):
        change = "the atoms change their species or their order"
    elif frame.pbc != last.pbc:
        change = "the periodic axes change"
    else:
        return
    raise InputError(f"{change}, so atoms cannot be followed from frame to frame")
