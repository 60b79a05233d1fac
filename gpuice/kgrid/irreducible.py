"""The irreducible points of a batch of grids, found here or in ranges on a cluster."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpuice.backend import Backend
from gpuice.geometry.cell import Floats
from gpuice.geometry.integer import Integers
from gpuice.kgrid.numbering import Numbering
from gpuice.kgrid.zone import Zone
from gpuice.ops import Progress
from gpuice.ops.fold.contract import find_orbits, segment_ends
from gpuice.ops.fold.job import Grids
from gpuice.parallel import Call, Runner

_TASKS = 64
#: The fewest and the most segments of a task on a cluster.
TASK_SEGMENTS = 1 << 8, 1 << 16


class Irreducible(NamedTuple):
    owners: Integers  # each point's grid
    points: Floats
    weights: Integers


def irreducible_points(
    numbering: Numbering, grids: Grids, zone: Zone, runner: Runner, progress: Progress
) -> Irreducible:
    if not runner.remote:
        found: Irreducible = runner.one("", _find, numbering, grids, zone, 0, slice(None), progress)
        return found
    ends, parts = segment_ends(grids), []
    for call, part in runner.reduce(_find, _calls(numbering, grids, zone, ends), _joined):
        parts.append(part)
        progress(call.end / int(ends[-1]))
    return _joined(parts)


def _calls(numbering: Numbering, grids: Grids, zone: Zone, ends: Integers) -> Iterator[Call]:
    """Each takes a range of segments: several small grids, or a part of a large one."""
    total = int(ends[-1])
    step = int(np.clip(total // _TASKS, *TASK_SEGMENTS))
    for start, stop in itertools.pairwise([*range(0, total, step), total]):
        low, last = np.searchsorted(ends, [start, stop - 1], "right").tolist()
        own, before = slice(low, last + 1), int(ends[low - 1]) if low else 0
        tables = numbering[own], Grids(grids.shapes[own], grids.maps[own]), zone
        yield Call(f"grid {low}", stop, (*tables, low, slice(start - before, stop - before), None))


def _find(
    backend: Backend,
    numbering: Numbering,
    grids: Grids,
    zone: Zone,
    first: int,
    segments: slice,
    progress: Progress | None,
) -> Irreducible:
    starts, leaders, weights = find_orbits(grids, backend, progress, segments)
    owners = np.repeat(np.arange(len(grids.shapes)), np.diff(starts))
    return Irreducible(first + owners, zone.points(numbering, owners, leaders), weights)


def _joined(parts: list[Irreducible]) -> Irreducible:
    return Irreducible(*map(np.concatenate, zip(*parts, strict=True)))
