"""The pairs of trajectories that must give one result, as they are the same system."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpuice.errors import InputError
from gpuice.geometry.nearby import Lattice
from gpuice.io.conversion import convert
from gpuice.io.opening import open_trajectory
from gpuice.system import Frame, Trajectory
from gpuice.system.columns import NO_COLUMNS
from gpuice.system.joining import Joints
from gpuice.system.source import RawFrame
from gpuice.system.species import Group
from gpuice.testing.rewriting import COPIES, REWRITINGS, as_trajectory, shaken, spelled_out

DEPENDENCES = (*REWRITINGS, "format")
#: In Å. The first takes atoms off the ties of a lattice or of a file's rounding. The second is
#: far more than any rounding, and shows how much of a result that can change.
_OFF_TIES, _SHAKEN = 1e-3, 3e-4
#: With the most that each may change a distance, in Å.
_FORMATS = {".xyz": 1e-6, ".dump": 1e-6, ".gro": 0.02, ".xtc": 0.02}


class Case(NamedTuple):
    check: str
    dependence: str  # what an analysis that fails it depends on
    plain: list[RawFrame]
    other: Callable[[], Trajectory]
    copies: int = 1
    is_lossy: bool = False  # whether `plain` has lost the columns that a format cannot hold


def declared(depends_on: Any, owner: str) -> dict[str, tuple[str, ...]]:
    """For each dependence, the patterns of the values that have it."""
    names = [depends_on] if isinstance(depends_on, str) else depends_on
    given = names if isinstance(names, Mapping) else dict.fromkeys(names, "*")
    if unknown := [name for name in given if name not in DEPENDENCES]:
        raise InputError(
            f"{owner} depends_on {unknown[0]!r}, and there are {', '.join(DEPENDENCES)}"
        )
    return {name: (one,) if isinstance(one, str) else tuple(one) for name, one in given.items()}


def barely_shaken(frames: list[RawFrame]) -> Trajectory:
    return as_trajectory([shaken(frame, _SHAKEN, 2) for frame in frames])


def cases(source: Trajectory, folder: Path) -> Iterator[Case]:
    """Those that the system allows."""
    first, plain = source[0], _off_ties(source)
    for dependence, (check, rewrite, periodic_axes) in REWRITINGS.items():
        frames = _ready_to_repeat(source) if dependence == "size" else plain
        if frames and sum(first.pbc) >= periodic_axes:
            other = lambda f=frames, r=rewrite: as_trajectory(list(map(r, f)))  # noqa: E731
            yield Case(check, dependence, frames, other, COPIES if dependence == "size" else 1)
    if not any(isinstance(name, Group) for name in first.labels.names):  # no file holds groups
        yield from _through_files(plain, first, folder)


def _off_ties(source: Trajectory) -> list[RawFrame]:
    return [shaken(spelled_out(frame), _OFF_TIES, 1) for frame in source]


def _ready_to_repeat(source: Trajectory) -> list[RawFrame]:
    """Empty if the atoms change, or if bonds go round the cell."""
    if (first := source[0]).molecules is not None:
        if Joints.of(first, np.ones(len(first), bool)).shifts(first)[1].any():
            return []
        source = source.whole()
    try:
        return _off_ties(source.unwrapped())
    except InputError:
        return []


def _through_files(plain: list[RawFrame], first: Frame, folder: Path) -> Iterator[Case]:
    """A format may round and turn the system. The plain frames then get what is read from it."""
    whole = as_trajectory(plain)
    fits_gromacs = first.units is None and first.dimensions == 3 and any(first.pbc)
    fits_gromacs &= all(frame.has_atoms_of(whole[0]) for frame in whole) and first.time is not None
    for suffix, rounding in _FORMATS.items():
        is_lossy = suffix in (".gro", ".xtc")
        if is_lossy and not (fits_gromacs and max(map(len, first.labels.names)) <= 5):
            continue
        convert(whole, path := folder / f"system{suffix}")
        # Only a topology gives those two the masses, and molecules whose atoms stand apart.
        file = open_trajectory(path, folder / "system.xyz" if is_lossy else None)
        twins = []
        for own, read in zip(plain, file, strict=True):
            if _distortion(own, read) > rounding:
                raise AssertionError(f"the atoms are elsewhere after a {suffix} file")
            cell = None if own.cell is None else read.cell
            twin = replace(
                own, positions=read.stored, cell=cell, origin=read.origin, time=read.time
            )
            if suffix != ".dump" and (sites := twin.sites):  # no other has the types' numbers
                kinds = tuple(site._replace(type="") for site in sites.kinds)
                twin = replace(twin, sites=replace(sites, kinds=kinds))
            twins.append(replace(twin, columns=NO_COLUMNS) if is_lossy else twin)
        lacks_some = is_lossy or (suffix != ".dump" and first.makeup["types"] is not None)
        yield Case(f"from a {suffix} file", "format", twins, lambda f=file: f, 1, lacks_some)  # type: ignore[misc]


def _distortion(own: RawFrame, read: Frame) -> float:
    """Of the distances between consecutive atoms, and of the cell's widths."""
    lengths = [np.linalg.norm(np.diff(f.positions, axis=0), axis=1) for f in (own, read)]
    widths = [min(1e9, Lattice.of(frame.cell, frame.pbc).least_width) for frame in (own, read)]
    return float(max(np.abs(lengths[0] - lengths[1]).max(initial=0), abs(widths[0] - widths[1])))
