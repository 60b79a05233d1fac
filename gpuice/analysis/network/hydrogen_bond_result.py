"""The result of `gpuice.hydrogen_bonds`."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuice.errors import InputError, check_choice
from gpuice.geometry.cell import Floats
from gpuice.results.charts import Chart, Panel, apart, frame_axis
from gpuice.results.estimates import Estimate, Quantity
from gpuice.results.named import NamedResult, mean_by_blocks, ratio

#: An atom that donates or accepts more counts with so many in the distribution.
MOST_BONDS = 7
KINDS = ("intermittent", "continuous")


@dataclass(frozen=True, eq=False, repr=False)
class HydrogenBonds(NamedResult):
    """The bonds of each frame, and of each molecule that has a donor or an acceptor.

    With `centers`, a bond counts where its donor is, and `per_molecule` is that of the centres.

    Examples
    --------
    >>> import gpuice
    >>> ice = gpuice.ice.generate("1c", repeat=(2, 2, 2), seed=1).frame
    >>> bonds = gpuice.hydrogen_bonds([ice] * 4)
    >>> bonds.mean().value, bonds.correlation().tolist(), float(bonds.distribution()[4])
    (4.0, [1.0, 1.0, 1.0], 1.0)
    """

    kind = "hydrogen_bonds"
    title = "Hydrogen bonds"

    @property
    def time(self) -> Floats:
        """Of each frame, in ps; NaN if the source has none."""
        return self.data["time"]

    @property
    def counts(self) -> NDArray[np.int64]:
        """The bonds of each frame."""
        return self.data["bonds"]

    @property
    def per_molecule(self) -> Floats:
        """The bonds that a molecule takes part in, for each frame: 4 in ice."""
        return ratio(self.data["ends"], self.data["molecules"])

    @property
    def members(self) -> NDArray[np.int64] | None:
        """With `members`, a row for each bond: its frame, donor, hydrogen and acceptor, from 0."""
        return self.data.get("members")

    @property
    def lags(self) -> Floats:
        """The lag times of `correlation`, in `time_unit`."""
        return np.asarray(self._in_time("lags")[0])

    @property
    def time_unit(self) -> str:
        """ "ps", or "frames" if the source has no times."""
        return str(self._in_time("time unit"))

    def mean(self) -> Estimate:
        """Of `per_molecule`, with its error from ten blocks of frames."""
        return mean_by_blocks(self.data["ends"], self.data["molecules"])

    def between(self, donor: str, acceptor: str) -> float:
        """The bonds in a frame from one species or group to another."""
        table = self.data["pairs"][np.ix_(self._indices(donor), self._indices(acceptor))]
        return float(table.sum() / self.frames)

    def distribution(self, species: str | None = None) -> Floats:
        """The share of the donor and acceptor atoms with 0, 1, 2... bonds."""
        kinds = slice(None) if species is None else self._indices(species)
        table = self.data["table"][kinds].sum(axis=0)
        return ratio(
            np.bincount(np.indices(table.shape).sum(axis=0).ravel(), table.ravel()), table.sum()
        )

    def correlation(self, kind: str = "intermittent") -> Floats:
        """⟨h(0) h(t)⟩ / ⟨h⟩ at the `lags`, where h is 1 while a hydrogen bonds to an acceptor.

        An "intermittent" bond may break and form again in between. A "continuous" one must be there
        in every frame, so its curve depends on how often frames were saved. Rapaport, Mol. Phys.
        50, 1151 (1983).
        """
        check_choice("kind", kind, KINDS)
        return ratio(self._in_time(kind).sum(axis=0), self.data["origins"].sum(axis=0))

    def lifetime(self, kind: str = "intermittent") -> Estimate:
        """When `correlation` falls to 1/e, in `time_unit`; NaN if it does not within the `lags`.

        It is NaN too if it has fallen by the first lag, which the frames cannot resolve. The error
        is a jackknife's over eight groups of hydrogens.
        """
        whole = _decay_time(self.lags, self.correlation(kind))
        sums, origins = (
            self.data[key][self.data["origins"][:, 0] > 0] for key in (kind, "origins")
        )
        curves = ratio(sums.sum(axis=0) - sums, origins.sum(axis=0) - origins)
        others = [_decay_time(self.lags, curve) for curve in curves]
        error = math.sqrt((len(others) - 1) * np.var(others)) if len(others) > 1 else math.nan
        return Estimate(whole, error)

    def _chart(self) -> Chart:
        """The bonds by frame and by molecule, and their survival."""
        (x, label), shares = frame_axis(self.time, self.data["frame"]), self.distribution()[:8]
        by_frame = Panel("bonds per molecule", {"total": self.per_molecule}, x, from_zero=False)
        panels = [
            (label, by_frame),
            ("bonds", Panel("share of atoms", {"total": shares}, np.arange(8.0), bars=True)),
        ]
        if "lags" in self.data:
            shown = slice(np.count_nonzero(self.correlation() > 0.02) + 1)
            curves = {kind: self.correlation(kind)[shown] for kind in KINDS}
            survival = Panel("$C(t)$", curves, self.lags[shown], level=1 / math.e)
            panels.append((f"$t$ ({self.time_unit})", survival))
        return apart(panels)

    def key_quantities(self, weights: Any) -> Iterator[tuple[str, Quantity]]:
        yield from ()

    def own_estimates(self) -> dict[str, Estimate]:
        found = {
            "bonds in a frame": mean_by_blocks(self.counts, np.ones(self.frames)),
            "bonds per molecule": self.mean(),
        }
        for kind in KINDS if "lags" in self.data else ():
            if math.isfinite((lifetime := self.lifetime(kind)).value):
                found[f"{kind} lifetime ({self.time_unit})"] = lifetime
            elif len(self.lags) > 1 and (left := self.correlation(kind)[1]) <= 1 / math.e:
                label = f"{kind} lifetime is shorter than dt; the share left after it"
                found[label] = Estimate(float(left), math.nan)
            else:
                label = f"{kind} bonds outlast {self.lags[-1]:g} {self.time_unit}; the share left"
                found[label] = Estimate(float(self.correlation(kind)[-1]), math.nan)
        return found

    def _column_units(self) -> dict[str, str]:
        return {"time": "ps"} | ({"lags": self.time_unit} if "lags" in self.data else {})

    def _in_time(self, key: str) -> NDArray[Any]:
        if key not in self.data:
            raise InputError(
                "there are no lifetimes; they need lifetimes=True, several evenly spaced frames, "
                "and no centers"
            )
        return self.data[key]


def _decay_time(lags: Floats, curve: Floats) -> float:
    """Between two lags the curve is taken as an exponential, or as a line if it reaches zero."""
    if not (is_below := curve <= 1 / math.e).any() or is_below[:2].any():
        return math.nan
    after = int(is_below.argmax())
    high, low = curve[after - 1], curve[after]
    share = (math.log(high) + 1) / math.log(high / low) if low else 1 - 1 / (math.e * high)
    return float(lags[after - 1] + share * (lags[after] - lags[after - 1]))
