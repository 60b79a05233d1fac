"""A system at a glance: its formula, its densities and its free volume."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from gpuice.analysis.network.tallies import TalliedResult, tally_sums
from gpuice.analysis.reduction import FrameAverage, atoms_of
from gpuice.analysis.running import Computing, run
from gpuice.analysis.sums import Sums
from gpuice.backend import Backend, BackendLike, to_host
from gpuice.errors import InputError, check_choice, check_number, warn
from gpuice.geometry import cell as cells
from gpuice.geometry.cell import Floats
from gpuice.io import TrajectoryLike
from gpuice.io.atomic import PathLike
from gpuice.ops import Progress
from gpuice.parallel import Client
from gpuice.system import Frame
from gpuice.system.elements import RADII, radius
from gpuice.system.frame import species_name
from gpuice.system.species import atomic_mass

_GRAMS_PER_CM3 = 1.66053906660  # in 1 u/Å³
_PROBES = 1 << 16


@dataclass(frozen=True, eq=False, repr=False)
class SystemSummary(TalliedResult):
    """Means over the frames. What needs a cell, a mass or a radius that is missing is NaN."""

    kind = "summary"

    @property
    def formula(self) -> str:
        """Of one frame, as "O2000 Si1000"."""
        each = (self.atoms_seen / self.frames).round(2)
        return " ".join(
            f"{name}{':' * (not name.isalpha())}{n:.10g}"
            for name, n in zip(self.species, each, strict=True)
        )

    @property
    def volume(self) -> float:
        """In Å³."""
        return self._mean("volume")

    @property
    def density(self) -> float:
        """In g/cm³."""
        masses = np.array([atomic_mass(name) or np.nan for name in self.species])
        return float(masses @ self.atoms_seen) / self.frames / self.volume * _GRAMS_PER_CM3

    def number_density(self, species: str | int | None = None) -> float:
        """In Å⁻³, of one species or of all atoms."""
        atoms = self.atoms_seen.sum() if species is None else self.atoms_seen[self._index(species)]
        return int(atoms) / self.frames / self.volume

    @property
    def radii(self) -> dict[str, float | None]:
        """In Å, as they were used."""
        return dict(self.info["parameters"]["radii"])

    @property
    def packing_fraction(self) -> float:
        """The atoms' spheres over the cell's volume. Where they overlap, each counts."""
        return self._mean("spheres") / self.volume

    @property
    def free_volume(self) -> float:
        """The share of the cell that is in no sphere, from 65,536 evenly scattered points."""
        return self._mean("free") / self.volume

    def __str__(self) -> str:
        facts = self.facts()
        lines = [f"{name}: {value:.6g}" for name, value in facts.items() if math.isfinite(value)]
        radii = ", ".join(f"{name} {r:g}" for name, r in self.radii.items() if r)
        return "\n".join(
            [f"formula: {self.formula}", *lines, *[f"radii (Å): {radii}"] * bool(radii)]
        )

    def facts(self) -> dict[str, float]:
        return {
            "volume (Å³)": self.volume,
            "density (g/cm³)": self.density,
            "number density (Å⁻³)": self.number_density(),
            **{
                f"number density of {name} (Å⁻³)": self.number_density(name)
                for name in self.species
            },
            "packing fraction": self.packing_fraction,
            "free volume (share)": self.free_volume,
        }

    def _mean(self, name: str) -> float:
        total, frames = self.tallies.get((name,), np.zeros(2)).tolist()
        return float(total / frames) if frames == self.frames else math.nan

    def _contents(self) -> tuple[dict[str, Any], list[tuple[str, NDArray[Any]]], dict[str, Any]]:
        facts = self.facts()
        return (
            {"formula": self.formula},
            [("quantity", np.array([*facts])), ("value", np.array([*facts.values()]))],
            {},
        )


def summary(
    trajectory: TrajectoryLike,
    radii: str | Mapping[str, float] = "covalent",
    *,
    overrides: Mapping[str, float] | None = None,
    backend: BackendLike = "auto",
    threads: int | None = None,
    progress: Progress | None = None,
    client: Client = None,
    checkpoint: PathLike | None = None,
) -> SystemSummary:
    """The formula, the density, the number densities and the free volume.

    radii: "covalent", "vdw" or "ionic", as in `gpuice.elements.radius`; or a dict of radii in Å,
        with covalent ones for the species that it lacks.
    overrides: radii in Å for some species.
    """
    analysis = SummaryAnalysis.of(radii, overrides)
    return run(analysis, trajectory, Computing(backend, threads, progress, client, checkpoint))


@dataclass(frozen=True)
class SummaryAnalysis(FrameAverage[SystemSummary]):
    name = "summary"

    kind: str
    radii: dict[str, float | None]

    @classmethod
    def of(cls, radii: Any, overrides: Any) -> Self:
        if not isinstance(overrides, Mapping | None):
            raise InputError(f"overrides must be a dict of radii, not {overrides!r}")
        kind, given = ("covalent", radii) if isinstance(radii, Mapping) else (radii, {})
        check_choice("radii", kind, RADII)
        return cls(
            kind,
            {
                species_name(k): check_number("a radius", r, 1e-3, 20)
                for k, r in {**given, **(overrides or {})}.items()
            },
        )

    def settled(self, first: Frame) -> Self:
        names = first.labels.names
        for name in sorted(self.radii.keys() - set(names)):
            raise InputError(
                f"there is a radius for {name!r}, but the species are {', '.join(names)}"
            )
        radii = dict(self.radii)
        for name in (name for name in names if name not in radii):
            try:
                radii[name] = radius(name, self.kind)
            except InputError as error:
                warn(f"the free volume is not known: {error}; give overrides= (--radius)")
                radii[name] = None
        return replace(self, radii=radii)

    def partial(self, frame: Frame, backend: Backend, progress: Progress) -> Sums:
        atoms_of(frame)  # checks them
        values = {}
        radii = np.array([self.radii.get(name) or np.nan for name in frame.labels.names])
        if frame.cell is not None and (volume := cells.volume(frame.cell)):
            values["volume"] = volume
            if np.isfinite(radii).all():
                values["spheres"] = 4 / 3 * np.pi * radii**3 @ frame.labels.counts()
                values["free"] = volume * _free_share(frame, frame.cell, radii)
        return tally_sums(
            frame, {(name,): np.array([value, 1.0]) for name, value in values.items()}
        )

    def result(self, sums: Sums, info: dict[str, Any]) -> SystemSummary:
        return SystemSummary.of(sums, info | {"parameters": self.parameters()})


def _free_share(frame: Frame, cell: Floats, radii: Floats) -> float:
    from scipy.spatial import KDTree

    cell = cells.compact(cell, frame.pbc)
    fractions, probes = to_host(frame.positions) @ np.linalg.inv(cell), _probes()
    positions, periodic = (fractions - np.floor(fractions) * frame.pbc) @ cell, np.array(frame.pbc)
    for code, r in enumerate(radii):
        tree, margins = (
            KDTree(positions[frame.labels.codes == code], balanced_tree=False),
            r / cells.widths(cell),
        )
        for image in itertools.product(
            *(range(-n, n + 1) for n in np.ceil(margins * periodic).astype(int))
        ):
            near = np.flatnonzero((np.abs(probes + image - 0.5) < 0.5 + margins).all(axis=1))
            distances = tree.query((probes[near] + image) @ cell, distance_upper_bound=r)[0]
            probes = np.delete(probes, near[np.isfinite(distances)], axis=0)
    return len(probes) / _PROBES


def _probes() -> NDArray[np.float64]:
    """In fractions of the cell. The steps are irrational, so they fall in line with no crystal."""
    plastic = 1.2207440846057596  # the root of x⁴ = x + 1
    return np.asarray((0.5 + np.arange(_PROBES)[:, None] / plastic ** np.arange(1, 4)) % 1)
