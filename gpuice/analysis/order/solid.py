"""Solid and liquid atoms, by how alike the q_lm of neighbours are."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuice import Analysis, FrameContext, PerAtom, PerFrame, Sum, Totals, option, parsing
from gpuice.analysis.network.first_shells import REACH, first_shells
from gpuice.analysis.per_atom import (
    PerAtomOptions,
    centers_option,
    centers_record,
    precision_option,
    stack_frames,
)
from gpuice.analysis.planar import warn_if_planar
from gpuice.backend import Array, Backend
from gpuice.backend.shares import filled_by_shares, summed_by_shares
from gpuice.engine.functions import RunOptions, as_function
from gpuice.errors import InputError, check_choice, check_count, check_number
from gpuice.geometry.cell import Floats
from gpuice.ops import PRECISIONS
from gpuice.ops.harmonics.invariants import check_directions
from gpuice.ops.harmonics.portable import MAX_DEGREE
from gpuice.ops.neighbors.rule import Cutoff, NeighborRule
from gpuice.results.charts import Chart, Panel, apart, frame_axis
from gpuice.results.estimates import Quantity
from gpuice.results.named import NamedResult, ratio
from gpuice.system import Frame, Trajectory

_MOST_BONDS = 20  # the histogram's last bin takes those with more


@dataclass(frozen=True, eq=False, repr=False)
class SolidLiquid(NamedResult):
    """The solid atoms of each frame.

    Examples
    --------
    >>> import gpuice
    >>> gpuice.solid_liquid(gpuice.Frame([[0.0, 0, 0]], cell=2.0), cutoff=2.5).counts.tolist()
    [1]
    """

    kind = "solid_liquid"
    title = "Solid and liquid atoms"

    @property
    def time(self) -> Floats:
        """Of each frame, in ps; NaN if the source has none."""
        return self.data["time"]

    @property
    def counts(self) -> NDArray[np.int64]:
        """The solid atoms of each frame."""
        return self.data["solid"]

    @property
    def fraction(self) -> Floats:
        """Their share of the atoms, in each frame."""
        return ratio(self.counts, self.data["atoms"])

    @property
    def bond_counts(self) -> NDArray[np.int64]:
        """The atoms with 0, 1, 2... solid-like bonds, summed over the frames."""
        return np.asarray(self.data["histogram"][0])

    @property
    def solid_bonds(self) -> NDArray[np.int32] | None:
        """With `per_atom`, each atom's solid-like bonds as (frames, atoms)."""
        return self.data.get("solid_bonds")

    def _chart(self) -> Chart:
        """The solid share by frame, and the atoms by their bonds."""
        x, label = frame_axis(self.time, self.data["frame"])
        shares = {"total": ratio(self.bond_counts, self.bond_counts.sum())}
        bonds = Panel("share of atoms", shares, np.arange(_MOST_BONDS + 1.0), bars=True)
        by_frame = Panel("solid share", {"total": self.fraction}, x, level=1)
        return apart([(label, by_frame), ("solid-like bonds", bonds)])

    def key_quantities(self, weights: Any) -> Iterator[tuple[str, Quantity]]:
        yield "share of solid atoms", lambda own: float(ratio(own.counts.sum(), own["atoms"].sum()))


