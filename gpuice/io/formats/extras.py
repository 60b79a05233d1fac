"""The libraries that only some formats need."""

import importlib
from pathlib import Path
from typing import Any

from gpuice.errors import FileError


def library(name: str, path: Path, format: str) -> Any:
    """The module `name`, which the extra "hdf5" installs."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise FileError(
            path,
            f"{format} is read with {name}, which is in gpuice's extra 'hdf5'; install it with "
            f"pip install '.[hdf5]' in gpuice's folder, or pip install {name}",
        ) from None
