"""The options of analyses that give each atom a value: to keep those, or to write them out."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuice import Totals, option
from gpuice.errors import InputError
from gpuice.io.atomic import PathLike


@dataclass(kw_only=True, eq=False)
class PerAtomOptions:
    per_atom: bool = option(default=False, help="Keeps each atom's values in memory.", flags=())
    stream: PathLike | None = option(
        default=None, help="Each atom's values: .npy or .xyz.", flags=["--per-atom"], metavar="FILE"
    )


def precision_option() -> Any:
    return option(
        default="single",
        help="Of the harmonics on cupy: single or double. Other backends have double.",
        metavar="NAME",
    )


def stack_frames(totals: Totals, key: str) -> NDArray[Any] | None:
    """The per-atom arrays of all frames as one, or None if they were not kept."""
    if key not in totals:
        return None
    frames = totals[key]
    if len(set(map(len, frames))) > 1:
        raise InputError(
            "the number of atoms changes, so per_atom=True cannot give one array; use stream= "
            "with an .xyz file"
        )
    return np.stack(frames)
