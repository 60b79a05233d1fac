"""The rings of a periodic graph. A path that ends in another image of its start is no ring.

A ring is listed from its *root*. King's and Guttman's rings depend on the atom that looks for them,
and come once for each root that finds them. The others come once, from the lowest of their atoms
by `rank`.
"""

import functools
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gpuice.backend import Backend, host_backend
from gpuice.backend.cpu import CpuBackend
from gpuice.errors import InputError
from gpuice.geometry.integer import Integers
from gpuice.ops.forms import Forms
from gpuice.ops.neighbors.graph import Graph
from gpuice.ops.progress import Progress
from gpuice.ops.rings import portable

#: In the order of `Definition` in kernels/cpu/rings.h.
SEARCHES = ("all", "king", "guttman", "primitive")
MAX_SIZE = 100
#: Steps for each root, a fraction of a second in the kernel. A listed atom counts as 64.
BUDGET = 50_000_000
_BATCH_SECONDS = 0.01
#: The function that searches from some roots, and how many it is given at a time.
_Searcher: TypeAlias = tuple[Callable[..., tuple[Any, ...]], int]


class Rings(NamedTuple):
    """The rings' atoms in turn, end to end. `missed` counts paths that may yet close."""

    sizes: NDArray[np.int32]
    atoms: NDArray[np.int32]
    shifts: Integers
    missed: int = 0

    @property
    def firsts(self) -> Integers:
        return np.asarray(self.sizes.cumsum(dtype=np.int64) - self.sizes)

    def following(self) -> Integers:
        """The place of each atom's successor in its ring."""
        places = np.arange(1, len(self.atoms) + 1)
        places[self.firsts + self.sizes - 1] = self.firsts
        return places

    def only(self, kept: NDArray[np.bool_]) -> "Rings":
        members = np.repeat(kept, self.sizes)
        return Rings(self.sizes[kept], self.atoms[members], self.shifts[members])

    def fingerprints(self) -> NDArray[np.uint64]:
        """128 bits for each ring, whatever its image, its first atom and its direction."""
        firsts, atoms = self.firsts, self.atoms.astype(np.uint64)
        lowest = np.repeat(np.minimum.reduceat(self.shifts, firsts), self.sizes)
        shifts, following, halves = (self.shifts - lowest).astype(np.uint64), self.following(), []
        for seed in np.array([0x9E3779B97F4A7C15, 0xD1B54A32D192ED03], np.uint64):
            nodes = _mixed(_mixed(atoms + seed) + shifts)
            halves.append(np.add.reduceat(_mixed(nodes + nodes[following]), firsts))
        return np.column_stack(halves)


def joined(parts: Iterable[Rings]) -> Rings:
    empty = Rings(np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0, np.int64))
    sizes, atoms, shifts, missed = zip(empty, *parts, strict=True)
    return Rings(np.concatenate(sizes), np.concatenate(atoms), np.concatenate(shifts), sum(missed))


def _in_python(host: Backend, tables: Any, definition: int, max_size: int) -> _Searcher:
    starts, partners, shifts, ranks = tables
    search = SEARCHES[definition]
    return portable.Searcher(starts, partners, shifts, ranks, search, max_size, BUDGET).run, 8


def _in_kernel(host: CpuBackend, tables: Any, definition: int, max_size: int) -> _Searcher:
    run = functools.partial(host.kernels.find_rings, *tables, definition, max_size, BUDGET)
    return run, 8 if SEARCHES[definition] == "all" else 128


FORMS = Forms[Callable[..., _Searcher]](portable=_in_python, cpu=_in_kernel)


def find_rings(
    graph: Graph,
    starting: NDArray[np.bool_],
    search: str,
    max_size: int,
    backend: Backend,
    progress: Progress,
) -> Iterator[Rings]:
    """In batches, the rings of up to `max_size` atoms that the `starting` atoms find.

    The search runs on the host: in the kernel, unless the backend is numpy or none is built.
    """
    degrees = graph.degrees
    # With branching atoms lowest, the search from a bridging atom ends at once.
    ranks = np.empty(len(degrees), np.int32)
    ranks[np.lexsort((degrees <= 2, ~starting))] = np.arange(len(degrees))
    roots = np.flatnonzero(starting & (degrees > 1)).astype(np.int32)
    host = host_backend(backend)
    tables = graph.starts, graph.partners, graph.shifts, ranks

    definition = SEARCHES.index(search)
    run, step = FORMS.on(host)(host, tables, definition, max_size)

    def batch(some: NDArray[np.int32]) -> Rings:
        sizes, atoms, shifts, missed, exhausted = run(some)
        if exhausted >= 0:
            raise InputError(
                f"the search for {search} rings explodes at atom {exhausted}, where atoms have "
                f"{degrees.mean():.1f} bonds on average; lower max_size (--max-size) from "
                f"{max_size}, or use a shorter cutoff"
            )
        return Rings(
            np.frombuffer(sizes, "i4"),
            np.frombuffer(atoms, "i4"),
            np.frombuffer(shifts, "i8"),
            missed,
        )

    began = time.thread_time()
    rings, roots = batch(roots[:step]), roots[step:]
    # Where the search is quick, Python would spend as long on each batch as the kernel does.
    step *= int(np.clip(_BATCH_SECONDS / (time.thread_time() - began + 1e-9), 1, 32))
    yield rings
    batches = [roots[first : first + step] for first in range(0, len(roots), step)]
    for done, rings in enumerate(host.map(batch, batches), 1):
        yield rings
        progress(done / len(batches))


def _mixed(values: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """The finaliser of SplitMix64."""
    values = (values ^ values >> 30) * np.uint64(0xBF58476D1CE4E5B9)
    values = (values ^ values >> 27) * np.uint64(0x94D049BB133111EB)
    return np.asarray(values ^ values >> 31, np.uint64)
