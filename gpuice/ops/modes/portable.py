"""The density modes in array code: spreading and an FFT, the direct sum, and bins of |k|."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from gpuice.backend import Array, Backend
from gpuice.geometry.cell import Floats
from gpuice.geometry.integer import Integers
from gpuice.ops.modes.blocks import Grid, Triple
from gpuice.ops.modes.job import Fractions, Shells, species_pairs
from gpuice.ops.modes.window import Window, correction

TURN = 2.0**32


def as_turns(xp: Any, fractions: Array) -> Array:
    """Fractions of a cell, wrapped, as whole numbers of 2⁻³² in 32 bits."""
    scaled = xp.round((fractions - xp.round(fractions)) * TURN)
    return xp.astype(xp.where(scaled < TURN / 2, scaled, -TURN / 2), xp.int32)


def cos_and_sin(xp: Any, turns: Array, real: str) -> tuple[Array, Array]:
    """Of 2π `turns`. Whole turns are taken off before they are narrowed to the type `real`."""
    angles = xp.astype((turns - xp.round(turns)) * (2 * math.pi), getattr(xp, real))
    return xp.cos(angles), xp.sin(angles)


def as_complex(xp: Any, real: Array, imaginary: Array, dtype: str) -> Array:
    return xp.astype(real, getattr(xp, dtype)) + xp.astype(imaginary, getattr(xp, dtype)) * 1j


def members(xp: Any, species: Array, count: int, like: Array) -> Array:
    """(species, atoms): 1 where the atom is of that species, in the type of `like`."""
    return xp.astype(xp.arange(count, dtype=species.dtype)[:, None] == species, like.dtype)


def blocks(atoms: Fractions, frame: int, grid: Grid, starts: Iterable[Triple]) -> Iterator[Array]:
    backend, xp, constants = atoms.backend, atoms.backend.xp, atoms.constants
    window, points = grid.window, atoms.n_species * math.prod(grid.size)
    fractions, species = atoms.frame(frame), constants.on_device(atoms.species, "int32")
    factors = [
        constants.on_device(correction(window, modes, size), window.complex)
        for modes, size in zip(grid.shape, grid.size, strict=True)
    ]
    # Compiled code copies the grid in each call, so a tile should be about as large.
    elements = max(backend.tile_elements, points if backend.compiles else 0)
    step = max(1, elements // window.points ** (3 if grid.size[0] > 1 else 2))
    for start in starts:
        centre = constants.on_device(np.array(grid.centre(start)), "float64")
        parts = [xp.zeros(points, dtype=getattr(xp, window.real)) for _ in range(2)]
        for first in range(0, len(atoms.species), step):
            tile = slice(first, min(first + step, len(atoms.species)))
            arrays = backend.rows(fractions, tile), backend.rows(species, tile), centre
            parts = backend.jit(_spread)((backend, grid), parts, *arrays)
        yield backend.jit(_transformed)((backend, grid), parts, factors)


def _spread(
    static: tuple[Backend, Grid],
    parts: list[Array],
    fractions: Array,
    species: Array,
    centre: Array,
) -> list[Array]:
    """Adds some atoms to the real and the imaginary grid. CuPy cannot scatter complex numbers."""
    (backend, grid), xp = static, static[0].xp
    fractions = fractions - xp.floor(fractions)
    places, weights = xp.astype(species, xp.int64)[:, None], None
    for axis in (axis for axis in range(3) if grid.size[axis] > 1):
        points, own = _along(xp, grid.window, fractions[:, axis], grid.size[axis])
        places = places[:, :, None] * grid.size[axis] + points[:, None, :]
        places = xp.reshape(places, (species.shape[0], -1))
        weights = own if weights is None else weights[:, :, None] * own[:, None, :]
        weights = xp.reshape(weights, places.shape)
    strengths = cos_and_sin(xp, xp.sum(fractions * centre, axis=1, keepdims=True), grid.window.real)
    places = xp.reshape(places, (-1,))
    return [
        backend.scatter_add(part, places, xp.reshape(weights * strength, (-1,)), None)
        for part, strength in zip(parts, strengths, strict=True)
    ]


def _along(xp: Any, window: Window, fractions: Array, size: int) -> tuple[Array, Array]:
    """The points that each atom reaches along one axis, and their signed weights."""
    x = fractions[:, None] * size
    points = xp.floor(x) + xp.arange(window.points, dtype=xp.float64)
    weights = window.weights(xp, points - x) * (1 - 2 * (points % 2))
    return xp.astype(points, xp.int64) % size, xp.astype(weights, getattr(xp, window.real))


def _transformed(static: tuple[Backend, Grid], parts: list[Array], factors: list[Array]) -> Array:
    xp, grid = static[0].xp, static[1]
    modes = xp.reshape(as_complex(xp, parts[0], parts[1], grid.window.complex), (-1, *grid.size))
    for axis in (2, 1, 0):
        # Each axis is cut to its modes before the next is transformed.
        modes = xp.fft.ifft(modes, axis=axis + 1, norm="forward")
        modes = modes[(*[slice(None)] * (axis + 1), grid.kept(axis), ...)]
        modes = modes * xp.reshape(factors[axis], (-1, *[1] * (2 - axis)))
    return modes


def direct_sum(atoms: Fractions, indices: Integers, window: Window) -> Array:
    backend, xp, frames = atoms.backend, atoms.backend.xp, atoms.frames
    species = atoms.constants.on_device(atoms.species, "int32")
    vectors, columns = atoms.constants.on_device(indices, "float64"), []
    for some in backend.tiles(len(indices), 64 * frames):
        total, static = 0.0, (backend, atoms.n_species, window)
        for tile in backend.tiles(len(atoms.species), frames * (some.stop - some.start)):
            arrays = backend.rows(atoms.values, tile, axis=1), backend.rows(species, tile)
            total = total + backend.jit(_of_tile)(static, *arrays, backend.rows(vectors, some))
        columns.append(total)
    return xp.astype(xp.concat(columns, axis=2), getattr(xp, window.complex))


def _of_tile(
    static: tuple[Backend, int, Window], fractions: Array, species: Array, vectors: Array
) -> Array:
    xp = static[0].xp
    cosines, sines = cos_and_sin(xp, fractions @ vectors.T, static[2].real)
    chosen = members(xp, species, static[1], fractions)
    real, imaginary = (chosen @ xp.astype(part, xp.float64) for part in (cosines, sines))
    return as_complex(xp, real, imaginary, "complex128")


def shell_tables(
    atoms: Fractions,
    found: Iterable[tuple[Triple, Array]],
    reciprocal: Floats,
    shells: Sequence[Shells],
) -> list[Array]:
    backend, xp, species = atoms.backend, atoms.backend.xp, atoms.n_species
    shapes = [one.table_shape(species) for one in shells]
    tables = [xp.zeros(math.prod(shape), dtype=xp.float64) for shape in shapes]
    basis = atoms.constants.on_device(reciprocal, "float64")
    for start, modes in found:
        first = atoms.constants.on_device(np.array(start), "int64")
        planes = xp.arange(modes.shape[1], dtype=xp.int64)
        for tile in backend.tiles(modes.shape[1], math.prod(modes.shape[2:]) * species):
            arrays = backend.rows(modes, tile, axis=1), backend.rows(planes, tile), first, basis
            tables = backend.jit(_add_to_shells)((backend, tuple(shells)), tables, *arrays)
    return [xp.reshape(table, shape) for table, shape in zip(tables, shapes, strict=True)]


def _add_to_shells(
    static: tuple[Backend, tuple[Shells, ...]],
    tables: list[Array],
    modes: Array,
    planes: Array,
    start: Array,
    basis: Array,
) -> list[Array]:
    """What does not count is added as zero, so that no shape depends on values and nobody waits."""
    backend, xp, species = static[0], static[0].xp, modes.shape[0]
    h = (start[0] + planes)[:, None, None]
    k = (start[1] + xp.arange(modes.shape[2], dtype=xp.int64))[:, None]
    l = start[2] + xp.arange(modes.shape[3], dtype=xp.int64)  # noqa: E741 (Miller's third index)
    x, y, z = (
        sum(xp.astype(n, xp.float64) * basis[row, axis] for row, n in enumerate((h, k, l)))
        for axis in range(3)
    )
    lengths = xp.reshape(xp.sqrt(x * x + y * y + z * z), (-1,))
    in_half = xp.reshape((h > 0) | ((h == 0) & ((k > 0) | ((k == 0) & (l > 0)))), (-1,))
    mixed = xp.reshape(h + 3 * k + 9 * l, (-1,))
    flat = xp.reshape(modes, (species, -1))
    real, imaginary = xp.astype(xp.real(flat), xp.float64), xp.astype(xp.imag(flat), xp.float64)
    columns = [xp.ones_like(lengths)] + [
        real[a, :] * real[b, :] + imaginary[a, :] * imaginary[b, :]
        for a, b in species_pairs(species)
    ]
    products, added = xp.stack(columns, axis=1)[:, :, None], []
    for shells, table in zip(static[1], tables, strict=True):
        place = (lengths - shells.low) * (1 / shells.width)
        counts = xp.astype(in_half & (place >= 0) & (lengths <= shells.high), xp.float64)
        bins = xp.minimum(xp.maximum(xp.floor(place), 0.0), shells.bins - 1.0)
        offset = (place - bins - 0.5) * counts
        moments = xp.stack([counts, offset, offset * offset], axis=1)
        values = xp.reshape(products * moments[:, None, :], (lengths.shape[0], -1))
        rows = xp.astype(bins, xp.int64) * shells.groups + mixed % shells.groups
        places = rows[:, None] * values.shape[1] + xp.arange(values.shape[1], dtype=xp.int64)
        added.append(
            backend.scatter_add(table, xp.reshape(places, (-1,)), xp.reshape(values, (-1,)), None)
        )
    return added
