"""`gpuice ice`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

import gpuice
from gpuice import parsing
from gpuice.cli import options
from gpuice.cli.job import refuse_clashes, timed
from gpuice.errors import InputError


def ice(
    structure: Annotated[
        str | None, typer.Argument(help="A name from --list, stacking:hcc, or a structure file.")
    ] = None,
    repeat: Annotated[
        tuple[int, int, int],
        typer.Option("--rep", "--repeat", "-r", help="Copies of the cell.", metavar="A B C"),
    ] = (1, 1, 1),
    water: Annotated[
        str, typer.Option("--water", "-w", help="The water model.", metavar="NAME")
    ] = "tip3p",
    seed: Annotated[
        int | None, typer.Option("--seed", "-s", help="By default a new one.", metavar="N")
    ] = None,
    density: Annotated[
        float | None,
        typer.Option("--density", "--dens", help="Of the water alone.", metavar="G/CM3"),
    ] = None,
    nodep: Annotated[
        bool, typer.Option("--nodep", help="Leave the net polarisation free.")
    ] = False,
    guest: Annotated[
        list[str] | None,
        typer.Option("--guest", "-g", help="As 16=me*0.5+co2*0.3.", metavar="CAGE=GUESTS"),
    ] = None,
    orthogonal: Annotated[
        bool, typer.Option("--orthogonal", help="A hexagonal lattice's rectangular cell.")
    ] = False,
    nodes: Annotated[
        str | None, typer.Option(help="A file's species that become oxygens.", metavar="LIST")
    ] = None,
    cages: Annotated[bool, typer.Option("--cages", help="Also count the cages.")] = False,
    output: Annotated[
        list[Path] | None,
        typer.Option(
            "--output",
            "-o",
            help="As ice.gro, and again for ice.top; by default stdout.",
            metavar="FILE",
        ),
    ] = None,
    format: Annotated[
        str | None,
        typer.Option(
            "--format", "-f", help="By default the file's suffix, or gro.", metavar="NAME"
        ),
    ] = None,
    listing: Annotated[
        bool, typer.Option("--list", help="Show lattices, molecules and formats.")
    ] = False,
    backend: options.Backend = "auto",
    threads: options.Threads = None,
) -> None:
    """Hydrogen-disordered ice or clathrate hydrate."""
    from gpuice.ice.writers import writer_for, writer_of

    if listing:
        return _list()
    if structure is None:
        raise InputError("name a structure, such as 1h or CS2; --list shows them all")
    outputs, writer = output or [], writer_of(format or "gro")
    for path in outputs:
        writer_for(path, format)
    refuse_clashes(outputs, [Path(structure)])
    result, _ = timed(
        "ice",
        lambda progress: gpuice.ice.generate(
            structure,
            repeat,
            seed,
            water,
            density=density,
            depolarize=not nodep,
            guests=guest,
            orthogonal=orthogonal,
            nodes=nodes and parsing.items(nodes),
            backend=backend,
            threads=threads,
            progress=progress,
        ),
    )
    for path in outputs:  # first, as printing fails once a pipe is closed
        result.write(path, format)
    messages = sys.stdout if outputs else sys.stderr
    print(result, file=messages)
    if cages:
        counts = ", ".join(f"{n:,} of {label}" for label, n in result.cage_counts.items())
        print(f"cages: {counts or 'none'}", file=messages)
    for path in outputs:
        print(f"wrote {path}")
    if not outputs:
        sys.stdout.writelines(writer(result))
    return None


def _list() -> None:
    from gpuice.ice.molecules import GUESTS, WATERS
    from gpuice.ice.plugins import installed
    from gpuice.ice.writers import FORMATS

    print(f"{'lattice':<11}{'aliases':<11}{'space group':<12}molecules  geometry")
    for name in gpuice.ice.names():
        row = {"geometry": "plugin"} if name in installed("lattice") else gpuice.ice.describe(name)
        aliases = " ".join(row.get("aliases", []))
        symbol, molecules = row.get("symbol", ""), row.get("molecules", "")
        print(f"{name:<11}{aliases:<11}{symbol:<12}{molecules:>9}  {row['geometry']}")
    print("water:", *WATERS)
    print("guests:", *GUESTS, "empty", *installed("molecule"))
    print("formats:", *("/".join(names) for names in FORMATS), *installed("format"))
