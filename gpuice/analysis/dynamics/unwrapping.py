"""Follows atoms across the cell's faces. docs/msd.md gives the reasons."""

import functools
import itertools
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
_SLIGHT_SHEAR = 0.01  # from one frame to the next
_OWN_CELL = np.full(3, 0.5 - 1e-9)  # the middle of the cell, which takes in its lower faces
IMAGES, NEAREST = "images", "nearest image"


class Steps(NamedTuple):
    """To each of some frames from the one before. Every field has the frames along axis 0."""

    #: (frames, 3, atoms): the change of each atom's fractions, crossings included, times the first
    #: frame's basis. So it is in Å as long as the cell is the first frame's.
    by_axis: Floats
    bases: Floats
    #: How crossings were counted: by the source's `IMAGES`, which are its flags or unwrapped
    #: columns; by the `NEAREST` image; or "" for not at all.
    schemes: list[str]
    longest: Floats  # as a share of the cell
    #: Where the cell changes, the atoms of the frame before lie within half a cell of the
    #: fractions `windows`, and `centres` is their weighted mean there.
    windows: Floats
    centres: Floats


def basis_of(frame: Frame) -> Floats:
    """Its periodic vectors, with a perpendicular unit vector in place of each of the others."""
    return _basis_and_inverse(None if frame.cell is None else frame.cell.tobytes(), frame.pbc)[0]


def steps_to(
    frames: list[Frame], before: Frame | None, first_basis: Floats | None, shares: Floats
) -> Steps:
    """Without a frame `before`, the first step is none. Without a basis, nothing is unwrapped."""
    count, run = len(frames), [frames[0] if before is None else before, *frames]
    for last, frame in itertools.pairwise(run):
        check_positions(to_host(frame.positions))
        _check_same_atoms(last, frame)
    bases = np.array([basis_of(frame) for frame in run])
    unwraps = first_basis is not None and any(frames[0].pbc)
    schemes = [_scheme(*pair) if unwraps else "" for pair in itertools.pairwise(run)]
    schemes[0] = "" if before is None else schemes[0]
    found = Steps(
        np.empty((count, 3, len(frames[0]))),
        bases[1:],
        schemes,
        np.zeros(count),
        np.tile(_OWN_CELL, (count, 1)),
        np.zeros((count, 3)),
    )
    if first_basis is not None and unwraps and (bases != first_basis).any():
        _in_a_changed_cell(run, bases, first_basis, shares, found)
        return found
    for place, (last, frame) in enumerate(itertools.pairwise(run)):
        if schemes[place]:
            out = found.by_axis[place]
            found.longest[place] = _in_the_first_cell(last, frame, schemes[place], out)
        else:
            now, then = to_host(frame.positions).T, to_host(last.positions).T
            np.subtract(now, then, found.by_axis[place], dtype=np.float64)
    return found


def _scheme(last: Frame, frame: Frame) -> str:
    return NEAREST if frame.images is None or last.images is None else IMAGES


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
    run: list[Any], bases: Floats, first_basis: Floats, shares: Floats, found: Steps
) -> None:
    """Fills in `found`. `run` and `bases` start with the frame before."""
    periodic = np.array(run[0].pbc, float)
    bases[:, periodic == 0] = first_basis[periodic == 0]
    fractions = fractions_of(run, bases)
    before, unflips = fractions[:-1], np.linalg.inv(flips(bases)[1:]).round().mT
    found.windows[:] = _windows(before)
    within = wrapped(before, found.windows, periodic)
    found.centres[:] = within @ shares
    if (unflips != np.eye(3)).any():
        before, within = unflips @ before, unflips @ within
    steps = fractions[1:] - before
    # A shear changes the fractions of an atom at rest, which is no part of its step.
    shears = (np.linalg.inv(bases[1:]).mT @ bases[:-1].mT @ np.linalg.inv(unflips)) * (
        1 - np.eye(3)
    )
    own = steps - shears @ within if np.abs(shears).max() > _SLIGHT_SHEAR else steps
    crossings = np.rint(own)
    for place in [place for place, scheme in enumerate(found.schemes) if scheme == IMAGES]:
        crossings[place] = unflips[place] @ run[place].images.T - run[place + 1].images.T
    crossings[:, periodic == 0] = 0
    if own is not steps:
        own -= crossings
    steps -= crossings
    np.matmul(first_basis.T, steps, out=found.by_axis)
    found.longest[:] = (np.maximum(own.max(axis=2), -own.min(axis=2)) * periodic).max(axis=1)


def fractions_of(frames: list[Frame], bases: Floats) -> Floats:
    """As (frames, 3, atoms), from each cell's corner."""
    inverses, found = np.linalg.inv(bases), np.empty((len(frames), 3, len(frames[0])))
    for frame, inverse, own in zip(frames, inverses, found, strict=True):
        np.matmul(inverse.T, to_host(frame.positions).T, out=own)
        if frame.origin is not None:
            own -= (frame.origin @ inverse * frame.pbc)[:, None]
    return found


def wrapped(fractions: Floats, window: Floats, periodic: Floats) -> Floats:
    """(..., 3, atoms), each moved by whole cells to within half a cell of `window`, (..., 3)."""
    cells_away = fractions - (window[..., None] - 0.5)
    np.floor(cells_away, out=cells_away)
    cells_away[..., periodic == 0, :] = 0
    return np.asarray(np.subtract(fractions, cells_away, out=cells_away))


def _windows(fractions: Floats) -> Floats:
    """A file may wrap its atoms into a cell whose corner it does not state."""
    low, high = fractions.min(axis=2), fractions.max(axis=2)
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
