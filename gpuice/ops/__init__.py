"""The array primitives that carry the heavy work. Each has one contract on every backend."""

from gpuice.ops.atoms import Atoms
from gpuice.ops.pairs import PairHistogram, debye_sum, pair_histogram

__all__ = ["Atoms", "PairHistogram", "debye_sum", "pair_histogram"]
