"""Reads back a result that `.save` wrote."""

from typing import Any

from gpuice.analysis.dynamics.msd_result import MeanSquareDisplacement
from gpuice.analysis.network.bond_result import BondStatistics
from gpuice.analysis.network.ring_result import RingStatistics
from gpuice.analysis.network.summary import SystemSummary
from gpuice.analysis.network.valence import BondValence
from gpuice.analysis.order.chill import IceStructure
from gpuice.analysis.order.steinhardt_result import BondOrder
from gpuice.analysis.pairs.rdf_result import RadialDistribution
from gpuice.analysis.scattering.sq_result import StructureFactor, TransformedRdf
from gpuice.errors import FileError
from gpuice.io.atomic import PathLike
from gpuice.io.tables import read_table
from gpuice.kgrid import KGrid, KGridScan
from gpuice.results.base import Result

_CLASSES: tuple[type[Result], ...] = (
    BondOrder,
    BondStatistics,
    BondValence,
    IceStructure,
    KGrid,
    KGridScan,
    MeanSquareDisplacement,
    RadialDistribution,
    RingStatistics,
    StructureFactor,
    SystemSummary,
    TransformedRdf,
)


def load(path: PathLike) -> Any:
    """The result stored in a .csv, .npz or .json file, with all of its methods."""
    table = read_table(path)
    kind = table.header.get("kind")
    if kind == "checkpoint":
        raise FileError(path, "this is a checkpoint; repeat its run to get the result")
    for cls in _CLASSES:
        if cls.kind == kind:
            try:
                return cls.from_table(table)
            except KeyError as error:
                raise FileError(path, f"the result lacks {error}") from None
            except (TypeError, ValueError) as error:
                raise FileError(path, f"the result is damaged: {error}") from None
    raise FileError(path, f"this gpuice knows no result of kind {kind!r}; a newer one may")
