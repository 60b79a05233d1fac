"""Runs a `PairJob` in array code: one source for NumPy, JAX and any array API library.

Each run of the cell list is cut into tiles of (one group) x (a fixed number of partners), and a
fixed number of tiles is worked at a time, so memory does not grow with the number of pairs.
Tiles lie along the last axis, which gives NumPy long inner loops.
"""

from typing import Any, NamedTuple

import numpy as np

from gpuice.backend import Array, Backend
from gpuice.geometry.grid import Stack
from gpuice.ops.cell_list.portable import (
    DeviceGrid,
    Runs,
    SortedAtoms,
    find_runs,
    lattice_shift,
)
from gpuice.ops.pairs.job import OFFSET_STEPS, PairJob
from gpuice.ops.progress import Progress, within

_FAR = 1e18  # pads a tile: out of any range, yet its square is finite
_PARTNERS = 32
_MAX_RUNS = 1 << 14


class _Static(NamedTuple):
    """What fixes the shapes and the code. A change here makes JAX compile again."""

    backend: Backend
    runs: int
    tiles: int
    homes: int
    species: int
    stride: int
    double: bool
    offsets: bool


class _Data(NamedTuple):
    grid: DeviceGrid
    atoms: SortedAtoms
    species: Array
    molecules: Array | None
    limits: Array  # reach2, r_min, scale, bins, window


class _Tiles(NamedTuple):
    """Home atoms have shape (homes, 1, tiles) and partners (1, partners, tiles)."""

    homes: list[Array]  # x, y, z
    partners: list[Array]
    ahead: Array  # a partner pairs with this many of the home atoms
    rows: tuple[Array, Array] | None  # of each side; their sum is the pair's row in the table
    molecules: tuple[Array, Array] | None


def run(job: PairJob, backend: Backend, progress: Progress) -> list[Array]:
    atoms, send = job.atoms, job.atoms.constants.on_device
    species = send(atoms.species, "int32")
    molecules = None if atoms.molecules is None else send(atoms.molecules, "int32")
    limits = np.array([job.reach2, job.r_min, job.scale, job.bins, job.window])
    limits = send(limits, "float64" if job.double else "float32")
    totals: list[Any] = [0] * (1 + job.offsets)
    for stack, grid, in_order in job.cells.sorted:
        labels = backend.jit(_sorted_labels)(backend, in_order.order, species, molecules)
        data = _Data(grid, in_order, *labels, limits)
        report = within(progress, stack.frames.start, stack.frames.stop, atoms.frames)
        tables = (_histogram if job.q is None else _debye_sum)(job, stack, data, report)
        totals = [total + table for total, table in zip(totals, tables, strict=True)]
    return totals


def _histogram(job: PairJob, stack: Stack, data: _Data, progress: Progress) -> list[Any]:
    # A cluster's range changes from frame to frame; rounding it up saves compiling again.
    backend, stride = job.atoms.backend, 1 << job.bins.bit_length()
    static = _static(job, stack, data, stride, backend.tile_elements)
    size = static.species**2 * stride
    tables = [backend.xp.zeros(size, dtype=backend.xp.int64) for _ in range(1 + job.offsets)]
    tables = _sweep(job, stack, static, data, _count, tables, progress)
    shape = static.species, static.species, stride
    if backend.keeps_arrays and not (backend.compiles and job.offsets):
        return [backend.xp.reshape(table, shape)[..., : job.bins + 1] for table in tables]
    # The range of S(q) changes with the cell. On the host, cutting to size compiles nothing.
    return [backend.to_host(table).reshape(shape)[..., : job.bins + 1] for table in tables]


