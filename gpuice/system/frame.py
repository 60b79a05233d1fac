"""One configuration of atoms."""

import copy
import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from array_api_compat import device, is_array_api_obj
from numpy.typing import ArrayLike, NDArray

from gpuice.backend import Array, to_host
from gpuice.backend.base import device_of, namespace_of
from gpuice.errors import InputError, refuse_traced
from gpuice.geometry.cell import Floats, Periodicity, as_cell, as_periodicity
from gpuice.system.singles import Singles
from gpuice.system.species import (
    HEAVY_HYDROGEN,
    Group,
    atomic_number,
    element_of,
    is_among,
    known_names,
)
from gpuice.system.tensors import in_numpy, without_torch

if TYPE_CHECKING:
    import ase

Codes = NDArray[np.int32]


def in_order(names: Iterable[str]) -> tuple[str, ...]:
    """The distinct names, sorted so that type 2 comes before type 10."""
    return tuple(sorted(set(names), key=lambda n: (re.sub(r"\d+", lambda d: d[0].zfill(20), n), n)))


def factorize(values: NDArray[Any]) -> tuple[NDArray[Any], Codes]:
    """The distinct values, and each element's place among them."""
    if len(values) > 1 << 14 and values.dtype in ("U1", "U2"):  # numbers compare far faster
        numbers, codes = factorize(np.ascontiguousarray(values).view(f"u{values.itemsize}"))
        order = np.argsort(names := numbers.view(values.dtype))
        return names[order], np.argsort(order).astype(np.int32).take(codes)
    if len(values) > 1 << 14 and values.dtype.kind in "iu":  # a sample may have them all
        distinct = np.unique(values[:: len(values) // 1000 | 1])
        if len(distinct) <= 8:
            codes = np.zeros(len(values), np.uint8)
            for value in distinct[:-1]:
                codes += values > value
            if (distinct.take(codes) == values).all():
                return distinct, codes.astype(np.int32)
    distinct = np.unique(values)
    return distinct, np.searchsorted(distinct, values).astype(np.int32)


def lammps_molecules(ids: NDArray[Any]) -> Codes:
    """Molecule numbers from LAMMPS's ids, where 0 marks the atoms that belong to none."""
    return factorize(np.where(ids == 0, -1 - np.arange(len(ids)), ids))[1]


@dataclass(frozen=True, eq=False)
class Labels:
    """Each atom's species, as a number into `names`. Every name is used, and they are in order."""

    names: tuple[str, ...]
    codes: Codes

    @classmethod
    def of(cls, species: Any, atoms: int) -> "Labels":
        """From nothing ("X"), one name for all atoms, or one name or type number for each."""
        if species is None or isinstance(species, str):
            return cls((species_name("X" if species is None else species),), np.zeros(atoms, "i4"))
        values = in_numpy(species)
        if values.shape != (atoms,):
            given = f"{len(values):,} species" if values.ndim == 1 else repr(species)
            raise InputError(
                f"species must be one name, or one for each of {atoms:,} atoms: {given}"
            )
        if values.dtype.kind == "O":
            values = np.array([species_name(value) for value in values])
        distinct, codes = factorize(values)
        return cls.merged([species_name(value) for value in distinct.tolist()], codes)

    @classmethod
    def merged(cls, names: Sequence[str | None], codes: Codes) -> "Labels":
        """From names that may repeat. No code may point at None."""
        distinct = in_order(name for name in names if name is not None)
        if distinct == tuple(names):
            return cls(distinct, codes)
        place = {name: number for number, name in enumerate(distinct)}
        table = np.array([-1 if name is None else place[name] for name in names], dtype=np.int32)
        return cls(distinct, table.take(codes))

    def subset(self, kept: NDArray[np.intp]) -> "Labels":
        """Of the atoms with these numbers."""
        left = Labels(self.names, self.codes[kept])
        names = [name if n else None for name, n in zip(left.names, left.counts(), strict=True)]
        return Labels.merged(names, left.codes)

    def require(self, species: Iterable[str], purpose: str = "") -> None:
        """Refuses a species that no atom has. `purpose` reads as " to select"."""
        if missing := sorted(set(species) - known_names(self.names)):
            raise InputError(
                f"there is no species {missing[0]!r}{purpose}; there are {', '.join(self.names)}"
            )

    def among(self, species: Collection[str]) -> NDArray[np.bool_]:
        """For each of `names`: whether it is one of these species, or a group of one."""
        return np.array([is_among(name, species) for name in self.names], dtype=bool)

    def counts(self) -> NDArray[np.int64]:
        return self._counts.copy()

    def is_like(self, other: "Labels") -> bool:
        return self.names == other.names and same_array(self.codes, other.codes)

    @cached_property
    def _counts(self) -> NDArray[np.int64]:
        if len(self.names) > 8:  # below that, one comparison for each species is faster
            return np.bincount(self.codes, minlength=len(self.names)).astype(np.int64)
        return np.array([np.count_nonzero(self.codes == k) for k in range(len(self.names))], "i8")


def same_array(a: NDArray[Any] | None, b: NDArray[Any] | None) -> bool:
    return a is b or (a is not None and b is not None and np.array_equal(a, b))


def species_name(value: object) -> str:
    """A species as text. Type numbers become "1", "2"..."""
    if isinstance(value, Group):
        return value
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if not isinstance(value, str | int | np.integer) or not str(value).strip():
        raise InputError(f"a species is a name or a type number, not {value!r}")
    return str(value).strip()


def species_set(given: Any) -> frozenset[str]:
    """From one species or several."""
    several = isinstance(given, Iterable) and not isinstance(given, str)
    if not (names := frozenset(map(species_name, given if several else [given]))):
        raise InputError("the selection is empty: name at least one species")
    return names


def as_positions(positions: Any) -> Array:
    """An array of real numbers, left in its own library unless that is PyTorch."""
    if type(positions) is np.ndarray and positions.dtype.kind == "f":  # the usual case, quickly
        return positions
    refuse_traced(positions)
    if not is_array_api_obj(positions := without_torch(positions)):
        try:
            positions = np.asarray(positions, dtype=np.float64)
        except (TypeError, ValueError) as error:
            raise InputError(f"positions must be an array of numbers: {error}") from None
    if np.ma.is_masked(positions):
        raise InputError("positions must have no masked entries")
    if not namespace_of(positions).isdtype(positions.dtype, ("real floating", "integral")):
        raise InputError(f"positions must be real numbers, not {positions.dtype}")
    return positions


def check_dimensions(dimensions: object) -> None:
    if dimensions not in (2, 3):
        raise InputError(f"dimensions must be 2 or 3, not {dimensions!r}")


def take_rows(positions: Array, rows: NDArray[np.intp]) -> Array:
    if isinstance(positions, Singles):
        return Singles(positions.values.take(rows, axis=0), positions.scale)
    if isinstance(positions, np.ndarray):
        return positions.take(rows, axis=0)
    xp = namespace_of(positions)
    with device_of(positions):
        return xp.take(positions, xp.asarray(rows, device=device(positions)), axis=0)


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
    return np.ascontiguousarray(ids) if ids.dtype == np.int32 else factorize(ids)[1]


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Frame:
    """Atoms at one moment: `positions` (N, 3) in Å, `cell` (3, 3) or None, and `time` in ps.

    A cell is periodic along all three axes unless `pbc` says otherwise. Where the source has
    them, `step` is the simulation's step, `ids` the atoms' own numbers, and `images` the cells
    that each atom has crossed (see `Trajectory.with_images`). `clock` is a time whose unit the
    source does not state, and `origin` the cell's corner if it states one. `dimensions` is 2 for
    a simulation in the xy plane.
    """

    positions: Array
    cell: Floats | None
    pbc: Periodicity
    labels: Labels
    molecules: Codes | None
    time: float | None
    step: int | None
    ids: NDArray[np.int64] | None
    images: NDArray[np.integer] | None
    clock: float | None
    origin: Floats | None
    dimensions: int
    singles: Singles | None  # the positions as a file has them, if in single precision

    def __init__(
        self,
        positions: Any,
        cell: ArrayLike | None = None,
        species: Any = None,
        *,
        pbc: bool | Sequence[bool] | None = None,
        molecules: Any = None,
        time: float | None = None,
        step: int | None = None,
        ids: NDArray[np.int64] | None = None,
        images: NDArray[np.integer] | None = None,
        clock: float | None = None,
        origin: Floats | None = None,
        dimensions: int = 3,
    ) -> None:
        is_narrow = isinstance(positions, Singles)
        positions = positions if is_narrow else as_positions(positions)
        if len(positions.shape) != 2 or positions.shape[1] != 3:
            raise InputError(f"a frame's positions have shape (N, 3), not {positions.shape}")
        atoms = positions.shape[0]
        periodicity = as_periodicity(cell is not None if pbc is None else pbc)
        if cell is None and any(periodicity):
            raise InputError("a periodic system needs a cell")
        if dimensions != 3:
            check_dimensions(dimensions)
            periodicity = periodicity[0], periodicity[1], False
        shapes = ("ids", ids, (atoms,)), ("images", images, (atoms, 3)), ("origin", origin, (3,))
        for name, given, shape in shapes:
            if given is not None and np.shape(given) != shape:
                raise InputError(f"{name} must have shape {shape}, not {np.shape(given)}")
        vars(self).update(
            {} if is_narrow else {"positions": positions},
            singles=positions if is_narrow else None,
            cell=None if cell is None else as_cell(in_numpy(cell)),
            pbc=periodicity,
            labels=species if isinstance(species, Labels) else Labels.of(species, atoms),
            molecules=None if molecules is None else as_molecules(molecules, atoms),
            time=time,
            step=step,
            ids=None if ids is None else np.asarray(ids),
            images=None if images is None else np.asarray(images),
            clock=clock,
            origin=None if origin is None else np.asarray(origin, np.float64),
            dimensions=dimensions,
        )

    if not TYPE_CHECKING:  # which would then allow any attribute

        def __getattr__(self, name: str) -> Any:
            """A file's single-precision positions are widened when they are first asked for."""
            if name != "positions" or vars(self).get("singles") is None:
                raise AttributeError(f"'Frame' object has no attribute {name!r}")
            return vars(self).setdefault(name, np.asarray(self.singles))

    @property
    def stored(self) -> Array | Singles:
        """The `singles`, until `positions` are asked for and so may have been changed."""
        return vars(self).get("positions", self.singles)

    @property
    def is_single(self) -> bool:
        """Whether the positions came in single precision."""
        return self.singles is not None or self.positions.dtype == np.float32

    @property
    def values(self) -> Array:
        """The array that goes to a device. Times `scale`, it is in Å."""
        return self.stored.values if isinstance(self.stored, Singles) else self.stored

    @property
    def scale(self) -> float:
        """The length in Å of one unit of `values`."""
        return self.stored.scale if isinstance(self.stored, Singles) else 1.0

    def with_values(self, values: Array) -> "Frame":
        """The same frame, whose `values` have moved to another array."""
        if values is self.values:
            return self
        frame, is_narrow = copy.copy(self), isinstance(self.stored, Singles)
        moved = {"singles": Singles(values, self.scale)} if is_narrow else {"positions": values}
        vars(frame).update(moved)
        return frame

    def with_fields(self, **fields: Any) -> "Frame":
        """A copy with other `positions`, `labels`, `images` or the like, which are not checked."""
        frame = copy.copy(self)
        vars(frame).update(fields, **({"singles": None} if "positions" in fields else {}))
        return frame

    @property
    def species(self) -> NDArray[np.str_]:
        """Each atom's species."""
        return np.array(self.labels.names, dtype=np.str_)[self.labels.codes]

    def __len__(self) -> int:
        return len(self.labels.codes)

    def __repr__(self) -> str:
        formula = ", ".join(map("{}: {}".format, self.labels.names, self.labels.counts()))
        return f"<Frame of {len(self)} atoms ({formula}), pbc={self.pbc}>"

    def has_atoms_of(self, other: "Frame") -> bool:
        """Whether the species, the molecules and the kind of cell are the same."""
        return (
            self.pbc == other.pbc
            and self.dimensions == other.dimensions
            and (self.cell is None) == (other.cell is None)
            and self.labels.is_like(other.labels)
            and same_array(self.molecules, other.molecules)
        )

    def only(self, species: Collection[str]) -> "Frame":
        """The atoms of these species."""
        wanted = self.labels.among(species)
        return self if wanted.all() else self.subset(wanted[self.labels.codes])

    def subset(self, chosen: NDArray[np.bool_]) -> "Frame":
        """The atoms that a mask chooses."""
        if np.shape(chosen) != (len(self),) or np.asarray(chosen).dtype != bool:
            raise InputError(f"a subset needs True or False for each of {len(self):,} atoms")
        kept = np.flatnonzero(chosen)
        return self.take(kept, self.labels.subset(kept))

    def take(self, kept: NDArray[np.intp], labels: Labels) -> "Frame":
        """The atoms with these numbers, whose labels are known."""
        per_atom: dict[str, Any] = {
            name: array[kept]
            for name in ("molecules", "ids", "images")
            if (array := getattr(self, name)) is not None
        }
        return Frame(
            take_rows(self.stored, kept),
            self.cell,
            labels,
            pbc=self.pbc,
            time=self.time,
            step=self.step,
            clock=self.clock,
            origin=self.origin,
            dimensions=self.dimensions,
            **per_atom,
        )

    def to_ase(self) -> "ase.Atoms":
        """These atoms in ASE. Deuterium and tritium become hydrogen of their own mass."""
        import ase

        names, codes = (
            [element_of(n) or f"{n} (centre)" for n in self.labels.names],
            self.labels.codes,
        )
        if unknown := [name for name in names if name != "X" and atomic_number(name) is None]:
            raise InputError(
                f"ASE needs elements, and {unknown[0]!r} is none; map it with species="
            )
        numbers = np.array([atomic_number(name) or 0 for name in names], dtype=int)[codes]
        atoms = ase.Atoms(numbers, to_host(self.positions), cell=self.cell, pbc=self.pbc)
        if HEAVY_HYDROGEN.keys() & names:
            heavy = np.array([HEAVY_HYDROGEN.get(name, 0.0) for name in names])[codes]
            atoms.set_masses(np.where(heavy > 0, heavy, atoms.get_masses()))
        return atoms
