"""The operations that fold a crystal's k-points."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpuice.errors import InputError, check_number
from gpuice.geometry.cell import short_steps
from gpuice.geometry.integer import Integers, unimodular_inverse
from gpuice.geometry.lattice import dot, reducing_matrix
from gpuice.geometry.symmetry import IDENTITY, SpaceGroup, check_group, distinct, find_space_group
from gpuice.io.crystal import Crystal, CrystalLike, as_crystal

MAX_ATOMS = 10_000  # spglib's time grows as the square
_OVERLAP = 0.05  # Å
_LOOSER = 1e-2, 1e-3


@dataclass(frozen=True, eq=False)
class Symmetry:
    crystal: Crystal
    rotations: Integers  # with their negatives, under time reversal
    space_group: str  # as "Fd-3m (227)"; "given" for the caller's own rotations
    hint: str | None
    parameters: dict[str, Any]

    def keeping(self, axis: int) -> "Symmetry":
        """The operations that keep a slab's plane, and the line of its vacuum vector."""
        mixed = (self.rotations[:, axis] != 0) | (self.rotations[:, :, axis] != 0)
        return replace(self, rotations=self.rotations[~np.delete(mixed, axis, 1).any(axis=1)])


def symmetry_of(
    given: CrystalLike, time_reversal: bool, symprec: float, rotations: ArrayLike | None = None
) -> Symmetry:
    symprec = check_options(time_reversal, symprec)
    crystal = as_crystal(given)
    if rotations is None:
        _check_atoms(crystal)
        if (group := _space_group(crystal, symprec)) is None:
            raise crystal.error(
                f"spglib finds no space group at symprec={symprec:g}; try a smaller one"
            )
        found, name, hint = group.rotations, _named(group), _hint(crystal, group, symprec)
    else:
        found, name, hint = _given(rotations, crystal), "given", None
    found = distinct([found, -found]) if time_reversal else found
    parameters = {"time_reversal": bool(time_reversal), "symprec": symprec}
    return Symmetry(crystal, found, name, hint, parameters)


def check_options(time_reversal: bool, symprec: float) -> float:
    if not isinstance(time_reversal, bool | np.bool_):
        raise InputError(f"time_reversal must be True or False, not {time_reversal!r}")
    return check_number("symprec", symprec, 1e-12, 1.0)


def whole_numbers(name: str, value: ArrayLike) -> Integers:
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{name} must be an array of whole numbers, not {value!r}") from None
    # Floats stop being exact at 2^53, and Python's largest integers make an array of objects.
    limit = 2**53 if array.dtype.kind == "f" else 2**63 - 1
    if array.dtype.kind in "iuf" and ((-limit < array) & (array < limit)).all():
        whole = np.rint(array) if array.dtype.kind == "f" else array
        if (np.abs(array - whole) < 1e-6).all():
            return whole.astype(np.int64)
    raise InputError(
        f"{name} must hold whole numbers that fit 64 bits, not {array.tolist()!r:.200}"
    )


def _given(rotations: ArrayLike, crystal: Crystal) -> Integers:
    matrices = whole_numbers("rotations", rotations)
    if matrices.size and matrices.shape[-2:] != (3, 3):
        raise InputError(f"rotations must have shape (n, 3, 3), not {matrices.shape}")
    matrices = distinct([IDENTITY, *matrices.reshape(-1, 3, 3)])
    check_group(matrices, crystal.lattice)
    return matrices


def _space_group(crystal: Crystal, symprec: float) -> SpaceGroup | None:
    return find_space_group(crystal.lattice, crystal.fractional, crystal.kinds, symprec)


def _named(group: SpaceGroup) -> str:
    return f"{group.symbol} ({group.number})"


def _hint(crystal: Crystal, group: SpaceGroup, symprec: float) -> str | None:
    """Names the tightest of a few looser tolerances that finds as much as the loosest."""
    hint, most = None, len(group.rotations) + 1
    for looser in _LOOSER:
        found = _space_group(crystal, looser) if symprec < looser and most <= 48 else None
        if found is None or len(found.rotations) < most:
            break
        most = len(found.rotations)
        hint = (
            f"symprec={looser:g} finds {_named(found)}, with {most} rotations in place of "
            f"{len(group.rotations)}; if that is the true symmetry, symmetrise the structure"
        )
    return hint


def _check_atoms(crystal: Crystal) -> None:
    if (count := len(crystal.kinds)) > MAX_ATOMS:
        raise crystal.error(f"{count:,} atoms are more than the {MAX_ATOMS:,} of a symmetry search")
    reduction = reducing_matrix(crystal.lattice)
    lattice, fractional = (
        reduction @ crystal.lattice,
        crystal.fractional @ unimodular_inverse(reduction),
    )
    if (shortest := float(np.linalg.norm(lattice[0]))) < _OVERLAP:
        raise crystal.error(f"atoms overlap their own images, {shortest:.2g} Å away")
    for first in range(0, count, 64):
        steps = fractional[first : first + 64, None] - fractional[first:]
        gaps = short_steps(steps) @ lattice
        if len(faults := np.argwhere(np.triu(dot(gaps, gaps) < _OVERLAP**2, 1))):
            a, b = faults[0]
            raise crystal.error(
                f"atoms {first + a} and {first + b} (counted from 0) overlap: they are "
                f"{np.linalg.norm(gaps[a, b]):.2g} Å apart"
            )
