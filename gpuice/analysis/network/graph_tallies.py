"""Bond statistics from a frame's graph on the host, which holds only the chains that occur."""

from collections.abc import Callable, Collection, Iterable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuice import FrameContext
from gpuice.analysis.network.bond_result import LINKS
from gpuice.analysis.network.dihedral_table import sparse_sums
from gpuice.analysis.network.tallies import Tallies, shell_of, shells
from gpuice.backend import Backend
from gpuice.errors import InputError
from gpuice.geometry.cell import Floats
from gpuice.geometry.integer import Integers, cross, ranges
from gpuice.geometry.lattice import dot
from gpuice.ops.chains.job import ON_EDGE, STRAIGHT
from gpuice.ops.neighbors.graph import Graph, chunks
from gpuice.system.labels import Labels, factorize

_BATCH = 1 << 16  # chains that stay in the cache
#: The atoms of some chains, by their place in a chain, and each chain's length or angle.
_Measured = tuple[tuple[Any, ...], Floats]
_MAX_SPECIES = 1000


def graph_tallies(
    f: FrameContext,
    cutoffs: Floats,
    wanted: Collection[str],
    bins: int,
    longest: float,
    chosen: NDArray[np.bool_] | None = None,
) -> Tallies:
    """With `chosen`: their shells, angles and links, and the bonds that end in one of them."""
    graph, labels, backend = f.bond_graph(cutoffs), f.labels, f.backend
    if len(labels.names) > _MAX_SPECIES:
        raise InputError(f"{len(labels.names):,} species are too many; map them to elements")
    forward, (keys, kinds) = graph.forward(), shells(graph, labels)
    chosen = np.ones(f.n_atoms, bool) if chosen is None else chosen
    forward = forward[chosen[graph.centers[forward]] | chosen[graph.partners[forward]]]
    arms = np.flatnonzero(chosen[graph.centers])
    lengths = np.linalg.norm(graph.vectors[forward], axis=1)
    if len(lengths) and not lengths.min():
        raise InputError(f"atom {graph.centers[forward[lengths.argmin()]]} lies on top of another")
    tallies: Tallies = {
        ("shell", *k): np.array(n)
        for k, n in zip(keys, np.bincount(kinds[chosen]), strict=False)
        if n
    }
    degrees = graph.degrees
    ends = degrees[graph.centers[forward]] * degrees[graph.partners[forward]]
    # Each kind of chain: its range, how to measure a batch, and the batches.
    parts: dict[str, tuple[float, Callable[[Any], _Measured], Iterable[Any]]] = {
        "length": (
            longest,
            lambda some: ((graph.centers[some], graph.partners[some]), lengths),
            [forward],
        ),
        "angle": (
            180.0,
            lambda some: _angles(graph, arms[some]),
            chunks(degrees[graph.centers[arms]], _BATCH),
        ),
        "dihedral": (180.0, lambda some: _dihedrals(graph, forward[some]), chunks(ends, _BATCH)),
    }
    for done, (what, (top, measure, batches)) in enumerate(parts.items(), 1):
        tally = partial(_tally, what, labels, bins, top, measure)
        for found in backend.map(tally, batches if f"{what}s" in wanted else []):
            tallies |= {k: tallies[k] + v if k in tallies else v for k, v in found.items()}
        f.progress(done / 4)
    if "links" not in wanted:
        return tallies
    tetrahedral = np.array([list(shell_of(key).values()) == [4] for key in keys])[kinds]
    return tallies | _links(graph, labels, tetrahedral, chosen, backend)


