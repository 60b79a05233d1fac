"""Each job beside the fastest peer that we know, on one thread. Some may be named, as `xtc`."""

import sys
import tempfile
from collections import deque
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import gpuice
from benchmarks import peers, scale
from benchmarks.harness import (
    describe_machine,
    lead,
    peak_megabytes,
    race,
    report,
    require,
    verdict,
)
from benchmarks.systems import warm_fcc, warm_ice, write_xtc

ONE = {"backend": "cpu", "threads": 1}


def gold() -> gpuice.Frame:
    positions, edge = warm_fcc(37)
    return gpuice.Frame(positions + edge / 2, edge)


def oxygens() -> gpuice.Frame:
    return warm_ice(102_400).only(["O"])


def ratio(ours: Any, peer: str, theirs: Any) -> tuple[float, Any, Any]:
    seconds, found = race({"gpuice": ours, peer: theirs})
    return seconds[peer] / seconds["gpuice"], found["gpuice"], found[peer]


def order() -> None:
    frame = gold()
    for rule in {"cutoff": 3.5}, {"neighbors": 12}:
        seconds, found = race(
            {
                "gpuice": lambda rule=rule: gpuice.steinhardt(
                    frame, (4, 6), **rule, per_atom=True, **ONE
                ).q[0],
                "OVITO": peers.ovito_steinhardt(frame.positions, frame.cell, **rule),
                "mdapy": peers.mdapy_steinhardt(frame.positions, frame.cell, **rule),
            }
        )
        for name, theirs in found.items():
            require(np.abs(found["gpuice"] - theirs).max() < 1e-5, f"{name}'s q4 and q6")
        peer, times = lead(seconds)
        verdict(f"q4 and q6 with {rule}, against {peer}", times, "x", least=12, goal=15)


def chill() -> None:
    frame = oxygens()
    times, ours, theirs = ratio(
        lambda: gpuice.chill_plus(frame, per_atom=True, **ONE).codes[0] == 2,
        "mdapy",
        peers.mdapy_chill(frame.positions, frame.cell, 3.5),
    )
    require(ours.mean() > 0.5 and (ours != theirs).mean() < 1e-4, "CHILL+")
    verdict("CHILL+ against mdapy", times, "x", least=15)


def neighbors() -> None:
    frame = gold()
    times, ours, theirs = ratio(
        lambda: gpuice.neighbors(frame, 3.5, **ONE).counts,
        "mdapy",
        peers.mdapy_neighbors(frame.positions, frame.cell, 3.5, 16),
    )
    require(np.array_equal(ours, theirs), "the numbers of neighbours")
    verdict("neighbours, sorted and with vectors, against mdapy", times, "x", least=1, goal=2)


def angles() -> None:
    frame = oxygens()
    ours = partial(gpuice.bonds, frame, 3.3, statistics=["angles"], **ONE)
    seconds, found = race(
        {
            "gpuice": lambda: ours().angles("O", "O", "O").counts,
            "OVITO": peers.ovito_angles(frame.positions, frame.cell, 3.3, 180),
            "mdapy": peers.mdapy_angles(frame.positions, frame.cell, 3.3, 180),
        }
    )
    for name, theirs in found.items():
        require(np.abs(np.cumsum(found["gpuice"] - theirs)).max() <= 3, f"{name}'s angles")
    peer, times = lead(seconds)
    verdict(f"bond angles against {peer}", times, "x", least=1.5, goal=3)


def moving(frame: gpuice.Frame, frames: int, path: Path) -> Path:
    random = np.random.default_rng(0)
    shaken = (frame.positions + random.normal(0, 0.03, (len(frame), 3)) for _ in range(frames))
    return write_xtc(path, shaken, frame.cell)


def xtc() -> None:
    def last(threads: int) -> Any:
        return deque(gpuice.open(path).read(threads), maxlen=1)[0]

    with tempfile.TemporaryDirectory() as folder:
        path = moving(water := warm_ice(66_816), 50, Path(folder, "ice.xtc"))
        print(f"50 frames of {len(water):,} atoms:")
        jobs = {"one thread": lambda: last(1), "two threads": lambda: last(2)}
        seconds, found = race(jobs | {"molly": peers.molly_frames(path)})
    ours = found["two threads"]
    require(len(found["molly"]) == len(ours) and found["molly"].time == ours.time, "the last frame")
    require(np.abs(ours.positions - water.positions).max() < 0.25, "its positions")
    one = seconds["one thread"]
    verdict("XTC decoding against molly", seconds["molly"] / one, "x", least=1, goal=1.5)
    for name, other in {"molly": seconds["molly"], "one": one}.items():
        verdict(
            f"XTC on two threads against {name}", other / seconds["two threads"], "x", least=1.7
        )


