"""Reads a trajectory once, for callers that step back a frame now and then."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager

from gpuice.system.frame import Frame
from gpuice.system.trajectory import Trajectory


class Cursor:
    """With `ahead`, a second thread reads each frame while the one before it is worked on."""

    def __init__(self, trajectory: Trajectory, ahead: bool = False) -> None:
        self._trajectory, self._open, self.ahead = trajectory, ExitStack(), ahead
        self._frames: Iterator[Frame] = iter(())
        self._next: int | None = None
        self._threaded = False
        self._kept: dict[int, Frame] = {}

    def close(self) -> None:
        self._open.close()

    def read(self, numbers: range) -> Iterator[Frame]:
        for number in numbers:
            if number not in self._kept:
                self._kept = {n: frame for n, frame in self._kept.items() if n == number - 1}
                self._kept[number] = self._take(number)
            yield self._kept[number]

    def _take(self, number: int) -> Frame:
        if number != self._next:
            self.close()
            self._frames = self._open.enter_context(closing(iter(self._trajectory[number:])))
            self._threaded = False
        if self.ahead and not self._threaded:
            self._frames, self._threaded = self._open.enter_context(_read_ahead(self._frames)), True
        self._next = number + 1
        return next(self._frames)


@contextmanager
def _read_ahead(frames: Iterator[Frame]) -> Iterator[Iterator[Frame]]:
    with ThreadPoolExecutor(1) as pool:
        pending = pool.submit(next, frames, None)

        def take() -> Frame | None:
            nonlocal pending
            frame = pending.result()
            pending = pool.submit(next, frames, None)
            return frame

        yield iter(take, None)
