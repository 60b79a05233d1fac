"""Which run a checkpoint belongs to."""

import inspect
from typing import Any

from gpuice.engine import version_0_1
from gpuice.engine.analysis import REQUIRED, Analysis, default_of, options_of
from gpuice.engine.registry import is_built_in
from gpuice.engine.stages import RunState, Stage
from gpuice.engine.sums import Sums
from gpuice.engine.tasks import Job
from gpuice.errors import warn
from gpuice.io.atomic import PathLike
from gpuice.parallel import Checkpoint, Runner
from gpuice.parallel.identity import described, identity_of

#: Version 0.1 wrote no such key, and so refuses what it could not read.
_LAYOUT = "the layout of the sums"


def resumed(job: Job, runner: Runner, path: PathLike | None, blocks: int) -> RunState:
    """The state to go on from. A checkpoint of another run is refused.

    A checkpoint names every option. One that it lacks was added since, and may be left at its
    default; so a new option strands no run, while a changed default is noticed.
    """
    if path is None:
        return RunState(runner, None, {})
    run = identity_of(job.trajectory) | {"the list of analyses": described([*job.requests])}
    run |= {"the backend": runner.backend_name, "the number of blocks": str(blocks)}
    options: dict[str, str] = {}
    defaults: dict[str, str] = {}
    code: dict[str, str] = {}
    for name, (analysis, selection) in job.requests.items():
        run |= _keyed(name, {"analysis": analysis.name, "select": selection})
        options |= _keyed(name, _options(analysis) | analysis.checkpoint_keys())
        defaults |= _keyed(name, _options(analysis, defaults=True))
        if not is_built_in(cls := type(analysis)):
            code |= _keyed(name, {"the code": _methods(cls)})
    checkpoint = Checkpoint(path, run | options | code | {_LAYOUT: "2"})
    if (saved := checkpoint.read()) is None:
        return RunState(runner, checkpoint, {})
    identity, stages = saved
    if _LAYOUT not in identity:
        for name, (analysis, _) in job.requests.items():
            run |= _keyed(name, version_0_1.keys(analysis))
        checkpoint.require(identity, run)
        return RunState(runner, checkpoint, version_0_1.stages(stages, job))
    changed = [key for key in code if identity.pop(key, None) != code[key]]
    checkpoint.require(defaults | identity, defaults | run | options | {_LAYOUT: "2"})
    if changed:
        warn(
            f"{changed[0]} has changed since {checkpoint.path.name} was written, and what is "
            "summed there is not done again; delete it if the change affects that"
        )
    restored = {
        name: Stage(done, [{k: Sums.restored(s) for k, s in block.items()} for block in sums])
        for name, (done, sums) in stages.items()
    }
    return RunState(runner, checkpoint, restored)


def _methods(cls: type) -> dict[str, Any]:
    """The user's own that the sums may depend on. `result` is one if it starts a second pass."""
    return {
        name: method
        for name, method in inspect.getmembers(cls, inspect.isfunction)
        if not (name.startswith("__") or str(method.__module__).startswith("gpuice."))
        and (name != "result" or "second_pass" in method.__code__.co_names)
    }


def _keyed(name: str, values: dict[str, Any]) -> dict[str, str]:
    return {f"{key} of {name}": described(value) for key, value in values.items()}


def _options(analysis: Analysis[Any], *, defaults: bool = False) -> dict[str, Any]:
    """Those that the sums depend on, or their defaults where they have one."""
    values = {}
    for name, field in options_of(analysis).items():
        value = default_of(field) if defaults else getattr(analysis, name)
        if field.compare and value is not REQUIRED:
            is_length = type(value) is int and "float" in str(field.type)  # 3 is 3.0
            values[name] = float(value) if is_length else value
    return values
