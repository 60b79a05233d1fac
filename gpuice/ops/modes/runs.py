"""Sorts items by a key on the host, and cuts them into runs of one key each."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuice.geometry.integer import Integers


class Runs(NamedTuple):
    order: NDArray[np.int32]  # the items by key, and those of one key as they came
    #: A row for each run: its first place in `order`, its count and its key. The twin is in
    #: kernels/cuda/runs.h.
    table: NDArray[np.int32]


def runs_by_key(keys: Integers | NDArray[np.int32], longest: int) -> Runs:
    counts = np.bincount(keys)
    # NumPy sorts short integers in linear time.
    order = np.argsort(keys.astype(np.min_scalar_type(len(counts))), kind="stable")
    ends, runs = counts.cumsum(), -(-counts // longest)
    owners = np.repeat(np.arange(len(counts)), runs)
    earlier = np.arange(len(owners)) - (runs.cumsum() - runs)[owners]
    firsts = (ends - counts)[owners] + earlier * longest
    table = np.column_stack([firsts, np.minimum(longest, ends[owners] - firsts), owners])
    return Runs(order.astype(np.int32), table.astype(np.int32))
