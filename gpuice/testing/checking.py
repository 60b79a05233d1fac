"""Runs an analysis in many ways, and on its system written down in many ways."""

import pickle
import tempfile
from collections.abc import Callable, Iterator, Sequence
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
from gpuice.testing import invariances, rewriting
from gpuice.testing.comparing import (
    Leeway,
    Values,
    first_difference,
    noise_between,
    subset_sizes,
    values_of,
)


class _Stop(BaseException):
    """Interrupts a run, as Ctrl-C does."""


def check_analysis(
    analysis: Analysis[Any] | type[Analysis[Any]],
    trajectory: TrajectoryLike = None,
    *,
    backends: Sequence[str] | None = None,
    client: Client = None,
    tolerance: float = 1e-8,
    view: Callable[[Trajectory], Trajectory] | None = None,
) -> list[str]:
    """Checks that an analysis gives one result, however it is run and its input is written down.

    It runs on every backend, in chunks, through a checkpoint and through its files, and each
    result is compared with that of one plain run on NumPy. That finds arrays changed in place, host
    and device arrays mixed, state kept between frames, and results that cannot be saved.

    Then the system is turned, mirrored, moved, wrapped, put in another basis, shuffled, given
    virtual sites, doubled, and read from each format that `convert` writes. Values of each atom may
    change their order, and sums may double with the system. `Analysis.depends_on` declares what
    else does change. No check can tell whether the physics is right.

    Parameters
    ----------
    analysis : an object, or a class that needs no options.
    trajectory : a few frames that suit it. By default, 7 frames of 64 warm water molecules in a
        cell that breathes.
    backends : by default all that can run here.
    client : a dask Client, to run it there too.
    tolerance : as a share of each array's largest value. Histograms in single precision may need
        more, as backends round a distance on a bin's edge differently; so may harmonics on a GPU.
    view : makes what is analysed from each form of the system, as `lambda t: t.select("O")`.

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
    ...     depends_on = ["orientation", "origin", "wrapping"]
    ...
    ...     def frame(self, f):
    ...         return {"z": gpuice.Sum(f.xp.sum(f.positions[:, 2]))}
    >>> gpuice.testing.check_analysis(Height, backends=["numpy"])[:3]
    ['on numpy', 'one frame a task', 'in chunks and blocks']
    """
    import cloudpickle  # as dask sends it

    instance = analysis() if isinstance(analysis, type) else analysis
    if not isinstance(instance, Analysis):
        raise InputError(f"check_analysis needs a gpuice.Analysis, not {analysis!r}")
    system = _warm_water() if trajectory is None else as_trajectory(trajectory)
    seen, owner = view or (lambda frames: frames), type(instance).__name__
    source, dependences = seen(system), invariances.declared(instance.depends_on, owner)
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

    expected, passed = values_of(run()), []

    def check(name: str, function: Any, *arguments: Any, **how: Any) -> None:
        try:
            found = values_of(function(*arguments, **how))
        except Exception as error:
            raise AssertionError(f"{owner} fails {name}: {error}") from error
        if differing := first_difference(found, expected, tolerance, Leeway()):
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
        host = "cpu" if survey()["cpu"][0] else "numpy"

        def analysed(frames: Trajectory) -> Values:
            return values_of(analyze(seen(frames), [instance], backend=host, blocks=1)[0])

        cases = invariances.cases(system, Path(folder))
        sizes = subset_sizes(source[0].labels.counts())
        passed += _invariances(owner, analysed, cases, dependences, sizes, tolerance)
    return passed


def _invariances(
    owner: str,
    analysed: Callable[[Trajectory], Values],
    cases: Iterator[invariances.Case],
    dependences: dict[str, tuple[str, ...]],
    sizes: set[int],
    tolerance: float,
) -> Iterator[str]:
    """Yields each check that applies, once it has passed."""
    plain = None
    for case in cases:
        if "*" in (ignored := dependences.get(case.dependence, ())):
            continue
        if case.plain is not plain:
            try:
                expected = analysed(rewriting.as_trajectory(case.plain))
            except (InputError, KeyError, TypeError):
                if case.is_lossy:  # it needs what that format lacks
                    continue
                raise
            plain = case.plain
            noise = noise_between(analysed(invariances.barely_shaken(plain)), expected)
        try:
            found = analysed(case.other())
        except Exception as error:
            raise AssertionError(f"{owner} fails {case.check}: {error}") from error
        allowed = max(tolerance, 1e-5) if case.is_lossy else tolerance  # as of single precision
        leeway = Leeway(ignored, noise, sizes, case.copies)
        if differing := first_difference(found, expected, allowed, leeway):
            raise AssertionError(
                f"{owner} gives another result {case.check}: {differing}. If that is as it should "
                f"be, its class needs depends_on = [{case.dependence!r}]"
            )
        yield case.check


def _reloaded(result: Any, path: Path) -> Any:
    result.save(path)
    return load(path)


def _warm_water() -> Trajectory:
    """Cubic ice whose atoms walk at random. It is no simulation."""
    from gpuice.ice import generate

    ice, random = generate("1c", repeat=(2, 2, 2), seed=1).frame, np.random.default_rng(0)
    walk = ice.positions + random.normal(0, 0.04, (7, len(ice), 3)).cumsum(axis=0)
    scale = 1 + 0.01 * (np.arange(7) // 3)[:, None, None]
    return Trajectory(walk * scale, ice.cell * scale, ice.species, dt=0.5, molecules=3)
