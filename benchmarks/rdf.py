"""g(r) of random atoms at 0.1 Å⁻³, to 10 Å in 500 bins, beside freud and vesin + bincount."""

from functools import partial

import freud
import numpy as np
import vesin
from numpy.typing import NDArray

import gpuice
from benchmarks.harness import (
    chosen_backends,
    describe_machine,
    peak_megabytes,
    race,
    require,
    synchronized,
    verdict,
)

R_MAX, BINS = 10.0, 500
Counts = NDArray[np.int64]


def system(atoms: int) -> tuple[NDArray[np.float64], float]:
    edge = (atoms / 0.1) ** (1 / 3)
    return (np.random.default_rng(0).random((atoms, 3)) - 0.5) * edge, edge


def with_gpuice(positions: NDArray[np.float64], edge: float, backend: str) -> Counts:
    trajectory = gpuice.Trajectory(positions, cell=edge)
    return gpuice.rdf(trajectory, R_MAX, BINS, backend=backend).counts("X", "X")


def with_freud(positions: NDArray[np.float64], edge: float) -> Counts:
    rdf = freud.density.RDF(BINS, R_MAX).compute((freud.box.Box.cube(edge), positions))
    return rdf.bin_counts.astype(np.int64)


def with_vesin(positions: NDArray[np.float64], edge: float) -> Counts:
    neighbours = vesin.NeighborList(cutoff=R_MAX, full_list=False)
    (r,) = neighbours.compute(positions, np.eye(3) * edge, True, "d", copy=False)
    return 2 * np.bincount((r * (BINS / R_MAX)).astype(np.intp), minlength=BINS)[:BINS]


def main() -> None:
    describe_machine("numpy", "jax", "freud-analysis", "vesin")
    backends = chosen_backends(["cpu", "numpy", "jax"])
    small, large = system(100_000), system(1_000_000)
    seconds, counts = race(
        {
            "freud": lambda: with_freud(*small),
            "vesin + bincount": lambda: with_vesin(*small),
            **{name: synchronized(name, partial(with_gpuice, *small)) for name in backends},
            "cpu, 1,000,000 atoms": lambda: with_gpuice(*large, "cpu"),
        }
    )
    # vesin works in double precision; in single, a pair within rounding of an edge may cross it.
    exact = counts["vesin + bincount"]
    for name in ("freud", *backends):
        crossed = np.abs(np.cumsum(counts[name] - exact)).max()
        require(crossed <= 5e-6 * exact.sum(), f"{name} is {crossed} pairs off vesin")
    sphere = 1e6 * 0.1 * 4 / 3 * np.pi * R_MAX**3
    require(abs(counts["cpu, 1,000,000 atoms"].sum() / sphere - 1) < 1e-3, "the large total")

    peer = min(seconds["freud"], seconds["vesin + bincount"])
    verdict("cpu against the faster peer", peer / seconds["cpu"], "x", least=80)
    verdict("cpu against freud", seconds["freud"] / seconds["cpu"], "x", least=80, goal=150)
    for name in backends[1:]:
        verdict(f"{name} against freud", seconds["freud"] / seconds[name], "x", least=1, goal=3)
    verdict("ten times the atoms", seconds["cpu, 1,000,000 atoms"] / seconds["cpu"], "x", most=13)
    script = (
        "import gpuice, numpy as np\n"
        f"positions = np.random.default_rng(0).random((1_000_000, 3)) * {large[1]}\n"
        f"gpuice.rdf(gpuice.Trajectory(positions, {large[1]}), {R_MAX}, {BINS}, backend='cpu')"
    )
    verdict("peak memory, 1,000,000 atoms", peak_megabytes(script), " MB", most=500)


if __name__ == "__main__":
    main()
