"""The files that several processors write of one run, each with some of the atoms."""

import copy
import functools
from collections.abc import Generator, Iterable
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from gpuice.errors import FileError, InputError, warn
from gpuice.io.formats.tracking import sorted_by_id
from gpuice.system.columns import Columns
from gpuice.system.labels import lammps_molecules
from gpuice.system.restarts import are_parts
from gpuice.system.sites import Sites
from gpuice.system.source import RawFrame, Source

_MOST_OPEN = 64  # files


class JoinedSource(Source):
    """Each frame has the atoms of all `parts`."""

    def __init__(self, parts: list[Source]) -> None:
        self._parts, self.path, self.units = parts, parts[0].path, parts[0].units
        self.species_may_change, self.takes_units = True, parts[0].takes_units
        shortest = min(parts, key=len)
        self.steps = list(shortest.steps or ())
        for part in parts:
            if list(part.steps or ())[: len(self)] != self.steps:
                raise FileError(
                    part.path or "",
                    f"it starts as a processor's part of {shortest.path}, but has other steps",
                )
        if len(self) < max(map(len, parts)):
            warn(
                f"{shortest.path} ends before the other processors' files; using the first "
                f"{len(self):,} frames"
            )
        self.empty_frames = sorted(set.intersection(*(set(part.empty_frames) for part in parts)))

    @property
    def files(self) -> list[Path]:
        return [file for part in self._parts for file in part.files]

    def __len__(self) -> int:
        return len(self.steps or ())

    def with_images(self) -> Self:
        source = copy.copy(self)
        source._parts = [part.with_images() for part in self._parts]
        return source

    def read(self, indices: Iterable[int]) -> Generator[RawFrame, None, None]:
        indices = list(indices)
        with ExitStack() as stack:
            readers = [
                stack.enter_context(closing(part.read(indices)))
                if number < _MOST_OPEN
                else map(part.frame, indices)
                for number, part in enumerate(self._parts)
            ]
            for pieces in zip(*readers, strict=True):
                try:
                    frame = _joined(pieces)
                except InputError as error:
                    raise FileError(
                        self.path or "", f"among its processors' files, {error}"
                    ) from None
                yield frame


def with_parts_joined(sources: list[Source]) -> list[Source]:
    """Files that start at one step and share no atom id become one."""
    groups: dict[Any, list[Source]] = {}
    for source in sources:
        groups.setdefault(source.steps[0] if source.steps else source, []).append(source)
    replaced: dict[Source, list[Source]] = {}
    for parts in groups.values():
        if len(parts) > 1 and _are_parts(parts):
            replaced |= {part: [] for part in parts} | {parts[0]: [JoinedSource(parts)]}
    return [one for source in sources for one in replaced.get(source, [source])]


def _are_parts(sources: list[Source]) -> bool:
    # Two frames tell independent runs apart, however many there are.
    frames = [source.frame(0) for source in sources[:2]]
    if any(frame.ids is None for frame in frames):
        _review_without_ids(sources[0], *frames)
        return False
    if all(len(frame.positions) for frame in frames) and not are_parts(frames):
        return False
    return are_parts([*frames, *(source.frame(0) for source in sources[2:])])


def _review_without_ids(source: Source, a: RawFrame, b: RawFrame) -> None:
    if a.origin is None or not np.array_equal(a.cell, b.cell):  # type: ignore[arg-type]
        return
    if len(a.positions) != len(b.positions) or (len(a.positions) > 8 and _lie_apart(a, b)):
        warn(
            f"{source.path} and other files hold different atoms at step {a.step}, and are taken "
            "as separate frames; if several processors wrote them, they need an id column to be "
            "joined"
        )


def _lie_apart(a: RawFrame, b: RawFrame) -> bool:
    gaps = np.abs(a.positions.mean(axis=0) - b.positions.mean(axis=0))
    return bool((gaps > a.positions.std(axis=0) + b.positions.std(axis=0)).any())


def _joined(pieces: tuple[RawFrame, ...]) -> RawFrame:
    def gathered(arrays: list[Any]) -> Any:
        return None if any(array is None for array in arrays) else np.concatenate(arrays)

    sites, some = None, [piece.sites for piece in pieces if piece.sites is not None]
    if len(some) == len(pieces):
        kinds = tuple(dict.fromkeys(site for one in some for site in one.kinds))
        codes = [np.array(list(map(kinds.index, one.kinds)), np.int32)[one.codes] for one in some]
        stated = gathered([one.molecule_ids for one in some])
        molecules = None if stated is None else lammps_molecules(stated)
        masses = gathered([one.own_masses for one in some if len(one.codes)] or [None])
        sites = Sites(kinds, gathered(codes), molecules, molecule_ids=stated, own_masses=masses)
    columns = [piece.columns for piece in pieces]
    names = [name for name in columns[0] if all(name in own for own in columns)]
    joined = Columns({name: functools.partial(_joined_column, columns, name) for name in names})
    positions, ids, images = (
        gathered([getattr(piece, name) for piece in pieces])
        for name in ("positions", "ids", "images")
    )
    return sorted_by_id(
        replace(pieces[0], positions=positions, sites=sites, ids=ids, images=images, columns=joined)
    )


def _joined_column(columns: list[Columns], name: str) -> Any:
    return np.concatenate([own[name] for own in columns])
