"""A frame that is in one of LAMMPS's systems of units, in gpuice's."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpuice.backend import to_host
from gpuice.geometry.cell import Floats
from gpuice.system.columns import CHARGES, FORCES, VELOCITIES, Columns
from gpuice.system.sites import Sites
from gpuice.system.source import RawFrame
from gpuice.system.units import UNIT_SYSTEMS, UnitSystem

#: Until their unit is known, velocities and forces are columns under the file's own names.
UNCONVERTED = {
    VELOCITIES: [
        ("vx", "vy", "vz"),
        ("vx", "vy"),
        ("velo",),
        ("vel",),
        ("velocities",),
        ("velocity",),
    ],
    FORCES: [("fx", "fy", "fz"), ("fx", "fy"), ("force",), ("forces",)],
}


def unconverted_names(columns: Columns, key: str) -> tuple[str, ...]:
    return next((names for names in UNCONVERTED[key] if all(n in columns for n in names)), ())


def in_units(frame: RawFrame, name: str) -> RawFrame:
    """`name` is a key of `UNIT_SYSTEMS`."""
    units, changed = UNIT_SYSTEMS[name], dict[str, Any](units=name)
    if units.length != 1:
        lengths = {"positions": to_host(frame.positions[...]), "cell": frame.cell}
        for key, value in (lengths | {"origin": frame.origin}).items():
            changed[key] = None if value is None else value * units.length
    if frame.clock is not None:
        changed |= {"time": frame.clock * units.time, "clock": None}
    if frame.sites is not None:
        changed["sites"] = sites_in_units(frame.sites, units)
    if frame.columns:
        changed["columns"] = _columns_in_units(frame.columns, units, frame.dimensions)
    return frame.with_fields(**changed)


def sites_in_units(sites: Sites, units: UnitSystem) -> Sites:
    if units.mass == units.charge == 1:
        return sites

    def scaled(site: Any) -> Any:
        return site._replace(mass=site.mass and site.mass * units.mass)

    return replace(
        sites,
        kinds=tuple(map(scaled, sites.kinds)),
        types=sites.types and {name: scaled(site) for name, site in sites.types.items()},
        own_masses=None if sites.own_masses is None else sites.own_masses * units.mass,
        charges=None if sites.charges is None else sites.charges * units.charge,
    )


def _columns_in_units(columns: Columns, units: UnitSystem, dimensions: int) -> Columns:
    converted, used = {}, set[str]()
    for key, size in (VELOCITIES, units.length / units.time), (FORCES, units.force):
        names = unconverted_names(columns, key)
        if names and key not in columns and not len(names) == 2 < dimensions:
            converted[key] = columns.derived(_vectors, names, size)
            used |= set(names)
    if CHARGES in columns and units.charge != 1:
        converted[CHARGES] = columns.derived(np.multiply, [CHARGES], units.charge)
    return columns.without(used).plus(converted) if converted else columns


def _vectors(*columns_and_size: Any) -> Floats:
    *columns, size = columns_and_size
    stacked = np.column_stack(columns)
    return np.asarray(np.pad(stacked, ((0, 0), (0, 3 - stacked.shape[1]))) * float(size))
