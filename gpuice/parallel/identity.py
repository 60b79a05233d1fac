"""Short texts that change when an input or a parameter does, for telling runs apart."""

import enum
import hashlib
import types
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gpuice.backend import to_host
from gpuice.system.frame import Frame
from gpuice.system.labels import Labels
from gpuice.system.sites import Sites
from gpuice.system.species import Site
from gpuice.system.trajectory import Trajectory

#: A larger file is known by its size, its time of change and evenly spread samples.
WHOLE_FILE_BYTES = 1 << 30
_SAMPLES, _SAMPLE_BYTES = 256, 1 << 18
#: The fields that tell these objects apart. They are part of the checkpoint format, so a field
#: that is added later may count only where it differs from its default.
_FIELDS: dict[type, tuple[str, ...]] = {
    Frame: ("positions", "cell", "pbc", "labels", "molecules", "time", "step", "ids", "images"),
    Labels: ("names", "codes"),
    Sites: ("kinds", "codes", "molecules"),
    Site: ("name", "residue", "stated", "alone"),
}
_LATER_FIELDS: dict[type, dict[str, Any]] = {Frame: {"dimensions": 3, "units": None}}
MAKEUP = "the bonds, masses and charges"


def described(value: Any) -> str:
    """The value itself if it is short, else # and a digest."""
    text = _spelled(value)
    return text if len(text) <= 40 else _digest(text.encode())


def identity_of(trajectory: Trajectory) -> dict[str, str]:
    """The same wherever the file lies, and whatever its name."""
    settings = {f"the option {name}": described(v) for name, v in trajectory.settings.items()}
    return {
        "the input": _contents(trajectory),
        "the choice of frames": described(trajectory.indices),
    } | settings


def makeup_of(first: Frame) -> dict[str, str]:
    """What a topology or the caller states beside names and groups, if anything."""
    names = [name for name in ("bonds", "masses", "charges") if name in first.makeup.parts]
    return {MAKEUP: described({name: first.makeup[name] for name in names})} if names else {}


def contents_without(trajectory: Trajectory, fields: tuple[str, ...]) -> str:
    """What "the input" of frames in memory would be, if they had None for these fields."""
    blank = dict.fromkeys(fields)
    frames = (_fields_of(frame) for frame in trajectory)
    return described([described(values | blank) for values in frames])


def fingerprint(frames: Iterable[Frame], start: int) -> int:
    """Of frames at consecutive places from `start`. Those of several runs of frames add up."""
    total = 0
    for place, frame in enumerate(frames, start):
        facts = place, frame.labels.names, frame.pbc, frame.time, frame.step, frame.clock
        value = zlib.crc32(_spelled(facts).encode())
        positions = frame.positions if frame.singles is None else frame.singles.values
        per_atom = positions, frame.labels.codes, frame.makeup["groups"], frame.ids, frame.images
        for array in (frame.cell, *per_atom, *frame.all_columns.values()):
            if array is not None:
                array = to_host(array)
                array = array.astype(str) if array.dtype.kind == "O" else array
                value = zlib.crc32(np.ascontiguousarray(array).data, value)
        total += value
    return total


def _contents(trajectory: Trajectory) -> str:
    if digests := list(map(_file_digest, trajectory.source.files)):
        return digests[0] if len(digests) == 1 else described(digests)
    if (array := trajectory.source.dask_array) is not None and not trajectory[0].all_columns:
        frames = array[trajectory.indices].rechunk({1: -1, 2: -1})
        blocks = frames.map_blocks(_frame_digests, drop_axis=(1, 2), meta=np.array([], "U33"))
        return described(blocks.compute())
    return described([described(frame) for frame in trajectory])


def _frame_digests(block: Any) -> np.ndarray:
    return np.array([_spelled(frame) for frame in block], "U33")


def _file_digest(path: Path) -> str:
    status = path.stat()
    with path.open("rb") as file:
        if status.st_size <= WHOLE_FILE_BYTES:
            return f"#{hashlib.file_digest(file, 'sha256').hexdigest()[:32]}"
        parts = [f"{status.st_size} {int(status.st_mtime)}".encode()]
        for number in range(_SAMPLES):
            file.seek(max(0, status.st_size - _SAMPLE_BYTES) * number // (_SAMPLES - 1))
            parts.append(_digest(file.read(_SAMPLE_BYTES)).encode())
    return _digest(b"".join(parts))


def _fields_of(value: Any) -> dict[str, Any]:
    """A frame's molecules count as they are stated, which needs no search."""
    later, is_frame = _LATER_FIELDS.get(type(value), {}), isinstance(value, Frame)
    names = [name for name, default in later.items() if getattr(value, name) is not default]
    fields = {
        name: value.makeup["groups"] if is_frame and name == "molecules" else getattr(value, name)
        for name in (*_FIELDS[type(value)], *names)
    }
    return fields | ({"columns": value.all_columns} if is_frame and value.all_columns else {})


def _spelled(value: Any) -> str:
    value = value.item() if isinstance(value, np.generic) else value
    if value is None or isinstance(value, str | bytes | int | float | Path):
        return repr(str(value) if isinstance(value, Path) else value)
    if isinstance(value, Site):
        return _spelled([getattr(value, name) for name in _FIELDS[Site]])
    if type(value) in _FIELDS:
        return _spelled(_fields_of(value))
    if isinstance(value, Mapping):
        return (
            "{" + ", ".join(sorted(f"{_spelled(k)}: {_spelled(v)}" for k, v in value.items())) + "}"
        )
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_spelled, value))}]"
    if isinstance(value, set | frozenset):
        return f"[{', '.join(sorted(map(_spelled, value)))}]"
    if isinstance(value, types.FunctionType):
        return _spelled([value.__code__, value.__defaults__])
    if isinstance(value, types.CodeType):
        return _spelled([value.co_code, value.co_names, value.co_consts])
    if isinstance(value, type | enum.Enum) or callable(value):
        return getattr(value, "__qualname__", None) or repr(value)
    if hasattr(value, "shape") or isinstance(value, range):
        array = np.ascontiguousarray(to_host(value))
        if array.dtype.kind == "O":
            return _spelled(array.tolist())
        return _digest(f"{array.dtype} {array.shape}".encode() + array.tobytes())
    return _spelled(vars(value)) if hasattr(value, "__dict__") else repr(value)


def _digest(data: bytes) -> str:
    return f"#{hashlib.sha256(data).hexdigest()[:32]}"
