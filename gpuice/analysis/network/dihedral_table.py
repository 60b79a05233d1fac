"""Histograms of dihedral angles for each chain of four species, with only the bins that are used.

Twenty species make 80,000 chains, most of which a frame holds a few times at most.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuice.analysis.network.tallies import Key, Tallies
from gpuice.geometry.cell import Floats

#: These start the keys of the sums, which go on with the frame's species.
_COUNTS, _MOMENTS = "dihedral cells", "dihedral cell moments"
#: Up to so many chains, a result has a tally and a column for each.
MOST_CHAINS = 2000


class DihedralTable(NamedTuple):
    chains: NDArray[np.int64]  # rising; each is four places among the species, as one number
    moments: Floats  # [chain, sum of the angles or of their squares]
    cells: NDArray[np.int64]  # rising; the chain's place × bins + the bin
    counts: NDArray[np.int64]  # of each cell

    def histogram(self, place: int, bins: int) -> NDArray[np.int64]:
        own = slice(*np.searchsorted(self.cells, [place * bins, (place + 1) * bins]))
        found = np.zeros(bins, np.int64)
        found[self.cells[own] % bins] = self.counts[own]
        return found

    def names(self, species: tuple[str, ...]) -> list[Key]:
        codes = np.stack(np.unravel_index(self.chains, (len(species),) * 4), axis=1)
        return list(map(tuple, np.array(species)[codes].tolist()))

    def as_tallies(self, species: tuple[str, ...], bins: int) -> Tallies:
        found: Tallies = {}
        for place, names in enumerate(self.names(species)):
            found["dihedral", *names] = self.histogram(place, bins)
            found["dihedral moments", *names] = self.moments[place].copy()
        return found


def sparse_sums(
    chains: NDArray[np.intp],
    slots: NDArray[np.intp],
    angles: Floats,
    names: tuple[str, ...],
    bins: int,
) -> dict[Key, Any]:
    """For a `Sum`, from each angle's chain and bin."""
    size = len(names) ** 4
    return {
        (_COUNTS, *names): _summed(chains * bins + slots, None, size * bins),
        (_MOMENTS, *names): _summed(
            np.append(2 * chains, 2 * chains + 1), np.append(angles, angles**2), 2 * size
        ),
    }


def _summed(places: NDArray[np.intp], values: Floats | None, size: int) -> Any:
    """As one sparse row."""
    from scipy.sparse import csr_array

    if size <= 4 * len(places):
        sums = np.bincount(places, values, size)
        used = np.flatnonzero(sums)
        sums = sums[used]
    else:
        used, inverse = np.unique(places, return_inverse=True)
        sums = np.bincount(inverse, values, len(used))
    return csr_array((sums, used, [0, len(used)]), shape=(1, size))


def take_table(tallies: dict[Key, Any], species: tuple[str, ...], bins: int) -> DihedralTable:
    """Removes the dihedrals from the sums of a run, whose frames may differ in their species."""
    found: dict[str, list[tuple[Any, Any]]] = {_COUNTS: [], _MOMENTS: []}
    for key in [key for key in tallies if key[0].startswith("dihedral")]:
        value, is_counts = tallies.pop(key), key[0] in (_COUNTS, "dihedral")
        width, places = bins if is_counts else 2, np.array(list(map(species.index, key[1:])))
        if key[0] in found:
            chains, slots = np.divmod(value.indices.astype(np.int64), width)
            codes, value = (
                places[np.array(np.unravel_index(chains, (len(places),) * 4))],
                value.data,
            )
        else:  # one chain's, from a checkpoint of version 0.1
            codes, slots = places[:, None], np.arange(width)
        chains = np.ravel_multi_index(tuple(codes), (len(species),) * 4)
        found[_COUNTS if is_counts else _MOMENTS].append((chains * width + slots, value))
    (cells, counts), (places, sums) = (_joined(parts) for parts in found.values())
    chains, rows = np.unique(cells // bins, return_inverse=True)
    moments = np.zeros((len(chains), 2))
    moments[np.searchsorted(chains, places // 2), places % 2] = sums
    return DihedralTable(chains, moments, rows * bins + cells % bins, counts.astype(np.int64))


def _joined(parts: list[tuple[Any, Any]]) -> tuple[NDArray[np.int64], Floats]:
    places = np.concatenate([np.zeros(0, np.int64), *(part[0] for part in parts)])
    used, inverse = np.unique(places, return_inverse=True)
    sums = np.bincount(inverse, np.concatenate([[], *(part[1] for part in parts)]), len(used))
    return used[sums != 0], np.asarray(sums[sums != 0], np.float64)
