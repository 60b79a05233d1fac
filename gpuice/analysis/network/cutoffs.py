"""Which atoms are bonded: by the user's cutoffs, or by the first minima of g(r)."""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from gpuice import FrameContext, option, parsing
from gpuice.backend import host_backend
from gpuice.errors import InputError, check_number
from gpuice.geometry import cell as cells
from gpuice.geometry.cell import Floats
from gpuice.ops.neighbors.rule import Cutoff, NeighborRule
from gpuice.system import Frame

_STEP, _REACH, _SMOOTHING = 0.01, 7.0, 0.08  # Å
_ATOM_VOLUME = 12.0  # Å³, where there is no cell
_LEAST_PEAK, _RISE = 1.2, 0.1  # of g


@dataclasses.dataclass(frozen=True)
class BondRule:
    """Two atoms are bonded if they are closer than their pair's cutoff, and than `total`."""

    given: NeighborRule | None
    total: float | None
    #: By sorted pair, of the first frame's species, and within `total`.
    lengths: Mapping[tuple[str, str], float] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, cutoff: Cutoff | str | None, total: float | None = None) -> Self:
        automatic = cutoff is None or (isinstance(cutoff, str) and cutoff == "auto")
        return cls(
            None if automatic else NeighborRule(cutoff, None),  # type: ignore[arg-type]
            None if total is None else check_number("total_cutoff", total, 1e-6, 1e6),
        )

    def for_frame(self, first: Frame, *, with_total: bool = True) -> Self:
        """With the lengths for this frame's species.

        `with_total` also takes the total cutoff from g(r), where none is given.
        """
        names, total = first.labels.names, self.total
        if self.given is not None:
            self.given.check(names)
            table = self.given.table(names)
        else:
            table, overall = _first_minima(first)
            if not table.any() or (with_total and not (total or overall)):
                raise InputError(
                    f"g(r) has no clear first minimum within {_REACH:g} Å; give cutoff= (--cutoff)"
                )
            total = total or (overall if with_total else None)
        places = itertools.combinations_with_replacement(range(len(names)), 2)
        lengths = {
            pair_of(names[a], names[b]): min(float(table[a, b]), total or np.inf) for a, b in places
        }
        return dataclasses.replace(self, total=total, lengths=lengths)

    @property
    def longest(self) -> float:
        return min(
            self.given.longest if self.given else max(self.lengths.values()), self.total or np.inf
        )

    def table(self, names: tuple[str, ...]) -> Floats:
        if self.given is not None:
            return np.asarray(np.minimum(self.given.table(names), self.total or np.inf))
        for name in names:
            if (name, name) not in self.lengths:
                raise InputError(f"the first frame gave no cutoff for {name!r}; give cutoff=")
        return np.array([[self.lengths[pair_of(a, b)] for a in names] for b in names])

    def record(self) -> dict[str, Any]:
        return {
            "cutoff": [[*pair, length] for pair, length in self.lengths.items() if length],
            "total_cutoff": self.total,
            "automatic": self.given is None,
        }


def cutoff_option() -> Any:
    return option(
        default=None,
        help="In Å, for all pairs or for each that bonds; by default from the first frame's g(r).",
        example="2.0 or Si-O=2.0,O-O=2.9",
        metavar="R",
        parse=parsing.cutoff,
    )


def total_cutoff_option() -> Any:
    return option(default=None, help="No bond is longer, in Å.", metavar="R")


def pair_of(a: str, b: str) -> tuple[str, str]:
    return (a, b) if a <= b else (b, a)


def _first_minima(frame: Frame) -> tuple[Floats, float]:
    """Of each partial g(r), and of the total. A partial without one takes the total's."""
    edges, atoms = np.arange(round(_REACH / _STEP) + 1) * _STEP, frame.labels.counts()
    f = FrameContext.of(frame, host_backend())
    counts = f.pair_histogram(_REACH, len(edges) - 1, precision="double").counts
    volume = cells.volume(frame.cell) if all(frame.pbc) else None
    # Vacuum would raise g everywhere, and its noise with it.
    volume = min(volume or np.inf, len(frame) * _ATOM_VOLUME * (10 if volume else 1))
    uniform = 4 / 3 * np.pi * np.diff(edges**3) / volume
    overall = _first_minimum(counts.sum(axis=(0, 1)), uniform * len(frame) ** 2)
    table = [
        [
            _first_minimum(row, uniform * n * m) or overall
            for row, m in zip(rows, atoms, strict=True)
        ]
        for rows, n in zip(counts, atoms, strict=True)
    ]
    return np.array(table), overall


def _first_minimum(counts: np.ndarray, uniform: Floats) -> float:
    """The bottom of the dip after the first peak, or the middle of a gap there; 0 if none."""
    from scipy.ndimage import gaussian_filter1d

    smooth, expected = (
        gaussian_filter1d(c.astype(float), _SMOOTHING / _STEP, truncate=3)
        for c in (counts, uniform)
    )
    # The statistical error of g, from the pairs within the smoothing's width.
    g = smooth / expected
    noise = np.sqrt(2 * smooth * _STEP / (3.5 * _SMOOTHING)) / expected
    peaks = np.flatnonzero((g[:-1] >= _LEAST_PEAK) & (g[:-1] > g[1:]))
    if not len(peaks):
        return 0.0
    after = g[peaks[0] :]
    lowest = np.minimum.accumulate(after)
    rises = (after > lowest + np.maximum(_RISE, noise[peaks[0] :])) & (lowest < 1)
    dip = after[: rises.argmax()] if rises.any() else after
    if dip.min() >= 1 or (not rises.any() and dip.min() > 0):
        return 0.0
    bottom = np.flatnonzero(dip == dip.min())
    # A gap ends at its first pair, and reaches no further than half the bond's length again.
    width = int(np.argmax(np.diff(bottom, append=-1) != 1))
    place = peaks[0] + bottom[0] + min(width // 2, peaks[0] // 4)
    return round(float(place + 0.5) * _STEP, 2)
