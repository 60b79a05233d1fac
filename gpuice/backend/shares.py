"""Lets a CPU's threads share array code that treats each atom on its own.

The atoms lie along the last axis of every array. Other backends get the arrays whole.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuice.backend.base import Array, Backend


def of_each_share(backend: Backend, function: Callable[..., Any], *arrays: Array) -> Iterator[Any]:
    """`function` of each share of the arrays, in order."""
    shares = backend.shares(arrays[0].shape[-1])
    if len(shares) == 1:
        return iter([function(*arrays)])
    return backend.map(lambda some: function(*(one[..., some] for one in arrays)), shares)


def summed_by_shares(
    backend: Backend, function: Callable[..., tuple[Array, ...]], *arrays: Array
) -> list[Array]:
    """As `function(*arrays)`, which returns sums over the atoms."""
    parts = zip(*of_each_share(backend, function, *arrays), strict=True)
    return [sum(others, first) for first, *others in parts]


def filled_by_shares(backend: Backend, function: Callable[..., Array], *arrays: Array) -> Array:
    """As `function(*arrays)`, which returns an array with the atoms along its last axis."""
    if len(backend.shares(count := arrays[0].shape[-1])) == 1:
        return function(*arrays)
    few = function(*(one[..., :2] for one in arrays))
    found = np.empty_like(few, shape=(*few.shape[:-1], count))

    def fill(out: Array, *some: Array) -> None:
        out[...] = function(*some)

    list(of_each_share(backend, fill, found, *arrays))
    return found


def copy_by_shares(backend: Backend, out: NDArray[Any], values: NDArray[Any]) -> None:
    """Of contiguous arrays on the host. Most of the time goes to the first touch of `out`."""
    if out.size <= backend.tile_elements:
        out[...] = values
        return
    flat_out, flat_values = out.reshape(-1), values.reshape(-1)
    runs = backend.tiles(out.size, 1)
    list(backend.map(lambda run: np.copyto(flat_out[run], flat_values[run]), runs))
