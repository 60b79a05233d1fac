"""Follows atoms across the cell's faces. docs/msd.md gives the reasons."""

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
_OWN_CELL = np.full(3, 0.5 - 1e-9)  # the middle of the cell, which takes in its lower faces
_NOWHERE = np.zeros(3)
IMAGES, NEAREST = "images", "nearest image"


class Step(NamedTuple):
    """From one frame to the next.

    The `scheme` tells how crossings were counted: by the source's `IMAGES`, which are its flags or
    unwrapped columns; by the `NEAREST` image; or "" for not at all. Where the cell changes, the
    atoms of the earlier frame lie within half a cell of the fractions `window`, and `centre` is
    their weighted mean there.
    """

    basis: Floats
    scheme: str = ""
    longest: float = 0.0  # as a share of the cell
    window: Floats = _OWN_CELL
    centre: Floats = _NOWHERE


def basis_of(frame: Frame) -> Floats:
    """Its periodic vectors, with a perpendicular unit vector in place of each of the others."""
    return _basis_and_inverse(None if frame.cell is None else frame.cell.tobytes(), frame.pbc)[0]


def step_between(
    last: Frame | None, frame: Frame, first_basis: Floats | None, shares: Floats, out: Floats
) -> Step:
    """Writes each atom's step to `out`, as (3, atoms). Without a `last` frame, none has moved.

    A step is the change of an atom's fractions, crossings included, times `first_basis`; so it is
    in Å as long as the cell is the first frame's. Without that basis, nothing is unwrapped.
    """
    check_positions(to_host(frame.positions))
    basis = basis_of(frame)
    if last is None:
        out[...] = 0
        return Step(basis)
    _check_same_atoms(last, frame)
    if first_basis is None or not any(frame.pbc):
        np.subtract(to_host(frame.positions).T, to_host(last.positions).T, out, dtype=np.float64)
        return Step(basis)
    scheme, unchanged = NEAREST if frame.images is None or last.images is None else IMAGES, True
    for one in (basis, basis_of(last)):
        unchanged &= one is first_basis or one.tobytes() == first_basis.tobytes()
    if unchanged:
        return Step(basis, scheme, _in_the_first_cell(last, frame, scheme, out))
    return _in_a_changed_cell(last, frame, scheme, first_basis, shares, out)


def _in_the_first_cell(last: Any, frame: Any, scheme: str, out: Floats) -> float:
    """Returns the longest step."""
    basis, inverse = _basis_and_inverse(frame.cell.tobytes(), frame.pbc)
    positions, before, longest = to_host(frame.positions), to_host(last.positions), 0.0
    for start in range(0, len(frame), _CHUNK):
        some = slice(start, start + _CHUNK)
        step = np.subtract(positions[some], before[some], dtype=np.float64)
        fractions = step @ inverse
        if scheme == IMAGES:
            crossings = (last.images[some] - frame.images[some]) * np.array(frame.pbc, float)
        else:
            crossings = np.rint(fractions)
        step -= crossings @ basis
        fractions -= crossings
        longest = max(longest, float(fractions.max()), -float(fractions.min()))
        out[:, some] = step.T
    return longest


def _in_a_changed_cell(
    last: Any, frame: Any, scheme: str, first_basis: Floats, shares: Floats, out: Floats
) -> Step:
    periodic = np.array(frame.pbc, float)
    (before, earlier), (steps, basis) = (fractions_of(one, first_basis) for one in (last, frame))
    window = _window(before)
    centre = wrapped(before, window, periodic) @ shares
    back = np.linalg.inv(flips(np.array([earlier, basis]))[1]).round().T
    steps -= back @ before
    if scheme == IMAGES:
        steps += (frame.images.T - back @ last.images.T) * periodic[:, None]
    else:
        steps -= np.rint(steps) * periodic[:, None]
    np.matmul(first_basis.T, steps, out=out)
    longest = float((np.abs(steps).max(axis=1) * periodic).max())
    return Step(basis, scheme, longest, window, centre)


def fractions_of(frame: Frame, first_basis: Floats) -> tuple[Floats, Floats]:
    """As (3, atoms), from the cell's corner; and the basis that they refer to."""
    periodic = np.array(frame.pbc)
    basis = np.where(periodic[:, None], basis_of(frame), first_basis)
    inverse = np.linalg.inv(basis)
    fractions = inverse.T @ to_host(frame.positions).T
    if frame.origin is not None:
        fractions -= (frame.origin @ inverse * periodic)[:, None]
    return fractions, basis


def wrapped(fractions: Floats, window: Floats, periodic: Floats) -> Floats:
    """(3, atoms), each moved by whole cells to within half a cell of `window`."""
    return np.asarray(fractions - np.floor(fractions - window[:, None] + 0.5) * periodic[:, None])


def _window(fractions: Floats) -> Floats:
    """A file may wrap its atoms into a cell whose corner it does not state."""
    low, high = fractions.min(axis=1), fractions.max(axis=1)
    middle = (low + high) / 2
    return np.where((high - low < 1.5) & (np.abs(middle - 0.5) <= 1), middle, _OWN_CELL)


def flips(bases: Floats) -> Floats:
    """For each cell, the whole numbers that make its vectors from those of the one before.

    They are the identity but where a sheared cell is flipped back to a smaller tilt.
    """
    found = np.broadcast_to(np.eye(3), bases.shape).copy()
    ratios = bases[1:] @ np.linalg.inv(bases[:-1])
    whole = np.rint(ratios)
    is_flip = (np.abs(np.linalg.det(whole) - 1) < 0.5) & (np.abs(ratios - whole) < 0.45).all((1, 2))
    found[1:][is_flip] = whole[is_flip]
    return found


@functools.lru_cache(maxsize=4)  # most trajectories keep one cell
def _basis_and_inverse(cell: bytes | None, pbc: cells.Periodicity) -> tuple[Floats, Floats]:
    """The inverse gives fractions along the periodic axes, and zero along the others."""
    matrix = None if cell is None else np.frombuffer(cell).reshape(3, 3)
    if matrix is not None:
        cells.check_cell(matrix, pbc)
    basis = cells.completed(matrix, pbc)
    return basis, np.linalg.inv(basis) * pbc


def review_steps(schemes: np.ndarray, longest: Floats, indices: np.ndarray, even: bool) -> None:
    """Warns of steps that may be wrong. `indices` are the frames' numbers."""
    if (guessed := longest[schemes == NEAREST].max(initial=0)) > _UNSAFE_STEP:
        warn(
            f"an atom moves {guessed:.0%} of the cell between two frames, so unwrapping may "
            "shorten steps and lower the MSD; use more frames or image flags, or "
            "unwrap=False (--no-unwrap) if the positions are unwrapped already"
        )
    by_flags = np.where(schemes == IMAGES, longest, 0.0)
    if even and len(longest) > 4 and by_flags.max() > max(0.8, 8 * np.median(longest[1:])):
        frame = indices[by_flags.argmax()]
        warn(
            f"by its image flags an atom jumps {by_flags.max():.3g} cells at frame {frame}, far "
            f"more than elsewhere; if the flags were reset there, use the frames {frame}: or "
            f":{frame} (--frames)"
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
