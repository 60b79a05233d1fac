"""`gpuice ql` and `gpuice chill`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import gpuice
from gpuice.cli import options, parsing
from gpuice.cli.job import Input, Outputs, describe, timed
from gpuice.errors import InputError

Stream = Annotated[
    Path | None,
    typer.Option(
        "--per-atom",
        help="Each atom's values: .npy or .xyz.",
        metavar="FILE",
        rich_help_panel="Output",
    ),
]


def ql(
    file: options.File,
    degrees: Annotated[
        str, typer.Option("--l", "-l", help="Degrees from 0 to 20.", metavar="LIST")
    ] = "4,6",
    cutoff: Annotated[
        str | None, typer.Option(help="In Å, as 3.5 or Si-O=2.0,O-O=2.9.", metavar="R")
    ] = None,
    neighbors: Annotated[
        int | None, typer.Option(help="The nearest N instead.", metavar="N")
    ] = None,
    average: Annotated[bool, typer.Option("--average", help="Lechner-Dellago averaging.")] = False,
    wl: Annotated[bool, typer.Option("--wl", help="Also the normalised w_l.")] = False,
    environment: Annotated[
        list[str] | None, typer.Option(help="Also report these atoms, as Si:O=4.", metavar="SHELL")
    ] = None,
    topology: options.Topology = None,
    species: options.Species = None,
    select: options.Select = None,
    frames: options.Frames = None,
    cell: options.Cell = None,
    pbc: options.Pbc = None,
    format: options.Format = None,
    output: options.Output = None,
    plot: options.Plot = None,
    per_atom: Stream = None,
    backend: options.Backend = "auto",
    threads: options.Threads = None,
) -> None:
    """Steinhardt's order parameters q_l and Q_l."""
    source = Input(file, topology, species, select, frames, cell, pbc, format)
    outputs = Outputs(output or [], plot, stream=per_atom)
    outputs.check(source)
    trajectory = source.open()
    result, seconds = timed(
        "Q_l",
        lambda progress: gpuice.steinhardt(
            trajectory,
            [_whole("--l", item) for item in parsing.items(degrees)],
            _cutoff(cutoff),
            neighbors,
            average=average,
            wl=wl,
            environments=[_environment(text) for text in environment or []],
            stream=per_atom,
            backend=backend,
            threads=threads,
            progress=progress,
        ),
    )
    describe(trajectory, result)
    print(
        f"q_l: {seconds:.3g} s on {result.info['backend']}; "
        f"{result.isolated:,} atoms had no neighbour"
    )
    methods = {"mean q": result.mean, "Q": result.system} | (
        {"mean w": result.mean_w} if wl else {}
    )
    for group in result.groups:
        shown = [
            f"{key}{n} {value:.5f}"
            for key, method in methods.items()
            for n, value in zip(result.l, method(group), strict=True)
        ]
        print(f"  {group}: {', '.join(shown)}")
    outputs.write(result)


def chill(
    file: options.File,
    cutoff: Annotated[float, typer.Option(help="Between oxygens, in Å.")] = 3.5,
    topology: options.Topology = None,
    species: options.Species = None,
    select: options.Select = None,
    frames: options.Frames = None,
    cell: options.Cell = None,
    pbc: options.Pbc = None,
    format: options.Format = None,
    output: options.Output = None,
    plot: options.Plot = None,
    per_atom: Stream = None,
    backend: options.Backend = "auto",
    threads: options.Threads = None,
) -> None:
    """CHILL+ labels of water: cubic or hexagonal ice, hydrate, their interfaces, or liquid."""
    source = Input(file, topology, species, select, frames, cell, pbc, format)
    outputs = Outputs(output or [], plot, stream=per_atom)
    outputs.check(source)
    trajectory = source.open()
    result, seconds = timed(
        "CHILL+",
        lambda progress: gpuice.chill_plus(
            trajectory, cutoff, stream=per_atom, backend=backend, threads=threads, progress=progress
        ),
    )
    describe(trajectory, result)
    print(f"CHILL+: {seconds:.3g} s on {result.info['backend']}")
    for kind in result.kinds:
        print(f"  {kind.replace('_', ' ')}: {result.fraction(kind).mean():.1%}")
    outputs.write(result)


def _whole(option: str, text: str) -> int:
    if not text.isdecimal():
        raise InputError(f"{option} needs a whole number where it has {text!r}")
    return int(text)


def _cutoff(text: str | None) -> Any:
    if text is None or "=" not in text:
        return None if text is None else parsing.number("--cutoff", text)
    cutoffs = {}
    for pair, value in parsing.assignments("--cutoff", text, "Si-O=2.0"):
        if len(names := tuple(pair.split("-"))) != 2 or names in cutoffs:
            raise InputError(f"--cutoff takes each pair once, as Si-O=2.0, not {text!r}")
        cutoffs[names] = parsing.number("--cutoff", value)
    return cutoffs


def _environment(text: str) -> tuple[str, dict[str, int]]:
    center, _, shell = text.partition(":")
    counts = parsing.assignments("--environment", shell, "Si:O=4")
    return center, {name: _whole("--environment", number) for name, number in counts}
