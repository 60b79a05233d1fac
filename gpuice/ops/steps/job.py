"""What the forms of the steps take and give."""

from typing import Any, NamedTuple

from gpuice.backend import Array
from gpuice.geometry.cell import Floats
from gpuice.ops.atoms import DeviceAtoms, DeviceFrame


class Moves(NamedTuple):
    before: DeviceFrame  # the frame before the first
    now: DeviceAtoms
    flagged: Array | None  # (frames, atoms, 3): the crossings that image flags state
    by_flags: Array | None  # (frames, 1, 1): whether they count, and not the nearest image
    shares: Array  # (atoms,): the weights of a mean
    #: A step is far shorter than its positions, so if those are in single precision, it loses
    #: nothing by being so too.
    is_single: bool


class ChangingCells(NamedTuple):
    """On the host: matrices that act on columns of (3, atoms), or None for no change."""

    to_fractions: Floats  # of the frame before, and then of each frame
    corners: Floats  # in fractions, for the same frames
    periodic: Floats
    unflips: Floats | None
    shears: Floats | None
    to_stored: Floats
    carried: Floats | None
    shifts: Floats | None


class TakenSteps(NamedTuple):
    flat: Array  # (frames, 3 × atoms) on the device: all x, then all y, then all z
    #: As `Pace.later` gives it, a row for each frame: the mean step, and the longest as a share of
    #: the cell. Where that changes, the middle of the window that the atoms of the frame before are
    #: moved into, and their mean fractions there.
    summary: Any
