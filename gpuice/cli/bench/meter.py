"""Times gpuice's kernels on the device, by CUDA's events, and counts launches and waits."""

from collections import Counter, defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

from gpuice.backend.cupy import CupyBackend, Kernel


class Reading(NamedTuple):
    seconds: dict[str, float]  # by the kernel's name
    launches: Counter[str]
    waits: int


class MeteredBackend(CupyBackend):
    """Records an event before and after each launch. CuPy's own kernels pass unseen."""

    def __init__(self) -> None:
        self._events: list[tuple[str, Any, Any]] = []
        self._waits = 0
        super().__init__()

    def launch(self, kernel: Kernel, *arguments: Any, **options: Any) -> None:
        start, end = self.cupy.cuda.Event(), self.cupy.cuda.Event()
        start.record()
        super().launch(kernel, *arguments, **options)
        end.record()
        self._events.append((kernel.name.removeprefix("gpuice::"), start, end))

    def synchronize(self) -> None:
        self._waits += 1
        super().synchronize()

    def read(self, work: Callable[[], object]) -> Reading:
        """Of `work`, which must run on this backend."""
        get = self.cupy.ndarray.get

        def counted_get(array: Any, *arguments: Any, **options: Any) -> Any:
            self._waits += bool(options.get("blocking", True))
            return get(array, *arguments, **options)

        self._events, self._waits = [], 0
        # Every value comes to the host through `get`, also in `float(x)` and within CuPy.
        with mock.patch.object(self.cupy.ndarray, "get", counted_get):
            work()
        seconds: dict[str, float] = defaultdict(float)
        with self.scope():
            super().synchronize()
            for name, start, end in self._events:
                seconds[name] += self.cupy.cuda.get_elapsed_time(start, end) / 1e3
        return Reading(dict(seconds), Counter(name for name, *_ in self._events), self._waits)


def difference(longer: Reading, shorter: Reading | None, steps: int) -> dict[str, Any]:
    """For each of the `steps` frames that one run has more, with the slowest kernel first."""
    shorter = shorter or Reading({}, Counter(), 0)
    launches = longer.launches - shorter.launches
    # Each further launch counts with its kernel's mean time, which no noise makes negative.
    seconds = {
        name: longer.seconds[name] * n / longer.launches[name] for name, n in launches.items()
    }
    return {
        "kernels": {
            name: seconds[name] / steps for name in sorted(seconds, key=lambda n: -seconds[n])
        },
        "launches": launches.total() / steps,
        "waits": (longer.waits - shorter.waits) / steps,
    }
