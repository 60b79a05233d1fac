"""HOOMD-blue's GSD files, decoded by the gsd package. Lengths keep the simulation's own unit."""

import copy
import itertools
from collections.abc import Generator, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

import numpy as np

from gpuice.errors import FileError
from gpuice.system.frame import Labels, factorize
from gpuice.system.source import RawFrame, Sites, Source

_GROUPS = "particles", "bonds", "angles", "dihedrals", "impropers", "constraints", "pairs"


class GsdSource(Source):
    path: Path
    location: Path
    units = "the simulation's own; taken as Å"
    species_may_change = True
    _with_images = False

    def __init__(self, path: Path) -> None:
        self.path, self.location = path, path.absolute()
        with self._open() as file:
            self._frames = len(file)

    def __len__(self) -> int:
        return self._frames

    def with_images(self) -> Self:
        source = copy.copy(self)
        with self._open() as file:
            # A frame without images of its own is given the first frame's, which are then stale.
            source._with_images = bool(file.file.chunk_exists(len(self) - 1, "particles/image"))
        return source

    def read(self, indices: Iterable[int]) -> Generator[RawFrame, None, None]:
        with self._open() as file:
            for index in indices:
                self._check_counts(file.file, index)
                frame = file[index]
                particles, (a, b, c, xy, xz, yz) = frame.particles, frame.configuration.box.tolist()
                types, codes = factorize(particles.typeid)
                yield RawFrame(
                    particles.position.astype(np.float64),
                    np.array([[a, 0, 0], [xy * b, b, 0], [xz * c, yz * c, c]]),
                    Sites.verbatim(Labels.merged([particles.types[k] for k in types], codes)),
                    (True, True, bool(frame.configuration.dimensions == 3)),
                    step=int(frame.configuration.step),
                    images=particles.image if self._with_images else None,
                )

    def _check_counts(self, chunks: Any, index: int) -> None:
        """The library fills in defaults for as many things as a frame, or the first, claims."""
        for frame, group in itertools.product({0, index}, _GROUPS):
            if chunks.chunk_exists(frame, name := f"{group}/N"):
                (count,) = chunks.read_chunk(frame, name).tolist()
                if count > max(self.location.stat().st_size, 10**6):
                    raise ValueError(f"frame {frame} claims {count:,} {group}, but holds fewer")

    @contextmanager
    def _open(self) -> Iterator[Any]:
        import gsd.hoomd

        try:
            with gsd.hoomd.open(str(self.location), "r") as file:
                yield file
        except (RuntimeError, OSError, LookupError, ValueError, TypeError, MemoryError) as error:
            raise FileError(self.path, f"cannot be read as a HOOMD GSD file: {error}") from None
