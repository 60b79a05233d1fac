"""Twenty species beside two: bond statistics and S(q), computed and saved."""

import tempfile
from pathlib import Path

import numpy as np
from ase.data import chemical_symbols

import gpuice
from benchmarks.harness import describe_machine, peak_megabytes, race, report, verdict


def mixture(species: int, atoms: int, frames: int) -> gpuice.Trajectory:
    random = np.random.default_rng(0)
    names = np.array(chemical_symbols[11 : 11 + species])[random.integers(species, size=atoms)]
    return gpuice.Trajectory(random.random((frames, atoms, 3)) * 70, 70, names)


def bonds(species: int, folder: str) -> int:
    gpuice.bonds(mixture(species, 20_000, 1), 2.6).save(path := Path(folder, "bonds.csv"))
    return path.stat().st_size


def structure_factor(species: int, folder: str) -> int:
    gpuice.analyze(mixture(species, 2000, 10), ["sq"], output=folder)
    return Path(folder, "sq.csv").stat().st_size


def main() -> None:
    describe_machine("numpy", "scipy")
    with tempfile.TemporaryDirectory() as folder:
        for job in (bonds, structure_factor):
            name = job.__name__
            seconds, sizes = race(
                {f"{n} species": lambda n=n, j=job: j(n, folder) for n in (2, 20)}
            )
            verdict(f"{name} of 20 species", seconds["20 species"], "s", most=10)
            script = f"from benchmarks.species import {name}; {name}(20, {folder!r})"
            verdict(f"{name}, peak memory", peak_megabytes(script), "MB", most=500)
            report(f"{name}, the file", f"{sizes['20 species'] / 1e6:.0f} MB")


if __name__ == "__main__":
    main()
