"""From a lattice to a block of ice."""

import math
import secrets
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuice.backend import BackendLike, get_backend
from gpuice.backend.select import host_choice
from gpuice.errors import InputError, check_count, warn
from gpuice.geometry.cell import Floats
from gpuice.geometry.integer import cross
from gpuice.ice.cages import find_cages
from gpuice.ice.catalogue import lattice
from gpuice.ice.disorder import disorder
from gpuice.ice.guests import Group, filled, fillings
from gpuice.ice.molecules import Molecule, water_model
from gpuice.ice.result import Ice, corners_of
from gpuice.ops import Progress, as_reporter
from gpuice.ops.loops.contract import Network

MAX_MOLECULES = 10**8
_CHUNK = 5000


def generate(
    structure: Any,
    repeat: int | Sequence[int] = (1, 1, 1),
    seed: int | None = None,
    water: str | Molecule = "tip3p",
    *,
    density: float | None = None,
    depolarize: bool = True,
    guests: Any = None,
    orthogonal: bool = False,
    nodes: Any = None,
    backend: BackendLike = "auto",
    threads: int | None = None,
    progress: Progress | None = None,
) -> Ice:
    """Ice whose hydrogens are drawn evenly from the states that obey the ice rule.

    structure, nodes: as in `gpuice.ice.lattice`.
    seed: by default a new one, which `.seed` tells.
    density: of the water alone, in g/cm³; the cell is scaled to it.
    depolarize: draws among the states of zero polarisation, or of the least that the cell allows.
    guests: as "12=me*0.9", a list of such, {16: "me*0.5+co2*0.3"} or {12: {"me": 0.9}}.
    orthogonal: repeats a hexagonal lattice's rectangular cell, which is twice as large.
    backend, threads: change nothing in the result. The work is on one thread of the CPU.
    """
    counts, model, report = _repeats(repeat), water_model(water), as_reporter(progress)
    seed = secrets.randbits(31) if seed is None else seed
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed must be a whole number from 0, not {seed!r}")
    chosen = get_backend(host_choice(backend), threads)
    unit = lattice(structure, nodes=nodes)
    unit = unit.orthogonal() if orthogonal else unit
    unit = unit if density is None else unit.at_density(density)
    if (molecules := len(unit) * math.prod(counts)) > MAX_MOLECULES:
        raise InputError(f"{molecules:,} molecules are more than the limit of {MAX_MOLECULES:,}")
    cages = find_cages(unit) if guests else []
    wanted = fillings(guests, cages, unit.name) if guests else []

    for_bonds, for_guests = np.random.default_rng(seed).spawn(2)
    corners, cell = corners_of(unit, counts), unit.cell * np.array(counts)[:, None]
    oxygens = (corners + unit.fractional @ unit.cell).reshape(-1, 3)
    network = Network(*unit.repeated(counts))
    if not unit.ordered:
        disorder(network, oxygens, cell, bool(depolarize), for_bonds, chosen, report)
    polarization = network.polarization()
    if depolarize and polarization.any():
        why = (
            "the lattice is ordered"
            if unit.ordered
            else "this cell allows no less; another repeat may"
        )
        warn(f"the bonds add up to {polarization.tolist()} cell vectors, not to zero: {why}")
    # Slots that donate, two for each molecule in turn.
    donating = network.slots[network.flipped[network.slots >> 1] == network.slots & 1]
    bonds = network.ends.ravel()[np.column_stack([donating, donating ^ 1])].astype(np.int64)
    groups = [Group(model, _oriented(model, oxygens, unit.vectors, donating.reshape(-1, 2)))]
    groups += filled(
        wanted, corners + np.reshape([cage.center for cage in cages], (-1, 3)), for_guests
    )
    return Ice(unit, counts, int(seed), cell, bonds, polarization, tuple(groups))


def _repeats(repeat: Any) -> tuple[int, int, int]:
    counts = [repeat] * 3 if np.isscalar(repeat) or repeat is None else list(repeat)
    if len(counts) != 3:
        raise InputError(f"repeat is one whole number or three, not {repeat!r}")
    a, b, c = (check_count("repeat", count, MAX_MOLECULES) for count in counts)
    return a, b, c


def _oriented(model: Molecule, oxygens: Floats, vectors: Floats, slots: np.ndarray) -> Floats:
    """Each molecule lies in the plane of the two bonds that it donates, and bisects them."""
    arms = np.stack([vectors, -vectors], axis=1).reshape(-1, 3)
    arms /= np.linalg.norm(arms, axis=1, keepdims=True)
    positions = np.empty((len(oxygens), *model.sites.shape))
    for start in range(0, len(oxygens), _CHUNK):
        rows = slice(start, start + _CHUNK)
        first, second = slots[rows].T % len(arms)
        # The copies of a unit cell repeat a few pairs of bonds.
        pairs, which = np.unique(first.astype(np.int64) * len(arms) + second, return_inverse=True)
        sites = model.sites @ _axes(arms[pairs // len(arms)], arms[pairs % len(arms)])
        positions[rows] = oxygens[rows, None] + sites[which]
    return positions


def _axes(first: Floats, second: Floats) -> Floats:
    y, z = first - second, first + second
    # Two bonds in one line leave the plane open.
    for axis, other in ((z, y), (y, z)):
        open_ = np.abs(axis).max(axis=1) < 1e-6
        axis[open_] = cross(other[open_], np.eye(3)[np.abs(other[open_]).argmin(axis=1)])
    axes = np.stack([cross(y, z), y, z], axis=1)
    return np.asarray(axes / np.linalg.norm(axes, axis=2, keepdims=True))
