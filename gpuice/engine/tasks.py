"""The pass over the frames: how it is cut into tasks, and what one task does."""

import itertools
import math
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpuice.backend import Backend
from gpuice.backend.constants import Constants
from gpuice.engine.calling import Caller, Request, frames_label
from gpuice.engine.context import FrameBatch, TaskState
from gpuice.engine.scratch import Scratch
from gpuice.engine.stages import TaskSums
from gpuice.engine.sums import Sums
from gpuice.engine.values import Sum
from gpuice.io.scratch import checksum
from gpuice.ops import ALL_PAIRS, PairPart, Progress
from gpuice.ops.atoms import BATCH_ATOMS
from gpuice.ops.progress import silent, within
from gpuice.parallel import Call, Runner
from gpuice.parallel.identity import fingerprint
from gpuice.system import Frame, Trajectory, transport
from gpuice.system.batches import batches
from gpuice.system.cursor import Cursor

#: A key of a task's sums, and one of its seconds. No analysis may have either as its name.
SECONDS, READING = "(seconds)", "reading"
#: The key of the sum by which a checkpoint knows its frames again.
FINGERPRINT = "(fingerprint)"
_TASKS, _ATOMS_A_TASK = 64, 8_000_000
#: A frame is split to keep tasks below the first number of pair terms, but not below the second.
MOST_TERMS, FEWEST_TERMS = 4e9, 5e7


class Task(NamedTuple):
    frames: range  # places in the trajectory
    part: PairPart
    block: int

    @property
    def end(self) -> int:
        """The work done with this task, in parts of frames."""
        return (self.frames.stop - 1) * self.part.parts + self.part.number + 1


