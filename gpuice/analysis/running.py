"""Runs analyses over one read of a trajectory, here or on a cluster."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from gpuice import __version__
from gpuice.analysis import tasks
from gpuice.analysis.ledger import Ledger, Partial, merged
from gpuice.analysis.reduction import Analysis, FrameAverage, Outcome, Setting
from gpuice.analysis.tasks import Job, Request
from gpuice.backend import BackendLike
from gpuice.errors import FileError, InputError
from gpuice.io import TrajectoryLike, as_trajectory
from gpuice.io.atomic import PathLike
from gpuice.ops import Progress, as_reporter
from gpuice.parallel import Checkpoint, Client, runner_for
from gpuice.parallel.identity import described, identity_of
from gpuice.parallel.runner import LocalRunner
from gpuice.system import Frame, Trajectory
from gpuice.system.cursor import Cursor

_FRAMES, _PARTS, _FINISHED = "(frames)", "(parts)", "(finished)"  # stages
_SECOND_PASS = 0.2  # its share of the progress


@dataclass(frozen=True)
class Computing:
    """How to run. None of it changes a count."""

    backend: BackendLike = "auto"
    threads: int | None = None
    progress: Progress | None = None
    client: Client = None
    checkpoint: PathLike | None = None
    chunk: int | None = None


class Findings(NamedTuple):
    """By name. An analysis that fails after the last frame does not take the others with it."""

    results: dict[str, Any]
    blocks: dict[str, list[Any]]
    failures: dict[str, InputError]
    seconds: dict[str, float]


def run(analysis: Analysis[Outcome], source: TrajectoryLike, computing: Computing) -> Outcome:
    findings = run_all({analysis.name: Request(analysis)}, source, computing, blocks=1)
    for error in findings.failures.values():
        raise error
    result: Outcome = findings.results[analysis.name]
    return result


def run_all(
    requests: dict[str, Request], source: TrajectoryLike, computing: Computing, blocks: int
) -> Findings:
    trajectory, report = as_trajectory(source), _rising(as_reporter(computing.progress))
    for request in requests.values():
        trajectory = request.analysis.reading(trajectory)
    if not len(trajectory):
        raise trajectory.error("the selection holds no frames")
    blocks = min(blocks, len(trajectory))
    with ExitStack() as stack:
        here = trajectory if computing.client is None else trajectory[:1]
        cursor = stack.enter_context(closing(Cursor(here)))
        first = next(cursor.read(range(1)))
        requests = {name: _settled(r, trajectory, first) for name, r in requests.items()}
        ledger = _ledger(Job(trajectory, requests), first, computing, blocks)
        with _scratch(requests, ledger) as folders:
            for name, request in requests.items():
                left = len(trajectory) - ledger.done(_FRAMES) // max(1, ledger.done(_PARTS))
                setting = Setting(name, trajectory, request.seen(first), folders.get(name), left)
                opened = stack.enter_context(request.analysis.opened(setting))
                requests[name] = request._replace(analysis=opened)
            job = Job(trajectory, requests)
            share = 1 - _SECOND_PASS * job.looks_back
            partials = _sum_frames(
                job, first, cursor, ledger, blocks, computing.chunk, lambda x: report(share * x)
            )
            findings = _finish(job, partials, ledger, lambda x: report(share + (1 - share) * x))
            if not findings.failures and not ledger.done(_FINISHED):
                ledger.mark(_FINISHED)
    report(1.0)
    return findings


def _rising(report: Progress) -> Progress:
    """A frame may take several passes, each of which reports from 0."""
    reached = 0.0

    def rising(share: float) -> None:
        nonlocal reached
        report(reached := max(reached, min(share, 1.0)))

    return rising


def _settled(request: Request, trajectory: Trajectory, first: Frame) -> Request:
    with trajectory.naming_errors(trajectory.index(0)):
        first.labels.require(request.selection or (), " to select")
        return request._replace(analysis=request.analysis.settled(request.seen(first)))


def _ledger(job: Job, first: Frame, computing: Computing, blocks: int) -> Ledger:
    runner = runner_for(computing.client, computing.backend, computing.threads, first.positions)
    if computing.checkpoint is None:
        return Ledger(runner, None)
    identity = identity_of(job.trajectory) | {"the list of analyses": described([*job.requests])}
    identity |= {"the backend": runner.backend_name, "the number of blocks": str(blocks)}
    for name, (analysis, selection) in job.requests.items():
        parameters = {"analysis": analysis.name, "select": selection} | analysis.parameters()
        identity |= {f"{key} of {name}": described(value) for key, value in parameters.items()}
    return Ledger(runner, Checkpoint(computing.checkpoint, identity))


@contextmanager
def _scratch(requests: dict[str, Request], ledger: Ledger) -> Iterator[dict[str, Path]]:
    """A folder for each analysis whose tasks leave files, unless one process does all in one go."""
    names, checkpoint = [n for n, r in requests.items() if r.analysis.spools], ledger.checkpoint
    if not names or not (checkpoint or ledger.runner.remote):
        yield {}
        return
    unfinished = ledger.done(_FRAMES) and not ledger.done(_FINISHED)
    if checkpoint and unfinished and not checkpoint.folder.is_dir():
        raise checkpoint.refusal(f"the folder {checkpoint.folder.name} beside it is missing")
    root = checkpoint.folder if checkpoint else Path(tempfile.gettempdir())
    try:
        root = root if checkpoint else Path(tempfile.mkdtemp(prefix="gpuice-"))
        for name in names:
            (root / name).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FileError(root, f"no scratch folder can be made: {error.strerror}") from None
    try:
        yield {name: root / name for name in names}
    finally:
        if not checkpoint or ledger.done(_FINISHED):
            shutil.rmtree(root, ignore_errors=True)


def _sum_frames(
    job: Job,
    first: Frame,
    cursor: Cursor,
    ledger: Ledger,
    blocks: int,
    chunk: int | None,
    report: Progress,
) -> list[Partial]:
    """The sums of each block."""
    runner, count = ledger.runner, len(job.trajectory)
    in_steps = runner.remote or ledger.checkpoint is not None
    parts = ledger.done(_PARTS) or (job.parts(first) if in_steps else 1)
    ledger.mark(_PARTS, parts, save=False)
    chunk = chunk or (job.chunk(first) if in_steps else count)
    planned = tasks.plan(count, blocks, chunk, parts, ledger.done(_FRAMES))
    report(ledger.done(_FRAMES) / parts / count)
    if isinstance(runner, LocalRunner):
        cursor.ahead = runner.backend.on_gpu and job.trajectory.path is not None
        calls = tasks.local_calls(job, planned, cursor, lambda frames: report(frames / count))
    else:
        calls = tasks.remote_calls(job, planned, runner)
    function: Any = tasks.work_on_parcel if runner.remote else tasks.work
    return ledger.reduce(_FRAMES, function, calls, lambda end: report(end / parts / count))


def _finish(job: Job, partials: list[Partial], ledger: Ledger, report: Progress) -> Findings:
    trajectory, total = job.trajectory, merged(partials)
    info = {
        "gpuice": __version__,
        "backend": ledger.runner.backend_name,
        "source": str(trajectory.path) if trajectory.path else None,
        "first_frame": trajectory.index(0),
        "last_frame": trajectory.index(-1),
        "mapping": dict(trajectory.mapping),
    }
    findings = Findings({}, {}, {}, dict(total[tasks.SECONDS].totals))
    for name, (analysis, _) in job.requests.items():
        try:
            findings.results[name] = analysis.finish(total[name], info, ledger, report)
        except InputError as error:
            findings.failures[name] = error
        else:
            if isinstance(analysis, FrameAverage) and len(partials) > 1:
                findings.blocks[name] = [analysis.result(block[name], info) for block in partials]
    return findings
