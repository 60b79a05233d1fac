"""Which atoms are bonded: by the user's cutoffs, or by the first minima of g(r)."""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from gpuice import option, parsing
from gpuice.analysis.network.bonding import bonded
from gpuice.analysis.network.first_shells import REACH, first_shells
from gpuice.errors import InputError, check_number, warn
from gpuice.geometry.cell import Floats
from gpuice.ops.neighbors.rule import Cutoff, NeighborRule
from gpuice.system import Frame, Trajectory


@dataclasses.dataclass(frozen=True)
class BondRule:
    """Two atoms are bonded if they are closer than their pair's cutoff, and than `total`."""

    given: NeighborRule | None
    total: float | None
    #: By sorted pair, and within `total`.
    lengths: Mapping[tuple[str, str], float] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, cutoff: Cutoff | str | None, total: float | None = None) -> Self:
        automatic = cutoff is None or (isinstance(cutoff, str) and cutoff == "auto")
        return cls(
            None if automatic else NeighborRule(cutoff, None),  # type: ignore[arg-type]
            None if total is None else check_number("total_cutoff", total, 1e-6, 1e6),
        )

    def for_trajectory(
        self, trajectory: Trajectory, first: Frame, *, bonds_only: bool = True
    ) -> Self:
        """With the lengths for its species.

        Unless the cutoffs are given, they come from the g(r) of some frames: for the pairs that a
        chemist would call bonded, or without `bonds_only` for every pair.
        """
        if self.given is not None:
            names = first.labels.names
            self.given.check(names)
            table = self.given.table(names)
        else:
            shells = first_shells(trajectory, first)
            names, table = shells.names, bonded(shells) if bonds_only else shells.cutoffs
            if not table.any():
                raise InputError(
                    f"g(r) has no clear first minimum within {REACH:g} Å; give cutoff= (--cutoff)"
                )
        places = itertools.combinations_with_replacement(range(len(names)), 2)
        lengths = {
            pair_of(names[a], names[b]): min(float(table[a, b]), self.total or np.inf)
            for a, b in places
        }
        return dataclasses.replace(self, lengths=lengths)

    def review(self, lonely: list[str]) -> None:
        """Warns of species that have no bonds, unless the user's own cutoffs leave them out."""
        if self.given is None and lonely:
            warn(
                f"by the default cutoffs there are no bonds to {', '.join(lonely[:12])}; cutoff= "
                "(--cutoff) sets them pair by pair, as Na-O=3.1"
            )

    @property
    def longest(self) -> float:
        return min(
            self.given.longest if self.given else max(self.lengths.values()), self.total or np.inf
        )

    def table(self, names: tuple[str, ...]) -> Floats:
        if self.given is not None:
            return np.asarray(np.minimum(self.given.table(names), self.total or np.inf))
        for name in names:
            if (name, name) not in self.lengths:
                raise InputError(f"the frames that gave the cutoffs hold no {name!r}; give cutoff=")
        return np.array([[self.lengths[pair_of(a, b)] for a in names] for b in names])

    def record(self) -> dict[str, Any]:
        return {
            "cutoff": [[*pair, length] for pair, length in self.lengths.items() if length],
            "total_cutoff": self.total or (self.longest if self.given is None else None),
            "automatic": self.given is None,
        }


def cutoff_option() -> Any:
    return option(
        default=None,
        help="In Å, for all pairs or for each that bonds; by default from g(r).",
        example="2.0 or Si-O=2.0,O-O=2.9",
        metavar="R",
        parse=parsing.cutoff,
    )


def total_cutoff_option() -> Any:
    return option(default=None, help="No bond is longer, in Å.", metavar="R")


def pair_of(a: str, b: str) -> tuple[str, str]:
    return (a, b) if a <= b else (b, a)