@dataclass(frozen=True)
class Job:
    """What all tasks have in common. The dicts are keyed by the analyses' names."""

    trajectory: Trajectory
    requests: dict[str, Request]
    scratch: dict[str, Scratch]
    pair_work: dict[str, float]
    #: Whether tasks note the fingerprints of their frames and the checksums of their files.
    has_checkpoint: bool = False

    @property
    def looks_back(self) -> bool:
        return any(request.analysis.looks_back for request in self.requests.values())

    def only(self, names: list[str]) -> "Job":
        requests = {name: self.requests[name] for name in names}
        return replace(self, requests=requests, scratch={n: self.scratch[n] for n in names})

    def needed(self, task: Task) -> range:
        """The frames to read."""
        return range(max(0, task.frames.start - self.looks_back), task.frames.stop)

    def parts(self, first: Frame) -> int:
        """Into how many tasks a frame is split."""
        terms = sum(self.pair_work.values())
        wanted = min(terms / FEWEST_TERMS, _TASKS / len(self.trajectory))
        return max(1, min(math.floor(max(terms / MOST_TERMS, wanted)), len(first) // 256))

    def chunk(self, first: Frame) -> int:
        """The frames of a task. Looking back reads one more, so it takes longer runs."""
        tasks, least = (_TASKS // 4, 8) if self.looks_back else (_TASKS, 1)
        most = max(least, _ATOMS_A_TASK // max(1, len(first)))
        return min(math.ceil(len(self.trajectory) / tasks), most)


def plan(edges: list[int], chunk: int, parts: int, done: int) -> Iterator[Task]:
    """The tasks after `done`. None straddles two blocks, which lie between the `edges`."""
    step = chunk if parts == 1 else 1
    for block, (low, high) in enumerate(itertools.pairwise(edges)):
        for start in range(max(low, done // parts), high, step):
            for part in range(max(0, done - start * parts), parts):
                yield Task(range(start, min(high, start + step)), PairPart(part, parts), block)


def local_calls(
    job: Job, tasks: Iterable[Task], cursor: Cursor, backend: Backend, report: Progress
) -> Iterator[Call]:
    """Yields a call of `work` for each task. `report` takes the number of frames done."""
    constants = Constants(backend)
    for task in tasks:
        arguments = job, task, cursor.read(job.needed(task)), constants, report
        yield Call(frames_label(job.trajectory, task.frames), task.end, arguments, task.block)


def remote_calls(job: Job, tasks: Iterable[Task], runner: Runner) -> Iterator[Call]:
    """Yields a call of `work_remotely` for each task."""
    light = transport.without_positions(job.trajectory)
    shared = runner.shared(replace(job, trajectory=light))
    for frames, alike in itertools.groupby(tasks, job.needed):
        contents, some = transport.payload(job.trajectory, frames), list(alike)
        if some[0].part.parts > 1:  # one read serves all parts of a frame
            contents = runner.later(_read, shared, frames, contents)
        for task in some:
            label = frames_label(job.trajectory, task.frames)
            yield Call(label, task.end, (shared, task, contents), task.block)


def _read(backend: Backend, job: Job, frames: range, contents: Any) -> list[Frame]:
    return list(transport.received(job.trajectory, frames, contents))


def work_remotely(backend: Backend, job: Job, task: Task, contents: Any) -> TaskSums:
    frames = transport.received(job.trajectory, job.needed(task), contents)
    if not isinstance(frames, Trajectory):
        return work(backend, job, task, iter(frames), Constants(backend), silent)
    with closing(Cursor(frames, ahead=backend.on_gpu)) as cursor:
        return work(backend, job, task, cursor.read(range(len(frames))), Constants(backend), silent)


def work(
    backend: Backend,
    job: Job,
    task: Task,
    frames: Iterator[Frame],
    constants: Constants,
    report: Progress,
) -> TaskSums:
    """Runs the analyses on one task. `frames` are those that the job needs for it."""
    names = [name for name in job.requests if job.pair_work[name] or task.part.number == 0]
    seconds, totals = dict.fromkeys([READING, *job.requests], 0.0), TaskSums()
    calls = {
        name: Caller(job.requests[name], job.trajectory, job.scratch[name], job.pair_work[name] > 0)
        for name in names
    }
    state, clock, start = TaskState(constants), time.perf_counter(), task.frames.start

    def charge(name: str) -> None:
        nonlocal clock
        began, clock = clock, time.perf_counter()
        seconds[name] += clock - began

    before = next(frames) if job.needed(task) != task.frames else None
    files, known = {name: list[Path]() for name in job.requests}, 0
    with ExitStack() as stack:
        # The files are a frame's, so the later parts of its pairs write none.
        scratch = {} if task.part.number else job.scratch
        write = {
            n: stack.enter_context(s.writing(task.frames, files[n])) for n, s in scratch.items()
        }
        for some in batches(frames, BATCH_ATOMS):
            if job.has_checkpoint and not task.part.number:
                known += fingerprint(some, start)
            charge(READING)
            batch, places = FrameBatch(some, state, before), range(start, start + len(some))
            of_batch = within(report, places.start, places.stop)
            of_part = within(of_batch, task.part.number, task.part.number + 1, task.part.parts)
            for turn, name in enumerate(names):
                state.part = task.part if job.pair_work[name] else ALL_PAIRS
                state.looks_back = job.requests[name].analysis.looks_back
                state.report = within(of_part, turn, turn + 1, len(names))
                sums, rows = calls[name].on_batch(batch, places)
                if name in totals:
                    totals[name].add(sums)
                else:
                    sums.runs = () if task.part.number else (task.frames.start,)
                    totals[name] = sums
                with job.trajectory.naming_errors(job.trajectory.index(start)):
                    for some_rows in rows:
                        write[name](some_rows)
                state.progress(1.0)
                charge(name)
            before = some[-1] if job.looks_back else None
            start = places.stop
            del batch, some  # before the next is read
    timing = {name: Sum(np.float64(spent)) for name, spent in seconds.items()}
    count = 0 if task.part.number else len(task.frames)
    if job.has_checkpoint:
        for name in names:
            totals[name].checksums = tuple((file.name, checksum(file)) for file in files[name])
        totals[FINGERPRINT] = Sums(FINGERPRINT, "", {"sum": Sum(np.int64(known))}, count)
    return totals | {SECONDS: Sums(SECONDS, "", dict(timing), count)}
