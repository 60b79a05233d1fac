"""Blocks of density modes on CUDA: atoms sorted by tile, spread, and one FFT.

The modes stay where the FFT has left them. Whoever reads them crops them and undoes the window.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from gpuice.backend import Array
from gpuice.backend.cupy import CupyBackend, Kernel
from gpuice.geometry.cell import Floats
from gpuice.ops.correlation.cuda import COMPLEX_ARRAY, complex_array
from gpuice.ops.counting_sort import key_counts, sort_counted
from gpuice.ops.fused import Work, address_of, run_work
from gpuice.ops.modes.blocks import Grid, Triple, VectorPlan
from gpuice.ops.modes.job import Fractions, Shells
from gpuice.ops.modes.window import Window, correction, polynomials

SPREAD = {
    "float32": Kernel("spread.cu", "gpuice::spread_single<float>"),
    "float64": Kernel("spread.cu", "gpuice::spread_double<double>"),
}
KERNELS = list(SPREAD.values())
FIND_TILES, BIN_MODES, TAKE_MODES = WORKS = [
    Work("grid_tiles.h", "find_tiles"),
    Work("mode_block.h", "bin_modes"),
    Work("mode_block.h", "take_modes"),
]
# The twins of these are in kernels/cuda/spread.cu, and in the headers of those works.
_TILE, _THREADS, _WEIGHED = 16, 256, 64
_TILED_GRID = np.dtype([("size", "i4", 3), ("keys_a_tile", "i4")])
_SPREAD_JOB = np.dtype([("grid", _TILED_GRID), ("centre", "i4", 3), ("shares", "i4")])
_MODE_BLOCK = np.dtype(
    [("spectrum", COMPLEX_ARRAY), ("factors", "u8")]
    + [(name, "i4", 3) for name in ("size", "shape", "start")]
    + [("species", "i4")]
)
_FEWEST_KEYS = 2048
#: Three blocks run at once on a multiprocessor, and those of light tiles end early.
_BLOCKS_A_MULTIPROCESSOR = 16


class Block(NamedTuple):
    struct: NDArray[np.void]  # the ModeBlock of kernels/common/mode_block.h
    arrays: tuple[Array, ...]  # that it points to


def blocks(atoms: Fractions, frame: int, grid: Grid, starts: Iterable[Triple]) -> Iterator[Block]:
    backend, constants, window = cast(CupyBackend, atoms.backend), atoms.constants, grid.window
    tiles = atoms.n_species * math.prod(-(-points // _TILE) for points in grid.size)
    tiled = np.array([(grid.size, max(1, _FEWEST_KEYS // tiles))], _TILED_GRID)
    by_tile = _sorted_by_tile(atoms, frame, tiled, tiles)
    wanted = backend.limits["MultiProcessorCount"] * _BLOCKS_A_MULTIPROCESSOR
    shares = max(1, min(wanted // tiles, len(atoms.species) // (_THREADS * tiles)))
    table = constants.on_device(polynomials(window), window.real)
    factors = constants.remember(
        ("corrections", grid), lambda: backend.asarray(_corrections(grid), "complex128"), None
    )
    # Not scratch, as a batch of small frames would then hold a grid for each.
    shape = atoms.n_species, *(points for points in grid.size if points > 1)
    points = backend.xp.empty(shape, dtype=window.complex)
    for start in starts:
        if shares > 1:
            points.fill(0)
        job = np.array([(tiled[0], grid.centre(start), shares)], _SPREAD_JOB)
        arguments, shared = (job, *by_tile, table, points), _shared_bytes(window)
        backend.launch(SPREAD[window.real], tiles * shares, _THREADS, *arguments, shared=shared)
        # CuPy's own, as the wrapper in `xp` would copy a result in single precision.
        spectrum = backend.cupy.fft.ifftn(points, axes=tuple(range(1, len(shape))), norm="forward")
        pointers = complex_array(spectrum)[0], address_of(factors)
        layout = grid.size, grid.shape, start, atoms.n_species
        yield Block(np.array([(*pointers, *layout)], _MODE_BLOCK), (spectrum, factors))


def _sorted_by_tile(
    atoms: Fractions, frame: int, tiled: NDArray[np.void], tiles: int
) -> tuple[Array, Array, Array]:
    """The wrapped fractions, where each key starts, and the atoms by key."""
    pace, count = atoms.constants.pace, len(atoms.species)
    fractions, keys = pace.scratch((count, 3), "float64"), pace.scratch(count, "int64")
    counts = key_counts(pace, tiles * int(tiled["keys_a_tile"][0]))
    given = atoms.struct(), frame, atoms.constants.on_device(atoms.species, "int32"), tiled
    run_work(atoms.backend, FIND_TILES, count, *given, fractions, keys, counts)
    return fractions, *sort_counted(pace, keys, counts)


def _corrections(grid: Grid) -> NDArray[np.complex128]:
    axes = zip(grid.shape, grid.size, strict=True)
    return np.concatenate([correction(grid.window, *axis) for axis in axes], dtype=np.complex128)


def _shared_bytes(window: Window) -> int:
    """Of the SpreadStage in kernels/cuda/spread.cu."""
    reals = _WEIGHED * 3 * _TILE + 5 * _THREADS + polynomials(window).size // 2
    return reals * np.dtype(window.real).itemsize + 4 * (3 * _THREADS + 2 * 32) + 16


def shell_tables(
    atoms: Fractions,
    found: Iterable[tuple[Triple, Block]],
    reciprocal: Floats,
    shells: Sequence[Shells],
) -> list[Array]:
    backend = atoms.backend
    tables = [backend.xp.zeros(one.table_shape(atoms.n_species), dtype="float64") for one in shells]
    for _, block in found:
        modes = int(block.struct["shape"].prod())
        for one, table in zip(shells, tables, strict=True):
            run_work(backend, BIN_MODES, modes, block.struct, one.struct(reciprocal), sums=table)
    return tables


def take_modes(atoms: Fractions, plan: VectorPlan, modes: Array) -> None:
    """Fills `modes`, which is (frames, vectors, species) of complex128."""
    backend = atoms.backend

    def with_their_rows() -> list[Array]:
        rows = np.split(np.argsort(plan.order), np.cumsum([*map(len, plan.places)])[:-1])
        pairs = zip(plan.places, rows, strict=True)
        return [backend.asarray(np.column_stack(pair), "int32") for pair in pairs]

    wanted = atoms.constants.remember((id(plan), "rows"), with_their_rows, plan)
    for frame in range(atoms.frames):
        found = blocks(atoms, frame, plan.blocks.grid, plan.blocks.listed())
        for block, own in zip(found, wanted, strict=True):
            first_row = frame * len(plan.order)
            run_work(backend, TAKE_MODES, len(own), block.struct, own, first_row, modes)
