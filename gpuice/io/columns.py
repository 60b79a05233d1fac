"""Columns of numbers and names from a block of lines, by NumPy's tokenizer."""

import io
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuice.errors import FileError
from gpuice.geometry.cell import Floats
from gpuice.io.frame import Codes, factorize

REAL, WHOLE, NAME = "f8", "i8", "S32"
_FORTRAN = re.compile(rb"(?<!\S)([+-]?[\d.]+)[dD]([+-]?\d+)(?!\S)")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?", re.ASCII)

Characters = NDArray[np.uint8]


def to_number(text: str) -> float | None:
    """None unless `text` is a finite number, with an E or a Fortran D exponent."""
    if not _NUMBER.fullmatch(text):
        return None
    value = float(text.upper().replace("D", "E"))
    return value if math.isfinite(value) else None


def quoted(text: str | bytes) -> str:
    """A short, printable excerpt for a message."""
    text = (text.decode(errors="replace") if isinstance(text, bytes) else text).strip()
    return repr(text[:40] + "..." * (len(text) > 40)) if text else "an empty line"


@dataclass(frozen=True)
class Block:
    """Whole lines of a file, one for each atom, and the number of each."""

    text: bytes
    path: Path
    numbers: Sequence[int] | NDArray[np.intp]

    def error(self, row: int, cause: str) -> FileError:
        return FileError(self.path, cause, int(self.numbers[row]))

    def columns(self, kinds: dict[int, str], width: int | None = None) -> dict[int, NDArray[Any]]:
        """The columns in `kinds`. With a `width`, all lines have as many, and at least that."""
        if not len(self.numbers):
            return {column: np.empty(0, kind) for column, kind in kinds.items()}
        if width is not None:
            width = max(width, len(self.text[: self.text.index(b"\n")].split()))
        table = self._load(self.text, kinds, width)
        if table is None and (text := _FORTRAN.sub(rb"\1e\2", self.text)) != self.text:
            table = self._load(text, kinds, width)
        if table is None:
            raise self._fault(kinds, width)
        return table

    def _load(
        self, text: bytes, kinds: dict[int, str], width: int | None
    ) -> dict[int, NDArray[Any]] | None:
        used = sorted(kinds) if width is None else range(width)
        if text.isspace():
            return None
        try:
            table = np.loadtxt(
                io.BytesIO(text),
                dtype=[(str(column), kinds.get(column, "S1")) for column in used],
                usecols=used if width is None else None,
                comments=None,
                encoding="latin-1",
                ndmin=1,
            )
        except ValueError:
            return None
        found = {column: np.ascontiguousarray(table[str(column)]) for column in kinds}
        sound = len(table) == len(self.numbers) and all(map(_is_sound, found.values()))
        return found if sound else None

    def _fault(self, kinds: dict[int, str], width: int | None) -> FileError:
        """Goes line by line to find what the tokenizer refused."""
        needed = width or max(kinds) + 1
        for row, line in enumerate(io.BytesIO(self.text)):
            fields = line.split()
            if len(fields) < needed or (width and len(fields) > width):
                return self.error(
                    row, f"expected an atom with {needed} columns, not {quoted(line)}"
                )
            for column, kind in kinds.items():
                if cause := _field_fault(fields[column], kind):
                    return self.error(row, f"{quoted(fields[column])} {cause}")
            if odd := re.search(rb"[\x00-\x08\x0e-\x1f\x85\xa0]|\r(?!\n)", line):
                return self.error(row, f"unexpected character {odd[0]!r}")
        return self.error(0, "the atoms from here on cannot be read")

    def characters(self, width: int) -> Characters:
        """The lines as rows of `width` characters, cut or padded with blanks."""
        data = np.frombuffer(self.text, np.uint8)
        rows, length = len(self.numbers), self.text.find(b"\n") + 1
        if (
            length > width
            and len(data) == rows * length
            and (data[length - 1 :: length] == 10).all()
        ):
            table = data.reshape(rows, length)[:, :width]
        else:
            padded = np.array(self.text.split(b"\n")[:rows], dtype=f"S{width}")
            table = padded.view(np.uint8).reshape(rows, width)
        return np.asarray(np.maximum(table, np.uint8(32)))

    def fixed_vectors(self, characters: Characters, start: int, width: int) -> Floats:
        """Three numbers of `width` characters each, which may run together."""
        spaced = np.full((len(characters), 3, width + 1), 32, np.uint8)
        spaced[..., :width] = characters[:, start : start + 3 * width].reshape(-1, 3, width)
        spaced[:, 2, width] = 10
        # A short line, or shifted columns, would otherwise give a plausible wrong number.
        points = spaced == ord(".")
        aligned = points[:, :, points[:100, 0].sum(axis=0).argmax()]
        for row in np.flatnonzero(~(aligned & (spaced[..., width - 1] != 32)).all(axis=1))[:1]:
            raise self.error(
                int(row),
                f"expected three coordinates in columns {start + 1}-{start + 3 * width}, "
                f"{width} characters each, not {quoted(characters[row, start:].tobytes())}",
            )
        block = Block(spaced.tobytes(), self.path, self.numbers)
        return np.stack(list(block.columns(dict.fromkeys(range(3), REAL), 3).values()), axis=1)


def _is_sound(column: NDArray[Any]) -> bool:
    if column.dtype.kind == "S":  # a name that fills its field may have been cut
        return not column.view(np.uint8)[column.itemsize - 1 :: column.itemsize].any()
    return bool(np.isfinite(column).all())


def _field_fault(field: bytes, kind: str) -> str | None:
    if kind == NAME:
        return "is too long for a name" if len(field) >= np.dtype(NAME).itemsize else None
    if kind == WHOLE:
        return None if re.fullmatch(rb"[+-]?\d{1,18}", field) else "is not a whole number"
    return "is not a finite number" if to_number(field.decode("latin-1")) is None else None


def distinct_names(column: NDArray[Any]) -> tuple[list[bytes], Codes]:
    """`factorize` for names in bytes: short ones are compared as integers, which is far faster."""
    if column.itemsize % 8 == 0:
        words = column.view(np.uint64).reshape(-1, column.itemsize // 8)
        if not words[:, 1:].any():
            distinct, codes = factorize(np.ascontiguousarray(words[:, 0]))
            return distinct.view("S8").tolist(), codes
    distinct, codes = factorize(column)
    return distinct.tolist(), codes
