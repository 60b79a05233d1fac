"""What a frame has for each atom beside its position, and the lines of text that hold it."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuice.backend import to_host
from gpuice.errors import InputError
from gpuice.geometry.cell import Floats
from gpuice.io.rows import lines
from gpuice.system.columns import FORCES, VELOCITIES
from gpuice.system.connectivity import same_groups
from gpuice.system.frame import Frame
from gpuice.system.labels import factorize

#: Of a real number: so many digits of a column's largest value are kept, and at least six of the
#: smallest. A column that this would not fit is written with exponents.
_DIGITS, _LEAST_DIGITS, _MOST_DECIMALS = 10, 6, 15
_ROWS = 1 << 16


def word(name: str) -> str:
    """A name that stays one column."""
    return re.sub(r"[\s\x00-\x1f\ud800-\udfff]", "_", name)


def finite_positions(frame: Frame) -> Floats:
    if not np.isfinite(positions := to_host(frame.positions)).all():
        raise InputError("the positions hold NaN or infinity")
    return positions


def stated_values(frame: Frame) -> dict[str, NDArray[Any]]:
    """Those that the frame has of id, type, mol, image, mass, charge, velocity and force."""
    masses = frame.makeup["masses"]
    found = {
        "id": frame.ids,
        "type": frame.makeup["types"],
        "mol": _molecule_ids(frame),
        "image": frame.images,
        "mass": None if masses is None or np.isnan(masses).any() else masses,
        "charge": frame.charges,
        "velocity": frame.all_columns.get(VELOCITIES),
        "force": frame.all_columns.get(FORCES),
    }
    return {name: to_host(values) for name, values in found.items() if values is not None}


def _molecule_ids(frame: Frame) -> NDArray[Any] | None:
    """The source's own, if they are those of its molecules. Its 0 for none becomes a new id."""
    molecules, ids = frame.molecules, frame.makeup["molecule_ids"]
    if molecules is None or ids is None:
        return None if molecules is None else molecules + 1
    ids = np.where(ids == 0, ids.max(initial=0) + np.cumsum(ids == 0), ids)
    return ids if same_groups(molecules, factorize(ids)[1]) else molecules + 1


def table_lines(columns: Sequence[tuple[NDArray[Any], str | None]]) -> Iterator[str]:
    """A line for each atom. A column may come with its format, as "%.8f"."""
    words: list[str] = []
    formats, numbers = [], []
    for values, format in columns:
        if values.dtype.kind in "USO":
            distinct, codes = factorize(values.astype(str).ravel())
            values, format = (codes + len(words)).reshape(values.shape), "%s"
            words += [word(name) or "_" for name in distinct.tolist()]
        formats += [format or _format_of(values)] * int(np.prod(values.shape[1:]))
        numbers.append(values)
    template = " ".join(formats) + "\n"
    if "%.10g" not in formats:
        yield from lines(template, *numbers, words=words)
        return
    for start in range(0, len(numbers[0]), _ROWS):
        parts = [values[start : start + _ROWS] for values in numbers]
        rows = np.concatenate([part.reshape(len(part), -1) for part in parts], axis=1, dtype=float)
        yield "".join(
            template
            % tuple(words[int(v)] if f == "%s" else v for v, f in zip(row, formats, strict=True))
            for row in rows.tolist()
        )


def _format_of(values: NDArray[Any]) -> str:
    if values.dtype.kind != "f":
        return "%d"
    sizes = np.abs(values[(values != 0) & np.isfinite(values)])
    if not len(sizes):
        return "%.1f"
    highest, lowest = (
        int(np.floor(np.log10(size))) + 1 for size in (sizes.max(), np.quantile(sizes[::97], 0.01))
    )
    decimals = max(1, _DIGITS - highest, _LEAST_DIGITS - lowest)
    return f"%.{decimals}f" if max(0, highest) + decimals <= _MOST_DECIMALS else "%.10g"
