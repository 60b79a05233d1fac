"""Chooses the format of an ice. A format is a function from an `Ice` to pieces of text."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, TypeAlias

from gpuice.errors import FileError, InputError
from gpuice.ice import atom_formats, graph_formats
from gpuice.ice.plugins import look_up
from gpuice.io.atomic import PathLike
from gpuice.io.gate import check_output, writing

if TYPE_CHECKING:
    from gpuice.ice.result import Ice

Writer: TypeAlias = Callable[["Ice"], Iterable[str]]
#: Each format's names, which are its suffixes too.
FORMATS: dict[tuple[str, ...], Writer] = {
    ("gro", "gromacs", "g"): atom_formats.gro,
    ("top",): atom_formats.top,
    ("pdb",): atom_formats.pdb,
    ("xyz", "extxyz", "exyz"): atom_formats.xyz,
    ("cif", "cif2"): atom_formats.cif,
    ("lammps", "data", "lmp"): atom_formats.lammps,
    ("ngph", "digraph", "d"): graph_formats.ngph,
    ("yaplot", "yap", "y"): graph_formats.yaplot,
    ("openscad", "scad", "o"): graph_formats.openscad,
    ("python", "py", "p"): graph_formats.python,
    ("cages",): graph_formats.cages,
}


def writer_of(format: str) -> Writer:
    found: Writer = look_up("format", format, {n: w for names, w in FORMATS.items() for n in names})
    if not callable(found):
        raise InputError(f"the format plugin {format!r} is no function")
    return found


def writer_for(path: PathLike, format: str | None) -> Writer:
    """Refuses a path that cannot be written."""
    suffix = check_output(path, None)
    try:
        return writer_of(format or suffix[1:])
    except InputError as error:
        if format:
            raise
        raise FileError(
            path, f"the name tells no format, so set format= (--format): {error}"
        ) from None


def write_ice(ice: "Ice", path: PathLike, format: str | None) -> None:
    writer = writer_for(path, format)
    with writing(path) as file:
        file.writelines(piece.encode() for piece in writer(ice))
