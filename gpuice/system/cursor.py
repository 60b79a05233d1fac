"""Reads a trajectory once, for callers that step back a frame now and then."""

from collections.abc import Generator, Iterator
from contextlib import closing

from gpuice.backend import Backend
from gpuice.system.frame import Frame
from gpuice.system.reading_ahead import in_turn
from gpuice.system.trajectory import Trajectory


class Cursor:
    """Until it is told which backend it feeds, it reads each frame when that is asked for."""

    def __init__(self, trajectory: Trajectory) -> None:
        self._trajectory = trajectory
        self._backend: Backend | None = None
        self._frames: Generator[Frame, None, None] | None = None
        self._next: int | None = None
        self._kept: dict[int, Frame] = {}

    def feed(self, backend: Backend) -> None:
        """Further frames are decoded on the backend's threads. For a GPU they are also made ready
        for the copy, all while earlier ones are worked on."""
        source = self._trajectory.source
        if self._backend is None and source.files and (backend.on_gpu or source.threads_by_default):
            self._backend, self._next = backend, None

    def close(self) -> None:
        if self._frames is not None:
            self._frames.close()

    def read(self, numbers: range) -> Iterator[Frame]:
        for number in numbers:
            if number not in self._kept:
                self._kept = {n: frame for n, frame in self._kept.items() if n == number - 1}
                self._kept[number] = self._take(number)
            yield self._kept[number]

    def _take(self, number: int) -> Frame:
        if number != self._next or self._frames is None:
            self.close()
            self._frames = self._from(number)
        self._next = number + 1
        return next(self._frames)

    def _from(self, number: int) -> Generator[Frame, None, None]:
        rest, backend = self._trajectory[number:], self._backend
        like = self._kept.get(number - 1)
        if backend is None:
            return rest.read(threads=1, like=like)
        if not backend.on_gpu:
            return rest.read(backend.host_threads, like)
        rest = rest.with_source(rest.source.with_buffers(backend.host_buffer))
        return in_turn([_staged(rest.read(backend.host_threads, like), backend)])


def _staged(frames: Generator[Frame, None, None], backend: Backend) -> Generator[Frame, None, None]:
    with closing(frames):
        for frame in frames:
            yield frame.with_values(backend.staged(frame.values))
