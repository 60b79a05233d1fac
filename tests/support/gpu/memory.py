"""The double's counters."""

import time
import weakref
from contextlib import contextmanager

import cupy as real


class Memory:
    """What the device holds, what has crossed the bus, and how often the host has waited.

    `calls` and `seconds` are of the kernels and array functions that a GPU would have run.
    """

    def __init__(self):
        self.capacity = 8 << 30
        self.used = self.peak = self.uploaded = self.downloaded = self.waits = self.calls = 0
        self.launches = self.late_reads = 0
        self.seconds = 0.0

    def claim(self, host):
        if self.used + host.nbytes > self.capacity:
            raise real.cuda.memory.OutOfMemoryError(host.nbytes, self.used)
        self.used += host.nbytes
        self.peak = max(self.peak, self.used)
        weakref.finalize(host, self._release, host.nbytes)

    def _release(self, size):
        self.used -= size

    @contextmanager
    def working(self, calls=1):
        self.calls, start = self.calls + calls, time.thread_time()
        try:
            yield
        finally:
            self.seconds += time.thread_time() - start


MEMORY = Memory()
