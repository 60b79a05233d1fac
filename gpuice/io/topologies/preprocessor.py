"""The lines of a GROMACS topology, with its #include, #define and #ifdef carried out."""

import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from gpuice.errors import FileError, reading
from gpuice.io.columns import quoted
from gpuice.io.lines import read_text

_LONGEST_FILE, _DEEPEST, _MOST_FILES = 1 << 30, 32, 10_000


class Line(NamedTuple):
    fields: list[str]
    path: Path
    number: int

    def error(self, cause: str) -> FileError:
        return FileError(self.path, cause, self.number)


class Preprocessor:
    def __init__(self) -> None:
        #: Included files that were not found. A force field's may well not be needed.
        self.missing: list[str] = []
        self._defined: dict[str, list[str]] = {}
        self._files = 0

    def lines(self, path: Path, depth: int = 0) -> Iterator[Line]:
        """Those that hold data or a section's title."""
        with reading(path):
            text = read_text(path, _LONGEST_FILE)
        holds: list[bool] = []  # of each #ifdef that is open
        begun = ""
        for number, whole in enumerate(text.split("\n"), 1):
            if (content := begun + whole.partition(";")[0].strip()).endswith("\\"):
                begun = content[:-1] + " "
                continue
            begun = ""
            if content.startswith("#"):
                yield from self._directive(
                    Line(content[1:].split(None, 1), path, number), holds, depth
                )
            elif content and all(holds):
                fields = [new for old in content.split() for new in self._defined.get(old) or [old]]
                yield Line(fields, path, number)
        if holds:
            raise FileError(path, "an #ifdef has no #endif")

    def _directive(self, line: Line, holds: list[bool], depth: int) -> Iterator[Line]:
        match line.fields:
            case [("ifdef" | "ifndef") as word, name]:
                holds.append((name.split()[0] in self._defined) == (word == "ifdef"))
            case ["else", *_] if holds:
                holds[-1] = not holds[-1]
            case ["endif", *_] if holds:
                holds.pop()
            case _ if not all(holds):
                pass
            case ["define", rest]:
                name, *value = rest.split()
                self._defined[name] = value
            case ["undef", name]:
                self._defined.pop(name, None)
            case ["include", name]:
                self._files += 1
                if depth > _DEEPEST or self._files > _MOST_FILES:
                    raise line.error("the files include one another without end")
                if found := _find(name := name.strip('"<>'), line.path.parent):
                    yield from self.lines(found, depth + 1)
                else:
                    self.missing.append(name)
            case _:
                raise line.error(
                    f"expected #include, #define or the like, not {quoted(' '.join(line.fields))}"
                )


def _find(name: str, beside: Path) -> Path | None:
    """Where grompp would: beside the file, here, in GMXLIB, and among GROMACS's own."""
    folders = [
        beside,
        Path(),
        *map(Path, filter(None, os.environ.get("GMXLIB", "").split(os.pathsep))),
    ]
    folders += [Path(data, "top")] if (data := os.environ.get("GMXDATA")) else []
    programs = filter(None, map(shutil.which, ("gmx", "gmx_mpi", "gmx_d")))
    folders += [Path(one).resolve().parent.parent / "share/gromacs/top" for one in programs]
    # Unlike Path's method, this is false for a name that is too long.
    return next((f / name for f in folders if os.path.isfile(f / name)), None)  # noqa: PTH113
