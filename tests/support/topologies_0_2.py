"""Runs with a topology. Version 0.2 ran this file to write tests/stored/0.2-topologies."""

import contextlib
import sys
from pathlib import Path

import gpuice
from tests.support.runs import Stop, stop_at
from tests.support.studies import half_melted_ice

SOURCES = {
    "gro": lambda: gpuice.open("a.xtc", "a.gro"),
    "psf": lambda: gpuice.open("a.dcd", "a.psf", dt=1),
    "where": lambda: gpuice.open("a.xtc", "a.psf").select(where="resid 1:40"),
    "whole": lambda: gpuice.open("a.xtc", "a.psf").whole(),
    "centres": lambda: gpuice.open("a.xtc", "a.gro").molecule_centers(),
}


def analyses(name, **more):
    wanted = {"rdf": {"r_max": 5.0, "bins": 10}, "ql": {"neighbors": 4}}
    return gpuice.analyze(SOURCES[name](), wanted, blocks=2, chunk=2, backend="numpy", **more)


def write_inputs():
    import MDAnalysis

    frames = list(half_melted_ice(6, (2, 2, 2)))
    count = len(frames[0]) // 3
    water = MDAnalysis.Universe.empty(
        3 * count, count, atom_resindex=sorted([*range(count)] * 3), trajectory=True
    )
    water.add_TopologyAttr("names", names := ["OW", "HW1", "HW2"] * count)
    water.add_TopologyAttr("resnames", ["SOL"] * count)
    water.add_TopologyAttr("resids", range(1, count + 1))
    for name in "a.xtc", "a.dcd", "a.gro":
        with MDAnalysis.Writer(name, 3 * count) as writer:
            for place, frame in enumerate(frames[:1] if name == "a.gro" else frames):
                water.atoms.positions, step = frame.positions, water.trajectory.ts
                step.triclinic_dimensions, step.frame, step.time = frame.cell, place, place
                writer.write(water.atoms)
    text = f"PSF\n\n       0 !NTITLE\n\n{3 * count:8d} !NATOM\n"
    for n, name in enumerate(names):
        charge, mass = (0.417, 1.008) if n % 3 else (-0.834, 15.999)
        text += f"{n + 1:8d} W    {n // 3 + 1:<4} SOL  {name:<4} {name[0]}T   "
        text += f"{charge:10.6f}    {mass:10.4f}           0\n"
    text += f"\n{2 * count:8d} !NBOND\n"
    for n in range(1, 3 * count, 6):
        text += "".join(f"{n + k:8d}" for k in (0, 1, 0, 2, 3, 4, 3, 5)) + "\n"
    Path("a.psf").write_text(text)


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir()
    with contextlib.chdir(sys.argv[1]):
        write_inputs()
        for name in SOURCES:
            with contextlib.suppress(Stop):
                analyses(name, checkpoint=name, progress=stop_at(0.5))
