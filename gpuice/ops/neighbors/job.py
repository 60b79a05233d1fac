"""One pass of a neighbour search, described once for all drivers."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuice.geometry.cell import Floats
from gpuice.geometry.grid import Grid
from gpuice.ops.atoms import Atoms

# Its twin is in kernels/common/harmonics.h.
NEIGHBOR_DTYPE = np.dtype(
    [(name, "i4") for name in ("species", "nearest", "max_degree", "components", "lists")]
)


class Bonds(NamedTuple):
    """Atom i's bonds are entries `starts[i]` to `starts[i + 1]` of `partners` and `vectors`.

    What was not asked for has no entries.
    """

    counts: NDArray[np.int32]  # [atom, neighbour's species]
    sums: Floats  # [atom, component]: harmonics summed over its bonds
    starts: NDArray[np.int64]
    partners: NDArray[np.int32]
    vectors: Floats  # from the atom to its partner


@dataclass(frozen=True)
class NeighborJob:
    """A driver fills in `Bonds` for the `wanted` atoms, whose entries start as zeros.

    With `nearest`, an atom that has fewer neighbours than that within the cutoff is left alone.
    """

    atoms: Atoms
    grid: Grid  # its stencil covers all of space
    cutoffs2: Floats  # [centre species, neighbour species]
    nearest: int
    degrees: tuple[int, ...]
    wanted: NDArray[np.bool_]

    def rule_struct(self, bonds: Bonds) -> NDArray[np.void]:
        lists = bool(len(bonds.partners)) + bool(len(bonds.vectors))
        fields = self.atoms.n_species, self.nearest, max(self.degrees, default=-1)
        return np.array([(*fields, bonds.sums.shape[1], lists)], dtype=NEIGHBOR_DTYPE)
