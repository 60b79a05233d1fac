"""HOOMD-blue's GSD files, decoded by the gsd package. Lengths keep the simulation's own unit."""

import functools
import itertools
from collections.abc import Generator, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from gpuice.errors import FileError
from gpuice.system.columns import CHARGES, VELOCITIES, Columns
from gpuice.system.labels import Labels, factorize, lammps_molecules
from gpuice.system.makeup import as_bonds, distinct_bonds
from gpuice.system.singles import as_stored
from gpuice.system.sites import Sites
from gpuice.system.source import RawFrame, Source
from gpuice.system.species import Site, atomic_number

_GROUPS = "particles", "bonds", "angles", "dihedrals", "impropers", "constraints", "pairs"
#: The chunks that become columns, with gpuice's keys for some; and those that change in a run.
_COLUMNS = {
    "velocity": VELOCITIES,
    "charge": CHARGES,
    "diameter": "",
    "orientation": "",
    "angmom": "",
}
_MOVING = "velocity", "angmom"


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
                yield self._frame(file[index], file.file, index)

    def _frame(self, frame: Any, chunks: Any, index: int) -> RawFrame:
        particles, (a, b, c, xy, xz, yz) = frame.particles, frame.configuration.box.tolist()
        cell = np.array([[a, 0, 0], [xy * b, b, 0], [xz * c, yz * c, c]])
        # The library fills in the first frame's velocities, which are stale, or zeros.
        names = [
            name
            for name in _COLUMNS
            if any(
                chunks.chunk_exists(n, f"particles/{name}")
                for n in {index, index * (name in _MOVING)}
            )
        ]
        columns = {
            _COLUMNS[n] or n: functools.partial(np.array, getattr(particles, n), float)
            for n in names
        }
        for name, values in frame.log.items():
            if (
                name.startswith("particles/")
                and np.shape(values)[:1] == (particles.N,)
                and chunks.chunk_exists(index, f"log/{name}")
            ):
                columns[name.removeprefix("particles/")] = values
        # The default of 1 holds for beads, and can hardly be meant for elements.
        has_masses = any(chunks.chunk_exists(n, "particles/mass") for n in (0, index))
        has_masses |= not all(map(atomic_number, particles.types))
        return RawFrame(
            as_stored(particles.position),
            cell,
            _sites(frame, has_masses),
            (True, True, bool(frame.configuration.dimensions == 3)),
            step=int(frame.configuration.step),
            images=particles.image if self.reads_images else None,
            origin=-cell.sum(axis=0) / 2,
            dimensions=int(frame.configuration.dimensions),
            columns=Columns(columns),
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


def _sites(frame: Any, has_masses: bool) -> Sites:
    particles, (types, codes) = frame.particles, factorize(frame.particles.typeid)
    labels = Labels.merged([particles.types[k] for k in types], codes)
    sites = Sites(tuple(Site(name, stated=name, type=name) for name in labels.names), labels.codes)
    pairs = [one.group for one in (frame.bonds, frame.constraints) if one.N]
    if pairs:
        sites = replace(sites, bonds=distinct_bonds(as_bonds(np.concatenate(pairs), particles.N)))
    elif (particles.body != -1).any():  # the parts of a rigid or a floppy body
        ids = np.where(particles.body == -1, 0, particles.body.astype(np.int64) + 2**32)
        sites = replace(sites, molecules=lammps_molecules(ids), grouped_by="molecules")
    return sites.with_isotopes(particles.mass.astype(np.float64)) if has_masses else sites


def _stored(chunks: Any, index: int, name: str) -> int:
    """A whole number of a frame, which is the first frame's or 0 unless it is stored."""
    frame = next((n for n in (index, 0) if chunks.chunk_exists(n, name)), None)
    return 0 if frame is None else int(chunks.read_chunk(frame, name)[0])
