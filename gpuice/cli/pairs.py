"""`gpuice rdf` and `gpuice sq`."""

from typing import TYPE_CHECKING, Annotated

import typer

import gpuice
from gpuice.cli import options, parsing
from gpuice.cli.job import Input, Outputs, describe, timed
from gpuice.errors import InputError, check_count, check_number

if TYPE_CHECKING:
    from gpuice.analysis.weights import Weights


def rdf(
    file: options.File,
    r_max: Annotated[
        float, typer.Option("--r-max", "--rmax", help="The largest distance, in Å.")
    ] = 10.0,
    bins: Annotated[int, typer.Option(help="The number of bins.")] = 500,
    r_min: Annotated[float, typer.Option("--r-min", "--rmin", help="The smallest distance.")] = 0.0,
    exclude: Annotated[
        str | None, typer.Option(help="molecule: leave out pairs within one.", metavar="WHAT")
    ] = None,
    volume: Annotated[float | None, typer.Option(help="In Å³, where there is no cell.")] = None,
    normalization: options.Normalization = "N*N",
    topology: options.Topology = None,
    species: options.Species = None,
    select: options.Select = None,
    frames: options.Frames = None,
    cell: options.Cell = None,
    pbc: options.Pbc = None,
    format: options.Format = None,
    molecule_size: options.MoleculeSize = None,
    output: options.Output = None,
    plot: options.Plot = None,
    weights: options.Weights = None,
    isotope: options.Isotope = None,
    backend: options.Backend = "auto",
    threads: options.Threads = None,
    precision: options.Precision = "single",
) -> None:
    """Radial distribution functions g(r) and coordination numbers."""
    source = Input(file, topology, species, select, frames, cell, pbc, format, molecule_size)
    outputs = Outputs(output or [], plot, parsing.weights(weights, isotope))
    outputs.check(source)
    trajectory = source.open()
    outputs.check_weights(trajectory, 0.0)
    result, seconds = timed(
        "g(r)",
        lambda progress: gpuice.rdf(
            trajectory,
            r_max,
            bins,
            r_min=r_min,
            exclude=exclude,
            volume=volume,
            normalization=normalization,
            precision=precision,
            backend=backend,
            threads=threads,
            progress=progress,
        ),
    )
    describe(trajectory, result)
    print(f"g(r) to {r_max:g} Å in {bins:,} bins: {seconds:.3g} s on {result.info['backend']}")
    _print_peaks(result)
    outputs.write(result)


def sq(
    file: options.File,
    q_min: Annotated[
        float, typer.Option("--q-min", "--qmin", help="The smallest q, in Å⁻¹.")
    ] = 0.5,
    q_max: Annotated[float, typer.Option("--q-max", "--qmax", help="The largest q.")] = 25.0,
    points: Annotated[int, typer.Option(help="The number of evenly spaced q values.")] = 981,
    r_max: Annotated[
        float | None,
        typer.Option("--r-max", "--rmax", help="In Å; by default half the cell, or all pairs."),
    ] = None,
    window: Annotated[
        str | None, typer.Option(help="lorch: fade pairs out toward r-max.", metavar="NAME")
    ] = None,
    exact: Annotated[bool, typer.Option("--exact", help="Sum pair by pair; far slower.")] = False,
    normalization: options.Normalization = "N*N",
    topology: options.Topology = None,
    species: options.Species = None,
    select: options.Select = None,
    frames: options.Frames = None,
    cell: options.Cell = None,
    pbc: options.Pbc = None,
    format: options.Format = None,
    output: options.Output = None,
    plot: options.Plot = None,
    weights: options.Weights = None,
    isotope: options.Isotope = None,
    backend: options.Backend = "auto",
    threads: options.Threads = None,
    precision: options.Precision = "single",
) -> None:
    """The structure factor S(q), by Debye's formula."""
    import numpy as np

    from gpuice.analysis.sq_result import MAX_Q
    from gpuice.analysis.transform import MAX_POINTS

    if check_number("--q-min", q_min, 0, MAX_Q) > check_number("--q-max", q_max, 0, MAX_Q):
        raise InputError(f"--q-min ({q_min:g}) must not exceed --q-max ({q_max:g})")
    q = np.linspace(q_min, q_max, check_count("--points", points, MAX_POINTS))
    source = Input(file, topology, species, select, frames, cell, pbc, format)
    outputs = Outputs(output or [], plot, parsing.weights(weights, isotope))
    outputs.check(source)
    trajectory = source.open()
    outputs.check_weights(trajectory, q_max)
    result, seconds = timed(
        "S(q)",
        lambda progress: gpuice.structure_factor(
            trajectory,
            q,
            r_max,
            window=window,
            exact=exact,
            normalization=normalization,
            precision=precision,
            backend=backend,
            threads=threads,
            progress=progress,
        ),
    )
    describe(trajectory, result)
    reach = result.info["parameters"]["r_max"]
    pairs = "all pairs" if reach is None else f"pairs within {reach:.4g} Å"
    print(f"S(q) at {points:,} points from {pairs}: {seconds:.3g} s on {result.info['backend']}")
    _print_strongest(result, outputs.weights)
    outputs.write(result)


def _print_peaks(result: "gpuice.RadialDistribution", most: int = 10) -> None:
    for a, b in result.pairs[:most]:
        g = result.partial(a, b)
        if g.max() > 0:
            print(f"  {a}-{b}: highest at r = {result.r[g.argmax()]:.3f} Å, g = {g.max():.4g}")
        else:
            print(f"  {a}-{b}: no pairs")
    if len(result.pairs) > most:
        print(f"  and {len(result.pairs) - most} more pairs of species")


def _print_strongest(result: "gpuice.StructureFactor", weights: "Weights") -> None:
    try:
        total = result.total(weights)
    except InputError as error:
        print(f"  {error}")
        return
    inner = total[1:-1]
    peaks = ((inner > total[:-2]) & (inner >= total[2:])).nonzero()[0] + 1
    if len(peaks):
        best = peaks[total[peaks].argmax()]
        print(f"  highest peak at q = {result.q[best]:.3f} Å⁻¹, S = {total[best]:.4g}")
