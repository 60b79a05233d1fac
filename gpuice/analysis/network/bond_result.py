"""The result of `gpuice.bonds`."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuice.analysis.network.tallies import Key, TalliedResult, shell_name, shell_of
from gpuice.errors import InputError
from gpuice.geometry.cell import Floats
from gpuice.io.atomic import PathLike
from gpuice.results.estimates import MOST_LISTED, Quantity, element
from gpuice.results.plots import Panel, draw_apart

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: By the corners that two tetrahedra share.
LINKS = ("corner", "edge", "face")
_AXES = {"length": "bond length (Å)", "angle": "bond angle (°)", "dihedral": "dihedral angle (°)"}
Species = str | int


class Distribution(NamedTuple):
    """`counts` are summed over the frames. The mean and the deviation do not depend on the bins."""

    edges: Floats
    counts: NDArray[np.int64]
    mean: float
    std: float

    @property
    def centers(self) -> Floats:
        return (self.edges[1:] + self.edges[:-1]) / 2

    @property
    def density(self) -> Floats:
        """It integrates to 1."""
        return np.asarray(self.counts / (max(1, self.counts.sum()) * self.edges[1]))


@dataclass(frozen=True, eq=False, repr=False)
class BondStatistics(TalliedResult):
    """A `center` or `neighbor` of None stands for all species."""

    kind = "bonds"
    title = "Bonds and angles"
    has_curves = True

    def count(self, a: Species, b: Species) -> float:
        """Bonds between two species, in a frame."""
        return float(self.lengths(a, b).counts.sum() / self.frames)

    def coordination(self, center: Species | None = None, neighbor: Species | None = None) -> float:
        """The mean number of neighbours."""
        atoms = self.coordination_counts(center, neighbor)
        return float(atoms @ np.arange(len(atoms)) / atoms.sum())

    def coordination_counts(
        self, center: Species | None = None, neighbor: Species | None = None
    ) -> NDArray[np.int64]:
        """The atoms with 0, 1, 2... neighbours, summed over the frames."""
        names = self.species if neighbor is None else [self._name(neighbor)]
        keys, atoms = zip(*self._under("shell", center), strict=True)
        numbers = [sum(shell_of(key).get(name, 0) for name in names) for key in keys]
        return np.bincount(numbers, atoms).astype(np.int64)

    def environments(self, center: Species | None = None) -> dict[str, float]:
        """Each first shell, as "Si(O:4)", and its share of these atoms; the commonest first."""
        atoms = {shell_name(key): int(n) for key, n in self._under("shell", center)}
        return {
            name: atoms[name] / sum(atoms.values())
            for name in sorted(atoms, key=lambda k: -atoms[k])
        }

    def tetrahedra(self, center: Species | None = None) -> float:
        """The share of these atoms that have four neighbours, all of one species."""
        return self._tetrahedra(center) / int(self.coordination_counts(center).sum())

    def links(self, center: Species | None = None) -> dict[str, float]:
        """Of these tetrahedra's links to others, the share by "corner", "edge" and "face"."""
        links = self._links(center)[0]
        return dict(zip(LINKS, (links / max(1, links.sum())).tolist(), strict=True))

    def linked(self, center: Species | None = None) -> dict[str, float]:
        """The share of these tetrahedra that have a link of each kind."""
        shares = self._links(center)[1] / max(1, self._tetrahedra(center))
        return dict(zip(LINKS, shares.tolist(), strict=True))

    def lengths(self, a: Species, b: Species) -> Distribution:
        """In Å."""
        return self._distribution("length", (a, b))

    def angles(self, a: Species, center: Species, b: Species) -> Distribution:
        """In degrees."""
        return self._distribution("angle", (a, center, b))

    def dihedrals(self, a: Species, b: Species, c: Species, d: Species) -> Distribution:
        """In degrees, about the bond b-c: 0 for cis and 180 for trans."""
        if not self.info["parameters"]["dihedrals"]:
            raise InputError("dihedrals were not computed; use dihedrals=True")
        return self._distribution("dihedral", (a, b, c, d))

    def chains(self, what: str) -> list[Key]:
        """The species of each "length", "angle" or "dihedral" that occurs, the commonest first."""
        return [key for key, _ in sorted(self._under(what), key=lambda item: -item[1].sum())]

    def plot(self, path: PathLike | None = None) -> "Figure":
        shares = {
            name: self.coordination_counts(name) / n
            for name, n in zip(self.species, self.atoms_seen, strict=True)
        }
        width = max(map(len, shares.values())) + 1
        padded = {name: np.pad(row, (0, width - len(row))) for name, row in shares.items()}
        panels = [
            (
                "neighbours",
                Panel("share of atoms", padded, np.arange(width, dtype=np.float64), bars=True),
            )
        ]
        for what, label in _AXES.items():
            if found := {
                "–".join(key): self._distribution(what, key) for key in self.chains(what)[:6]
            }:
                curves, x = (
                    {k: d.density for k, d in found.items()},
                    next(iter(found.values())).centers,
                )
                used = slice(
                    max(0, int(np.any([*curves.values()], axis=0).argmax()) - 10)
                    * (what == "length"),
                    None,
                )
                panels.append(
                    (
                        label,
                        Panel(
                            "probability density", {k: c[used] for k, c in curves.items()}, x[used]
                        ),
                    )
                )
        return draw_apart(panels, path)

    def key_quantities(self, weights: Any) -> Iterator[tuple[str, Quantity]]:
        def mean(method: str, chain: tuple[str, ...]) -> Quantity:
            return lambda bonds: float(getattr(bonds, method)(*chain).mean)

        for name in self.species[:MOST_LISTED]:
            yield f"neighbours of {name}", element("coordination", name)
            if self.tetrahedra(name):
                yield f"share of tetrahedra among {name}", element("tetrahedra", name)
        for what, unit in {"length": "Å", "angle": "°"}.items():
            for chain in self.chains(what)[:MOST_LISTED]:
                yield f"mean {what} {'-'.join(chain)} ({unit})", mean(f"{what}s", chain)

    def _contents(self) -> tuple[dict[str, Any], list[tuple[str, NDArray[Any]]], dict[str, Any]]:
        columns: list[tuple[str, NDArray[Any]]] = [
            (axis, Distribution(self._edges(what), np.zeros(0, int), 0, 0).centers)
            for axis, what in (("r", "length"), ("degrees", "angle"))
        ]
        for what in _AXES:
            columns += [
                (f"{what}_{'-'.join(key)}", self._distribution(what, key).density)
                for key in self.chains(what)
            ]
        header = {
            "units": {"r": "Å", "length": "Å⁻¹", "angle, dihedral": "per degree"},
            "coordination": {
                a: {b: self.coordination(a, b) for b in self.species} for a in self.species
            },
            "environments": {name: self.environments(name) for name in self.species},
            "tetrahedra": {
                a: {"share": self.tetrahedra(a), "links": self.links(a)} for a in self.species
            },
        }
        return header, columns, {}

    def _edges(self, what: str) -> Floats:
        parameters = self.info["parameters"]
        return np.linspace(
            0.0,
            float(parameters["longest"] if what == "length" else 180),
            int(parameters["bins"]) + 1,
        )

    def _distribution(self, what: str, chain: Key) -> Distribution:
        names, edges = tuple(map(self._name, chain)), self._edges(what)
        for key in (names, names[::-1]):
            if (counts := self.tallies.get((what, *key))) is not None:
                mean, square = (self.tallies[f"{what} moments", *key] / counts.sum()).tolist()
                return Distribution(edges, counts, mean, math.sqrt(max(0, square - mean**2)))
        return Distribution(edges, np.zeros(len(edges) - 1, np.int64), math.nan, math.nan)

    def _tetrahedra(self, center: Species | None) -> int:
        return sum(int(n) for key, n in self._under("shell", center) if key[2:] == (4,))

    def _links(self, center: Species | None) -> NDArray[np.int64]:
        return np.asarray(np.sum([table for _, table in self._under("links", center)], axis=0))
