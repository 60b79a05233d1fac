"""Frames that are in memory: gpuice's own, ASE's, and those that were taken as they came."""

from collections.abc import Generator, Iterable, Sequence
from typing import TYPE_CHECKING, Any, Self

from gpuice.io.formats.ase_atoms import ase_frame
from gpuice.io.formats.tracking import sorted_by_id
from gpuice.system.frame import Frame
from gpuice.system.sites import Sites
from gpuice.system.source import RawFrame, Source

if TYPE_CHECKING:
    import ase


class FrameSource(Source):
    species_may_change = True

    def __init__(self, frames: Any) -> None:
        self._frames = frames
        if isinstance(frames, list):
            self.empty_frames = [index for index, frame in enumerate(frames) if not len(frame)]
            steps = [frame.step for frame in frames]
            self.steps = None if None in steps else steps
        else:  # a trajectory
            self.steps, self.times = (
                None if known is None else [known[index] for index in frames.indices]
                for known in (frames.source.steps, frames.source.times)
            )

    def __len__(self) -> int:
        return len(self._frames)

    @property
    def portable(self) -> bool:
        return hasattr(self._frames, "source") and bool(self._frames.source.portable)

    def with_images(self) -> Self:
        lazy = hasattr(self._frames, "with_images")
        return type(self)(self._frames.with_images()) if lazy else self

    def read(self, indices: Iterable[int]) -> Generator[RawFrame, None, None]:
        for index in indices:
            frame = raw_frame_of(self._frames[index])
            yield sorted_by_id(frame) if len(self) > 1 else frame  # one alone keeps its order


def raw_frame_of(frame: Frame) -> RawFrame:
    return RawFrame(
        frame.stored,
        frame.cell,
        Sites.verbatim(frame.labels, makeup=frame.makeup),
        frame.pbc,
        frame.time,
        frame.step,
        frame.ids,
        frame.images,
        clock=frame.clock,
        origin=frame.origin,
        dimensions=frame.dimensions,
        columns=frame.all_columns,
        units=frame.units,
    )


class HeldSource(Source):
    """Frames of objects that have changed since, as a simulation's do."""

    species_may_change = True

    def __init__(self, frames: list[RawFrame], open_by_default: bool) -> None:
        self._frames, self.open_by_default = frames, open_by_default
        self.empty_frames = [k for k, frame in enumerate(frames) if not len(frame.positions)]

    def __len__(self) -> int:
        return len(self._frames)

    def read(self, indices: Iterable[int]) -> Generator[RawFrame, None, None]:
        yield from (self._frames[index] for index in indices)


class AseSource(Source):
    """`images` is a list of `Atoms`, or one of ASE's trajectory objects."""

    species_may_change = True
    open_by_default = True

    def __init__(self, images: Sequence["ase.Atoms"]) -> None:
        self._images = images
        if isinstance(images, list):
            self.empty_frames = [index for index, atoms in enumerate(images) if not len(atoms)]

    def __len__(self) -> int:
        return len(self._images)

    def read(self, indices: Iterable[int]) -> Generator[RawFrame, None, None]:
        yield from (ase_frame(self._images[index]) for index in indices)
