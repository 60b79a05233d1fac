"""Several analyses over one read of a trajectory."""

import functools
import inspect
import os
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from gpuice.analysis.dynamics.msd import MsdAnalysis, msd
from gpuice.analysis.network.bonds import BondAnalysis, bonds
from gpuice.analysis.network.rings import RingAnalysis, rings
from gpuice.analysis.network.summary import SummaryAnalysis, summary
from gpuice.analysis.network.valence import ValenceAnalysis, bond_valence
from gpuice.analysis.order.chill import ChillAnalysis, chill_plus
from gpuice.analysis.order.steinhardt import OrderAnalysis, steinhardt
from gpuice.analysis.pairs.rdf import RdfAnalysis, rdf
from gpuice.analysis.reduction import Analysis
from gpuice.analysis.running import Computing, run_all
from gpuice.analysis.scattering.debye import DebyeAnalysis, even_q, structure_factor
from gpuice.analysis.scattering.weights import Weights, scattering_lengths
from gpuice.analysis.tasks import READING, Request
from gpuice.backend import BackendLike
from gpuice.errors import InputError, check_count
from gpuice.io import TrajectoryLike, as_trajectory
from gpuice.io.atomic import PathLike
from gpuice.ops import Progress
from gpuice.parallel import Client
from gpuice.results.collection import Results, check_folder
from gpuice.system.frame import species_set


class _Kind(NamedTuple):
    function: Callable[..., Any]  # whose arguments and defaults the options are
    build: Callable[..., Analysis[Any]]
    weighted: bool = False


KINDS = {
    "rdf": _Kind(rdf, RdfAnalysis, weighted=True),
    "sq": _Kind(structure_factor, DebyeAnalysis, weighted=True),
    "ql": _Kind(steinhardt, OrderAnalysis.of),
    "chill": _Kind(chill_plus, ChillAnalysis.of),
    "msd": _Kind(msd, MsdAnalysis),
    "bonds": _Kind(bonds, BondAnalysis.of),
    "rings": _Kind(rings, RingAnalysis.of),
    "valence": _Kind(bond_valence, ValenceAnalysis.of),
    "summary": _Kind(summary, SummaryAnalysis.of),
}
_Q_RANGE = ("q_min", "q_max", "points")


def analyze(
    trajectory: TrajectoryLike,
    analyses: Iterable[Any] | Mapping[str, Any],
    client: Client = None,
    *,
    output: PathLike | None = None,
    blocks: int = 10,
    checkpoint: PathLike | None = None,
    chunk: int | None = None,
    backend: BackendLike = "auto",
    threads: int | None = None,
    progress: Progress | None = None,
) -> Results:
    """Runs several analyses over one read, with block-averaged errors.

    analyses: a list of names (the commands', as "rdf" or "sq"), of gpuice's functions, or of
        (name or function, options); or a dict from names to options. The options are the
        function's own arguments, and `select` and `weights`. To run one analysis twice, use names
        of your own: {"oxygen": {"analysis": "rdf", "select": "O"}}.
    client: a dask Client to run on.
    output: a folder for the tables, the plots and report.html.
    blocks: the number of runs of consecutive frames whose scatter gives the errors.
    checkpoint: a file that keeps the sums, from which the same call goes on after a stop.
    chunk: the frames in one task; by default that follows from their size and number.
    """
    requests: dict[str, Request] = {}
    weights: dict[str, Weights] = {}
    for name, kind, options in _entries(analyses):
        if name.lower() in map(str.lower, requests):
            raise InputError(f"there are two analyses named {name!r}; give one a name of its own")
        try:
            weights[name] = options.pop("weights", None) if kind.weighted else None
            requests[name] = _request(kind, options)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    if not requests:
        raise InputError(f"there are no analyses to run; name some of {', '.join(KINDS)}")
    blocks = check_count("blocks", blocks, 1000)
    chunk = None if chunk is None else check_count("chunk", chunk, 2**62)
    if output is not None:
        check_folder(output)
    source = as_trajectory(trajectory)
    if len(source) and any(given is not None for given in weights.values()):
        first = source[0]
        for name, request in requests.items():
            _check_weights(weights[name], request, request.seen(first).labels.names)
    computing = Computing(backend, threads, progress, client, checkpoint, chunk)
    findings = run_all(requests, source, computing, blocks)
    results = Results(findings.results, findings.blocks, weights, findings.seconds)
    if output is not None and results:
        results.save(output)
    for name, failure in findings.failures.items():
        kept = f" ({', '.join(results.names)} went to {output})" * bool(output and results)
        raise InputError(f"{name}: {failure}{kept}")
    return results


def _entries(analyses: Any) -> Iterable[tuple[str, _Kind, dict[str, Any]]]:
    if isinstance(analyses, Mapping):
        analyses = list(analyses.items())
    elif isinstance(analyses, str) or not isinstance(analyses, Iterable):
        analyses = [analyses]
    for entry in analyses:
        match entry:
            case functools.partial(args=()):
                yield _entry(entry.func, entry.keywords)
            case (what, Mapping() | None as options):
                yield _entry(what, options or {})
            case Mapping() if len(entry) == 1 and "analysis" not in entry:
                yield from _entries(entry)
            case Mapping():
                yield _entry(entry.get("analysis"), entry)
            case _:
                yield _entry(entry, {})


def _entry(what: Any, given: Mapping[str, Any]) -> tuple[str, _Kind, dict[str, Any]]:
    options = dict(given)
    wanted = options.pop("analysis", what)
    for key, kind in KINDS.items():
        if wanted is kind.function or (
            isinstance(wanted, str) and wanted in (key, kind.function.__name__)
        ):
            name = what if isinstance(what, str) else key
            if not re.fullmatch(r"\w[\w-]{0,59}", name):
                raise InputError(f"{name!r} cannot name files; use letters, digits, _ and -")
            if name == READING:
                raise InputError(f"the name {name!r} is taken, by the time spent reading")
            return name, kind, options
    raise InputError(
        f"unknown analysis {wanted!r}; give one of {', '.join(KINDS)}, or (name, dict of options)"
    )


def _request(kind: _Kind, options: dict[str, Any]) -> Request:
    selection = options.pop("select", None)
    selection = None if selection is None else species_set(selection)
    taken = inspect.signature(kind.build).parameters
    own = inspect.signature(kind.function).parameters
    arguments = {name: own[name].default for name in own if name in taken}
    known = [*arguments, "select", *["weights"] * kind.weighted, *_Q_RANGE * ("q" in arguments)]
    if "q" in arguments and "q" not in options:
        options["q"] = even_q(**{key: options.pop(key) for key in _Q_RANGE if key in options})
    for name in options.keys() - arguments.keys():
        cause = (
            f"q and {name} exclude each other" if name in known else f"there is no option {name!r}"
        )
        raise InputError(f"{cause}; the options are {', '.join(known)}")
    for name, value in options.items():  # "false" from a file would count as true
        if isinstance(arguments[name], bool) and not isinstance(value, bool | np.bool_):
            raise InputError(f"{name} must be true or false, not {value!r}")
    if not isinstance(stream := options.get("stream"), str | os.PathLike | None):
        raise InputError(f"stream must name a file, not {stream!r}")
    return Request(kind.build(**arguments | options), selection)


def _check_weights(weights: Weights, request: Request, species: tuple[str, ...]) -> None:
    """Before the computing, not after it."""
    if weights is not None and species:
        scattering_lengths(weights, species, np.ravel(getattr(request.analysis, "q", 0.0)))
