"""AMBER's NetCDF trajectories and restart files, decoded by SciPy."""

import bisect
import io
import warnings
from collections.abc import Callable, Generator, Iterable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from gpuice.errors import FileError, warn
from gpuice.geometry.cell import as_cell, as_periodicity
from gpuice.system.frame import factorize
from gpuice.system.source import RawFrame, Sites, Source
from gpuice.system.species import Site

_Value = TypeVar("_Value")
# In Å, ps and degrees. Reduced units are left as they are.
_UNITS = {
    "angstrom": 1,
    "nanometer": 10,
    "picosecond": 1,
    "femtosecond": 1e-3,
    "degree": 1,
    "lj": 1,
}
_UNWRITTEN = 1e30  # NetCDF fills such places with 9.97e36


class _Shortened(io.FileIO):
    """The file with fewer frames in its header: SciPy refuses one that lacks a part of the last."""

    def __init__(self, path: Path, frames: int) -> None:
        super().__init__(path)
        self._frames, self._size = frames, path.stat().st_size

    def read(self, size: int | None = -1, /) -> bytes:
        if size is None or not 0 <= size <= min(self._size - self.tell(), 1 << 24):
            raise ValueError("the header is damaged")
        at, data = self.tell(), super().read(size)
        return self._frames.to_bytes(4, "big") if (at, size) == (4, 4) else data


class NetcdfSource(Source):
    path: Path
    location: Path
    units = "as its variables state"
    species_may_change = True

    def __init__(self, path: Path) -> None:
        self.path, self.location = path, path.absolute()
        with path.open("rb") as file:
            head = file.read(8)
        if head[:4] in (b"\x89HDF", b"CDF\x05"):
            raise FileError(path, "only NetCDF 3 is read; 'nccopy -k 2 IN OUT' converts this file")
        if head[:4] not in (b"CDF\x01", b"CDF\x02"):
            raise FileError(path, "this is no NetCDF file")
        self._records = stated = int.from_bytes(head[4:], "big")
        if not self._holds(stated):
            most = min(stated, path.stat().st_size // 12)
            self._records = bisect.bisect(range(1, most + 1), 0, key=lambda n: not self._holds(n))
        self._frames = self._using(self._records, _count)
        if not self._frames:
            raise FileError(path, "the file holds no whole frame")
        if self._records < stated < 2**32 - 1:  # that value means "as many as there are"
            warn(f"{path}: the last frame is incomplete; using the {len(self):,} before it")

    def __len__(self) -> int:
        return self._frames

    def read(self, indices: Iterable[int]) -> Generator[RawFrame, None, None]:
        # Opened for each frame, so that the pages of earlier ones do not stay in memory.
        for index in indices:
            yield self._using(self._records, lambda variables, n=index: _frame(variables, n))  # type: ignore[misc]

    def _holds(self, records: int) -> bool:
        try:
            return self._using(records, bool)
        except FileError:
            return False

    def _using(self, records: int, work: Callable[[dict[str, Any]], _Value]) -> _Value:
        from scipy.io import netcdf_file

        # After an error SciPy warns that arrays still refer to the file.
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            try:
                with (
                    _Shortened(self.location, records) as raw,
                    netcdf_file(raw, mmap=True) as file,
                ):
                    return work(file.variables)
            except (
                OSError,
                ValueError,
                TypeError,
                LookupError,
                ArithmeticError,
                SyntaxError,
            ) as error:
                cause = str(error)[:200]
        raise FileError(self.path, f"cannot be read as AMBER NetCDF: {cause}")


def _count(variables: dict[str, Any]) -> int:
    if "coordinates" not in variables:
        raise ValueError("it has no variable named coordinates")
    shape = variables["coordinates"].shape
    if len(shape) not in (2, 3) or shape[-1] != 3:
        raise ValueError(f"its coordinates have the shape {shape}")
    return int(shape[0]) if len(shape) == 3 else 1


def _frame(variables: dict[str, Any], index: int) -> RawFrame:
    def value(name: str, shape: tuple[int, ...]) -> Any:
        if (variable := variables.get(name)) is None:
            return None
        stored = variable.data[index] if variable.dimensions[:1] == ("frame",) else variable.data
        unit = bytes.decode(getattr(variable, "units", b"lj")).strip().lower().removesuffix("s")
        if unit not in _UNITS:
            raise ValueError(f"the unit of {name}, {unit!r}, is not known")
        numbers = np.array(stored, np.float64).reshape(shape)
        numbers *= _UNITS[unit] * float(getattr(variable, "scale_factor", 1))
        if not (np.abs(numbers) < _UNWRITTEN).all():
            if name == "time":
                return None
            raise ValueError(f"frame {index} has {name} that are NaN or were never written")
        return numbers

    positions, time = value("coordinates", (-1, 3)), value("time", ())
    lengths, angles = value("cell_lengths", (3,)), value("cell_angles", (3,))
    cell, sites, atoms = None, None, (len(positions),)
    if lengths is not None and lengths.any():
        cell = as_cell(lengths if angles is None else [*lengths, *np.where(angles, angles, 90)])
    # LAMMPS adds these, and writes its atoms in any order.
    ids, types = value("id", atoms), value("type", atoms)
    order = slice(None) if ids is None else np.argsort(ids)
    if types is not None:
        distinct, codes = factorize(types[order])
        sites = Sites(tuple(Site(f"{number:g}") for number in distinct), codes)
    return RawFrame(
        positions[order],
        cell,
        sites,
        as_periodicity(cell is not None and cell.any(axis=1)),
        None if time is None else float(time),
        ids=None if ids is None else ids[order].astype(np.int64),
    )
