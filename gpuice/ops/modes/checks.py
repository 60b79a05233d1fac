"""Compares the CUDA kernels of the density modes with plain sums in NumPy, on tiny jobs.

A check launches the kernels of its kind of job and no others, so it adds no compilation.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
from numpy.typing import NDArray

from gpuice.backend import Backend
from gpuice.backend.cupy import CupyBackend
from gpuice.backend.numpy import NumpyBackend
from gpuice.ops.correlation import contract as correlation
from gpuice.ops.correlation.strips import strips_agree
from gpuice.ops.gpu_check import tiny_system
from gpuice.ops.modes import cuda, cuda_blocks, cuda_in_time, portable
from gpuice.ops.modes.blocks import BlockPlan, Grid, VectorPlan
from gpuice.ops.modes.job import Fractions, Shells
from gpuice.ops.modes.window import WINDOWS

#: Of a mode of some 40 atoms.
_TOLERANCES = {"single": 1e-3, "double": 1e-8}
#: So many frames are too many for shared memory.
LONG_SERIES = cuda_in_time.LONGEST_IN_SHARED // 2 + 50
_START = -1, -7, -3


def kernel_checks(backend: Backend) -> dict[str, Callable[[], bool]]:
    """By name, functions that say whether each variant of the kernels matches NumPy."""
    checks: dict[str, Callable[[], bool]] = {}
    for precision in WINDOWS:
        checks[f"modes by the direct sum in {precision}"] = partial(
            modes_agree, backend, precision, by_blocks=False, with_turns=True
        )
        checks[f"modes by blocks in {precision}"] = partial(
            modes_agree, backend, precision, by_blocks=True, with_turns=True
        )
        checks[f"shells of modes in {precision}"] = partial(shells_agree, backend, precision)
        checks[f"shells of a crowded plane in {precision}"] = partial(
            shells_agree, backend, precision, is_crowded=True
        )
    # The shortest; lengths that are odd and even powers of two; and a block with one series.
    for frames in 5, 12, 100, 1100, LONG_SERIES:
        checks[f"the self part of {frames} frames"] = partial(self_power_agrees, backend, frames)
    for dtype, is_summed in itertools.product(("float32", "float64"), (False, True)):
        name = f"{'running sums' if is_summed else 'strips'} of {dtype}"
        checks[name] = partial(strips_agree, backend, dtype, is_summed)
    return checks | {"spectra over time": partial(correlation.spectra_agree, backend)}


def _tiny_atoms(backend: Backend, is_crowded: bool = False) -> Fractions:
    """Two frames, or one with so many atoms that several blocks share a tile."""
    atoms = tiny_system(True, False)
    if is_crowded:
        positions = np.random.default_rng(1).random((2100, 3)) @ np.asarray(atoms.cell)
        species = np.arange(len(positions), dtype=np.int32) % 2
        atoms = replace(atoms, positions=positions, species=species)
    stored = atoms.on(backend).stored
    inverses = np.linalg.inv([np.asarray(atoms.cell) * (1 + n / 9) for n in range(stored.frames)])
    return Fractions(stored, inverses, inverses[:, :1] * 20, atoms.species, 2)


def _tiny_grid(precision: str, is_planar: bool = False) -> Grid:
    """Its axes have one tile, three of which the last is narrow, and two."""
    size, window = (1, 16, 20) if is_planar else (12, 36, 20), WINDOWS[precision]
    return Grid(tuple(max(1, int(n / window.oversampling)) for n in size), size, window)


def _exact_modes(atoms: Fractions, indices: NDArray[np.int64]) -> NDArray[np.complex128]:
    """As (frames, species, vectors), of atoms in NumPy."""
    phases = np.exp(2j * np.pi * (atoms.values @ indices.T))
    return np.stack([phases[:, atoms.species == kind].sum(axis=1) for kind in (0, 1)], axis=1)


def modes_agree(backend: Backend, precision: str, *, by_blocks: bool, with_turns: bool) -> bool:
    grid, on_host = _tiny_grid(precision), _tiny_atoms(NumpyBackend())
    places = np.random.default_rng(0).permutation(math.prod(grid.shape))[:70]
    order = np.roll(np.arange(len(places)), 9)
    indices = np.column_stack(np.unravel_index(places[order], grid.shape)) + _START
    plan = VectorPlan(BlockPlan(grid, [_START], 0.0), [places], order) if by_blocks else None
    atoms = _tiny_atoms(backend)
    modes, turns = cuda.modes_and_turns(atoms, indices, plan, grid.window, with_turns)
    errors = backend.to_host(modes).mT - _exact_modes(on_host, indices)
    slips = 0 if turns is None else backend.to_host(turns) - portable.as_turns(np, on_host.values)
    return bool(np.abs(errors).max() < _TOLERANCES[precision] and np.abs(slips).max() <= 1)


def shells_agree(backend: Backend, precision: str, is_crowded: bool = False) -> bool:
    grid, on_host = _tiny_grid(precision, is_crowded), _tiny_atoms(NumpyBackend(), is_crowded)
    start = (0, *_START[1:]) if is_crowded else _START
    reciprocal, shells = 2 * np.pi * on_host.inverses[0].T, [Shells(0.71, 0.43, 7, 3.6, 5)]
    atoms = _tiny_atoms(backend, is_crowded)
    found = cuda_blocks.blocks(atoms, 0, grid, [start])
    (table,) = cuda_blocks.shell_tables(atoms, zip([start], found, strict=True), reciprocal, shells)
    modes = _exact_modes(on_host, np.indices(grid.shape).reshape(3, -1).T + start)[0]
    exact = [(start, modes.reshape(2, *grid.shape))]
    (expected,) = portable.shell_tables(on_host, exact, reciprocal, shells)
    errors = np.abs(backend.to_host(table) - expected)
    return bool(errors.max() < _TOLERANCES[precision] / 10 * expected.max())


def self_power_agrees(backend: Backend, frames: int) -> bool:
    random, species = np.random.default_rng(0), np.array([1, 0, 1], np.int32)
    turns = random.integers(-(2**31), 2**31, (frames, len(species), 3)).astype(np.int32)
    groups = [random.integers(-9, 9, (size, 3)) for size in (2, 1)]
    found = cuda_in_time.self_power(
        turns, species, 2, groups, frames - 1, cast(CupyBackend, backend)
    )
    expected = np.zeros_like(found)
    for atom, (group, indices) in itertools.product(range(len(species)), enumerate(groups)):
        phases = np.exp(2j * np.pi / 2**32 * (indices @ turns[:, atom].T))
        expected[species[atom], group] += (abs(np.fft.fft(phases, found.shape[2])) ** 2).sum(axis=0)
    return bool(np.abs(found - expected).max() < 1e-4 * expected.max())
