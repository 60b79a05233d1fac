"""A unit cell of oxygens with four bonds each."""

import dataclasses
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray

from gpuice.backend import host_backend
from gpuice.errors import InputError, check_number
from gpuice.geometry import cell as cells
from gpuice.geometry.cell import Floats
from gpuice.geometry.integer import Integers
from gpuice.ops import Atoms, find_bonds

if TYPE_CHECKING:
    import ase

BOND = 2.76  # Å, between oxygens
WATER_MASS = 18.01528 * 1.66053906660  # g/cm³ × Å³
_PERIODIC = (True, True, True)
_TIE, _LONGEST = 1.001, 1.5


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Lattice:
    """Each row of `bonds` is a, b, i, j, k: oxygen a bonds to b in the cell that is (i, j, k) on.

    Without `bonds`, each oxygen bonds to its four nearest. With `ordered`, a is the donor. The
    cell is turned so that a lies along x and b in the xy plane, and the oxygens are wrapped.
    """

    cell: Floats
    fractional: Floats
    bonds: Integers = None  # type: ignore[assignment]
    ordered: bool = False
    name: str = "ice"

    def __post_init__(self) -> None:
        cell = cells.as_cell(self.cell)
        try:
            fractional, given = np.array(self.fractional, float), np.array(self.bonds, ndmin=2)
        except (TypeError, ValueError):
            raise InputError("a lattice's oxygens and bonds must be arrays of numbers") from None
        if fractional.ndim != 2 or fractional.shape[1] != 3:
            raise InputError(f"a lattice's oxygens have shape (N, 3), not {fractional.shape}")
        atoms = Atoms(fractional @ cell, np.zeros(len(fractional), np.int32), 1, cell, _PERIODIC)
        bonds = (
            _nearest_four(atoms)
            if self.bonds is None
            else _checked(given, len(fractional), self.ordered)
        )
        if np.linalg.det(cell) < 0:  # negating all three vectors leaves the structure as it is
            fractional, bonds[:, 2:] = -fractional, -bonds[:, 2:]
        offsets = np.floor(fractional + 1e-9).astype(np.int64)
        bonds[:, 2:] += offsets[bonds[:, 1]] - offsets[bonds[:, 0]]
        upright = np.linalg.cholesky(cell @ cell.T)
        upright[np.abs(upright) < 1e-10] = 0.0
        vars(self).update(cell=upright, fractional=np.maximum(fractional - offsets, 0), bonds=bonds)
        if np.linalg.norm(self.vectors, axis=1).min() < 1e-3:
            raise InputError("two bonded oxygens lie on top of each other")

    def __len__(self) -> int:
        return len(self.fractional)

    def __repr__(self) -> str:
        return f"<Lattice {self.name}: {len(self):,} molecules, {self.density:.4f} g/cm³>"

    @property
    def vectors(self) -> Floats:
        """Of each bond, from a to b, in Å."""
        a, b = self.fractional[self.bonds[:, :2].T]
        return np.asarray((b + self.bonds[:, 2:] - a) @ self.cell)

    @property
    def density(self) -> float:
        """Of the water alone, in g/cm³."""
        return len(self) * WATER_MASS / float(self.cell.diagonal().prod())

    def at_density(self, density: float) -> Self:
        scale = (self.density / check_number("density", density, 0.01, 10)) ** (1 / 3)
        return dataclasses.replace(self, cell=self.cell * scale)

    def orthogonal(self) -> Self:
        """A hexagonal cell as the rectangular one of twice its size: a, a + 2b, c."""
        if not np.tril(self.cell, -1).any():
            return self
        sign = -int(np.sign(self.cell[1, 0]))  # of a cell with 120° or 60°
        matrix = np.array([[1, 0, 0], [sign, 2, 0], [0, 0, 1]])
        if np.abs(np.tril(matrix @ self.cell, -1)).max() > 1e-4 * self.cell[0, 0]:
            raise InputError(
                f"the cell of {self.name} is not hexagonal, so it has no orthogonal form"
            )
        copies = []
        for copy in (0, 1):
            a, b, i, j, k = self.bonds.T
            across, other = np.divmod(j + copy, 2)
            copies.append(
                np.column_stack(
                    [a + copy * len(self), b + other * len(self), i - sign * across, across, k]
                )
            )
        fractional = np.concatenate(
            [self.fractional, self.fractional + np.array([0, 1, 0])]
        ) @ np.linalg.inv(matrix)
        return dataclasses.replace(
            self,
            cell=(matrix @ self.cell).diagonal(),
            fractional=fractional,
            bonds=np.concatenate(copies),
        )

    def repeated(self, repeat: tuple[int, int, int]) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
        """The supercell's bonds, as their two molecules and their shift. Cells go in C order."""
        places, (a, b) = np.indices(repeat, np.int32).reshape(3, -1, 1), self.bonds[:, :2].T
        reached = places + self.bonds[:, 2:].T[:, None].astype(np.int32)
        shifts, partners = np.divmod(reached, np.array(repeat, np.int32)[:, None, None])
        first = np.arange(places.shape[1])[:, None] * len(self) + a
        second = np.ravel_multi_index(tuple(partners), repeat) * len(self) + b
        ends = np.stack([first, second], axis=2, dtype=np.int32, casting="same_kind")
        return ends.reshape(-1, 2), np.ascontiguousarray(shifts.reshape(3, -1).T)

    def to_ase(self) -> "ase.Atoms":
        """The oxygens."""
        import ase

        return ase.Atoms([8] * len(self), self.fractional @ self.cell, cell=self.cell, pbc=True)


