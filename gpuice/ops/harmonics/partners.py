"""The harmonics at the two ends of bonds: added up, or multiplied."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpuice.backend import Array, Backend
from gpuice.backend.cpu import CpuBackend
from gpuice.ops.forms import Forms
from gpuice.ops.neighbors.job import BondRows


def with_partners(sums: Array, rows: BondRows, backend: Backend) -> Array:
    """[atom, component]: each atom's q_lm plus those of its partners. `sums` are not yet q_lm."""
    return FORMS.on(backend).add(sums, rows, backend)


def correlations(sums: Array, rows: BondRows, backend: Backend) -> Array:
    """[slot, atom]: the cosine between q_lm of the atom and of its partner; 0 for no bond."""
    return FORMS.on(backend).correlate(sums, rows, backend)


def used_slots(rows: BondRows, backend: Backend) -> int:
    """How many to look at. All, where another number would be compiled anew."""
    return int(rows.partners.shape[1] if backend.compiles else max(1, rows.most))


def _portable(function: Callable[..., Array]) -> Callable[[Array, BondRows, Backend], Array]:
    def run(sums: Array, rows: BondRows, backend: Backend) -> Array:
        static = backend, used_slots(rows, backend)
        return backend.jit(function)(static, sums, rows.counts, rows.partners)

    return run


def _add(static: tuple[Backend, int], sums: Array, counts: Array, partners: Array) -> Array:
    xp = static[0].xp
    total = q_lm = sums / xp.astype(xp.maximum(counts, 1), xp.float64)[:, None]
    for slot in range(static[1]):
        partner = xp.take(q_lm, partners[:, slot], axis=0)
        total = xp.where((slot < counts)[:, None], total + partner, total)
    return total


def _correlate(static: tuple[Backend, int], sums: Array, counts: Array, partners: Array) -> Array:
    xp = static[0].xp
    units = sums / xp.maximum(xp.sqrt(xp.sum(sums * sums, axis=1, keepdims=True)), 1e-300)
    cosines = []
    for slot in range(static[1]):
        cosine = xp.sum(units * xp.take(units, partners[:, slot], axis=0), axis=1)
        cosines.append(xp.where(slot < counts, cosine, 0.0))
    return xp.stack(cosines)


def _add_on_cpu(sums: Array, rows: BondRows, backend: CpuBackend) -> Array:
    found, lists = np.empty_like(sums), (sums, rows.counts, rows.partners)

    def add(tile: slice) -> None:
        backend.kernels.add_partners(*lists, tile.start, found[tile])

    list(backend.map(add, backend.tiles(len(sums), sums.shape[1])))
    return found


def _correlate_on_cpu(sums: Array, rows: BondRows, backend: CpuBackend) -> Array:
    found, lists = (
        np.zeros((used_slots(rows, backend), len(sums))),
        (sums, rows.counts, rows.partners),
    )
    inverses = 1 / np.maximum(np.sqrt(np.einsum("am,am->a", sums, sums)), 1e-150)

    def correlate(tile: slice) -> None:
        backend.kernels.correlate_partners(*lists, inverses, tile.start, tile.stop, found)

    list(backend.map(correlate, backend.tiles(len(sums), len(found))))
    return found


class Form(NamedTuple):
    add: Callable[..., Array]
    correlate: Callable[..., Array]


FORMS = Forms(
    portable=Form(_portable(_add), _portable(_correlate)), cpu=Form(_add_on_cpu, _correlate_on_cpu)
)
