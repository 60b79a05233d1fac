"""From each atom's summed harmonics to its invariants and their sums, a tile of atoms at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuice.backend import Array
from gpuice.backend.constants import Constants
from gpuice.ops.forms import Forms
from gpuice.ops.harmonics import fused_order
from gpuice.ops.harmonics.invariants import cubic_terms, normalized_w
from gpuice.ops.harmonics.job import OrderSums, Settings
from gpuice.ops.harmonics.portable import components
from gpuice.ops.neighbors.shared import Neighbors


class Inputs(NamedTuple):
    """Each is (frames, atoms, ...)."""

    species: Array  # of one frame
    counts: Array
    by_species: Array
    harmonics: Array
    shells: Array  # the harmonics, or with `average` their sums over an atom and its neighbours
    chosen: Array | None  # the atoms that count, if not all


def order_sums(
    near: Neighbors,
    species: Array,
    settings: Settings,
    constants: Constants,
    chosen: Array | None = None,
) -> OrderSums:
    """`species` are those of one frame.

    `chosen` is (frames, atoms). The other atoms are neighbours, but have no values of their own.
    """
    return FORMS.on(settings.backend)(near, species, settings, constants, chosen)


def _portable(
    near: Neighbors, species: Array, settings: Settings, constants: Constants, chosen: Array | None
) -> OrderSums:
    def constant(array: NDArray[Any]) -> Array:
        return constants.on_device(array, array.dtype.name)

    backend, xp, degrees = settings.backend, settings.backend.xp, settings.degrees
    shells = (near.shell_harmonics if settings.average else near.harmonics)(degrees)
    tables = near.counts_by_species, near.harmonics(degrees), shells
    by_species, harmonics, shells = (
        xp.reshape(table, (-1, species.shape[0], table.shape[1])) for table in tables
    )
    inputs = Inputs(
        species[None, :],
        xp.reshape(near.counts, (-1, species.shape[0])),
        by_species,
        harmonics,
        shells,
        chosen,
    )
    frames, atoms, kinds = inputs.by_species.shape
    width = inputs.harmonics.shape[2]
    # Row d of this picks the components of degree d.
    picks = constant(np.repeat(np.eye(len(degrees)), [2 * n + 1 for n in degrees], axis=1))
    terms = [tuple(map(constant, cubic_terms(n))) for n in degrees if settings.wl]
    # So few atoms that they stay in the cache, and that BLAS starts no threads for them.
    groups = kinds + len(settings.environments)
    widest = max(
        [width * max(len(degrees), min(groups, 8)), groups, *(t[1].shape[0] for t in terms)]
    )

    def reduce(tile: slice) -> OrderSums:
        some = Inputs(*(a if a is None else backend.rows(a, tile, axis=1) for a in inputs))
        found: OrderSums = backend.jit(_of_tile)(settings, some, picks, terms)
        return found

    tiles = list(backend.map(reduce, backend.tiles(atoms, frames * widest)))
    return OrderSums(
        sum((tile.groups for tile in tiles[1:]), tiles[0].groups),
        sum((tile.histogram for tile in tiles[1:]), tiles[0].histogram),
        xp.concat([tile.values for tile in tiles], axis=1) if settings.keeps_values else None,
    )


def _of_tile(settings: Settings, inputs: Inputs, picks: Array, terms: list[Array]) -> OrderSums:
    xp, shells = settings.backend.xp, inputs.shells
    counts, bonded = (
        xp.astype(inputs.counts, xp.float64)[:, None, :],
        (inputs.counts > 0)[:, None, :],
    )
    bonded = bonded if inputs.chosen is None else bonded & inputs.chosen[:, None, :]
    # q_lm is `shells` over a count. Dividing its length instead spares a copy.
    q = xp.sqrt(picks @ (shells * shells).mT) / xp.maximum(counts + int(settings.average), 1.0)
    rows = xp.reshape(shells, (-1, shells.shape[2]))
    w = [
        xp.reshape(normalized_w(rows[:, part], xp, own, settings.noise), counts.shape)
        for part, own in zip(components(settings.degrees), terms, strict=False)
    ]
    # Both are 0 for an atom with no bonds.
    columns = xp.concat([xp.astype(bonded, xp.float64), counts, q, *w], axis=1)
    members = xp.astype(_members(settings, inputs), xp.float64)
    groups = xp.concat([members @ columns.mT, members @ inputs.harmonics], axis=2)
    values = xp.where(bonded, columns[:, 2:, :], xp.nan).mT if settings.keeps_values else None
    return OrderSums(groups, _histogram(settings, inputs, q, bonded), values)


def _members(settings: Settings, inputs: Inputs) -> Array:
    """[frame, group, atom], for the species and then the environments."""
    xp, (frames, atoms, kinds) = settings.backend.xp, inputs.by_species.shape
    of_species = inputs.species[:, None, :] == xp.arange(kinds, dtype=xp.int32)[:, None]
    members = [xp.broadcast_to(of_species, (frames, kinds, atoms))]
    for center, shell in settings.environments:
        has = xp.broadcast_to(inputs.species == center, (frames, atoms))
        for kind, number in shell:
            has = has & (inputs.by_species[..., kind] == number if kind >= 0 else number == 0)
        members.append(has[:, None, :])
    joined = xp.concat(members, axis=1)
    return joined if inputs.chosen is None else joined & inputs.chosen[:, None, :]


def _histogram(settings: Settings, inputs: Inputs, q: Array, bonded: Array) -> Array:
    backend, xp, bins = settings.backend, settings.backend.xp, settings.bins
    kinds, degrees = inputs.by_species.shape[2], len(settings.degrees)
    # The last bin takes the atoms without bonds, and the NaN of a bond that has no length.
    slots = xp.where(bonded & (q >= 0), xp.minimum(q * bins, bins - 1.0), float(bins))
    rows = xp.astype(inputs.species, xp.int64)[:, None, :] * degrees
    rows = rows + xp.arange(degrees, dtype=xp.int64)[:, None]
    places = xp.reshape(xp.astype(slots, xp.int64) + rows * (bins + 1), (-1,))
    table = backend.scatter_add(
        xp.zeros(kinds * degrees * (bins + 1), dtype=xp.int64), places, 1, None
    )
    return xp.reshape(table, (kinds, degrees, bins + 1))[..., :-1]


FORMS = Forms[Callable[..., OrderSums]](portable=_portable, fused=fused_order.run)