class SolidAnalysis(PerAtomOptions, Analysis[SolidLiquid]):
    """Solid and liquid atoms, by the product q6·q6 across each bond.

    A bond is solid-like if Σ_m q_lm(i) q_lm*(j), with both normalised to 1, is above `threshold`.
    An atom is solid if it has at least `bonds` of them. ten Wolde, Ruiz-Montero and Frenkel,
    J. Chem. Phys. 104, 9932 (1996). The defaults suit close-packed and bcc crystals; for ice, use
    `chill_plus`. Other analyses can choose atoms by "solid" and "solid_bonds".

    Returns
    -------
    SolidLiquid

    Examples
    --------
    >>> import gpuice
    >>> from ase.build import bulk
    >>> gpuice.solid_liquid(bulk("Cu").repeat(3), cutoff=3.0).fraction.tolist()
    [1.0]
    """

    name = "solid"

    cutoff: Cutoff | None = option(
        default=None,
        help="In Å; by default the first minimum of g(r).",
        metavar="R",
        parse=parsing.cutoff,
    )
    neighbors: int | None = option(default=None, help="The nearest N instead.", metavar="N")
    _: KW_ONLY
    l: int = option(default=6, help="The degree.", flags=["--l", "-l"])  # noqa: E741
    threshold: float = option(default=0.7, help="Of a solid-like bond's product.")
    bonds: int = option(default=6, help="The fewest solid-like bonds of a solid atom.")
    centers: Any = centers_option()
    precision: str = precision_option()

    def __post_init__(self) -> None:
        check_choice("precision", self.precision, PRECISIONS)
        is_automatic = self.cutoff is None and self.neighbors is None
        self.rule = None if is_automatic else NeighborRule(self.cutoff, self.neighbors)
        self.l = check_count("l", self.l, MAX_DEGREE)
        self.threshold = check_number("threshold", self.threshold, -1, 1)
        self.bonds, self.per_atom = check_count("bonds", self.bonds, 1000), bool(self.per_atom)

    def survey(self, trajectory: Trajectory, first: Frame) -> None:
        warn_if_planar(first, "q6·q6")
        if self.rule is None and not (cutoff := first_shells(trajectory, first).overall):
            raise InputError(
                f"g(r) has no clear first minimum within {REACH:g} Å; give cutoff= (--cutoff) to "
                "the analysis named solid"
            )
        self.used = self.rule or NeighborRule(cutoff, None)
        self.used.check(first.labels.names)

    def checkpoint_keys(self) -> dict[str, Any]:
        return {"the neighbours": self.used.record()}

    def atom_names(self) -> Sequence[str]:
        return "solid", "solid_bonds"

    def atom_value(self, f: FrameContext, name: str) -> PerAtom:
        bonds = self._solid_bonds(f)
        return PerAtom(bonds >= self.bonds if name == "solid" else bonds)

    def frame(self, f: FrameContext) -> dict[str, Any]:
        xp, bonds, chosen = f.xp, self._solid_bonds(f), f.where(self.centers)

        def tally(bonds: Array, chosen: Array) -> tuple[Array, Array]:
            table = xp.zeros(_MOST_BONDS + 1, dtype=xp.int64)
            table = f.backend.scatter_add(table, xp.minimum(bonds, _MOST_BONDS), 1, chosen)
            solid = xp.count_nonzero(chosen & (bonds >= self.bonds))
            return xp.stack([solid, xp.count_nonzero(chosen)]), table

        counts, table = summed_by_shares(f.backend, tally, bonds, chosen)
        returned: dict[str, Any] = {
            "time": PerFrame(f.time),
            "counts": PerFrame(counts),
            "histogram": Sum(table),
        }
        if self.per_atom:
            returned["solid_bonds"] = PerFrame(bonds, ragged=True)
        if self.stream is not None:
            returned["solid"] = PerAtom(xp.astype(bonds >= self.bonds, xp.int32))
            returned["bonds"] = PerAtom(bonds)
        return returned

    def result(self, totals: Totals) -> SolidLiquid:
        solid, atoms = totals["counts"].astype(np.int64).T
        own = {"l": self.l, "threshold": self.threshold, "bonds": self.bonds}
        values = {
            "frame": totals.trajectory.indices,
            "time": totals["time"].astype(np.float64),
            "solid": solid,
            "atoms": atoms,
            "histogram": totals["histogram"][None],
            "solid_bonds": stack_frames(totals, "solid_bonds"),
        }
        own |= self.used.record() | centers_record(self.centers, atoms, totals)
        return SolidLiquid.of_run(totals, own, values)

    def _solid_bonds(self, f: FrameContext) -> Array:
        def count() -> Array:
            if not f.n_atoms:
                return f.xp.zeros(0, dtype=f.xp.int32)
            rule = self.used.cutoffs(f.species_names), self.neighbors
            near = f.neighbors(*rule, precision=self.precision)
            above = functools.partial(f.backend.jit(_above), (f.backend, self.threshold))
            bonds = filled_by_shares(f.backend, above, near.correlations(self.l), near.counts)
            if f.xp.min(bonds) < 0:
                check_directions(near.on_host().harmonics(self.l))
            return bonds

        return f.shared(("solid", id(self)), count)


def _above(static: tuple[Backend, float], cosines: Array, counts: Array) -> Array:
    """How many of each atom's bonds are above the threshold, or -1 if one has no direction."""
    xp = static[0].xp
    is_bond = xp.arange(cosines.shape[0], dtype=xp.int32)[:, None] < counts
    alike = xp.sum(xp.astype(is_bond & (cosines > static[1]), xp.int32), axis=0, dtype=xp.int32)
    return xp.where(xp.any(xp.isnan(cosines), axis=0), -1, alike)


class _Arguments(RunOptions, SolidAnalysis):
    pass


solid_liquid = as_function("solid_liquid", _Arguments)
