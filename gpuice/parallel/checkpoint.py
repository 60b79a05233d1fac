"""A file that keeps a run's state: a tree of dicts, lists, plain values and arrays."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, Self

import numpy as np

from gpuice.errors import FileError, warn
from gpuice.io.atomic import PathLike
from gpuice.io.gate import check_writable
from gpuice.io.locks import lock_file
from gpuice.io.tables import Table, read_table, write_table

#: Saves are at least this many seconds apart, and take at most this share of the time.
_INTERVAL, _SHARE = 1.0, 0.05


class Checkpoint:
    """`identity` names the run that is saved. A file that is refused is left as it is."""

    def __init__(self, path: PathLike) -> None:
        check_writable(path, None)
        self.path, self._due = Path(path).expanduser(), 0.0
        self.identity: dict[str, str] = {}

    @contextmanager
    def locked(self) -> Iterator[Self]:
        """For this run alone: two would overwrite each other's sums and scratch files."""
        file = self.path.resolve()
        with ExitStack() as stack:
            try:
                taken = stack.enter_context(lock_file(file.with_name(f".gpuice-{file.name}.lock")))
            except OSError as error:
                raise FileError(self.path, f"cannot be locked: {error.strerror}") from None
            if taken is False:
                raise FileError(
                    self.path, "another run is using this checkpoint; give each run its own"
                )
            if taken is None:
                warn(f"{self.path} cannot be locked on this disk; run one job on it at a time")
            yield self

    @property
    def folder(self) -> Path:
        """For what is too large to be saved again and again."""
        return self.path.absolute().with_name(f"{self.path.name}.gpuice-scratch")

    def read(self) -> tuple[dict[str, str], Any] | None:
        """The saved identity and state, or None at the start."""
        if not self.path.exists() or not self.path.stat().st_size:
            return None
        try:
            table = read_table(self.path)
        except FileError as error:
            raise self.refusal(f"this is no whole checkpoint: {error.cause}") from None
        if table.header.get("kind") != "checkpoint":
            raise self.refusal("this is a result, not a checkpoint")
        return table.header["identity"], _unpacked(table.header["state"], table.arrays)

    def require(self, saved: dict[str, str], expected: dict[str, str]) -> None:
        """Refuses the checkpoint of another run."""
        for name in expected | saved:
            if (then := saved.get(name)) != (now := expected.get(name)):
                plain = then and now and "#" not in then + now
                change = f"was {then}, and is now {now}" if plain else "has changed"
                raise self.refusal(f"this checkpoint is of another run: {name} {change}")

    def save(self, state: Callable[[], Any], *, now: bool = False) -> None:
        if not now and time.monotonic() < self._due:
            return
        start, packer = time.monotonic(), _Packer()
        header = {"kind": "checkpoint", "identity": self.identity, "state": packer.pack(state())}
        arrays = {dtype: np.concatenate(parts) for dtype, parts in packer.parts.items()}
        write_table(Table(header, {}, arrays), self.path, ".npz")
        self._due = time.monotonic() + max(_INTERVAL, (time.monotonic() - start) / _SHARE)

    def refusal(self, cause: str) -> FileError:
        return FileError(self.path, f"{cause}; delete it or name another file to start afresh")


class _Packer:
    """Lays the arrays of each dtype end to end, as there may be several for every frame."""

    def __init__(self) -> None:
        self.parts: dict[str, list[np.ndarray]] = {}
        self._ends: dict[str, int] = {}

    def pack(self, value: Any) -> Any:
        """For JSON. Each container is a list that starts with its kind."""
        if isinstance(value, dict):
            return ["dict", {key: self.pack(item) for key, item in value.items()}]
        if isinstance(value, list | tuple):
            return ["list", *map(self.pack, value)]
        if isinstance(value, np.ndarray):
            dtype, start = value.dtype.name, self._ends.get(value.dtype.name, 0)
            self.parts.setdefault(dtype, []).append(value.ravel())
            self._ends[dtype] = start + value.size
            return ["array", dtype, start, value.shape]
        value = value.item() if isinstance(value, np.generic) else value
        return (
            ["float", str(value)]
            if isinstance(value, float) and not math.isfinite(value)
            else value
        )


def _unpacked(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    match value:
        case ["dict", items]:
            return {key: _unpacked(item, arrays) for key, item in items.items()}
        case ["list", *items]:
            return [_unpacked(item, arrays) for item in items]
        case ["array", dtype, start, shape]:
            return arrays[dtype][start : start + math.prod(shape)].reshape(shape)
        case ["float", text]:
            return float(text)
    return value
