"""Which reader a file that only describes the atoms takes."""

from collections.abc import Callable
from pathlib import Path

from gpuice.errors import FileError, reading
from gpuice.io.compression import plain_name
from gpuice.io.topologies.gromacs import read_top
from gpuice.io.topologies.prmtop import is_prmtop, read_prmtop
from gpuice.io.topologies.psf import read_psf
from gpuice.io.topologies.tpr import read_tpr
from gpuice.system.sites import Sites


def _either_top(path: Path) -> Sites:
    """AMBER and GROMACS both use this ending."""
    return read_prmtop(path) if is_prmtop(path) else read_top(path)


_READERS: dict[str, Callable[[Path], Sites]] = {
    ".tpr": read_tpr,
    ".psf": read_psf,
    ".top": _either_top,
} | dict.fromkeys((".prmtop", ".parm7", ".prm7", ".parm"), read_prmtop)


def is_topology_alone(path: Path) -> bool:
    return _suffix(path) in _READERS


def read_topology(path: Path) -> Sites:
    try:
        with reading(path):
            return _READERS[_suffix(path)](path)
    except MemoryError:
        raise FileError(path, "it has more atoms than the memory holds") from None


def _suffix(path: Path) -> str:
    """AMBER's tutorials name the file just prmtop."""
    name = plain_name(path)
    return (name.suffix or f".{name.name}").lower()
