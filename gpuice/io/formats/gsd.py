"""HOOMD-blue's GSD files, decoded by the gsd package. Lengths keep the simulation's own unit."""

import itertools
from collections.abc import Generator, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

import numpy as np

from gpuice.errors import FileError
from gpuice.system.frame import Labels, factorize
from gpuice.system.singles import as_stored
from gpuice.system.source import RawFrame, Sites, Source

_GROUPS = "particles", "bonds", "angles", "dihedrals", "impropers", "constraints", "pairs"


class GsdSource(Source):
    path: Path
    location: Path
    units = "the simulation's own; taken as Å"
    species_may_change = True
    may_have_images = True

    def __init__(self, path: Path) -> None:
        self.path, self.location = path, path.absolute()
        with self._open() as file:
            self._frames = len(file)
            self.steps = [_stored(file.file, n, "configuration/step") for n in range(len(file))]
            counts = (_stored(file.file, n, "particles/N") for n in range(len(file)))
            self.empty_frames = [index for index, count in enumerate(counts) if not count]

    def __len__(self) -> int:
        return self._frames

    def with_images(self) -> Self:
        # A frame stores no flags if they are the first frame's. If none but the first does, they
        # were not being written, and are stale.
        with self._open() as file:
            later = range(1, len(self))
            current = any(file.file.chunk_exists(index, "particles/image") for index in later)
        return super().with_images() if current else self

    def read(self, indices: Iterable[int]) -> Generator[RawFrame, None, None]:
        with self._open() as file:
            for index in indices:
                self._check_counts(file.file, index)
                frame = file[index]
                particles, (a, b, c, xy, xz, yz) = frame.particles, frame.configuration.box.tolist()
                types, codes = factorize(particles.typeid)
                yield RawFrame(
                    as_stored(particles.position),
                    np.array([[a, 0, 0], [xy * b, b, 0], [xz * c, yz * c, c]]),
                    Sites.verbatim(Labels.merged([particles.types[k] for k in types], codes)),
                    (True, True, bool(frame.configuration.dimensions == 3)),
                    step=int(frame.configuration.step),
                    images=particles.image if self.reads_images else None,
                    dimensions=int(frame.configuration.dimensions),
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
            advice = "; 'pip install -U gsd' may help" if "schema version" in str(error) else ""
            cause = f"cannot be read as a HOOMD GSD file: {error}{advice}"
            raise FileError(self.path, cause) from None


def _stored(chunks: Any, index: int, name: str) -> int:
    """A whole number of a frame, which is the first frame's or 0 unless it is stored."""
    frame = next((n for n in (index, 0) if chunks.chunk_exists(n, name)), None)
    return 0 if frame is None else int(chunks.read_chunk(frame, name)[0])
