"""The pass over the frames: how it is cut into tasks, and what one task does."""

import functools
import itertools
import math
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import Any, NamedTuple

from gpuice.analysis.ledger import Partial
from gpuice.analysis.reduction import Analysis, Span
from gpuice.analysis.sums import Sums
from gpuice.backend import Backend
from gpuice.ops import PairPart, Progress, as_reporter
from gpuice.parallel import Call, Runner
from gpuice.system import Frame, Trajectory, transport
from gpuice.system.cursor import Cursor

#: A key of a partial, and one of its seconds. No analysis may have either as its name.
SECONDS, READING = "(seconds)", "reading"
_TASKS, _ATOMS_A_TASK = 64, 8_000_000
#: A frame is split to keep tasks below the first number of pair terms, but not below the second.
MOST_TERMS, FEWEST_TERMS = 4e9, 5e7


class Request(NamedTuple):
    analysis: Analysis[Any]
    selection: frozenset[str] | None = None

    def seen(self, frame: Frame) -> Frame:
        return frame if self.selection is None else frame.only(self.selection)


class Task(NamedTuple):
    frames: range  # places in the trajectory
    share: PairPart
    block: int

    @property
    def end(self) -> int:
        """The work done with this task, in shares of frames."""
        return (self.frames.stop - 1) * self.share.parts + self.share.part + 1


@dataclass(frozen=True)
class Job:
    """What all tasks have in common."""

    trajectory: Trajectory
    requests: dict[str, Request]

    @property
    def looks_back(self) -> bool:
        return any(request.analysis.looks_back for request in self.requests.values())

    def needed(self, task: Task) -> range:
        """The frames to read."""
        return range(max(0, task.frames.start - self.looks_back), task.frames.stop)

    def parts(self, first: Frame) -> int:
        """Into how many tasks a frame is split."""
        terms = sum(r.analysis.terms(r.seen(first)) for r in self.requests.values())
        wanted = min(terms / FEWEST_TERMS, _TASKS / len(self.trajectory))
        return max(1, min(math.floor(max(terms / MOST_TERMS, wanted)), len(first) // 256))

    def chunk(self, first: Frame) -> int:
        """The frames of a task. Looking back reads one more, so it takes longer runs."""
        tasks, least = (_TASKS // 4, 8) if self.looks_back else (_TASKS, 1)
        most = max(least, _ATOMS_A_TASK // max(1, len(first)))
        return min(math.ceil(len(self.trajectory) / tasks), most)


def plan(frames: int, blocks: int, chunk: int, parts: int, done: int) -> Iterator[Task]:
    """The tasks after `done`. None straddles two blocks."""
    step = chunk if parts == 1 else 1
    for block in range(blocks):
        low, high = (frames * edge // blocks for edge in (block, block + 1))
        for start in range(max(low, done // parts), high, step):
            for part in range(max(0, done - start * parts), parts):
                yield Task(range(start, min(high, start + step)), PairPart(part, parts), block)


def local_calls(
    job: Job, tasks: Iterable[Task], cursor: Cursor, report: Progress
) -> Iterator[Call]:
    """Of `work`. `report` takes the number of frames done."""
    for task in tasks:
        yield _call(job, task, job, task, cursor.read(job.needed(task)), report)


def remote_calls(job: Job, tasks: Iterable[Task], runner: Runner) -> Iterator[Call]:
    """Of `work_on_parcel`."""
    shared = runner.shared(Job(transport.without_positions(job.trajectory), job.requests))
    for frames, alike in itertools.groupby(tasks, job.needed):
        contents = transport.payload(job.trajectory, frames)
        for task in (some := list(alike)):
            if task is some[0] and task.share.parts > 1:  # one read serves all parts of a frame
                contents = runner.later(_read, shared, frames, contents)
            yield _call(job, task, shared, task, contents)


def _call(job: Job, task: Task, *arguments: Any) -> Call:
    first, last = (job.trajectory.index(task.frames[end]) for end in (0, -1))
    label = f"frame {first}" if first == last else f"frames {first} to {last}"
    return Call(label, task.end, arguments, task.block)


def _read(backend: Backend, job: Job, frames: range, contents: Any) -> list[Frame]:
    return list(transport.received(job.trajectory, frames, contents))


def work_on_parcel(backend: Backend, job: Job, task: Task, contents: Any) -> Partial:
    frames = transport.received(job.trajectory, job.needed(task), contents)
    if not isinstance(frames, Trajectory):
        return work(backend, job, task, iter(frames), as_reporter(None))
    with closing(Cursor(frames, ahead=backend.on_gpu)) as cursor:
        return work(backend, job, task, cursor.read(range(len(frames))), as_reporter(None))


def work(
    backend: Backend, job: Job, task: Task, frames: Iterator[Frame], report: Progress
) -> Partial:
    """`frames` are those that the job needs for the task."""
    seconds, totals = dict.fromkeys([READING, *job.requests], 0.0), Partial()
    clock = time.perf_counter()

    def charge(name: str) -> None:
        nonlocal clock
        start, clock = clock, time.perf_counter()
        seconds[name] += clock - start

    before = next(frames) if job.needed(task) != task.frames else None
    with ExitStack() as stack:
        steps = {}
        for name, request in job.requests.items():
            if request.analysis.divisible or not task.share.part:
                span = Span(
                    task.frames, task.share, None if before is None else request.seen(before)
                )
                steps[name] = stack.enter_context(request.analysis.steps(span))
        for number, frame in zip(task.frames, frames, strict=True):
            charge(READING)
            with job.trajectory.naming_errors(job.trajectory.index(number)):
                for turn, (name, step) in enumerate(steps.items()):
                    tell = functools.partial(_tell, report, number, task.share, turn, len(steps))
                    sums = step(job.requests[name].seen(frame), backend, tell)
                    totals[name] = totals[name] + sums if name in totals else sums
                    tell(1.0)
                    charge(name)
    return totals | {SECONDS: Sums((), seconds, {}, {})}


def _tell(
    report: Progress, frame: int, share: PairPart, turn: int, turns: int, done: float
) -> None:
    report(frame + (share.part + (turn + done) / turns) / share.parts)
