"""Trajectories and restart files in AMBER's convention for NetCDF, as LAMMPS and ASE extend it."""

import bisect
import functools
from collections.abc import Callable, Generator, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gpuice.errors import FileError, warn
from gpuice.geometry.cell import as_cell, as_periodicity
from gpuice.io.formats.netcdf_files import CDF_5, CLASSIC, HDF_5, Dataset, Value, using
from gpuice.io.formats.tracking import sorted_by_id, whole_numbers, with_unwrapped
from gpuice.io.formats.units import size_of
from gpuice.system.frame import lammps_molecules
from gpuice.system.singles import as_stored
from gpuice.system.source import RawFrame, Sites, Source

_UNWRITTEN = 1e30  # NetCDF fills such places with 9.97e36
_COORDINATES = "coordinates", "unwrapped_coordinates", "scaled_coordinates"


class NetcdfSource(Source):
    path: Path
    location: Path
    units = "as its variables state"
    species_may_change = True
    may_have_images = True

    def __init__(self, path: Path) -> None:
        self.path, self.location = path, path.absolute()
        with path.open("rb") as file:
            self._magic, count = file.read(4), file.read(4)
        if self._magic not in (*CLASSIC, CDF_5, HDF_5):
            raise FileError(path, "this is no NetCDF file")
        self._records = stated = int.from_bytes(count, "big")
        if self._magic in CLASSIC:
            self._records = self._most(stated, lambda n: self._can(n, bool))
            self._frames = self._using(self._records, _count)
            cut = self._records < stated < 2**32 - 1  # that value means "as many as there are"
        else:
            stated = self._using(0, _count)
            self._frames = self._most(stated, lambda n: self._can(0, functools.partial(_touch, n)))
            cut = self._frames < stated
        if not self._frames:
            raise FileError(path, "the file holds no whole frame")
        if cut:
            warn(f"{path}: the last frame is incomplete; using the {len(self):,} before it")
        self.times = self._using(self._records, functools.partial(_times, len(self)))

    def __len__(self) -> int:
        return self._frames

    def read(self, indices: Iterable[int]) -> Generator[RawFrame, None, None]:
        # Opened for each frame, so that the pages of earlier ones do not stay in memory.
        for index in indices:
            yield self._using(self._records, functools.partial(_frame, index, self.reads_images))

    def _most(self, stated: int, holds: Callable[[int], bool]) -> int:
        """The largest number of frames, up to the stated one, that the file holds."""
        if holds(stated):
            return stated
        most = min(stated, self.location.stat().st_size // 12)
        return bisect.bisect(range(1, most + 1), 0, key=lambda n: not holds(n))

    def _can(self, records: int, work: Callable[[Dataset], object]) -> bool:
        try:
            self._using(records, work)
        except FileError:
            return False
        return True

    def _using(self, records: int, work: Callable[[Dataset], Value]) -> Value:
        return using(self.location, self.path, self._magic, records, work)


def _count(file: Dataset) -> int:
    found = [file.variables[name] for name in _COORDINATES if name in file.variables]
    if not found:
        raise ValueError("it has no variable named coordinates")
    shape = found[0].data.shape
    if len(shape) not in (2, 3) or shape[-1] != 3:
        raise ValueError(f"its coordinates have the shape {shape}")
    return int(shape[0]) if len(shape) == 3 else 1


def _touch(frames: int, file: Dataset) -> list[Any]:
    """Reads the last of so many frames."""
    return [one.data[frames - 1] for one in file.variables.values() if one.per_frame and frames]


def _times(frames: int, file: Dataset) -> list[float] | None:
    time = file.variables.get("time")
    if time is None or not time.per_frame:
        return None
    values = np.array(time.data[:frames], np.float64).reshape(frames) * time.scale
    return values.tolist() if (np.abs(values) < _UNWRITTEN).all() else None


def _frame(index: int, with_images: bool, file: Dataset) -> RawFrame:
    def value(name: str, shape: tuple[int, ...] = (-1,)) -> Any:
        if (variable := file.variables.get(name)) is None:
            return None
        numbers = np.asarray(variable.data[index if variable.per_frame else ...]).reshape(shape)
        if not (np.abs(numbers) < _UNWRITTEN).all():
            if name == "time":
                return None
            raise ValueError(f"frame {index} has {name} that are NaN or were never written")
        scale = size_of(variable.unit or "", name) * variable.scale
        if name == "coordinates":
            return as_stored(numbers, scale)
        return np.multiply(numbers, scale, dtype=np.float64)

    lengths, angles, origin = (value(f"cell_{x}", (3,)) for x in ("lengths", "angles", "origin"))
    cell = None
    if lengths is not None and lengths.any():
        cell = as_cell(lengths if angles is None else [*lengths, *np.where(angles, angles, 90)])
    name = next(name for name in _COORDINATES if name in file.variables)
    positions = value(name, (-1, 3))
    if name == "scaled_coordinates":
        if cell is None or not lengths.all():
            raise ValueError("its coordinates are fractions of a cell that it does not state")
        positions = positions @ cell + (0 if origin is None else origin)
    time, atoms = value("time", ()), (len(positions),)
    in_ps = time is not None and file.variables["time"].unit is not None
    ids = value("id", atoms)
    frame = RawFrame(
        positions,
        cell,
        _sites(file, lambda name: value(name, atoms)),
        as_periodicity(True if lengths is None else lengths > 0),
        float(time) if in_ps else None,
        ids=None if ids is None else whole_numbers(ids),
        clock=None if time is None or in_ps else float(time),
        origin=None if cell is None else origin,
    )
    if with_images and name == "unwrapped_coordinates":
        frame = with_unwrapped(frame, positions)
    elif with_images and "unwrapped_coordinates" in file.variables:
        frame = with_unwrapped(frame, value("unwrapped_coordinates", (len(positions), 3)))
    elif with_images and file.variables.keys() >= {"ix", "iy", "iz"}:
        flags = np.stack([value(f"i{axis}", atoms) for axis in "xyz"], axis=1)
        frame = replace(frame, images=whole_numbers(flags))
    return sorted_by_id(frame)


def _sites(file: Dataset, column: Callable[[str], Any]) -> Sites | None:
    name = next((name for name in ("type", "atom_types") if name in file.variables), None)
    if name is None:
        return None
    molecules = column("mol")
    return Sites.of_types(
        whole_numbers(column(name)),
        None if molecules is None else lammps_molecules(whole_numbers(molecules)),
        atomic_numbers=file.program == "ASE",
    )
