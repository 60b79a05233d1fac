"""The harmonics at the two ends of bonds: added up, or multiplied."""

from collections.abc import Callable
from typing import NamedTuple

from gpuice.backend import Array, Backend
from gpuice.backend.constants import Constants
from gpuice.ops.forms import Forms
from gpuice.ops.fused import Work, run_work
from gpuice.ops.neighbors.job import BondRows

ADD_PARTNERS, CORRELATE_PARTNERS = WORKS = [
    Work("order.h", name) for name in ("add_partners", "correlate_partners")
]


def with_partners(sums: Array, rows: BondRows, constants: Constants) -> Array:
    """[atom, component]: each atom's q_lm plus those of its partners. `sums` are not yet q_lm."""
    return FORMS.on(constants.backend).add(sums, rows, constants)


def correlations(sums: Array, rows: BondRows, constants: Constants) -> Array:
    """[slot, atom]: the cosine between q_lm of the atom and of its partner; 0 for no bond."""
    return FORMS.on(constants.backend).correlate(sums, rows, constants)


def used_slots(rows: BondRows, backend: Backend) -> int:
    """How many to look at. All, where another number would be compiled anew."""
    return int(rows.partners.shape[1] if backend.compiles else max(1, rows.most))


def _portable(function: Callable[..., Array]) -> Callable[[Array, BondRows, Constants], Array]:
    def run(sums: Array, rows: BondRows, constants: Constants) -> Array:
        backend = constants.backend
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


def _add_fused(sums: Array, rows: BondRows, constants: Constants) -> Array:
    found = constants.pace.scratch(sums.shape, "float64")
    run_work(constants.backend, ADD_PARTNERS, len(sums), rows.struct(), sums, sums.shape[1], found)
    return found


def _correlate_fused(sums: Array, rows: BondRows, constants: Constants) -> Array:
    (atoms, width), slots = sums.shape, used_slots(rows, constants.backend)
    found = constants.pace.scratch((slots, atoms), "float64")
    arguments = rows.struct(), sums, width, atoms, slots, found
    run_work(constants.backend, CORRELATE_PARTNERS, atoms, *arguments)
    return found


class Form(NamedTuple):
    add: Callable[..., Array]
    correlate: Callable[..., Array]


FORMS = Forms(
    portable=Form(_portable(_add), _portable(_correlate)), fused=Form(_add_fused, _correlate_fused)
)
