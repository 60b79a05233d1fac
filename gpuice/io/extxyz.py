"""Writes extended XYZ."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuice.backend import to_host
from gpuice.errors import InputError
from gpuice.geometry.cell import Floats, Periodicity, volume
from gpuice.io.rows import lines
from gpuice.system.fractions import ORIGINS
from gpuice.system.frame import Frame

SUFFIXES = (".xyz", ".extxyz")


def word(name: str) -> str:
    """A name that stays one column."""
    return re.sub(r"[\s\x00-\x1f\ud800-\udfff]", "_", name)


def comment_line(
    cell: Floats | None, pbc: Periodicity, properties: str, facts: Mapping[str, Any]
) -> str:
    entries = [f"Properties={properties}", f'pbc="{" ".join("FT"[flag] for flag in pbc)}"']
    if cell is not None:
        entries.insert(0, f'Lattice="{" ".join(map(repr, cell.round(12).ravel().tolist()))}"')
    entries += [f"{key}={value}" for key, value in facts.items() if value is not None]
    return " ".join(entries) + "\n"


def frame_text(
    frame: Frame,
    whole_numbers: Mapping[str, NDArray[Any]],
    facts: Mapping[str, Any],
    origin: str | None = None,
) -> Iterator[str]:
    """`whole_numbers` are further columns. With an `origin`, fractions come before positions."""
    properties, template, vectors = "pos:R:3", " %.8f" * 3, [to_host(frame.positions)]
    if not np.isfinite(vectors[0]).all():
        raise InputError("the positions hold NaN or infinity")
    if origin is not None:
        if frame.cell is None or not volume(frame.cell):
            raise InputError("fractional coordinates need a cell of three vectors")
        vectors.insert(0, vectors[0] @ np.linalg.inv(frame.cell) - ORIGINS[origin])
        properties, template = f"frac_{origin}:R:3:{properties}", " %.10f" * 3 + template
    properties = f"species:S:1:{properties}" + "".join(f":{name}:I:1" for name in whole_numbers)
    yield f"{len(frame)}\n{comment_line(frame.cell, frame.pbc, properties, facts)}"
    columns = frame.labels.codes, *vectors, *whole_numbers.values()
    template = "%s" + template + " %d" * len(whole_numbers) + "\n"
    yield from lines(template, *columns, words=list(map(word, frame.labels.names)))