def _debye_sum(job: PairJob, stack: Stack, data: _Data, progress: Progress) -> list[Any]:
    """A tile's pairs times a batch of q values must fit in memory, so q goes in batches too."""
    assert job.q is not None
    backend, q = job.atoms.backend, job.q
    batch = min(len(q), max(1, 4 * backend.tile_elements // (stack.group_size * _PARTNERS)))
    static = _static(job, stack, data, 1, 4 * backend.tile_elements // batch)
    sums = np.zeros(job.table_shape)
    for start in range(0, len(q), batch):
        part = q[start : start + batch]
        zeros = backend.xp.zeros((static.species**2, batch), dtype=backend.xp.float64)
        state = zeros, backend.asarray(np.resize(part, batch), "float64")
        report = within(progress, start, start + len(part), len(q))
        table = backend.to_host(_sweep(job, stack, static, data, _add_sincs, state, report)[0])
        sums[..., start : start + len(part)] = table.reshape(*sums.shape[:2], -1)[..., : len(part)]
    return [sums]


def _static(job: PairJob, stack: Stack, data: _Data, stride: int, elements: int) -> _Static:
    backend, homes = job.atoms.backend, stack.group_size
    # Small systems get small batches, in coarse steps so that few shapes are compiled.
    runs = (data.atoms.order.shape[0] // homes + 1) * len(stack.stencil)
    runs = min(_MAX_RUNS, 16 ** max(2, (runs.bit_length() + 3) // 4))
    tiles = max(1, min(runs // 2, elements // (homes * _PARTNERS)))
    return _Static(
        backend, runs, tiles, homes, job.atoms.n_species, stride, job.double, job.offsets
    )


def _sweep(
    job: PairJob,
    stack: Stack,
    static: _Static,
    data: _Data,
    step: Any,
    state: Any,
    progress: Progress,
) -> Any:
    """Folds `step` over all tiles. Only the counts of groups and tiles come to the host."""
    backend = static.backend
    cut, load, step = backend.jit(_cut_tiles), backend.jit(_load_tiles), backend.jit(step)
    total = (int(backend.to_host(data.atoms.last_group)) + 1) * len(stack.stencil)
    for first_run in range(0, total, static.runs):
        runs, tile_ends = cut(static, data, first_run, *job.part)
        tiles = int(backend.to_host(tile_ends[-1]))
        for first_tile in range(0, tiles, static.tiles):
            state = step(static, data, load(static, data, runs, tile_ends, first_tile), state)
            progress((first_run + min(static.runs, total - first_run) * first_tile / tiles) / total)
    return state


def _sorted_labels(
    backend: Backend, order: Array, species: Array, molecules: Array | None
) -> tuple[Array, Array | None]:
    xp, places = backend.xp, order % species.shape[0]
    return xp.take(species, places), None if molecules is None else xp.take(molecules, places)


def _cut_tiles(
    static: _Static, data: _Data, first_run: int, part: int, parts: int
) -> tuple[Runs, Array]:
    xp = static.backend.xp
    numbers = first_run + xp.arange(static.runs, dtype=xp.int64)
    runs = find_runs(static.backend, data.grid, data.atoms, numbers)
    tiles = (runs.end - runs.begin + (_PARTNERS - 1)) // _PARTNERS
    own = numbers // data.grid.stencil_rows % parts == part
    return runs, xp.cumulative_sum(xp.where(own, tiles, 0))


def _load_tiles(
    static: _Static, data: _Data, runs: Runs, tile_ends: Array, first_tile: int
) -> _Tiles:
    """Compiled apart from the work on pairs, into which XLA would fuse it and repeat it."""
    xp = static.backend.xp
    real = xp.float64 if static.double else xp.float32

    def take(values: Array, index: Array) -> Array:
        return xp.reshape(xp.take(values, xp.reshape(index, (-1,))), index.shape)

    tile = first_tile + xp.arange(static.tiles, dtype=xp.int64)
    which = xp.minimum(xp.searchsorted(tile_ends, tile, side="right"), static.runs - 1)
    run = Runs(*(xp.take(field, which) for field in runs))
    # Tiles are laid back from each run's end, and those past the last one start beyond it.
    start = run.end + (tile - xp.take(tile_ends, which)) * _PARTNERS
    place = start + xp.arange(_PARTNERS, dtype=xp.int64)[None, :, None]
    is_partner = (place >= run.begin) & (place < run.end)
    count = xp.maximum(run.count, 1)
    image = place // count
    j = xp.where(is_partner, run.first + place - image * count, run.home)
    rank = xp.arange(static.homes, dtype=xp.int64)[:, None, None]
    is_home = rank < run.home_count
    i = xp.where(is_home, run.home + rank, run.home)

    images = [xp.astype(value, xp.float64) for value in (run.image_a, run.image_b, image)]
    homes, partners = [], []
    for k, axis in enumerate(data.atoms.coordinates):
        origin = xp.take(axis, run.home + run.home_count // 2)
        home = xp.astype(take(axis, i) - origin, real)
        partner = xp.astype(take(axis, j) + (lattice_shift(data.grid, images, k) - origin), real)
        if k == 0:
            home, partner = xp.where(is_home, home, _FAR), xp.where(is_partner, partner, -_FAR)
        homes.append(home)
        partners.append(partner)

    # A run in the home column starts with the group itself, where each pair must count once.
    ahead = xp.where(run.own_column, xp.minimum(place - run.begin, static.homes), static.homes)
    molecules = data.molecules
    return _Tiles(
        homes,
        partners,
        xp.astype(ahead, xp.int32),
        (take(data.species, i) * static.species, take(data.species, j))
        if static.species > 1
        else None,
        None if molecules is None else (take(molecules, i), take(molecules, j)),
    )


def _pairs(static: _Static, data: _Data, tiles: _Tiles) -> tuple[Array | None, Array, Array]:
    """One batch of tiles, flat: a mask or None, squared distances, and rows of the table."""
    xp = static.backend.xp
    dx, dy, dz = separation = [a - b for a, b in zip(tiles.homes, tiles.partners, strict=True)]
    distance2 = dx * dx + dy * dy + dz * dz
    rank = xp.arange(static.homes, dtype=xp.int32)[:, None, None]
    keep = (distance2 < data.limits[0]) & (tiles.ahead > rank)
    if tiles.molecules is not None:
        apart = tiles.molecules[0] != tiles.molecules[1]
        keep = keep & (apart | ~_is_nearest_image(xp, data.grid, separation))
    if tiles.rows is None:
        keep, (distance2,) = static.backend.compact(keep, distance2)
        return keep, distance2, xp.zeros((), dtype=xp.int32)
    keep, (distance2, row) = static.backend.compact(keep, distance2, tiles.rows[0] + tiles.rows[1])
    return keep, distance2, row


def _is_nearest_image(xp: Any, grid: DeviceGrid, separation: list[Array]) -> Array:
    """Whether a separation spans less than half the cell along each periodic axis."""
    dx, dy, dz = separation
    inverse = xp.astype(grid.inverse * xp.astype(grid.periodic, xp.float64), dx.dtype)
    a, b, c = (dx * inverse[0, k] + dy * inverse[1, k] + dz * inverse[2, k] for k in range(3))
    return (xp.abs(a) < 0.5) & (xp.abs(b) < 0.5) & (xp.abs(c) < 0.5)


def _count(static: _Static, data: _Data, tiles: _Tiles, tables: list[Array]) -> list[Array]:
    backend, xp = static.backend, static.backend.xp
    keep, distance2, row = _pairs(static, data, tiles)
    r_min, scale, bins = (data.limits[k] for k in (1, 2, 3))
    t = (xp.sqrt(distance2) - r_min) * scale
    t = xp.where(t < 0, bins, xp.minimum(t, bins))
    slot = xp.astype(t, xp.int32) + row * static.stride
    counts = backend.scatter_add(tables[0], slot, 1, keep)
    if not static.offsets:
        return [counts]
    offset = xp.astype((t - xp.floor(t)) * OFFSET_STEPS, xp.int64)
    return [counts, backend.scatter_add(tables[1], slot, offset, keep)]


def _add_sincs(
    static: _Static, data: _Data, tiles: _Tiles, state: tuple[Array, Array]
) -> tuple[Array, Array]:
    xp = static.backend.xp
    sums, q = state
    keep, distance2, row = _pairs(static, data, tiles)
    r = xp.sqrt(distance2 if keep is None else xp.where(keep, distance2, 0.0))

    def sinc(x: Array) -> Array:
        x = x + 1e-150
        return xp.sin(x) / x

    member = xp.arange(static.species**2, dtype=xp.int32)[:, None] == row
    weight = xp.where(member if keep is None else member & keep, sinc(data.limits[4] * r), 0.0)
    return sums + weight @ sinc(r[:, None] * q), q
