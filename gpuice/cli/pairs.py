"""`gpuice rdf` and `gpuice sq`."""

from typing import TYPE_CHECKING, Annotated

import typer

import gpuice
from gpuice.cli import options, parsing
from gpuice.cli.groups import Input, Resumable
from gpuice.cli.job import Outputs, computed, describe
from gpuice.errors import InputError

if TYPE_CHECKING:
    from gpuice.analysis.scattering.weights import Weights


def rdf(
    source: Input,
    machines: Resumable,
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
    output: options.Output = None,
    plot: options.Plot = None,
    weights: options.Weights = None,
    isotope: options.Isotope = None,
    precision: options.Precision = "single",
) -> None:
    """Radial distribution functions g(r) and coordination numbers."""
    outputs = Outputs(output or [], plot, parsing.weights(weights, isotope))
    outputs.check(source, machines)
    trajectory = source.open()
    outputs.check_weights(trajectory, 0.0)
    result, seconds = computed(
        "g(r)",
        machines,
        gpuice.rdf,
        trajectory,
        r_max,
        bins,
        r_min=r_min,
        exclude=exclude,
        volume=volume,
        normalization=normalization,
        precision=precision,
    )
    describe(trajectory, result)
    print(f"g(r) to {r_max:g} Å in {bins:,} bins: {seconds:.3g} s on {result.info['backend']}")
    _print_peaks(result)
    outputs.write(result)


def sq(
    source: Input,
    machines: Resumable,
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
    output: options.Output = None,
    plot: options.Plot = None,
    weights: options.Weights = None,
    isotope: options.Isotope = None,
    precision: options.Precision = "single",
) -> None:
    """The structure factor S(q), by Debye's formula."""
    from gpuice.analysis.scattering.debye import even_q

    q = even_q(q_min, q_max, points)
    outputs = Outputs(output or [], plot, parsing.weights(weights, isotope))
    outputs.check(source, machines)
    trajectory = source.open()
    outputs.check_weights(trajectory, q_max)
    result, seconds = computed(
        "S(q)",
        machines,
        gpuice.structure_factor,
        trajectory,
        q,
        r_max,
        window=window,
        exact=exact,
        normalization=normalization,
        precision=precision,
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
    from gpuice.analysis.headlines import highest_peak

    try:
        total = result.total(weights)
    except InputError as error:
        print(f"  {error}")
        return
    if (best := highest_peak(total)) is not None:
        print(f"  highest peak at q = {result.q[best]:.3f} Å⁻¹, S = {total[best]:.4g}")
