"""Each atom's q4 and q6 in warm fcc, by cutoff and by 12 nearest, beside freud."""

from functools import partial
from typing import Any

import freud
import numpy as np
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
from benchmarks.systems import warm_fcc

Floats = NDArray[np.float64]
RULES = {
    "cutoff": ({"cutoff": 3.5}, {"r_max": 3.5}, 20),
    "12 nearest": ({"neighbors": 12}, {"num_neighbors": 12}, 12),
}


def with_gpuice(positions: Floats, edge: float, rule: dict[str, Any], backend: str) -> Floats:
    frame = gpuice.Frame(positions, edge)
    return gpuice.steinhardt(frame, (4, 6), **rule, per_atom=True, backend=backend).q[0]


def with_freud(positions: Floats, edge: float, query: dict[str, Any]) -> Floats:
    system = freud.box.Box.cube(edge), positions
    return freud.order.Steinhardt([4, 6]).compute(system, query).particle_order


def main() -> None:
    describe_machine("numpy", "freud-analysis")
    backends, small, large = chosen_backends(["cpu"]), warm_fcc(37), warm_fcc(63)
    tenth = warm_fcc(29)
    for label, (rule, query, target) in RULES.items():
        print(f"{label}, {len(small[0]):,} atoms:")
        seconds, values = race(
            {
                "freud": partial(with_freud, *small, query),
                **{
                    name: synchronized(name, partial(with_gpuice, *small, rule))
                    for name in backends
                },
                "cpu, 97,556 atoms": partial(with_gpuice, *tenth, rule, "cpu"),
                "cpu, 1,000,188 atoms": partial(with_gpuice, *large, rule, "cpu"),
            }
        )
        for name in backends:
            # freud works in single precision, so a rare bond at the cutoff differs.
            require((np.abs(values[name] - values["freud"]) > 1e-4).mean() < 1e-4, name)
            verdict(
                f"{label}, {name} against freud",
                seconds["freud"] / seconds[name],
                "x",
                least=target,
                goal=40,
            )
        longer = seconds["cpu, 1,000,188 atoms"] / seconds["cpu, 97,556 atoms"]
        verdict("ten times the atoms", longer, "x", most=13)
        script = (
            "import gpuice\nfrom benchmarks.systems import warm_fcc\n"
            "frame = gpuice.Frame(*warm_fcc(63))\n"
            f"gpuice.steinhardt(frame, **{rule}, per_atom=True, backend='cpu')"
        )
        verdict("peak memory, 1,000,188 atoms", peak_megabytes(script), " MB", most=1000)


if __name__ == "__main__":
    main()
