"""Checks that an analysis of your own gives one answer however it is run."""

import pickle
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from gpuice.backend import survey
from gpuice.engine.analysis import Analysis
from gpuice.engine.analyze import analyze
from gpuice.errors import InputError, diverted_warnings
from gpuice.io import TrajectoryLike, as_trajectory
from gpuice.loading import load
from gpuice.parallel import Client
from gpuice.system import Trajectory

__all__ = ["check_analysis"]


class _Stop(BaseException):
    """Interrupts a run, as Ctrl-C does."""


def check_analysis(
    analysis: Analysis[Any] | type[Analysis[Any]],
    trajectory: TrajectoryLike = None,
    *,
    backends: Sequence[str] | None = None,
    client: Client = None,
    tolerance: float = 1e-8,
) -> list[str]:
    """Runs an analysis on every backend, in chunks, through a checkpoint and through its files.

    Each result is compared with that of one plain run on NumPy. That finds arrays changed in
    place, host and device arrays mixed, state kept between frames, and results that cannot be
    saved. It cannot tell whether the physics is right.

    Parameters
    ----------
    analysis : an object, or a class that needs no options.
    trajectory : a few frames that suit it. By default, 7 frames of 64 warm water molecules in a
        cell that breathes.
    backends : by default all that can run here.
    client : a dask Client, to run it there too.
    tolerance : as a share of each array's largest value. Histograms in single precision may need
        more, as backends round a distance on a bin's edge differently; so may harmonics on a GPU.

    Returns
    -------
    The names of the checks, all of which passed.

    Raises
    ------
    AssertionError : naming the check and the value that differs.

    Examples
    --------
    >>> import gpuice
    >>> class Height(gpuice.Analysis):
    ...     def frame(self, f):
    ...         return {"z": gpuice.Sum(f.xp.sum(f.positions[:, 2]))}
    >>> gpuice.testing.check_analysis(Height, backends=["numpy"])[:3]
    ['on numpy', 'one frame a task', 'in chunks and blocks']
    """
    import cloudpickle  # as dask sends it

    instance = analysis() if isinstance(analysis, type) else analysis
    if not isinstance(instance, Analysis):
        raise InputError(f"check_analysis needs a gpuice.Analysis, not {analysis!r}")
    source = _warm_water() if trajectory is None else as_trajectory(trajectory)
    if len(source) < 3:
        raise InputError(f"chunks and checkpoints need 3 frames or more, not {len(source)}")
    if backends is None:
        backends = [name for name, (runs, _) in survey().items() if runs]

    def run(sent: Analysis[Any] = instance, **how: Any) -> Any:
        plain: dict[str, Any] = {"backend": "numpy", "blocks": 1}
        return analyze(source, [sent], **plain | how)[0]

    def stop_half_way(done: float) -> None:
        if done > 0.5:
            raise _Stop

    expected, passed = _values(run()), []

    def check(name: str, function: Any, *arguments: Any, **how: Any) -> None:
        owner = type(instance).__name__
        try:
            found = _values(function(*arguments, **how))
        except Exception as error:
            raise AssertionError(f"{owner} fails {name}: {error}") from error
        if differing := _first_difference(found, expected, tolerance):
            raise AssertionError(f"{owner} gives another result {name}: {differing}")
        passed.append(name)

    with tempfile.TemporaryDirectory() as folder, diverted_warnings():  # the first run gave them
        for backend in backends:
            check(f"on {backend}", run, backend=backend)
        check("one frame a task", run, chunk=1)
        check("in chunks and blocks", run, chunk=2, blocks=2)
        check("as a worker gets it", lambda: run(pickle.loads(cloudpickle.dumps(instance))))
        state: dict[str, Any] = {"checkpoint": Path(folder, "state"), "chunk": 1}
        with suppress(_Stop):
            run(**state, progress=stop_half_way)
        check("after a stop", run, **state)
        check("from a finished checkpoint", run, **state)
        result = run()
        for suffix in (".csv", ".npz", ".json"):
            check(f"through a {suffix} file", _reloaded, result, Path(folder, f"result{suffix}"))
        check("in a report", run, output=Path(folder, "report"), blocks=2)
        if client is not None:
            check("on the cluster", run, client=client, chunk=2)
    return passed


def _reloaded(result: Any, path: Path) -> Any:
    result.save(path)
    return load(path)


def _values(result: Any) -> dict[str, Any]:
    table = result.to_table()
    return {name: np.array(value) for name, value in (table.columns | table.arrays).items()}


def _first_difference(found: dict[str, Any], expected: dict[str, Any], tolerance: float) -> str:
    if found.keys() != expected.keys():
        return f"it has {list(found)}, not {list(expected)}"
    for name, wanted in expected.items():
        value = found[name]
        if value.shape != wanted.shape:
            return f"{name!r} has shape {value.shape}, not {wanted.shape}"
        if wanted.dtype.kind == "U":
            same = value == wanted
        else:
            scale = np.abs(wanted[np.isfinite(wanted)] * 1.0).max(initial=0.0)
            same = np.isclose(value, wanted, 0, tolerance * scale + 1e-12, equal_nan=True)
        if not same.all():
            return f"{name!r} holds {value[~same][0]} where a plain run has {wanted[~same][0]}"
    return ""


def _warm_water() -> Trajectory:
    """Cubic ice whose atoms walk at random. It is no simulation."""
    from gpuice.ice import generate

    ice, random = generate("1c", repeat=(2, 2, 2), seed=1).frame, np.random.default_rng(0)
    walk = ice.positions + random.normal(0, 0.04, (7, len(ice), 3)).cumsum(axis=0)
    scale = 1 + 0.01 * (np.arange(7) // 3)[:, None, None]
    return Trajectory(walk * scale, ice.cell * scale, ice.species, dt=0.5, molecules=3)
