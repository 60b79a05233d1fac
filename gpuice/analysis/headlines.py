"""The few numbers that sum up each kind of result."""

import functools
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpuice.analysis.dynamics.msd_result import MeanSquareDisplacement
from gpuice.analysis.network.bond_result import BondStatistics
from gpuice.analysis.network.ring_result import RingStatistics
from gpuice.analysis.network.summary import SystemSummary
from gpuice.analysis.network.valence import BondValence
from gpuice.analysis.order.chill import IceStructure
from gpuice.analysis.order.steinhardt_result import BondOrder
from gpuice.analysis.pairs.rdf_result import RadialDistribution
from gpuice.analysis.scattering.sq_result import StructureFactor
from gpuice.analysis.scattering.weights import Weights
from gpuice.errors import InputError, warn
from gpuice.geometry.cell import Floats

#: Takes the whole result, or that of a block.
Quantity: TypeAlias = Callable[[Any], float]
_MOST_PAIRS = 10


class Estimate(NamedTuple):
    value: float
    error: float

    def __str__(self) -> str:
        return f"{self.value:.5g}" + f" ± {self.error:.2g}" * math.isfinite(self.error)


def headlines(result: Any, weights: Weights) -> dict[str, Quantity]:
    return dict(_headlines(result, weights))


def diffusion_estimates(result: MeanSquareDisplacement) -> dict[str, Estimate]:
    try:
        found = {name: result.diffusion(name) for name in result.species}
    except InputError as error:
        warn(f"no diffusion coefficient: {error}")
        return {}
    return {f"D of {name} ({d.unit})": Estimate(float(d), d.error) for name, d in found.items()}


def highest_peak(curve: Floats) -> int | None:
    """The place of the highest point that stands above both of its neighbours."""
    peaks = ((curve[1:-1] > curve[:-2]) & (curve[1:-1] >= curve[2:])).nonzero()[0] + 1
    return int(peaks[curve[peaks].argmax()]) if len(peaks) else None


def _entry(method: str, arguments: tuple[Any, ...], place: int, result: Any) -> float:
    return float(np.ravel(getattr(result, method)(*arguments))[place])


def _at(method: str, *arguments: Any, place: int) -> Quantity:
    return functools.partial(_entry, method, arguments, place)


@functools.singledispatch
def _headlines(result: Any, weights: Weights) -> Iterator[tuple[str, Quantity]]:
    raise TypeError(f"{type(result).__name__} has no headlines")


@_headlines.register
def _of_rdf(result: RadialDistribution, weights: Any) -> Iterator[tuple[str, Quantity]]:
    for a, b in result.pairs[:_MOST_PAIRS]:
        if (g := result.partial(a, b)).max() > 0:
            place = int(g.argmax())
            yield (
                f"highest g of {a}-{b}, at {result.r[place]:.3f} Å",
                _at("partial", a, b, place=place),
            )


@_headlines.register
def _of_sq(result: StructureFactor, weights: Any) -> Iterator[tuple[str, Quantity]]:
    try:
        method, symbol, curve = "total", "S", result.total(weights)
    except InputError:  # the mean scattering length is zero
        method, symbol, curve = "intensity", "I", result.intensity(weights)
    if (place := highest_peak(curve.ravel())) is not None:
        label = f"highest peak of {symbol}, at {result.q.flat[place]:.3f} Å⁻¹"
        yield label, _at(method, weights, place=place)


@_headlines.register
def _of_order(result: BondOrder, weights: Any) -> Iterator[tuple[str, Quantity]]:
    methods = {"mean q": "mean", "Q": "system"}
    methods |= {"mean w": "mean_w"} if result.info["parameters"]["wl"] else {}
    for group in result.groups:
        for symbol, method in methods.items():
            for place, degree in enumerate(result.l):
                yield f"{symbol}{degree} of {group}", _at(method, group, place=place)


@_headlines.register
def _of_ice(result: IceStructure, weights: Any) -> Iterator[tuple[str, Quantity]]:
    def share(kind: str, ice: IceStructure) -> float:
        return float(ice.fraction(kind).mean())

    for kind in result.kinds:
        yield f"share of {kind.replace('_', ' ')}", functools.partial(share, kind)


@_headlines.register
def _of_bonds(result: BondStatistics, weights: Any) -> Iterator[tuple[str, Quantity]]:
    def mean(method: str, chain: tuple[str, ...], bonds: BondStatistics) -> float:
        return float(getattr(bonds, method)(*chain).mean)

    for name in result.species[:_MOST_PAIRS]:
        yield f"neighbours of {name}", _at("coordination", name, place=0)
        if result.tetrahedra(name):
            yield f"share of tetrahedra among {name}", _at("tetrahedra", name, place=0)
    for what, unit in {"length": "Å", "angle": "°"}.items():
        for chain in result.chains(what)[:_MOST_PAIRS]:
            yield (
                f"mean {what} {'-'.join(chain)} ({unit})",
                functools.partial(mean, f"{what}s", chain),
            )


@_headlines.register
def _of_rings(result: RingStatistics, weights: Any) -> Iterator[tuple[str, Quantity]]:
    for size in np.flatnonzero(result.totals):
        yield f"rings of {size} atoms per cell", functools.partial(lambda n, r: r.counts[n], size)
    for name in ("missed", "undecided"):
        if getattr(result, name):
            yield f"{name} per cell", operator.attrgetter(name)


@_headlines.register
def _of_valence(result: BondValence, weights: Any) -> Iterator[tuple[str, Quantity]]:
    for name in filter(result.count, result.species):
        yield f"mean sum of {name}", _at("mean", name, place=0)


@_headlines.register
def _of_summary(result: SystemSummary, weights: Any) -> Iterator[tuple[str, Quantity]]:
    for label, value in result.facts().items():
        if math.isfinite(value):
            yield label, functools.partial(lambda key, s: s.facts().get(key, 0.0), label)
