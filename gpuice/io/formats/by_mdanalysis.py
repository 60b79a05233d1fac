"""The frames and the atoms of an MDAnalysis Universe."""

from collections.abc import Generator, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from gpuice.io.topologies.building import AtomList
from gpuice.system.columns import FORCES, VELOCITIES, Columns
from gpuice.system.labels import factorize
from gpuice.system.singles import as_stored
from gpuice.system.sites import Residues, Sites
from gpuice.system.source import RawFrame, Source
from gpuice.system.species import as_symbol, atomic_number
from gpuice.system.units import KILOJOULE_PER_MOLE


class UniverseSource(Source):
    """An MDAnalysis AtomGroup. Its universe is left on the frame that it was on."""

    def __init__(self, atoms: Any) -> None:
        self._atoms = atoms
        self.species_may_change = type(atoms).__name__ == "UpdatingAtomGroup"
        self._sites = None if self.species_may_change else universe_sites(atoms)
        reader = atoms.universe.trajectory
        reader = getattr(reader, "active_reader", reader)
        self.takes_units = getattr(reader, "format", "") in ("LAMMPSDUMP", "DATA")
        #: MDAnalysis takes a data file's velocities for Å/fs, whatever they are.
        is_scaled = self.takes_units and reader.format == "DATA" and reader.convert_units
        self._velocity_scale = 1e-3 if is_scaled else 1.0

    def __len__(self) -> int:
        return len(self._atoms.universe.trajectory)

    @property
    def is_from_a_file(self) -> bool:
        return bool(self._atoms.universe.trajectory.filename)

    def read(self, indices: Iterable[int]) -> Generator[RawFrame, None, None]:
        reader = self._atoms.universe.trajectory
        current = reader.ts.frame
        try:
            for index in indices:
                # Reading the current frame again would undo the user's changes to it.
                yield self._frame(reader.ts if reader.ts.frame == index else reader[index])
        finally:
            if reader.ts.frame != current:
                reader[current]

    def _frame(self, step: Any) -> RawFrame:
        atoms, changes = self._atoms, self.species_may_change
        columns, is_raw = {}, self.takes_units
        if step.has_velocities:
            velocities = atoms.velocities.astype(float) * self._velocity_scale
            columns["velocities" if is_raw else VELOCITIES] = velocities
        if step.has_forces:
            forces = atoms.forces.astype(float) * (1.0 if is_raw else KILOJOULE_PER_MOLE)
            columns["forces" if is_raw else FORCES] = forces
        return RawFrame(
            as_stored(atoms.positions),
            None if step.dimensions is None else step.triclinic_dimensions.astype(float),
            universe_sites(atoms) if changes else self._sites,
            time=float(step.time) if {"time", "dt"} & step.data.keys() else None,
            step=int(step.data["step"]) if "step" in step.data else None,
            ids=atoms.indices.astype(np.int64) + 1 if changes else None,
            columns=Columns(columns),
        )


def universe_sites(atoms: Any) -> Sites | None:
    """What MDAnalysis has only guessed from the names is left out."""
    whole, topology = atoms.universe.atoms, atoms.universe._topology

    def stated(name: str) -> Any:
        is_guessed = np.all(getattr(getattr(topology, name, None), "is_guessed", True))
        return None if is_guessed else getattr(whole, name)

    def of_residues(name: str) -> Any:
        return getattr(whole[firsts], name) if hasattr(whole, name) else None

    names = next(
        (getattr(whole, n) for n in ("names", "types", "elements") if hasattr(whole, n)), ()
    )
    if not any(names):
        return None
    firsts, of_atom = np.unique(whole.resindices, return_index=True, return_inverse=True)[1:]
    numbers, resnames = of_residues("resids"), of_residues("resnames")
    others = map(of_residues, ("chainIDs", "segids", "icodes", "moltypes"))
    elements, bonds = None, None
    if hasattr(whole, "elements"):
        symbols, codes = factorize(whole.elements.astype(str))
        elements = np.array([atomic_number(as_symbol(one)) or 0 for one in symbols])[codes]
    if hasattr(topology, "bonds") and len(topology.bonds.values):
        bonds = np.array(topology.bonds.values)
    masses, charges = (
        None if v is None else v.astype(float) for v in map(stated, ("masses", "charges"))
    )
    sites = AtomList(
        names,
        Residues(
            of_atom.astype(np.int32),
            np.arange(1, len(firsts) + 1) if numbers is None else numbers,
            *others,
        ),
        [""] * len(firsts) if resnames is None else resnames,
        stated("types"),
        elements,
        masses,
        charges,
        bonds,
        factorize(whole.molnums)[1] if hasattr(whole, "molnums") else None,
    ).sites()
    # Of a PDB file it has the CONECT records, which are few.
    sites = replace(sites, has_all_bonds=not hasattr(whole, "record_types"))
    return (
        sites
        if np.array_equal(atoms.indices, whole.indices)
        else sites.take(atoms.indices).pruned()
    )
