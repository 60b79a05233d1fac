"""From the columns of a topology, or from its kinds of molecules, to `Sites`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuice.errors import InputError
from gpuice.geometry.cell import Floats
from gpuice.io.columns import distinct_names
from gpuice.system.labels import Codes, factorize
from gpuice.system.makeup import as_bonds, distinct_bonds
from gpuice.system.sites import Residues, Sites
from gpuice.system.species import VIRTUAL, Site, symbol_of

#: A few lines can ask for any number of molecules.
_MOST_ATOMS = 1 << 28


class AtomList(NamedTuple):
    """An entry for each atom. Texts may be bytes."""

    names: Any
    residues: Residues
    residue_names: Any  # for each residue
    types: Any = None
    atomic_numbers: Any = None  # 0 or less where there is none
    masses: Floats | None = None  # NaN likewise
    charges: Floats | None = None
    bonds: NDArray[Any] | None = None
    molecules: Codes | None = None  # if they are the simulation's own
    is_virtual: NDArray[np.bool_] | None = None

    def sites(self) -> Sites:
        atoms, of_atom = len(self.names), self.residues.of_atom
        groups = of_atom if self.molecules is None else self.molecules
        numbers = np.zeros(atoms, np.int16)
        if self.atomic_numbers is not None:
            numbers = np.clip(self.atomic_numbers, 0, 255).astype(np.int16)
        is_virtual = np.zeros(atoms, bool) if self.is_virtual is None else self.is_virtual
        if self.masses is not None and np.nan_to_num(self.masses).any():
            # A rigid molecule's atoms may be massless, and then sites without a number bear it.
            is_borne = np.bincount(groups, (numbers > 0) & (self.masses == 0))[groups] > 0
            is_virtual = is_virtual | (is_borne & (numbers == 0) & (self.masses > 0))
        numbers[is_virtual] = -1
        residue_names, residue_codes = _texts(self.residue_names)
        fields = [
            _texts(self.names),
            (residue_names, residue_codes[of_atom]),
            _values(numbers),
            ([False, True], (np.bincount(of_atom)[of_atom] == 1).astype(np.int8)),
            ([""], np.zeros(atoms, np.int8)) if self.types is None else _texts(self.types),
        ]
        firsts, codes = _distinct_rows([codes for _, codes in fields])
        rows = zip(
            *([values[k] for k in own[firsts].tolist()] for values, own in fields), strict=True
        )
        kinds = tuple(
            Site(name, residue, VIRTUAL if number < 0 else symbol_of(number), alone, type=type)
            for name, residue, number, alone, type in rows
        )
        sites = Sites(
            kinds,
            codes,
            groups,
            residues=self.residues,
            grouped_by="residues" if self.molecules is None else "molecules",
            bonds=None if self.bonds is None else distinct_bonds(as_bonds(self.bonds, atoms)),
            charges=self.charges,
        )
        return sites if self.masses is None else sites.with_masses(self.masses)


def residue_starts(*columns: NDArray[Any]) -> tuple[NDArray[np.intp], Codes]:
    """The first atom of each run over which these stay the same, and each atom's run."""
    is_first = np.arange(len(columns[0])) == 0
    for column in columns:
        is_first[1:] |= column[1:] != column[:-1]
    return np.flatnonzero(is_first), np.cumsum(is_first, dtype=np.int32) - np.int32(1)


def repeated(blocks: Sequence[tuple[str, Sites, int]]) -> Sites:
    """GROMACS's system: so many copies of each named molecule in turn. Residues count from 1, and
    segments and chains have MDAnalysis's names."""
    if (
        not 0
        < (total := sum(len(sites.codes) * count for _, sites, count in blocks))
        <= _MOST_ATOMS
    ):
        raise InputError(f"its molecules have {total:,} atoms, and 1 to {_MOST_ATOMS:,} are read")
    kinds: dict[Site, int] = {}
    keys = "codes", "charges", "of_atom", "molecules", "bonds"
    parts: dict[str, list[Any]] = {key: [] for key in keys}
    names, sizes, atoms, molecules = [], list[int](), 0, 0
    for number, (name, sites, count) in enumerate(blocks):
        if not (count and (size := len(sites.codes))):
            continue
        assert sites.residues is not None
        table = np.array([kinds.setdefault(site, len(kinds)) for site in sites.kinds], np.int32)
        copies, residues = np.arange(count, dtype=np.int32), len(sites.residues.numbers)
        parts["codes"].append(np.tile(table[sites.codes], count))
        parts["charges"].append(np.tile(np.asarray(sites.charges), count))
        parts["of_atom"].append(
            (sum(sizes) + residues * copies[:, None] + sites.residues.of_atom).ravel()
        )
        parts["molecules"].append(np.repeat(molecules + copies, size))
        parts["bonds"].append(
            (atoms + size * copies[:, None, None] + np.asarray(sites.bonds)).reshape(-1, 2)
        )
        names.append((name.removeprefix("Protein_chain_"), f"seg_{number}_{name}", name))
        sizes.append(residues * count)
        atoms, molecules = atoms + size * count, molecules + count
    chains, segments, types = np.repeat(np.array(names, object), sizes, axis=0).T
    own_masses = None
    if any(sites.own_masses is not None for _, sites, _ in blocks):
        own_masses = np.concatenate([np.tile(_masses(sites), count) for _, sites, count in blocks])
    whole = {key: np.concatenate(arrays) for key, arrays in parts.items()}
    stated = Residues(whole["of_atom"], np.arange(1, sum(sizes) + 1), chains, segments, None, types)
    return Sites(
        tuple(kinds),
        whole["codes"],
        whole["molecules"],
        residues=stated,
        grouped_by="molecules",
        bonds=whole["bonds"],
        charges=whole["charges"],
        own_masses=own_masses,
    )


def _masses(sites: Sites) -> Floats:
    return np.full(len(sites.codes), np.nan) if sites.masses is None else sites.masses


def _texts(column: Any) -> tuple[list[str], Codes]:
    column = np.asarray(column)
    if column.dtype.kind == "S":
        names, codes = distinct_names(column.astype(f"S{-(-column.itemsize // 8) * 8}", copy=False))
        return [name.decode(errors="replace").strip() for name in names], codes
    distinct, codes = factorize(column.astype(str))
    return [name.strip() for name in distinct.tolist()], codes


def _values(column: NDArray[Any]) -> tuple[list[Any], Codes]:
    distinct, codes = factorize(column)
    return distinct.tolist(), codes


def _distinct_rows(columns: list[NDArray[Any]]) -> tuple[NDArray[np.intp], Codes]:
    """The first row of each combination of codes, in their order; and each row's combination."""
    codes = np.zeros(len(columns[0]), np.int32)
    for column in columns:
        if most := int(column.max(initial=0)):
            codes = factorize(codes.astype(np.int64) * (most + 1) + column)[1]
    firsts = np.zeros(codes.max(initial=-1) + 1, np.intp)
    firsts[codes[::-1]] = np.arange(len(codes))[::-1]
    order = np.argsort(firsts)
    return firsts[order], np.argsort(order).astype(np.int32)[codes]
