"""Clusters beside OVITO, hydrogen bonds beside MDAnalysis, and each study at a million atoms."""

import functools
from typing import Any

import numpy as np

import gpuice
from benchmarks import peers
from benchmarks.harness import describe_machine, lead, peak_megabytes, race, require, verdict
from benchmarks.systems import warm_fcc, warm_ice

ONE: dict[str, Any] = {"backend": "cpu", "threads": 1}
#: On three frames of ice, with the options of a study.
LARGE: dict[str, dict[str, Any]] = {
    "clusters": {"among": "ice"},
    "hbonds": {},
    "tetra": {},
    "solid": {"cutoff": 3.3},
    "profile": {"value": "ice", "by_frame": True},
    "vanhove": {"lags": [1], "r_max": 6.0},
    "conductivity": {"charges": {"H": 1}, "temperature": 300},
}


def clusters() -> None:
    gold, edge = warm_fcc(37)
    scattered = np.random.default_rng(0).random((200_000, 3)) * 300
    cases = {"warm fcc": (gold + edge / 2, edge), "a gas near percolation": (scattered, 300.0)}
    for (name, (positions, length)), cutoff in zip(cases.items(), (3.5, 4.4), strict=True):
        print(f"clusters of {len(positions):,} atoms of {name}")
        frame = gpuice.Frame(positions, length)
        ours = functools.partial(gpuice.clusters, frame, cutoff, per_atom=True, **ONE)
        seconds, found = race(
            {
                "gpuice": ours,
                "OVITO": peers.ovito_clusters(positions, frame.cell, cutoff),
                "mdapy": peers.mdapy_clusters(positions, frame.cell, cutoff),
            }
        )
        labels = found.pop("gpuice").labels[0]
        for peer, theirs in found.items():
            matches = len({*zip(labels, theirs, strict=True)})
            require(matches == labels.max() + 1 == len(set(theirs)), f"{peer}'s clusters")
        peer, times = lead(seconds)
        verdict(f"clusters of {name} against {peer}", times, "x", least=5)


def shaken_ice(molecules: int, frames: int) -> gpuice.Trajectory:
    ice = warm_ice(molecules)
    noise = np.random.default_rng(1).normal(0, 0.15, (frames, len(ice) // 3, 3)).repeat(3, axis=1)
    positions = np.float32((ice.positions + noise) @ np.linalg.inv(ice.cell) % 1 @ ice.cell)
    return gpuice.Trajectory(positions, ice.cell, ice.species, dt=1.0)


def hydrogen_bonds() -> None:
    run = shaken_ice(100_000, 3)
    print(f"hydrogen bonds of {len(run[0]) // 3:,} waters in {len(run)} frames, each bond listed")
    frames = np.array([frame.positions for frame in run])
    how = {"dha_angle": 150, "members": True, "lifetimes": False}
    order = np.argsort(run[0].species, kind="stable")
    by_species, unmatched = (
        gpuice.Trajectory(frames[:, own], run[0].cell, run[0].species[own])
        for own in (order, np.roll(order, 2))
    )
    mixed = np.random.default_rng(2).permutation(len(order))
    shuffled = gpuice.Trajectory(frames[:, mixed], run[0].cell, run[0].species[mixed])
    species = run[0].species.copy()
    species[:3000:3] = "C"  # for a solute, whose hydrogens have no donor
    solution = gpuice.Trajectory(frames, run[0].cell, species)
    seconds, found = race(
        {
            "gpuice": lambda: gpuice.hydrogen_bonds(run, **how, **ONE).members,
            "gpuice, sorted by species": lambda: gpuice.hydrogen_bonds(by_species, **how, **ONE),
            "gpuice, in random order": lambda: gpuice.hydrogen_bonds(shuffled, **how, **ONE),
            "gpuice, beside a solute": lambda: gpuice.hydrogen_bonds(solution, **how, **ONE),
            "gpuice, with a search for donors": lambda: gpuice.hydrogen_bonds(
                unmatched, **how, **ONE
            ),
            "MDAnalysis": peers.mdanalysis_hydrogen_bonds(frames, run[0].cell, bonds=False),
            "MDAnalysis, with bonds": peers.mdanalysis_hydrogen_bonds(
                frames, run[0].cell, bonds=True
            ),
        },
        rounds=1,
    )
    # By distance, it gives a hydrogen that is near two oxygens to both.
    ours, theirs = ({*map(tuple, found[k].tolist())} for k in ("gpuice", "MDAnalysis, with bonds"))
    require(len(ours ^ theirs) < 1e-4 * len(ours), "the bonds")  # it has single precision
    peer = min(seconds["MDAnalysis"], seconds["MDAnalysis, with bonds"])
    for name in list(seconds)[:5]:
        what = f"hydrogen bonds against MDAnalysis{name.removeprefix('gpuice')}"
        verdict(what, peer / seconds[name], "x", least=150)


def study(run: gpuice.Trajectory, name: str) -> None:
    with gpuice.errors.diverted_warnings():  # ice does not conduct
        gpuice.analyze(run, {name: LARGE[name]}, blocks=1, backend="cpu")


def a_million_atoms() -> None:
    small, large = shaken_ice(33_333, 3), shaken_ice(333_333, 3)
    for name in LARGE:
        print(f"{name}: three frames of {len(small[0]):,} and of {len(large[0]):,} atoms")
        seconds, _ = race(
            {
                "small": functools.partial(study, small, name),
                "large": functools.partial(study, large, name),
            },
            rounds=1,
        )
        verdict(
            f"{name}, ten times the atoms",
            seconds["large"] / seconds["small"],
            "x the time",
            most=15,
        )
        script = f"from benchmarks.studies import *; study(shaken_ice(333_333, 3), {name!r})"
        verdict(f"{name}, peak memory", peak_megabytes(script), " MB", most=1500)


if __name__ == "__main__":
    describe_machine("numpy", "ovito", "mdapy", "MDAnalysis")
    clusters()
    hydrogen_bonds()
    a_million_atoms()
