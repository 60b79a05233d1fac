"""A folded grid."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from gpuice.backend import host_backend
from gpuice.geometry.cell import Floats
from gpuice.geometry.integer import Integers
from gpuice.io.atomic import PathLike
from gpuice.io.tables import SUFFIXES, Table, write_table
from gpuice.kgrid.numbering import Numbering
from gpuice.kgrid.plot import draw_zone
from gpuice.kgrid.writers import choose_format, write_points
from gpuice.kgrid.zone import Zone
from gpuice.ops.fold.contract import leader_of_each
from gpuice.results.base import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PLAIN = ("r_min", "space_group", "operations", "hint", "scale", "diagonal_irreducible")
_ARRAYS: dict[str, Any] = {
    "lattice": np.float64,
    "matrix": np.int64,
    "shift": np.float64,
    "rotations": np.int64,
}


@dataclass(frozen=True, eq=False, repr=False)
class KGrid(Result):
    """A grid's irreducible `points`, in the first zone, in fractions of the reciprocal cell."""

    kind: ClassVar[str] = "kgrid"

    lattice: Floats
    matrix: Integers
    shift: Floats
    points: Floats
    weights: Integers  # how many of the grid's points each stands for
    r_min: float  # the superlattice's shortest vector; of a slab, within its plane
    space_group: str
    rotations: Integers  # the operations that keep the grid, as spglib writes them
    operations: int  # how many the crystal has, with time reversal if that is on
    hint: str | None  # set if a looser symprec finds more
    #: Of a search: 1 if it was exact, else the factor by which a coarser grid was scaled up.
    scale: int | None = None
    #: Of a search: the points of the best diagonal mesh that meets the same demands, if any.
    diagonal_irreducible: int | None = None

    def __len__(self) -> int:
        return len(self.weights)

    def __repr__(self) -> str:
        counts = f"{len(self):,} of {self.total:,} points"
        return f"<KGrid: {counts}, r_min {self.r_min:.4g} Å, {self.space_group}>"

    def __str__(self) -> str:
        lines = [
            f"space group {self.space_group}, "
            f"folded by {len(self.rotations)} of {self.operations} operations",
            f"{len(self):,} irreducible points of {self.total:,}, r_min {self.r_min:.2f} Å",
            f"matrix {self.matrix.tolist()}, shift {self.shift.tolist()}",
        ]
        if self.saving is not None:
            lines.append(
                f"the best diagonal mesh has {self.diagonal_irreducible:,}: "
                f"a saving of {self.saving:.0%}"
            )
        if self.exact is False:
            lines.append(f"not exact: the best grid {self.scale} times coarser was scaled up")
        return "\n".join(lines if self.hint is None else [*lines, f"hint: {self.hint}"])

    @property
    def total(self) -> int:
        """The number of points in the whole grid."""
        return int(self.weights.sum())

    @property
    def exact(self) -> bool | None:
        """Whether a search proved that no grid has fewer points. None for a given grid."""
        return None if self.scale is None else self.scale == 1

    @property
    def saving(self) -> float | None:
        """The share of the best diagonal mesh's irreducible points that a search saved."""
        return self.diagonal_irreducible and 1 - len(self) / self.diagonal_irreducible

    @property
    def cartesian(self) -> Floats:
        """`points` in Å⁻¹, with the 2π."""
        return self.points @ Zone(self.lattice).reciprocal

    @cached_property
    def full_points(self) -> Floats:
        """Every point of the grid, in the first zone."""
        numbers = np.arange(self.total)
        points = Zone(self.lattice).points(self._numbering(), np.zeros_like(numbers), numbers)
        points.flags.writeable = False
        return points

    @cached_property
    def mapping(self) -> Integers:
        """For each of `full_points`, the row of `points` that it folds onto."""
        leaders = leader_of_each(self._numbering().grids(self.rotations)[0], host_backend())
        rows: Integers = (leaders == np.arange(len(leaders))).cumsum()[leaders] - 1
        rows.flags.writeable = False
        return rows

    def write(self, path: PathLike, format: str | None = None) -> None:
        """Writes the grid for a DFT code.

        format: "vasp" (a list), "vasp-generalized", "qe", "abinit", "castep" or "json". By default
            it follows from the name.
        """
        chosen = choose_format(path, format)
        if f".{chosen}" in SUFFIXES:
            write_table(self._table(), path, f".{chosen}")
        else:
            write_points(self, path, chosen)

    def save(self, path: PathLike) -> None:
        """To a .csv, .npz or .json file that `gpuice.load` reads."""
        write_table(self._table(), path)

    def plot(self, path: PathLike | None = None) -> "Figure":
        """The Brillouin zone with the irreducible points."""
        return draw_zone(self, path)

    @classmethod
    def from_table(cls, table: Table) -> Self:
        header, columns = table.header, table.columns
        fields: dict[str, Any] = {name: header[name] for name in _PLAIN}
        fields |= {name: np.array(header[name], dtype) for name, dtype in _ARRAYS.items()}
        return cls(
            info=header["info"],
            points=np.column_stack([columns[f"k{n}"] for n in (1, 2, 3)]).astype(np.float64),
            weights=columns["weight"].astype(np.int64, casting="same_kind"),
            **fields,
        )

    def _table(self) -> Table:
        header = {
            "kind": self.kind,
            "info": dict(self.info),
            "units": {"k": "fractions of the reciprocal cell", "lattice": "Å", "r_min": "Å"},
            **{name: getattr(self, name) for name in (*_PLAIN, "total", "exact", "saving")},
            **{name: getattr(self, name).tolist() for name in _ARRAYS},
        }
        columns = {f"k{n}": column for n, column in enumerate(self.points.T, 1)}
        return Table(header, columns | {"weight": self.weights})

    def _numbering(self) -> Numbering:
        return Numbering.of(self.matrix[None], (2 * self.shift[None]).astype(np.int64))
