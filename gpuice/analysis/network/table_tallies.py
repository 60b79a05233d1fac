"""Bond statistics as tables over all chains of species, which are summed on the device."""

from collections.abc import Collection
from typing import Any

import numpy as np

from gpuice import FrameBatch
from gpuice.analysis.network.tallies import Key, Tallies, shell_key
from gpuice.errors import InputError
from gpuice.geometry.cell import Floats
from gpuice.ops.chains.contract import chain_sums, first_shells, link_counts
from gpuice.ops.neighbors.graph import MAX_DEGREE, too_many_bonds

#: The atoms of each kind of chain.
CHAIN_ATOMS = {"length": 2, "angle": 3, "dihedral": 4}
#: These start the keys of the sums, which go on with the kind of chain and the frame's species.
_COUNTS, _MOMENTS, _LINKS = "table", "table of moments", "table of links"


def table_tallies(
    frames: FrameBatch, cutoffs: Floats, wanted: Collection[str], bins: int, longest: float
) -> dict[Key, Any]:
    backend, names, near = frames.backend, frames.species_names, frames.neighbors(cutoffs)
    near.refuse_piles()
    if (rows := near.rows(vectors=True, widest=MAX_DEGREE)) is None:
        raise too_many_bonds(near.on_host().counts)
    species = frames.xp.tile(frames.constant(frames.labels.codes), (len(frames),))
    shells, atoms = first_shells(near.counts_by_species, species, backend)
    tallies: dict[Key, Any] = {
        ("shell", *shell_key(names, row[0], row[1:])): np.array(count)
        for row, count in zip(shells.tolist(), atoms, strict=True)
    }
    overlapping = 0
    for what, size in CHAIN_ATOMS.items():
        if f"{what}s" in wanted:
            top = longest if what == "length" else 180.0
            *tables, overlapping = chain_sums(rows, species, len(names), size, bins, top, backend)
            tallies[_COUNTS, what, *names], tallies[_MOMENTS, what, *names] = tables
        frames.progress(size / 5)
    if overlapping:
        bonds = near.on_host()
        raise InputError(f"atom {bonds.centers[bonds.distances.argmin()]} lies on top of another")
    if "links" in wanted:
        tallies[_LINKS, "", *names] = link_counts(rows, species, len(names), backend)
    return tallies


def without_tables(sums: dict[Key, Any]) -> Tallies:
    """The sums of a run, with a tally for each chain that occurs in place of the tables."""
    tallies = {k: v for k, v in sums.items() if k[0] not in (_COUNTS, _MOMENTS, _LINKS)}

    def add(key: Key, value: Any) -> None:
        tallies[key] = tallies.get(key, 0) + value

    for (kind, what, *names), table in ((k, v) for k, v in sums.items() if k not in tallies):
        for code, name in enumerate(names if kind == _LINKS else []):
            add(("links", name), table[:, code])
        for chain in np.flatnonzero(table.any(axis=1)) if kind == _COUNTS else []:
            codes = np.unravel_index(chain, (len(names),) * CHAIN_ATOMS[what])
            species = [names[code] for code in codes]
            add((what, *species), table[chain])
            add((f"{what} moments", *species), sums[_MOMENTS, what, *names][chain])
    return tallies
