"""Locks on files, which the system lifts when their process ends, however it does."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def try_lock(descriptor: int) -> bool | None:
    """Whether the lock was taken; None where the file system has no locks."""
    if sys.platform == "win32":
        return None
    import fcntl

    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError:
        return None
    return True


@contextmanager
def lock_file(path: Path) -> Iterator[bool | None]:
    """As `try_lock`, on a file that is there only while the lock is held."""
    while True:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            taken = try_lock(descriptor)
            if taken and not is_still_at(descriptor, path):
                continue  # its holder has just removed it
            try:
                yield taken
            finally:
                if taken is not False:
                    path.unlink(missing_ok=True)
            return
        finally:
            os.close(descriptor)


def is_still_at(descriptor: int, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except FileNotFoundError:
        return False