def together() -> None:
    rdf = ("rdf", {"r_max": 10.0, "bins": 500})
    with tempfile.TemporaryDirectory() as folder:
        walks = scale.write_walks(Path(folder, "walks.xtc"), 10)
        ice = moving(warm_ice(333_334), 10, Path(folder, "ice.xtc"))
        cases = {
            "one species, the 4 nearest": (walks, None, {"neighbors": 4}),
            "ice, the oxygens' 4 nearest": (ice, ["O", "H", "H"], {"neighbors": 4, "select": "O"}),
            "ice, all atoms within 3.3 Å": (ice, ["O", "H", "H"], {"cutoff": 3.3}),
        }
        for name, (path, species, rule) in cases.items():
            run = partial(gpuice.analyze, gpuice.open(path, species=species), **ONE)
            three = [rdf, ("ql", rule), "msd"]
            seconds, _ = race({"g(r)": partial(run, [rdf]), "all three": partial(run, three)})
            longer = seconds["all three"] / seconds["g(r)"]
            verdict(f"g(r), Q_l and MSD over g(r) alone; {name}", longer, "x", most=2.2, goal=1.6)
        opening = f"gpuice.open({str(path)!r}, species={species})"
        peak = peak_megabytes(f"import gpuice\ngpuice.analyze({opening}, {three}, **{ONE})")
    verdict("peak memory of the last", peak, " MB", most=1000)


def memory() -> None:
    start = (
        "import gpuice\nfrom benchmarks.systems import warm_fcc\nf = gpuice.Frame(*warm_fcc(63))\n"
    )
    for call in [
        "steinhardt(f, cutoff=3.5, average=True",
        "chill_plus(f",
        "bonds(f, 3.5, dihedrals=False",
        "neighbors(f, 3.5",
    ]:
        peak = peak_megabytes(f"{start}gpuice.{call}, **{ONE})")
        verdict(f"peak memory of {call}), a million atoms of fcc", peak, " MB", most=1000)


def rdf() -> None:
    ice = warm_ice(66_816)
    shuffled = np.random.default_rng(0).permutation(ice.positions)
    for name, positions in {"in spatial order": ice.positions, "shuffled": shuffled}.items():
        frame, system = gpuice.Frame(positions, ice.cell), (positions, ice.cell, 10.0, 500)
        seconds, found = race(
            {
                "gpuice": lambda frame=frame: gpuice.rdf(frame, 10.0, 500, **ONE),
                "OVITO": peers.ovito_rdf(*system),
                "mdapy": peers.mdapy_rdf(*system),
                "vesin": peers.vesin_counts(*system),
            },
            rounds=1,
        )
        ours = found["gpuice"]
        for peer in "OVITO", "mdapy":
            require(np.abs(ours.total() - found[peer]).max() < 0.01, f"{peer}'s g(r)")
        require(np.abs(np.cumsum(ours.counts("X", "X") - found["vesin"])).max() < 500, "vesin's")
        peer, times = lead(seconds)
        report(f"g(r) of {len(frame):,} atoms {name}, against {peer}", f"{times:.3g}x")


def debye() -> None:
    positions, q = warm_fcc(23)[0], np.linspace(0.5, 10, 200)
    times, ours, theirs = ratio(
        lambda: gpuice.structure_factor(positions, q, **ONE).total(),
        "AUSAXS",
        peers.ausaxs_debye(positions, q, 0.005),
    )
    require(np.abs(ours - theirs).max() < 0.02 * ours.max(), "S(q)")
    report(f"Debye S(q) of {len(positions):,} atoms against AUSAXS", f"{times:.3g}x")


JOBS = order, chill, neighbors, angles, xtc, together, memory, rdf, debye

if __name__ == "__main__":
    describe_machine("numpy", "ovito", "mdapy", "pymolar", "vesin", "pyausaxs")
    for job in JOBS:
        if job.__name__ in (sys.argv[1:] or [job.__name__]):
            job()