def bond_rows(centers: Any, partners: Any, shifts: Floats) -> Integers:
    """From bonds listed from both ends, each once and in one order. Refuses one-sided ones."""
    listed = set(
        map(tuple, np.column_stack([centers, partners, np.rint(shifts)]).astype(int).tolist())
    )
    for a, b, i, j, k in sorted(listed):
        if (b, a, -i, -j, -k) not in listed:
            raise InputError(
                f"the framework is not four-connected: node {b} is among the four nearest of node "
                f"{a}, but not the other way round (counted from 0)"
            )
    return np.array(sorted(row for row in listed if (row[1], *row[2:]) > (row[0], 0, 0, 0)))


def _nearest_four(atoms: Atoms) -> Integers:
    found = find_bonds(atoms, host_backend(), nearest=5, vectors=True)
    lengths = np.linalg.norm(found.vectors, axis=1).reshape(-1, 5)
    order = lengths.argsort(axis=1) + 5 * np.arange(len(lengths))[:, None]
    lengths = np.sort(lengths, axis=1)
    if len(
        faults := np.flatnonzero(
            (lengths[:, 4] < _TIE * lengths[:, 3]) | (lengths[:, 3] > _LONGEST * lengths[:, 0])
        )
    ):
        node = faults[0]
        shown = ", ".join(f"{length:.3f}" for length in lengths[node])
        raise InputError(
            f"the framework is not four-connected: the nearest neighbours of node {node} (counted "
            f"from 0) are at {shown} Å"
        )
    kept = order[:, :4].ravel()
    centers, partners = kept // 5, found.partners[kept]
    moved = found.vectors[kept] + atoms.positions[centers] - atoms.positions[partners]
    return bond_rows(
        centers, partners, moved @ np.linalg.inv(cells.completed(atoms.cell, atoms.pbc))
    )


def _checked(bonds: NDArray[Any], oxygens: int, ordered: bool) -> Integers:
    if bonds.ndim != 2 or bonds.shape[1] != 5 or bonds.dtype.kind not in "iu":
        raise InputError("a lattice's bonds are rows of five whole numbers: a, b, i, j, k")
    if (
        bonds[:, :2].min() < 0
        or bonds[:, :2].max() >= oxygens
        or np.abs(bonds[:, 2:]).max() > 10**6
    ):
        raise InputError(
            f"a bond names an oxygen beyond the {oxygens} that there are, or a far cell"
        )
    rows = bonds.tolist()
    if len({max((a, b, i, j, k), (b, a, -i, -j, -k)) for a, b, i, j, k in rows}) < len(rows):
        raise InputError("a bond is listed twice")
    degrees = np.bincount(bonds[:, :2].ravel(), minlength=oxygens)
    if len(faults := np.flatnonzero(degrees != 4)):
        node = faults[0]
        raise InputError(
            f"the framework is not four-connected: node {node} has {degrees[node]} bonds"
        )
    if ordered and (np.bincount(bonds[:, 0], minlength=oxygens) != 2).any():
        raise InputError("the ordered bonds break the ice rule: each oxygen must donate two")
    return bonds.astype(np.int64)
