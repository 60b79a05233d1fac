"""The project file of I.S.A.A.C.S. (.ipf; table 2.1 of its manual)."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath
from typing import Any
from xml.etree import ElementTree

import numpy as np

from gpuice.errors import FileError, InputError
from gpuice.geometry.cell import Floats, as_cell
from gpuice.io.columns import quoted, to_number
from gpuice.io.lines import MAX_SETTINGS, read_text
from gpuice.system.species import as_symbol

_FORMATS = {"xyz": "xyz", "chem3d": "chem3d", "pdb": "pdb", "cpmd": "cpmd", "vasp": "xdatcar"}
_PICOSECONDS = {"fs": 1e-3, "ps": 1.0, "ns": 1e3, "µs": 1e6, "μs": 1e6, "us": 1e6, "ms": 1e9}


@dataclass(frozen=True, eq=False)
class Project:
    path: Path
    file: Path
    #: For `gpuice.open`.
    options: dict[str, Any]
    atoms: int | None
    species: list[str]
    #: A pair's own cutoff or the total one, whichever is less.
    cutoffs: dict[tuple[str, str], float]
    neutron_lengths: dict[str, float]

    def check(self, atoms: int, mapping: Mapping[str, str | None], renamed: bool) -> None:
        """That the file of coordinates is the one that the project describes."""
        if self.atoms not in (None, atoms):
            cause = f"it counts {self.atoms:,} atoms, but {self.file} has {atoms:,}"
            raise FileError(self.path, cause)
        found = {name for name in mapping.values() if name}
        if self.species and not renamed and found != set(self.species):
            raise FileError(
                self.path,
                f"its species are {', '.join(self.species)}, but {self.file} has "
                f"{', '.join(sorted(found))}; name or count them with species= (--species)",
            )


def read_project(path: Path) -> Project:
    reader = _Reader(path)
    kind = reader.text("data/type").lower()
    format = next((name for word, name in _FORMATS.items() if word in kind), None)
    if kind and format is None:
        raise reader.error(f"the type {quoted(kind)} is none of XYZ, Chem3D, PDB, CPMD and VASP")
    labels = reader.root.findall("chemistry/species/label")
    species = [_symbol(label.text) for label in labels]
    options: dict[str, Any] = {"format": format, "dt": reader.time_step()}
    periodic, fractional = reader.flag("pbc/apply"), reader.flag("pbc/fractional")
    if format != "xdatcar":  # which has its own cells
        # <fractype> only moves the origin, on which no result depends.
        options |= {"cell": reader.cell(), "fractional": "corner" if fractional else None}
    options["pbc"] = periodic
    lengths = {
        _symbol(element.get("symbol")): reader.number("nscatt", element)
        for element in reader.root.findall("chemistry/element")
    }
    atoms = reader.number("chemistry/atoms")
    return Project(
        path,
        reader.data_file(),
        options,
        None if atoms is None else int(atoms),
        species,
        reader.cutoffs(species),
        {name: length for name, length in lengths.items() if length is not None},
    )


def _symbol(text: str | None) -> str:
    name = (text or "").strip(" _\t\r\n")
    return as_symbol(name) or name


class _Reader:
    def __init__(self, path: Path) -> None:
        self._path, text = path, read_text(path, MAX_SETTINGS)
        if found := re.search("(?i)<!(doctype|entity)", text):
            line = text.count("\n", 0, found.start()) + 1
            raise FileError(path, "a project file cannot declare a DOCTYPE or entities", line)
        # The manual's comments have three dashes, which XML forbids.
        text = re.sub(
            r"(?si)<!--.*?(?:-->|\Z)|<\?xml.*?(?:\?>|\Z)", lambda m: "\n" * m[0].count("\n"), text
        )
        try:
            self.root = ElementTree.fromstring(text)
        except ElementTree.ParseError as error:
            cause = f"this is no well-formed XML ({str(error).partition(':')[0]})"
            raise FileError(path, cause, error.position[0]) from None
        for element in self.root.iter():
            element.tag = element.tag.lower()
        if self.root.tag != "isaacs-xml":
            raise self.error(f"expected <isaacs-xml>, not {quoted(self.root.tag)}")

    def error(self, cause: str) -> FileError:
        return FileError(self._path, cause)

    def text(self, where: str, within: ElementTree.Element | None = None) -> str:
        return ((self.root if within is None else within).findtext(where) or "").strip()

    def number(self, where: str, within: ElementTree.Element | None = None) -> float | None:
        if (value := to_number(text := self.text(where, within))) is None and text:
            tag = within.tag if within is not None and where == "." else where
            raise self.error(f"expected a number in {tag}, not {quoted(text)}")
        return value

    def flag(self, where: str) -> bool | None:
        if (text := self.text(where).lower()) not in ("", "true", "false"):
            raise self.error(f"expected TRUE or FALSE in {where}, not {quoted(text)}")
        return text == "true" if text else None

    def data_file(self) -> Path:
        """A project holds the path on the machine that saved it."""
        if not (name := self.text("data/file")):
            raise self.error("data/file names no file of coordinates")
        stated, beside = self._path.parent / name, self._path.parent / PureWindowsPath(name).name
        if stated.is_file():
            return stated
        if not beside.is_file():
            raise self.error(f"its coordinates, {name!r}, are neither there nor beside it")
        return beside

    def cell(self) -> Floats | None:
        vectors = self._numbers([f"box/vectors/{v}.{axis}" for v in "abc" for axis in "xyz"])
        edges = self._numbers([f"box/edges/{v}" for v in "abc"])
        angles = self._numbers([f"box/angles/{v}" for v in ("alpha", "beta", "gamma")])
        try:
            cells = [as_cell(given) for given in (vectors, edges and edges + angles) if given]
        except InputError as error:
            raise self.error(str(error)) from None
        metrics = [cell @ cell.T for cell in cells if np.abs(cell).max() < 1e9]
        if len(metrics) == 2 and np.abs(metrics[0] - metrics[1]).max() > 1e-3 * metrics[0].max():
            raise self.error("the box's vectors do not have its edges and angles")
        return cells[0] if cells else None

    def _numbers(self, places: list[str]) -> list[float]:
        """All of them; or none, if they are missing or zero."""
        values = [self.number(place) for place in places]
        if any(values) and None in values:
            raise self.error(f"{places[values.index(None)]} is missing")
        return [value or 0.0 for value in values] if any(values) else []

    def time_step(self) -> float | None:
        step, steps = self.number("time-series/dt"), self.number("time-series/ndt")
        if not step or steps == 0:
            return None
        text = self.text("time-series/unit")
        if (unit := text.lower().rpartition("[")[2].strip("] ")) not in _PICOSECONDS:
            raise self.error(f"expected a unit such as 't [fs]' in time-series, not {quoted(text)}")
        return step * (steps or 1) * _PICOSECONDS[unit]

    def cutoffs(self, species: list[str]) -> dict[tuple[str, str], float]:
        total = self.number("cutoffs/total")
        found = {(a, b): total for a in species[:200] for b in species[:200] if a <= b and total}
        for partial in self.root.findall("cutoffs/partials/*"):
            names = sorted(map(_symbol, partial.tag.split("-")))
            if len(names) != 2:
                raise self.error(f"expected a pair such as <Si-O>, not {quoted(partial.tag)}")
            if (value := self.number(".", partial)) is not None:
                found[names[0], names[1]] = min(
                    value, found.get((names[0], names[1]), total or value)
                )
        return {pair: value for pair, value in found.items() if value}
