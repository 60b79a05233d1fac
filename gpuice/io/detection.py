"""The formats, and how a file's name or first lines tell its own."""

import re
from collections.abc import Callable
from pathlib import Path

from gpuice.errors import FileError, InputError
from gpuice.io.compression import plain_name
from gpuice.io.formats.by_ase import CifSource, TrajSource
from gpuice.io.formats.cfg import CfgSource
from gpuice.io.formats.chem3d import Chem3dSource
from gpuice.io.formats.cpmd import CpmdSource
from gpuice.io.formats.dcd import DcdSource
from gpuice.io.formats.dlpoly import HistorySource
from gpuice.io.formats.gro import GroSource
from gpuice.io.formats.gsd import GsdSource
from gpuice.io.formats.h5md import H5mdSource
from gpuice.io.formats.lammps import LammpsSource, LammpsYamlSource
from gpuice.io.formats.lammps_binary import LammpsBinarySource, is_binary_dump
from gpuice.io.formats.lammps_data import LammpsDataSource
from gpuice.io.formats.netcdf import NetcdfSource
from gpuice.io.formats.netcdf_files import CDF_5, CLASSIC
from gpuice.io.formats.pdb import PdbSource
from gpuice.io.formats.poscar import PoscarSource
from gpuice.io.formats.tinker import TINKER_START, TinkerSource
from gpuice.io.formats.vasp_output import OutcarSource, VasprunSource
from gpuice.io.formats.xdatcar import XdatcarSource
from gpuice.io.formats.xdr import TrrSource, XtcSource
from gpuice.io.formats.xyz import XyzSource
from gpuice.io.lines import Lines
from gpuice.system.source import Source

FORMATS: dict[str, Callable[[Path], Source]] = {
    "xyz": XyzSource,
    "lammps": LammpsSource,
    "lammps-data": LammpsDataSource,
    "gro": GroSource,
    "pdb": PdbSource,
    "xtc": XtcSource,
    "trr": TrrSource,
    "dcd": DcdSource,
    "netcdf": NetcdfSource,
    "gsd": GsdSource,
    "xdatcar": XdatcarSource,
    "poscar": PoscarSource,
    "cif": CifSource,
    "cfg": CfgSource,
    "chem3d": Chem3dSource,
    "cpmd": CpmdSource,
    "lammps-yaml": LammpsYamlSource,
    "lammps-binary": LammpsBinarySource,
    "h5md": H5mdSource,
    "traj": TrajSource,
    "vasprun": VasprunSource,
    "outcar": OutcarSource,
    "dlpoly": HistorySource,
    "tinker": TinkerSource,
}
_OTHER_NAMES = {
    "xyz": "extxyz",
    "lammps": "lammpstrj lammpsdump lammps-dump dump",
    "lammps-data": "data lmp",
    "pdb": "ent",
    "cif": "mcif",
    "netcdf": "nc nc4 ncdf ncrst amber",
    "poscar": "vasp contcar",
    "chem3d": "c3d c3d1 c3d2 cc1 cc2",
    "cpmd": "trajectory",
    "lammps-yaml": "yaml yml",
    "lammps-binary": "bin lammpsbin",
    "h5md": "h5 hdf5",
    "dlpoly": "history",
    "tinker": "arc txyz",
}
_NAMES = {name: name for name in FORMATS} | {
    other: name for name, others in _OTHER_NAMES.items() for other in others.split()
}
_BINARY = ("xtc", "trr", "dcd", "gsd", "netcdf", "lammps-binary", "h5md", "traj")
_IN_NAME = {
    "poscar|contcar": "poscar",
    "^f?trajectory": "cpmd",
    "vasprun": "vasprun",
    "outcar": "outcar",
    "history": "dlpoly",
}
#: How a file starts whose name does not tell.
_STARTS = {
    rb"---\s+creator: LAMMPS": "lammps-yaml",
    rb"<\?xml[^>]*>\s*<modeling>": "vasprun",
    rb"\s*vasp\.\d": "outcar",
    rb"(?:[^\n]*\n){2}timestep +\d": "dlpoly",
}
_DATA_HEADER = re.compile(rb"(?im)^[ \t]*+\d++[ \t]++atom types\b")


def is_lammps_data(path: Path) -> bool:
    with Lines(path) as lines:
        return bool(_DATA_HEADER.search(lines.ahead()))


def format_of(path: Path, format: str | None = None) -> str:
    known = ", ".join(FORMATS)
    if format is not None:
        if (name := _NAMES.get(str(format).lower().lstrip("."))) is None:
            raise InputError(f"unknown format {format!r}; gpuice reads {known}")
        return name
    if (name := recognized(path)) is None:
        raise FileError(path, f"unknown format; set format= (--format) to one of {known}")
    return name


def recognized(path: Path) -> str | None:
    """The file's format, if it is one of `FORMATS`."""
    plain = plain_name(path)
    name = _NAMES.get(plain.suffix.lower().lstrip("."))
    if name in _BINARY:
        if plain != path:
            raise FileError(path, "only text formats are read compressed; decompress it first")
        return name
    if name in (None, "poscar", "lammps-data", "cpmd") and "xdatcar" in path.name.lower():
        return "xdatcar"
    with path.open("rb") as file:
        head = file.read(20)
    if name is None and head.startswith((*CLASSIC, CDF_5)):
        return "netcdf"
    if is_binary_dump(head):
        return "lammps-binary"
    with Lines(path) as lines:
        if lines.starts_with(b"ITEM:"):  # LAMMPS's files go by any name, .xyz among them
            return "lammps"
        start = lines.ahead()
    if name == "xyz" and TINKER_START.match(start):
        return "tinker"
    if name in (None, "lammps") and is_lammps_data(path):
        return "lammps-data"
    by_start = (found for pattern, found in _STARTS.items() if re.match(pattern, start))
    by_name = (found for word, found in _IN_NAME.items() if re.search(word, path.name.lower()))
    return name or next(by_start, None) or next(by_name, None)
