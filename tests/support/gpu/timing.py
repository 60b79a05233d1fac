"""Events for the double that tell a time, which is the same for every launch of a kernel."""

from tests.support.gpu.arrays import real
from tests.support.gpu.kernels import LAUNCHES


def milliseconds_of(name):
    """What a launch of this kernel is said to take."""
    return len(name) / 100


class TimingEvent:
    def __init__(self):
        self.launches = None

    def record(self):
        self.launches = len(LAUNCHES)


def get_elapsed_time(start_event, end_event):
    assert None not in (start_event.launches, end_event.launches), "an event was never recorded"
    between = LAUNCHES[start_event.launches : end_event.launches]
    return sum(milliseconds_of(name) for name, *_ in between)


def add_timing(double, monkeypatch):
    for name, stand_in in {"Event": TimingEvent, "get_elapsed_time": get_elapsed_time}.items():
        getattr(real.cuda, name)
        monkeypatch.setattr(double.cuda, name, stand_in, raising=False)