def _tally(
    what: str,
    labels: Labels,
    bins: int,
    top: float,
    measure: Callable[[Any], _Measured],
    batch: Any,
) -> Tallies:
    """The histogram and the moments of each chain of species, read in either direction."""
    atoms, values = measure(batch)
    shape, codes = (len(labels.names),) * len(atoms), [labels.codes[some] for some in atoms]
    chains = np.minimum(*(np.ravel_multi_index(order, shape) for order in (codes, codes[::-1])))
    slots = np.minimum((values * (bins / top) + ON_EDGE).astype(np.intp), bins - 1)
    if what == "dihedral":
        return sparse_sums(chains, slots, values, labels.names, bins)
    present, codes_of_chains = factorize(chains)
    rows = codes_of_chains.astype(np.intp)
    tallies: Tallies = {}
    counts = np.bincount(rows * bins + slots, minlength=len(present) * bins)
    moments = np.column_stack([np.bincount(rows, values**n, len(present)) for n in (1, 2)])
    species = np.array(labels.names)[np.stack(np.unravel_index(present, shape), axis=1)]
    for row, names in enumerate(species.tolist()):
        tallies[what, *names] = counts[row * bins : (row + 1) * bins]
        tallies[f"{what} moments", *names] = moments[row]
    return tallies


def _between(a: Floats, b: Floats) -> Floats:
    normal = cross(a, b)
    return np.asarray(np.degrees(np.arctan2(np.sqrt(dot(normal, normal)), dot(a, b))))


def _angles(graph: Graph, entries: Integers) -> _Measured:
    place, second = ranges(entries + 1, graph.starts[graph.centers[entries] + 1] - 1)
    first = entries[place]
    atoms = graph.partners[first], graph.centers[first], graph.partners[second]
    return atoms, _between(graph.vectors.take(first, 0), graph.vectors.take(second, 0))


def _dihedrals(graph: Graph, axes: Integers) -> _Measured:
    """Of each chain of four distinct atoms: 0° for cis, and 180° for trans."""

    def normals(place: Integers, arms: Integers) -> tuple[Integers, Integers, Floats]:
        a, b = graph.vectors.take(axes[place], 0), graph.vectors.take(arms, 0)
        normal = cross(a, b)
        bent = np.flatnonzero(dot(normal, normal) > STRAIGHT**2 * dot(a, a) * dot(b, b))
        return place[bent], arms[bent], normal.take(bent, 0)

    # The axis itself is among the bonds of both its ends, and is straight.
    (near, before, u), (far, after, v) = (
        normals(*graph.bonds_of(ends[axes])) for ends in (graph.centers, graph.partners)
    )
    i, j = ranges(np.searchsorted(far, near), np.searchsorted(far, near, "right") - 1)
    axis, before, after = axes[near[i]], before[i], after[j]
    atoms = graph.partners[before], graph.centers[axis], graph.partners[axis], graph.partners[after]
    closed = (atoms[0] == atoms[3]) & (
        graph.shifts[before] == graph.shifts[axis] + graph.shifts[after]
    )
    return tuple(some[~closed] for some in atoms), _between(u.take(i, 0), v.take(j, 0))[~closed]


def _links(
    graph: Graph,
    labels: Labels,
    tetrahedral: NDArray[np.bool_],
    chosen: NDArray[np.bool_],
    backend: Backend,
) -> Tallies:
    """By the centre's species and the corners shared: links, and tetrahedra that have any."""
    centers, shape = np.flatnonzero(tetrahedral & chosen), (2, len(labels.names), len(LINKS))

    def count(some: Integers) -> Integers:
        arms = graph.bonds_of(centers[some])[1]
        place, onward = graph.onward(arms)
        arms = arms[place]
        paths = np.stack(
            [graph.shifts[arms] + graph.shifts[onward], graph.partners[onward], graph.centers[arms]]
        )
        paths = paths.compress(tetrahedral[paths[1]], axis=1)
        paths = paths.take(np.lexsort(paths), axis=1)
        firsts = np.flatnonzero(np.diff(paths, prepend=-1).any(axis=0))
        shared = np.minimum(np.diff(firsts, append=paths.shape[1]), len(LINKS)) - 1
        links, table = np.sort(paths[2, firsts] * len(LINKS) + shared), np.zeros(shape, np.int64)
        for row, found in enumerate((links, links[np.diff(links, prepend=-1) > 0])):
            np.add.at(table[row], (labels.codes[found // len(LINKS)], found % len(LINKS)), 1)
        return table

    batches = chunks(np.full(len(centers), 4 * graph.degrees.max()), _BATCH)
    table = sum(backend.map(count, batches), np.zeros(shape, np.int64))
    return {("links", name): table[:, code] for code, name in enumerate(labels.names)}
