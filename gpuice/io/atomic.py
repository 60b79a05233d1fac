"""Writing a file so that it is either whole or not there."""

import hashlib
import os
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, TypeAlias

from gpuice.errors import FileError
from gpuice.io.locks import is_still_at, lock_file, try_lock

PathLike: TypeAlias = str | os.PathLike[str]
_HIDDEN, _LOCK = ".gpuice-", ".lock"


@contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only if the block ends without an error."""
    target = Path(path).expanduser().resolve()
    try:
        scratch, file = _scratch_file(target)
        with file:
            try:
                yield file
                file.flush()
                os.fsync(file.fileno())
                if target.exists():
                    scratch.chmod(target.stat().st_mode)
                if os.name == "nt":  # it moves no open file. Elsewhere closing lifts the lock.
                    file.close()
                scratch.replace(target)
            except BaseException:
                with suppress(OSError):
                    scratch.unlink()
                raise
    except OSError as error:
        raise FileError(path, f"cannot be written: {error.strerror or error}") from None


def _scratch_file(target: Path) -> tuple[Path, BinaryIO]:
    """Named after the target, so that the next run clears what a killed one has left."""
    own = target.with_name(
        f"{_HIDDEN}{hashlib.sha256(os.fsencode(target.name)).hexdigest()[:12]}.tmp"
    )
    with suppress(OSError), own.open("r+b") as left:
        if try_lock(left.fileno()) and is_still_at(left.fileno(), own):
            own.unlink()
    scratch = own
    while True:
        with suppress(FileExistsError):
            file = scratch.open("xb")
            if try_lock(file.fileno()) is not False and is_still_at(file.fileno(), scratch):
                return scratch, file
            file.close()
        scratch = target.with_name(f"{_HIDDEN}{secrets.token_hex(6)}.tmp")  # another run has it


@contextmanager
def hidden_folder(parent: Path) -> Iterator[Path]:
    """A temporary folder within `parent`. Those that killed runs have left there are removed."""
    with lock_file(parent / f"{_HIDDEN}results{_LOCK}") as taken:
        # Without the lock another run is writing, and this folder must not pass for a dead one's.
        prefix = _HIDDEN if taken else ".gpuice_"
        for left in parent.glob(f"{_HIDDEN}*") if taken else ():
            if left.is_dir() and not left.is_symlink() and not left.suffix:
                shutil.rmtree(left, ignore_errors=True)
        with tempfile.TemporaryDirectory(prefix=prefix, dir=parent) as folder:
            yield Path(folder)
