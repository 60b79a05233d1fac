"""Streams, events and pinned memory, with every copy as late as CUDA would allow.

The current stream runs at once. A copy on another stream leaves garbage in its target until
something waits for it, and needs its source until the host has waited for it. A copy to the host
leaves garbage there until the host has waited for it.
"""

import ctypes
import itertools
import threading
import weakref
from collections import defaultdict

import numpy as np

from tests.support.gpu.memory import MEMORY


class RaceError(AssertionError):
    """On a GPU, the result would depend on timing."""


class PinnedPool:
    """As CuPy's, it gives a block out again as soon as nothing refers to it."""

    def __init__(self):
        self.blocks, self.free, self.lock = [], defaultdict(list), threading.Lock()

    def allocate(self, size):
        with self.lock:
            if not self.free[size]:
                self.blocks.append(np.empty(size, np.uint8))
                self.free[size].append(self.blocks[-1])
            block = self.free[size].pop()
        block.fill(0xFF)
        pointer = (ctypes.c_ubyte * size).from_buffer(block)
        weakref.finalize(pointer, self.free[size].append, block)
        return pointer

    def bytes_of(self, array):
        """A view that does not keep the array's block from being given out again."""
        for block in self.blocks:
            if 0 <= (start := array.ctypes.data - block.ctypes.data) < len(block):
                return block[start : start + array.nbytes]
        raise RaceError("a copy from memory that is not pinned would make the host wait")


PINNED = PinnedPool()
_clock = itertools.count()
_unfinished = []


def now():
    return next(_clock)


class Copy:
    def __init__(self, target, source):
        self.target, self.source, self.sent = target, PINNED.bytes_of(source), source.tobytes()
        self.arrived = self.finished = False
        target.view(np.uint8).fill(0xFF)
        _unfinished.append(self)

    def arrive(self):
        if not self.arrived:
            self.target[...] = np.frombuffer(self.sent, self.target.dtype).reshape(
                self.target.shape
            )
            self.arrived, self.target = True, None

    def finish(self):
        if not self.finished:
            self.arrive()
            self.finished = True
            _unfinished.remove(self)
            sent, self.sent = self.sent, None
            if self.source.tobytes() != sent:
                raise RaceError("a pinned buffer was used again before its copy had ended")


class Download:
    arrived = True  # it is on the current stream

    def __init__(self, target, source):
        self.target, self.sent, self.finished = PINNED.bytes_of(target), source.tobytes(), False
        self.target.fill(0xEE)
        _unfinished.append(self)

    def finish(self):
        if not self.finished:
            self.finished = True
            _unfinished.remove(self)
            if (self.target != 0xEE).any():
                raise RaceError("a pinned buffer was used again before its copy had ended")
            self.target[...] = np.frombuffer(self.sent, np.uint8)


def host_waits():
    """For the current stream, and so for the copies that it has waited for."""
    MEMORY.waits += 1
    with MEMORY.working(calls=0):
        for copy in [copy for copy in _unfinished if copy.arrived]:
            copy.finish()


def reset():
    _unfinished.clear()
    PINNED.__init__()


class Event:
    def __init__(self, copies, is_of_current):
        self.copies, self.time = copies, now() if is_of_current else -1
        self.launches = MEMORY.launches if is_of_current else None

    @property
    def done(self):
        return all(copy.finished for copy in self.copies)

    def synchronize(self):
        """It is no wait if later kernels are queued, as the GPU then goes on working."""
        is_late = self.launches is not None and self.launches < MEMORY.launches
        MEMORY.late_reads += is_late
        MEMORY.waits += not is_late
        with MEMORY.working(calls=0):
            for copy in self.copies:
                copy.finish()


class Stream:
    def __init__(self, null=False, non_blocking=False):
        assert null or non_blocking, "a blocking stream would not overlap with the current one"
        self.is_current, self.copies, self.waited_until = null, [], -1

    def record(self):
        if self.is_current:
            return Event([copy for copy in _unfinished if copy.arrived], True)
        self.copies = [copy for copy in self.copies if not copy.finished]
        return Event(list(self.copies), False)

    def wait_event(self, event):
        self.waited_until = max(self.waited_until, event.time)
        with MEMORY.working(calls=0):
            for copy in event.copies if self.is_current and event.time < 0 else ():
                copy.arrive()

    def synchronize(self):
        host_waits() if self.is_current else self.record().synchronize()

    def download(self, target, source):
        Download(target, source)
        return target

    def copy(self, target, source):
        if self.waited_until < target.made:
            raise RaceError("queued kernels may still use the memory that this copy writes")
        self.copies.append(Copy(target.host, source))


CURRENT = Stream(null=True)
