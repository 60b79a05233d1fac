"""The pass over the frames: how it is cut into tasks, and what one task does."""

import itertools
import math
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpuice.backend import Backend
from gpuice.backend.constants import Constants
from gpuice.engine.analysis import Analysis
from gpuice.engine.context import FrameBatch, FrameContext, TaskState, batches
from gpuice.engine.registry import is_built_in
from gpuice.engine.scratch import Rows, Scratch, placeholder
from gpuice.engine.stages import TaskSums
from gpuice.engine.sums import PerAtom, Series, Sum, Sums, checked
from gpuice.errors import BackendError, FileError, InputError
from gpuice.ops import ALL_PAIRS, PairPart, Progress
from gpuice.ops.progress import silent, within
from gpuice.parallel import Call, Runner
from gpuice.system import Frame, Trajectory, transport
from gpuice.system.cursor import Cursor

#: A key of a task's sums, and one of its seconds. No analysis may have either as its name.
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

    @property
    def looks_back(self) -> bool:
        return any(request.analysis.looks_back for request in self.requests.values())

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

    def label(self, frames: range) -> str:
        first, last = self.trajectory.index(frames[0]), self.trajectory.index(frames[-1])
        return f"frame {first}" if len(frames) == 1 else f"frames {first} to {last}"


def plan(frames: int, blocks: int, chunk: int, parts: int, done: int) -> Iterator[Task]:
    """The tasks after `done`. None straddles two blocks."""
    step = chunk if parts == 1 else 1
    for block in range(blocks):
        low, high = (frames * edge // blocks for edge in (block, block + 1))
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
        yield Call(job.label(task.frames), task.end, arguments, task.block)


def remote_calls(job: Job, tasks: Iterable[Task], runner: Runner) -> Iterator[Call]:
    """Yields a call of `work_remotely` for each task."""
    light = transport.without_positions(job.trajectory)
    shared = runner.shared(Job(light, job.requests, job.scratch, job.pair_work))
    for frames, alike in itertools.groupby(tasks, job.needed):
        contents, some = transport.payload(job.trajectory, frames), list(alike)
        if some[0].part.parts > 1:  # one read serves all parts of a frame
            contents = runner.later(_read, shared, frames, contents)
        for task in some:
            yield Call(job.label(task.frames), task.end, (shared, task, contents), task.block)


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
    state, clock, start = TaskState(constants), time.perf_counter(), task.frames.start

    def charge(name: str) -> None:
        nonlocal clock
        began, clock = clock, time.perf_counter()
        seconds[name] += clock - began

    before = next(frames) if job.needed(task) != task.frames else None
    with ExitStack() as stack:
        # The files are a frame's, so the later parts of its pairs write none.
        scratch = {} if task.part.number else job.scratch
        write = {name: stack.enter_context(s.writing(task.frames)) for name, s in scratch.items()}
        for some in batches(frames):
            charge(READING)
            batch, places = FrameBatch(some, state, before), range(start, start + len(some))
            of_batch = within(report, places.start, places.stop)
            of_part = within(of_batch, task.part.number, task.part.number + 1, task.part.parts)
            for turn, name in enumerate(names):
                state.part = task.part if job.pair_work[name] else ALL_PAIRS
                state.looks_back = job.requests[name].analysis.looks_back
                state.report = within(of_part, turn, turn + 1, len(names))
                sums, rows = _analyze_batch(job, name, batch, places)
                if name in totals:
                    totals[name].add(sums)
                else:
                    totals[name], sums.runs = sums, (task.frames.start,) if name in write else ()
                with job.trajectory.naming_errors(job.trajectory.index(start)):
                    for some_rows in rows:
                        write[name](some_rows)
                state.progress(1.0)
                charge(name)
            before, start = some[-1] if job.looks_back else None, places.stop
            del batch, some  # before the next is read
    timing = {name: Sum(np.float64(spent)) for name, spent in seconds.items()}
    return totals | {SECONDS: Sums(SECONDS, "", dict(timing))}


def _analyze_batch(
    job: Job, name: str, batch: FrameBatch, places: range
) -> tuple[Sums, list[Rows]]:
    try:
        return _merged(_analyze_frames(job, name, batch, places))
    except InputError as error:
        if len(batch) == 1 or isinstance(error, BackendError):
            raise
    # The primitives ran on all frames at once, so any of them may be at fault. This finds which.
    return _merged(
        piece
        for place, single in zip(places, batch.split(), strict=True)
        for piece in _analyze_frames(job, name, single, range(place, place + 1))
    )


def _merged(pieces: Iterator[tuple[Sums, Rows]]) -> tuple[Sums, list[Rows]]:
    total, rows = next(pieces)
    all_rows = [rows]
    for sums, rows in pieces:
        total.add(sums)
        all_rows.append(rows)
    return total, [rows for rows in all_rows if rows.entries]


def _analyze_frames(
    job: Job, name: str, batch: FrameBatch, places: range
) -> Iterator[tuple[Sums, Rows]]:
    """Yields what the analysis returns for the whole batch, or else for each frame."""
    (analysis, selection), trajectory = job.requests[name], job.trajectory
    owner, scratch = type(analysis).__name__, job.scratch[name]
    batch = batch if selection is None else batch.select(*selection)
    counted, atoms = int(batch.part.number == 0), batch.labels.counts()

    def sums_of(context: FrameBatch | FrameContext, returned: Any, frames: range) -> Any:
        label, size = job.label(frames), len(frames) if context is batch else None
        entries = checked(returned, owner, label, batch.backend, len(atoms), size)
        rows = Rows({k: e for k, e in entries.items() if isinstance(e, PerAtom | Series)}, [])
        for key, entry in rows.entries.items():
            if isinstance(entry, PerAtom):
                shown = context if entry.of is None else entry.of
                if (found := entry.value[0].shape[1]) != shown.n_atoms:
                    raise InputError(
                        f"{owner} returned {key!r} for {label} with {found:,} values, but there "
                        f"are {shown.n_atoms:,} atoms"
                    )
                if scratch.streams(entry):
                    each = [shown] if isinstance(shown, FrameContext) else list(shown)
                    rows.frames[:] = [f.host for f in each]
            entries[key] = placeholder(entry, scratch.streams(entry))
        number = len(frames) * counted
        return Sums(owner, label, entries, number, batch.species_names, atoms * number), rows

    with batch.backend.scope():
        with naming_analysis(analysis, trajectory, places[0], job.label(places)):
            returned = analysis.batch(batch)
        if returned is not None:
            yield sums_of(batch, returned, places)
            return
        for place, f in zip(places, batch, strict=True):
            try:  # a `with` for each frame would cost a small one as much as its neighbours
                returned = analysis.frame(f)
            except Exception:
                with naming_analysis(
                    analysis, trajectory, place, job.label(range(place, place + 1))
                ):
                    raise
            yield sums_of(f, returned, range(place, place + 1))


@contextmanager
def naming_analysis(
    analysis: Analysis[Any], trajectory: Trajectory, place: int | None, label: str
) -> Iterator[None]:
    """Adds the file and frame to an analysis's errors, and the class where it is not gpuice's."""
    owner = type(analysis).__name__
    try:
        yield
    except (BackendError, FileError):
        raise
    except InputError as error:
        cause = str(error) if is_built_in(type(analysis)) else f"{owner}: {error}"
        if place is None:
            raise InputError(cause) from None
        raise trajectory.error(cause, trajectory.index(place)) from None
    except Exception as error:
        error.add_note(f"in {owner}, on {label}")
        raise
