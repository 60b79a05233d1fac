"""Neighbours that are found when they are first asked for, and kept for whoever asks next."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from gpuice.backend import Array, to_host
from gpuice.backend.base import read_only
from gpuice.ops.harmonics.portable import as_degrees
from gpuice.ops.neighbors.contract import Search
from gpuice.ops.progress import Progress


class PaddedNeighbors(NamedTuple):
    """Arrays of (atoms, slots). An empty slot holds the atom itself and a vector of zeros."""

    partners: Array
    vectors: Array  # with a last axis of 3, in Å
    mask: Array  # whether the slot holds a neighbour


class SharedSearch:
    """What a search has found so far, in all of its frames."""

    def __init__(self, search: Search, progress: Progress) -> None:
        self.search, self._progress = search, progress
        self.found: dict[Any, Array] = {}

    def find(self, degrees: tuple[int, ...], partners: bool, vectors: bool) -> None:
        """Runs the search once more if any of these is missing."""
        found = self.found
        degrees = () if degrees in found else degrees
        partners, vectors = partners and "partners" not in found, vectors and "vectors" not in found
        if degrees or partners or vectors or not found:
            bonds = self.search.run(degrees, partners, vectors, self._progress)
            found["counts"] = bonds.counts
            if degrees:
                found[degrees] = bonds.sums
            if partners:
                found["partners"], found["starts"] = bonds.partners, bonds.starts
            if vectors:
                found["vectors"] = bonds.vectors

    @cached_property
    def first_bonds(self) -> list[int]:
        """Where each frame's bonds start in the lists, and where the last one's end."""
        return list(to_host(self.found["starts"][:: self.search.atoms.count]).tolist())


class Neighbors:
    """Each atom's neighbours, as arrays on the device that must not be changed.

    Every periodic image counts, an atom's own among them. A bond is listed from each atom that has
    it, and atom i's bonds are entries `starts[i]` to `starts[i + 1]`, in no particular order. In a
    `FrameBatch`, the atoms are numbered through all frames.

    Examples
    --------
    >>> import gpuice
    >>> cube = gpuice.FrameContext.of(gpuice.Frame([[0.0, 0, 0]], cell=2.0), backend="numpy")
    >>> near = cube.neighbors(cutoff=2.5)
    >>> near.counts.tolist(), near.distances.tolist()
    ([6], [2.0, 2.0, 2.0, 2.0, 2.0, 2.0])
    """

    def __init__(self, shared: SharedSearch, frames: range, on_host: bool = False) -> None:
        self._shared, self._frames, self._on_host = shared, frames, on_host
        self._rows, self._xp = shared.search.atoms.rows(frames), shared.search.writer.xp

    def find(
        self,
        *,
        l: int | Sequence[int] | None = None,  # noqa: E741 (the field's name for the degree)
        partners: bool = False,
        vectors: bool = False,
    ) -> Self:
        """Finds the harmonics of degrees `l` and these lists in one search, and returns itself.

        That only saves time: asked for one by one, each takes a search.
        """
        self._shared.find(() if l is None else as_degrees(l), partners or vectors, vectors)
        return self

    def refuse_piles(self) -> None:
        """Raises if many atoms lie on one point, before a search takes long among them."""
        self._shared.search.refuse_piles()

    def on_host(self) -> "Neighbors":
        """The same neighbours as NumPy arrays."""
        return Neighbors(self._shared, self._frames, on_host=True)

    @property
    def counts(self) -> Array:
        """(atoms,): the number of neighbours."""
        return self._give(self._counts())

    @property
    def counts_by_species(self) -> Array:
        """(atoms, species): the number of neighbours of each species."""
        return self._give(self.find()._shared.found["counts"][self._rows])

    @property
    def starts(self) -> Array:
        """(atoms + 1,): where each atom's bonds start."""
        return self._give(self._starts())

    @property
    def centers(self) -> Array:
        """(bonds,): the atom that each bond leaves."""
        xp, starts = self._xp, self._starts()
        return self._give(xp.searchsorted(starts[1:], xp.arange(int(starts[-1])), side="right"))

    @property
    def partners(self) -> Array:
        """(bonds,): the atom that each bond leads to."""
        return self._give(self._partners())

    @property
    def vectors(self) -> Array:
        """(bonds, 3): from the centre to the partner, in Å."""
        return self._give(self._vectors())

    @property
    def distances(self) -> Array:
        """(bonds,): in Å."""
        return self._give(self._xp.sqrt(self._xp.sum(self._vectors() ** 2, axis=1)))

    def harmonics(self, l: int | Sequence[int]) -> Array:  # noqa: E741
        """(atoms, components): real spherical harmonics, summed over each atom's bonds.

        Each degree has 2l + 1 components, normalised so that q_l is their length over `counts`.
        A bond of no length gives NaN.
        """
        degrees = as_degrees(l)
        self._shared.find(degrees, False, False)
        return self._give(self._shared.found[degrees][self._rows])

    def padded(self) -> PaddedNeighbors:
        """The bonds with a row for each atom.

        The number of slots is that of the nearest neighbours, or else a power of two. So shapes
        hardly change between frames, and JAX does not compile again as it would for the lists.
        """
        self.find(vectors=True)
        xp, counts = self._xp, self._counts()
        slots = self._shared.search.nearest or 1 << max(2, (int(counts.max()) - 1).bit_length())
        mask = xp.arange(slots) < counts[:, None]
        partners = xp.arange(len(counts), dtype=xp.int32)[:, None] + xp.zeros(slots, dtype=xp.int32)
        vectors = xp.zeros((len(counts), slots, 3), dtype=xp.float64)
        partners[mask], vectors[mask] = self._partners(), self._vectors()
        return PaddedNeighbors(*map(self._give, (partners, vectors, mask)))

    def _counts(self) -> Array:
        table = self.find()._shared.found["counts"][self._rows]
        return table[:, 0] if table.shape[1] == 1 else table.sum(axis=1, dtype=table.dtype)

    def _starts(self) -> Array:
        found = self.find(partners=True)._shared.found
        starts = found["starts"][self._rows.start : self._rows.stop + 1]
        return starts - starts[0] if self._rows.start else starts

    def _partners(self) -> Array:
        partners = self.find(partners=True)._listed("partners")
        return partners - self._rows.start if self._rows.start else partners

    def _vectors(self) -> Array:
        return self.find(vectors=True)._listed("vectors")

    def _listed(self, name: str) -> Array:
        edges = self._shared.first_bonds
        return self._shared.found[name][edges[self._frames.start] : edges[self._frames.stop]]

    def _give(self, array: Array) -> Array:
        backend = self._shared.search.atoms.backend
        if backend.xp is np:
            return read_only(array)
        return read_only(
            to_host(array) if self._on_host else backend.asarray(array, array.dtype.name)
        )
