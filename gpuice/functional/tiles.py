"""Loops over tiles of atoms. Under JAX a gradient computes each tile again, and keeps none."""

import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from array_api_compat import is_jax_namespace, is_torch_namespace

from gpuice.backend import Array
from gpuice.backend.base import gpu_tile_elements
from gpuice.functional.arrays import Box, Library

_ELEMENTS = 1 << 19  # of a tile's temporaries on a CPU, whose cache they should fit


def tile_elements(library: Library) -> int:
    """A GPU needs far larger tiles to be busy.

    They follow from all of its memory, not from what is free, so that the order of a sum is the
    same in every call. Half is left to the caller's own arrays.
    """
    memory = _gpu_bytes(library)
    return gpu_tile_elements(memory // 2) if memory else _ELEMENTS


def _gpu_bytes(library: Library) -> int:
    """0 if the arrays are on a CPU."""
    device = library.device
    if is_jax_namespace(library.xp):
        import jax

        if not hasattr(device, "platform"):  # it is traced, or spread over several
            device = jax.config.values["jax_default_device"]
        if not hasattr(device, "platform"):  # None, or a platform's name
            device = jax.local_devices(backend=device)[0]
        memory = device.memory_stats() if device.platform == "gpu" else None
        return int((memory or {}).get("bytes_limit", 0))
    if is_torch_namespace(library.xp) and device.type == "cuda":
        return int(sys.modules["torch"].cuda.get_device_properties(device).total_memory)
    return int(device.mem_info[1]) if hasattr(device, "mem_info") else 0


class Tiles:
    """Cuts atoms into equal tiles. A pair of atoms has temporaries of `width` numbers."""

    def __init__(self, library: Library, atoms: int, width: int) -> None:
        self.library, self.atoms = library, atoms
        most = max(8, math.isqrt(tile_elements(library) // max(1, width)))
        self.count = math.ceil(atoms / most)
        self.size = math.ceil(atoms / self.count)
        #: 1 for an atom, and 0 for the padding of the last tile.
        self.present = self.cut(library.real("ones", np.ones(atoms)))

    def cut(self, values: Array) -> Array:
        """From (atoms, ...) to (tiles, atoms of a tile, ...), padded with zeros."""
        xp, rest = self.library.xp, tuple(values.shape[1:])
        missing = self.count * self.size - self.atoms
        padding = xp.zeros((missing, *rest), dtype=values.dtype, device=self.library.device)
        return xp.reshape(xp.concat([values, padding]), (self.count, self.size, *rest))

    def joined(self, values: Array) -> Array:
        """The reverse of `cut`."""
        return self.library.xp.reshape(values, (-1, *values.shape[2:]))[: self.atoms, ...]

    def over_pairs(self, term: Callable[[Any, Any], Array]) -> Array:
        """The sum of `term(i, j)`, which equals `term(j, i)`, over all ordered pairs of tiles."""
        xp, steps = self.library.xp, np.arange(self.count // 2 + 1)
        orders = self.library.real("orders", np.where(2 * steps % self.count == 0, 1, 2))

        def of_row(i: Any) -> Array:
            return summed(xp, lambda s: orders[s] * term(i, (i + s) % self.count), len(steps))

        return summed(xp, of_row, self.count)


def summed(xp: Any, term: Callable[[Any], Array], count: int) -> Array:
    """Σ term(i) for i from 0 to `count` - 1. Under JAX, i may be traced."""
    if count == 1 or not is_jax_namespace(xp):
        return sum((term(i) for i in range(1, count)), term(0))
    import jax

    again, steps = jax.checkpoint(term, prevent_cse=False), xp.arange(count)
    like = jax.eval_shape(again, steps[0])
    start = xp.zeros(like.shape, like.dtype)
    return jax.lax.scan(lambda total, i: (total + again(i), None), start, steps)[0]


def stacked(xp: Any, term: Callable[[Any], Array], count: int) -> Array:
    """As `summed`, with the terms along a new first axis."""
    if count == 1 or not is_jax_namespace(xp):
        return xp.stack([term(i) for i in range(count)])
    import jax

    return jax.lax.map(jax.checkpoint(term, prevent_cse=False), xp.arange(count))


def over_images(
    xp: Any, box: Box | None, rows: Array, columns: Array, term: Callable[[Array, Any], Array]
) -> Array:
    """Σ term(vectors, image) over the images. The vectors are (rows, columns, 3)."""
    vectors = columns[None, :, :] - rows[:, None, :]
    if box is None:
        return term(vectors, 0)
    nearest, shifts = box.wrapped(xp, vectors), box.shifts
    return summed(xp, lambda image: term(nearest + shifts[image, :], image), shifts.shape[0])
