"""What a reader provides: frames as they are stored, before any choice of the user's."""

from abc import ABC, abstractmethod
from collections.abc import Generator, Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from gpuice.backend import Array
from gpuice.geometry.cell import Floats, Periodicity
from gpuice.system.frame import Codes, Labels
from gpuice.system.species import Site

BOHR = 0.529177210544  # Å; CODATA 2022


@dataclass(frozen=True, eq=False)
class Sites:
    """Each atom's site, as a number into `kinds`. Frames that are alike share one instance."""

    kinds: tuple[Site, ...]
    codes: Codes
    molecules: Codes | None = None

    @classmethod
    def verbatim(cls, labels: Labels, molecules: Codes | None = None) -> "Sites":
        return cls(tuple(Site(name, stated=name) for name in labels.names), labels.codes, molecules)

    @classmethod
    def in_runs(cls, names: Iterable[str], counts: Iterable[int]) -> "Sites":
        """So many atoms of each name, in turn."""
        present = [(name, n) for name, n in zip(names, counts, strict=True) if n]
        codes = np.repeat(np.arange(len(present), dtype=np.int32), [n for _, n in present])
        return cls(tuple(Site(name) for name, _ in present), codes)


@dataclass(frozen=True, eq=False)
class RawFrame:
    """In Å and ps. `pbc` means nothing without a cell."""

    positions: Array
    cell: Floats | None = None
    sites: Sites | None = None
    pbc: Periodicity = (True, True, True)
    time: float | None = None
    step: int | None = None
    ids: NDArray[np.int64] | None = None
    images: NDArray[np.integer] | None = None  # unwrapped = positions + images @ cell
    may_be_fractions: bool = False  # the format does not say


class Source(ABC):
    """Holds no open file, so it can be pickled, and read by several iterators at once."""

    path: Path | None = None
    #: The file, whatever the working directory.
    location: Path | None = None
    dask_array: Any = None
    species_may_change = False
    #: The file's own, for people to read.
    units = "Å"
    #: Each frame's, where they are known without reading it.
    steps: Sequence[int] | None = None

    @property
    def files(self) -> list[Path]:
        """All that the frames are read from."""
        return [] if self.location is None else [self.location]

    def path_of(self, index: int) -> Path | None:
        return self.path

    @property
    def portable(self) -> bool:
        """Whether a copy can read the frames elsewhere without carrying them."""
        return bool(self.files)

    @abstractmethod
    def __len__(self) -> int: ...

    def with_images(self) -> Self:
        """This source, also reading image flags if it has them. That takes longer."""
        return self

    def frame(self, index: int) -> RawFrame:
        with closing(self.read([index])) as frames:
            return next(frames)

    @abstractmethod
    def read(self, indices: Iterable[int]) -> Generator[RawFrame, None, None]:
        """The frames with these numbers, one at a time."""
