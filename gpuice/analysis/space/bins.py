"""The bins of a profile: slices of the cell, or shells around a point."""

import math
from typing import NamedTuple, Self

import numpy as np

from gpuice import FrameContext
from gpuice.backend import Array, to_host
from gpuice.errors import InputError
from gpuice.geometry import cell as cells
from gpuice.geometry.cell import Floats
from gpuice.ops.profiles.contract import Slices, slices_of
from gpuice.system import Frame

AXES = ("x", "y", "z", "r", "xy", "xz", "yz", "xyz")
_UNITS = ("Å⁻¹", "Å⁻²", "Å⁻³")
_MARGIN = 2.0  # Å, and a tenth of their extent, around the first frame's atoms
_GRAINS, _SAMPLE, _FEWEST_VALUES = (0.1, 0.01, 0.001), 4096, 50
_GOLDEN = (math.sqrt(5) - 1) / 2
Limits = tuple[float, float] | None


class CellBins(NamedTuple):
    """Along a periodic axis they count in fractions of the cell, and along an open one in Å."""

    axes: tuple[int, ...]
    shape: tuple[int, ...]
    lows: tuple[float, ...]
    spans: tuple[float, ...]
    wraps: tuple[bool, ...]
    unit: str  # of a density

    @classmethod
    def of(
        cls, first: Frame, axis: str, limits: Limits, counts: list[int] | None, step: float
    ) -> Self:
        axes, basis = tuple(map("xyz".index, axis)), _basis(first)
        if limits is not None and all(first.pbc[k] for k in axes):
            raise InputError("limits are for r or an open axis; a periodic one is binned whole")
        along, lows, spans = to_host(first.positions) @ np.linalg.inv(basis), [], []
        for k in axes:
            margin = _MARGIN + 0.1 * np.ptp(along[:, k])
            around = limits or (along[:, k].min() - margin, along[:, k].max() + margin)
            low, high = (0.0, 1.0) if first.pbc[k] else around
            lows.append(float(low))
            spans.append(float(high - low))
        lengths = np.array(spans) * cells.widths(basis)[list(axes)]
        shape = counts or [max(1, round(length / step)) for length in lengths]
        known = sum(k in axes or length > 0 for k, length in enumerate(_depths(first)))
        wraps = tuple(first.pbc[k] for k in axes)
        return cls(axes, tuple(shape), tuple(lows), tuple(spans), wraps, _UNITS[known - 1])

    @property
    def is_open(self) -> bool:
        return not all(self.wraps)

    def slots(self, f: FrameContext, drift: Array | None, grain: float, place: int) -> Array:
        """Each atom's bin, or -1. `place` is the frame's in the trajectory."""
        inverse, origin = np.linalg.inv(_basis(f.source)), f.source.origin
        corner = np.zeros(3) if origin is None else origin @ inverse * f.pbc
        phase = (0.5 + place * _GOLDEN) % 1
        slices = Slices(np.asarray(inverse), corner, *self[:5], grain, phase)
        return slices_of(f.device_frame, slices, drift)

    def measure(self, frame: Frame) -> tuple[float, Floats]:
        """The volume of all bins; and the basis, with its corner as a fourth row."""
        basis, extents = _basis(frame), np.where(frame.pbc, 1.0, _depths(frame))
        extents[extents == 0] = 1.0
        extents[list(self.axes)] = self.spans
        corner = np.zeros(3) if frame.origin is None else frame.origin
        corner = corner @ np.linalg.inv(basis) * frame.pbc @ basis
        return abs(float(np.linalg.det(basis) * extents.prod())), np.vstack([basis, corner])

    def sizes(self) -> float:
        """A bin's share of that volume."""
        return 1 / math.prod(self.shape)

    def positions(self, cell: Floats) -> list[Floats]:
        """The heights in Å of the bins' centres. `cell` is as `measure` gives it."""
        corner, widths = cell[3] @ np.linalg.inv(cell[:3]), cells.widths(cell[:3])
        return [
            (corner[k] + low + (np.arange(count) + 0.5) * span / count) * widths[k]
            for k, count, low, span in zip(*self[:4], strict=True)
        ]

    def box(self, cell: Floats) -> Floats:
        """Of a grid along all three axes: its edges, and its corner as a fourth row."""
        return np.vstack([cell[:3] * np.array(self.spans)[:, None], cell[3] + self.lows @ cell[:3]])


