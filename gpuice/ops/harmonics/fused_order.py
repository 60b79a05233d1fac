"""The sums of `order.py` by the work in kernels/common/order.h."""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuice.backend import Array
from gpuice.backend.constants import Constants
from gpuice.ops.fused import Work, run_work
from gpuice.ops.harmonics.invariants import cubic_terms
from gpuice.ops.harmonics.job import OrderSums, Settings
from gpuice.ops.harmonics.portable import components
from gpuice.ops.neighbors.shared import Neighbors

(SUM_ORDER,) = WORKS = [Work("order.h", "sum_order")]
_RULE = np.dtype(
    [
        ("noise", "f8"),
        *((name, "i4") for name in ("atoms", "species", "environments", "degrees", "components")),
        *((name, "i4") for name in ("bins", "has_w")),
    ],
    align=True,
)


def run(
    near: Neighbors, species: Array, settings: Settings, constants: Constants, chosen: Array | None
) -> OrderSums:
    backend, pace, degrees = settings.backend, constants.pace, settings.degrees
    is_plain = not (settings.average or settings.wl or settings.environments) and chosen is None
    reduced, harmonics, shells = near.reduced(degrees) if is_plain else None, None, None
    if reduced is None:
        shells = near.shell_harmonics(degrees) if settings.average else None
        harmonics = near.harmonics(degrees)
    by_species, width = near.counts_by_species, components(degrees)[-1].stop
    (total, kinds), atoms, of_degrees = (
        by_species.shape,
        len(species),
        len(degrees) * (1 + settings.wl),
    )
    frames, environments = total // atoms, len(settings.environments)

    columns = 2 + of_degrees + (0 if reduced else width)
    groups = pace.counters((frames, kinds + environments, columns), "float64")
    histogram = pace.result((kinds, len(degrees), settings.bins), "int64", is_clear=True)
    values = None
    if settings.keeps_values:  # each is written over its length
        shape = frames, atoms, of_degrees
        values = reduced.lengths.reshape(shape) if reduced else pace.scratch(shape, "float64")
    sizes = atoms, kinds, environments, len(degrees), width, settings.bins, settings.wl
    tables = *_plan(degrees, settings.wl), _environments(settings, kinds)
    run_work(
        backend,
        SUM_ORDER,
        total,
        np.array([(settings.noise, *sizes)], _RULE),
        *(species, by_species, harmonics, shells, reduced and reduced.lengths),
        None if chosen is None else backend.xp.ascontiguousarray(chosen),
        *(constants.on_device(one, one.dtype.name) if one.size else None for one in tables),
        values,
        counts=histogram,
        sums=groups,
    )
    return OrderSums(np.dstack([groups, reduced.totals]) if reduced else groups, histogram, values)


@functools.cache
def _plan(degrees: tuple[int, ...], wl: bool) -> tuple[NDArray[Any], ...]:
    """The `plan`, the `terms` and the `weights` of the work."""
    none = np.zeros((3, 0)), np.zeros(0)
    terms, weights = zip(*(cubic_terms(n) if wl else none for n in degrees), strict=True)
    ends = np.cumsum(list(map(len, weights)))
    parts = zip(components(degrees), weights, ends, strict=True)
    plan = [(part.start, part.stop - part.start, end - len(own), end) for part, own, end in parts]
    return (
        np.array(plan, np.int32),
        np.hstack(terms).T.astype(np.int32, order="C"),
        np.hstack(weights),
    )


def _environments(settings: Settings, kinds: int) -> NDArray[np.int32]:
    table = np.full((len(settings.environments), 1 + kinds), -1, np.int32)
    for row, (center, shell) in zip(table, settings.environments, strict=True):
        for kind, number in shell:
            if kind >= 0:
                row[1 + kind] = number
        # No atom has neighbours of a species that the frame lacks.
        row[0] = -1 if any(kind < 0 < number for kind, number in shell) else center
    return table
