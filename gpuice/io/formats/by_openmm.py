"""OpenMM's objects: a `Topology`, and a `State`, `Context`, `Simulation` or `Modeller`."""

import contextlib
from dataclasses import replace
from typing import Any

import numpy as np

from gpuice.geometry.cell import Floats
from gpuice.io.topologies.building import AtomList
from gpuice.system.columns import FORCES, VELOCITIES, Columns
from gpuice.system.quantities import without_unit
from gpuice.system.sites import Residues, Sites
from gpuice.system.source import RawFrame
from gpuice.system.topology import Topology


def is_openmm(value: object) -> bool:
    modules = (cls.__module__ for cls in type(value).__mro__)
    return any(name.startswith(("openmm.app", "openmm.openmm")) for name in modules)


def openmm_topology(value: Any) -> Topology | None:
    """Of a `Topology`, or of anything that has one. A `Simulation` adds masses and charges."""
    topology = value if hasattr(value, "residues") else getattr(value, "topology", None)
    if topology is None:
        return None
    return Topology(_sites(topology, getattr(value, "system", None)), cell=_cell(topology))


def openmm_frame(value: Any) -> RawFrame | None:
    """As it is at this moment. None if it has no positions."""
    named, context = openmm_topology(value), getattr(value, "context", value)
    if named is not None and hasattr(value, "positions"):
        return RawFrame(without_unit(value.positions, "length"), named.cell, named.sites)
    state, is_periodic = context, True
    if hasattr(context, "getState"):
        state = context.getState(getPositions=True, getVelocities=True, getForces=True)
        is_periodic = context.getSystem().usesPeriodicBoundaryConditions()
    if (
        not hasattr(state, "getKineticEnergy")
        or (positions := _held(state.getPositions, "length")) is None
    ):
        return None
    held = {
        VELOCITIES: _held(state.getVelocities, "velocity"),
        FORCES: _held(state.getForces, "force"),
    }
    return RawFrame(
        positions,
        _cell(state) if is_periodic else None,
        named.sites if named else None,
        time=float(without_unit(state.getTime(), "time")),
        step=state.getStepCount(),
        columns=Columns({key: values for key, values in held.items() if values is not None}),
    )


def _held(getter: Any, quantity: str) -> Floats | None:
    """A state has only what was asked for, and raises a plain exception for the rest."""
    with contextlib.suppress(Exception):
        return np.asarray(without_unit(getter(asNumpy=True), quantity))
    return None


def _cell(value: Any) -> Floats | None:
    vectors = value.getPeriodicBoxVectors()
    return None if vectors is None else np.array(without_unit(vectors, "length"))


def _sites(topology: Any, system: Any) -> Sites:
    atoms, residues = list(topology.atoms()), list(topology.residues())
    numbers = [int(r.id) if str(r.id).lstrip("-").isdecimal() else r.index + 1 for r in residues]
    chains, codes = np.array([(r.chain.id, r.insertionCode) for r in residues], str).T
    masses = charges = None
    pairs = [(a.index, b.index) for a, b in topology.bonds()]
    if system is not None:
        masses = without_unit([system.getParticleMass(atom.index) for atom in atoms], "mass")
        for force in (one for one in system.getForces() if type(one).__name__ == "NonbondedForce"):
            charges = without_unit(
                [force.getParticleParameters(a.index)[0] for a in atoms], "charge"
            )
    sites = AtomList(
        [atom.name for atom in atoms],
        Residues(
            np.array([a.residue.index for a in atoms], np.int32),
            np.array(numbers),
            chains,
            None,
            codes,
        ),
        [residue.name for residue in residues],
        atomic_numbers=[atom.element.atomic_number if atom.element else 0 for atom in atoms],
        masses=masses,
        charges=charges,
        bonds=np.array(pairs) if pairs else None,
        # A model without any elements is coarse-grained.
        is_virtual=np.array([not a.element for a in atoms]) & any(a.element for a in atoms),
    ).sites()
    heavy = np.array([bool(atom.element) and atom.element.symbol == "D" for atom in atoms])
    of_heavy = set(sites.codes[heavy].tolist())
    kinds = (s._replace(stated="D") if k in of_heavy else s for k, s in enumerate(sites.kinds))
    return replace(sites, kinds=tuple(kinds))
