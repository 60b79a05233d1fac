"""The gate for outputs: no input is overwritten, nor any file that gpuice did not write."""

import os
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from gpuice.errors import FileError
from gpuice.io.atomic import PathLike, replacing
from gpuice.io.authorship import is_ours, note_as_ours
from gpuice.io.compression import COMPRESSED


def check_output(path: PathLike, suffixes: Collection[str] | None) -> str:
    """Refuses a path that cannot or must not be written, before work is spent. Gives its suffix."""
    suffix = check_writable(path, suffixes)
    refuse_foreign(path)
    return suffix


def check_writable(path: PathLike, suffixes: Collection[str] | None) -> str:
    """As `check_output`, for a writer that itself looks into a file that is there."""
    target = Path(path).expanduser()
    if target.is_dir():
        raise FileError(path, "this is a folder; name a file to write")
    if suffixes is not None and target.suffix.lower() not in suffixes:
        raise FileError(path, f"the name must end in one of {', '.join(suffixes)}")
    if target.suffix.lower() in COMPRESSED:
        raise FileError(path, f"gpuice writes no compressed files; leave out {target.suffix}")
    folder = target.resolve().parent
    if not folder.is_dir():
        raise FileError(path, f"there is no folder {target.parent}")
    if not os.access(folder, os.W_OK) or (target.exists() and not os.access(target, os.W_OK)):
        raise FileError(path, "there is no permission to write here")
    return target.suffix.lower()


def refuse_foreign(path: PathLike) -> None:
    target = Path(path).expanduser()
    if target.exists() and not (
        target.is_file() and (not target.stat().st_size or is_ours(target))
    ):
        raise FileError(
            path,
            "gpuice did not write this file, or it has changed since; name another, or delete it",
        )


def refuse_clashes(
    outputs: Iterable[PathLike | None],
    inputs: Iterable[PathLike | None],
    checkpoint: PathLike | None = None,
) -> None:
    """Refuses one name for two outputs, and an output that is an input."""
    read = [file for path in inputs if path and (file := Path(path).expanduser()).exists()]
    taken: set[Path] = set()
    for path in filter(None, [*outputs, checkpoint]):
        target = Path(path).expanduser().resolve()
        if target.exists() and any(map(target.samefile, read)):
            raise FileError(path, "this is the input; name another file to write")
        if target in taken and path is checkpoint:
            raise FileError(path, "this is an output too; name another file as the checkpoint")
        if target in taken:
            raise FileError(path, "two outputs have the same name")
        taken.add(target)


@contextmanager
def writing(path: PathLike) -> Iterator[BinaryIO]:
    """A file that appears only once it is whole, and that gpuice may later replace."""
    refuse_foreign(path)
    with replacing(path) as file:
        yield file
    note_as_ours(Path(path).expanduser())
