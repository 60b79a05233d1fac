"""Analyses as a user would write them."""

from pathlib import Path

import gpuice
from gpuice import PerAtom, PerFrame, Series, Sum


class Crowding(gpuice.Analysis):
    """The mean number of neighbours, and each frame's largest."""

    name = "crowding"
    cutoff: float = 3.0

    def frame(self, f):
        counts = f.neighbors(cutoff=self.cutoff).counts
        return {
            "bonds": Sum(f.xp.sum(counts)),
            "atoms": Sum(counts.shape[0]),
            "most": PerFrame(f.xp.max(counts)),
        }

    def result(self, totals):
        return {"mean": totals["bonds"] / totals["atoms"], "most": totals["most"]}


class EveryKind(gpuice.Analysis):
    """Each kind of value, complex ones among them."""

    looks_back = True
    depends_on = ("orientation", "handedness", "origin", "wrapping", "size")
    memory: float = gpuice.option(default=512.0, changes_sums=False)

    def frame(self, f):
        xp, x = f.xp, f.positions
        wave = xp.exp(xp.astype(x[:, 0], xp.complex128) * 1j)
        step = xp.zeros_like(x) if f.previous is None else x - f.previous.positions
        return {
            "mode": Sum(xp.sum(wave)),
            "x of O": PerFrame(xp.sum(xp.where(f.mask("O"), x[:, 0], 0.0))),
            "height": PerAtom(x[:, 2]),
            "path": Series(step, accumulate=True),
            "wave": Series(wave),
        }

    def over_time(self, strip):
        return {
            "end": Sum(strip.xp.sum(strip["path"][-1, ...], axis=0)),
            "memory": Sum(strip.correlation(strip["wave"])),
        }

    def result(self, totals):
        plain = {key: totals[key] for key in ("mode", "x of O", "height")}
        return plain | totals.second_pass(self.over_time)


class Places(gpuice.Analysis):
    stream: Path | None = None

    def frame(self, f):
        return {"at": PerAtom(f.positions), "kind": PerAtom(f.species)}


def returning(function, **members):
    """An analysis whose `frame` is `function(f, number of the frame)`, for frames 0.5 ps apart."""

    def frame(self, f):
        return function(f, round(2 * f.time))

    return type("Mine", (gpuice.Analysis,), {"frame": frame, **members})()