class Shells(NamedTuple):
    shape: tuple[int]
    low: float
    high: float
    dimensions: int
    is_open: bool
    wraps: tuple[bool] = (False,)

    @classmethod
    def of(
        cls, f: FrameContext, center: Floats, limits: Limits, counts: list[int] | None, step: float
    ) -> Self:
        """`f` is the first frame on NumPy."""
        first = f.source
        basis = cells.compact(cells.completed(first.cell, first.pbc), first.pbc)
        reach = cells.widths(basis)[list(first.pbc)].min(initial=math.inf) / 2
        farthest = _MARGIN + 1.1 * np.linalg.norm(f.offsets_from(center), axis=1).max()
        low, high = limits or (0.0, float(min(reach, farthest)))
        if low < 0 or high > reach * (1 + 1e-9):
            raise InputError(f"the limits of r must lie between 0 and half the cell, {reach:.4g} Å")
        shape = (counts[0] if counts else max(1, round((high - low) / step)),)
        return cls(shape, low, high, first.dimensions, bool(farthest < reach))

    @property
    def unit(self) -> str:
        return _UNITS[self.dimensions - 1]

    def slots(self, f: FrameContext, center: Array) -> Array:
        xp, offsets, (count,) = f.xp, f.offsets_from(center), self.shape
        distances = xp.sqrt(xp.sum(offsets * offsets, axis=1))
        slots = xp.floor((distances - self.low) * (count / (self.high - self.low)))
        return xp.astype(xp.where((slots >= 0) & (slots < count), slots, -1.0), xp.int32)

    def measure(self, frame: Frame) -> tuple[float, Floats]:
        return 1.0, np.zeros(1)

    def sizes(self) -> Floats:
        ball = math.pi if self.dimensions == 2 else 4 * math.pi / 3
        return ball * np.diff(self._edges**self.dimensions)

    def positions(self, cell: Floats) -> list[Floats]:
        return [(self._edges[1:] + self._edges[:-1]) / 2]

    @property
    def _edges(self) -> Floats:
        return np.linspace(self.low, self.high, self.shape[0] + 1)


def grain_of(frame: Frame) -> float:
    """The step in Å to which the positions are rounded, as 0.01 in an XTC file; or 0."""
    positions = to_host(frame.positions)
    values = np.append(positions[:_SAMPLE], positions[:: 1 + len(frame) // _SAMPLE])
    for grain in _GRAINS:
        steps = np.rint(values / grain)
        if np.abs(values / grain - steps).max(initial=0) < 0.1:
            gaps = np.diff(np.unique(steps))  # those of a lattice are round numbers too
            return grain if len(gaps) >= _FEWEST_VALUES and gaps.min() == 1 else 0.0
    return 0.0


def kind_of_cell(frame: Frame) -> str:
    """Bins hold only for frames that are alike in this."""
    if frame.cell is None:
        return "no cell"
    if not cells.volume(cells.completed(frame.cell, frame.pbc)):
        raise InputError("a profile needs a cell that has a volume")
    periodic = [axis for axis, is_periodic in zip("xyz", frame.pbc, strict=True) if is_periodic]
    return f"a cell that is periodic along {', '.join(periodic) or 'no axis'}"


def _basis(frame: Frame) -> Floats:
    """The periodic vectors, and Cartesian unit vectors for the others if those complete them."""
    periodic = np.array(frame.pbc)[:, None]
    basis = np.eye(3) if frame.cell is None else np.where(periodic, frame.cell, np.eye(3))
    is_flat = abs(np.linalg.det(basis)) < 0.01 * np.linalg.norm(basis, axis=1).prod()
    return cells.completed(frame.cell, frame.pbc) if is_flat else basis


def _depths(frame: Frame) -> Floats:
    """The cell's width along each axis; 0 where it has none."""
    if frame.cell is not None and frame.dimensions == 3 and cells.volume(frame.cell):
        return cells.widths(frame.cell)
    return np.array(frame.pbc, float)
