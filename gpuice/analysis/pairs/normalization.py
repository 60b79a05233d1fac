"""The uniform density that g(r) is divided by, and that S(q) has subtracted."""

import math
from typing import Any

import numpy as np

from gpuice.analysis.sums import Sums
from gpuice.geometry import cell as cells
from gpuice.ops import PairPart
from gpuice.system import Frame

NORMALIZATIONS = ("N*N", "N*(N-1)")


def frame_sums(
    frame: Frame, volume: float, normalization: str, share: PairPart, pairs: dict[str, Any]
) -> Sums:
    """`pairs`, with the frame's atoms and densities if this is its first share.

    The pairs' density is their ordered number for each Å³ of separation, were they uncorrelated.
    """
    counted = int(share.part == 0)
    atoms = frame.labels.counts() * counted
    ordered = np.outer(atoms, atoms) - np.diag(atoms) * (normalization != "N*N")
    totals = {"frames": counted, "density": counted * len(frame) ** 2 / volume}
    return Sums(frame.labels.names, totals, {"atoms": atoms}, pairs | {"density": ordered / volume})


def pairs_within(frame: Frame, reach: float | None) -> float:
    """Roughly. Without a cell, the density is taken to be that of a solid."""
    if reach is None:
        return len(frame) ** 2 / 2
    volume = cells.volume(frame.cell) if all(frame.pbc) else None
    sphere = 4 / 3 * math.pi * reach**3
    return (
        len(frame) / 2 * (len(frame) * sphere / volume if volume else min(len(frame), sphere / 10))
    )
