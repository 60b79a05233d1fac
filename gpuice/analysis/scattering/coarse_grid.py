"""A fine histogram of distances as weights on a coarse grid, for the S(q) of many species.

sinc(qr) hardly changes over a bin, and is smooth over 16 of them. So it can be interpolated from
a grid that much coarser, and the pairs can be shared out over that grid with the same weights.
"""

import functools

import numpy as np

from gpuice.geometry.cell import Floats
from gpuice.ops import OFFSET_STEPS

_BINS_A_STEP = 16
#: The points of Lagrange's formula, in steps from the start of a pair's own. With q × step below
#: 0.8 they give sinc(qr) to 3 × 10⁻⁶.
_NODES = np.arange(-5, 7)


def on_coarse_grid(counts: np.ndarray, offsets: np.ndarray) -> Floats:
    """From a `PairHistogram`'s tables. It is linear in both, so frames can be added afterwards."""
    kinds, bins = len(counts), counts.shape[2]
    steps, (at_middle, slope) = -(-bins // _BINS_A_STEP), _lagrange()
    found = np.zeros((kinds, kinds, steps + len(_NODES) - 1))
    padding = (0, 0), (0, steps * _BINS_A_STEP - bins)
    for a in range(kinds):
        pairs = counts[a, a:].astype(np.float64)
        from_middle = (offsets[a, a:] + pairs / 2) / OFFSET_STEPS - pairs / 2  # in bins
        shares = sum(
            np.pad(table, padding).reshape(kinds - a, steps, -1) @ weights
            for table, weights in ((pairs, at_middle), (from_middle, slope))
        )
        for node in range(len(_NODES)):
            found[a, a:, node : node + steps] += np.asarray(shares)[..., node]
        found[a:, a] = found[a, a:]
    return found


def distances(points: int, bin_width: float) -> Floats:
    """Of the grid. The first are negative, where sinc is the same."""
    return np.asarray((np.arange(points) + _NODES[0]) * _BINS_A_STEP * bin_width)


@functools.cache
def _lagrange() -> tuple[Floats, Floats]:
    """[bin of a step, node]: each node's weight at the bin's middle, and its change over a bin."""

    def weights(shift: float) -> Floats:
        x = (np.arange(_BINS_A_STEP) + shift) / _BINS_A_STEP
        others = [(node, _NODES[node != _NODES]) for node in _NODES]
        return np.stack([((x[:, None] - k) / (node - k)).prod(axis=1) for node, k in others], 1)

    return weights(0.5), weights(1.0) - weights(0.0)
