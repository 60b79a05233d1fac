"""One pass of a neighbour search, described once for all forms."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuice.backend import Array
from gpuice.geometry.cell import Floats
from gpuice.ops.atoms import DeviceAtoms
from gpuice.ops.cell_list.contract import CellList

# Its twin is in kernels/common/harmonics.h.
_FIELDS = ("species", "nearest", "max_degree", "components", "partners", "vectors", "first_atom")
NEIGHBOR_DTYPE = np.dtype([(name, "i4") for name in _FIELDS])


class Bonds(NamedTuple):
    """Atom i's bonds are entries `starts[i]` to `starts[i + 1]` of `partners` and `vectors`.

    Atoms are numbered through all frames. What was not asked for has no entries.
    """

    counts: Array  # [atom, neighbour's species]
    sums: Array  # [atom, component]: harmonics summed over its bonds
    starts: Array
    partners: Array
    vectors: Array  # from the atom to its partner

    def of_atoms(self, rows: slice) -> "Bonds":
        """A view to write through. The lists stay whole, as `starts` points into them."""
        starts = self.starts[rows.start : rows.stop + 1] if len(self.starts) > 1 else self.starts
        return Bonds(self.counts[rows], self.sums[rows], starts, self.partners, self.vectors)


@dataclass(frozen=True)
class NeighborJob:
    """A form fills in `Bonds` for the `wanted` atoms, whose entries start as zeros.

    With `nearest`, an atom that has fewer neighbours than that within the cutoff is left alone.
    """

    atoms: DeviceAtoms
    cells: CellList  # its stencils cover all of space
    cutoffs2: Floats  # [frame, centre species, neighbour species]
    nearest: int
    degrees: tuple[int, ...]
    wanted: Array

    def rule_struct(self, bonds: Bonds, first_atom: int = 0) -> NDArray[np.void]:
        harmonics = max(self.degrees, default=-1), bonds.sums.shape[1]
        lists = len(bonds.partners) > 0, len(bonds.vectors) > 0
        fields = self.atoms.n_species, self.nearest, *harmonics, *lists, first_atom
        return np.array([fields], dtype=NEIGHBOR_DTYPE)
