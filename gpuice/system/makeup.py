"""What frames of the same atoms share beside their species: molecules, bonds, masses, charges."""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuice.errors import InputError
from gpuice.geometry.cell import Floats
from gpuice.geometry.graphs import connected_parts
from gpuice.system.columns import Columns, take_rows
from gpuice.system.labels import Codes, factorize, same_array
from gpuice.system.quantities import without_unit
from gpuice.system.tensors import in_numpy

_STATED = "groups", "masses", "charges", "bonds", "types"


class Makeup:
    """Each part is an array or a function that makes it, so that a run pays only for what it uses.

    `groups` are the molecules as the source states them, and `molecules` those that follow from
    them, from the bonds and from the geometry. `site_charges` are those of virtual sites, each
    put with an atom of its molecule. `types` are there if the source numbers them.
    `molecule_ids` are the file's own. `lacks_a_part` marks the molecules with a shell left out.
    """

    def __init__(self, **parts: Any) -> None:
        self.parts = Columns({name: part for name, part in parts.items() if part is not None})

    @classmethod
    def given(
        cls,
        atoms: int,
        molecules: Any = None,
        masses: Any = None,
        charges: Any = None,
        bonds: Any = None,
    ) -> "Makeup":
        """From a caller's arguments, which it checks and copies."""
        if molecules is None and masses is None and charges is None and bonds is None:
            return NO_MAKEUP
        groups = None if molecules is None else as_molecules(molecules, atoms)
        pairs = None if bonds is None else as_bonds(bonds, atoms)
        by_bonds = None if pairs is None else functools.partial(connected_parts, atoms, pairs)
        return cls(
            groups=groups,
            molecules=by_bonds if groups is None else groups,
            bonds=pairs,
            masses=_for_each_atom("masses", without_unit(masses, "mass"), atoms),
            charges=_for_each_atom("charges", without_unit(charges, "charge"), atoms),
        )

    def __getitem__(self, name: str) -> Any:
        """None if there is no such part. Many frames share it, so it cannot be changed."""
        if (part := self.parts.get(name)) is not None:
            part.flags.writeable = False
        return part

    def overruled_by(self, other: "Makeup") -> "Makeup":
        if not other.parts:
            return self
        mine, theirs = (
            {n: functools.partial(one.parts.get, n) for n in one.parts} for one in (self, other)
        )
        return Makeup(**mine | theirs)

    def take(self, rows: NDArray[np.intp], atoms: int) -> "Makeup":
        """Of these among so many atoms."""
        if not self.parts:
            return self
        parts = {name: self.parts.derived(take_rows, [name], rows) for name in self.parts}
        if "bonds" in parts:
            parts["bonds"] = self.parts.derived(renumbered, ["bonds"], rows, atoms)
        return Makeup(**parts)

    def is_like(self, other: "Makeup") -> bool:
        return self is other or all(same_array(self[name], other[name]) for name in _STATED)


NO_MAKEUP = Makeup()


def renumbered(bonds: Codes, rows: NDArray[np.intp], atoms: int) -> Codes:
    """The bonds among these of so many atoms, by their places among these."""
    places = np.full(atoms, -1, np.int32)
    places[rows] = np.arange(len(rows), dtype=np.int32)
    pairs = places[bonds]
    return np.asarray(pairs[(pairs[:, 0] >= 0) & (pairs[:, 1] >= 0)])


def distinct_bonds(pairs: NDArray[Any]) -> Codes:
    """Each once, from the lower atom to the higher, in rising order."""
    low, high = np.minimum(pairs[:, 0], pairs[:, 1]), np.maximum(pairs[:, 0], pairs[:, 1])
    keys = np.sort((low.astype(np.int64) << 32 | high)[low != high], kind="stable")
    keys = keys[np.diff(keys, prepend=-1) != 0]
    return np.stack([(keys >> 32).astype(np.int32), keys.astype(np.int32)], axis=1)


def as_molecules(molecules: Any, atoms: int) -> Codes:
    """Molecule numbers, from one id for each atom or from the atoms in a molecule."""
    ids = in_numpy(molecules)
    if ids.ndim == 0 and ids.dtype.kind in "iu":
        if ids < 1 or atoms % int(ids):
            raise InputError(f"{atoms:,} atoms do not divide into molecules of {ids}")
        return np.arange(atoms, dtype=np.int32) // np.int32(ids)
    if ids.shape != (atoms,) or ids.dtype.kind not in "iuUS":
        raise InputError(
            f"molecules must be the number of atoms in one, or an integer id for each of "
            f"{atoms:,} atoms"
        )
    return ids.copy() if ids.dtype == np.int32 else factorize(ids)[1]


def as_bonds(bonds: Any, atoms: int) -> Codes:
    pairs = in_numpy(bonds)
    if pairs.size and (pairs.shape[1:] != (2,) or pairs.dtype.kind not in "iu"):
        raise InputError(f"bonds must be whole numbers of shape (bonds, 2), not {pairs.shape}")
    if len(wrong := pairs[(pairs < 0) | (pairs >= atoms)]):
        raise InputError(f"a bond names atom {wrong[0]}; they count from 0 to {atoms - 1}")
    return pairs.reshape(-1, 2).astype(np.int32)


def _for_each_atom(name: str, given: Any, atoms: int) -> Floats | None:
    if given is None:
        return None
    values = in_numpy(given)
    if values.shape not in ((), (atoms,)) or values.dtype.kind not in "iuf":
        raise InputError(f"{name} must be one number, or one for each of {atoms:,} atoms")
    if not np.isfinite(values).all() or (name == "masses" and (values < 0).any()):
        raise InputError(f"the {name} hold a value that is not finite, or a mass below 0")
    return np.full(atoms, values, np.float64)
