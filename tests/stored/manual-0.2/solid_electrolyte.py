"""A lithium conductor: diffusion in the host's frame, conductivity, hops, and a density map.

python examples/solid_electrolyte.py XDATCAR PS_BETWEEN_FRAMES KELVIN

kinisi's repository has a run of Li₆PS₅Cl to try: kinisi/tests/inputs/example_XDATCAR.gz, at 0.1 ps.
"""

import sys

import gpuice

run = gpuice.open(sys.argv[1], dt=float(sys.argv[2]))
host = [name for name in run[0].labels.names if name != "Li"]
lithium = {"select": "Li", "drift_from": host}

motion, current, hops, density = gpuice.analyze(
    run,
    {
        "msd": lithium,
        "conductivity": {"charges": {"Li": 1}, "temperature": float(sys.argv[3])},
        "vanhove": lithium | {"r_max": 8, "bins": 80},
        "profile": lithium | {"axis": "xyz", "width": 0.3},
    },
    output="electrolyte",
)
print(f"D = {motion.diffusion()!r}")
print(f"σ = {current.sigma()} S/m; the Haven ratio is {current.haven_ratio()}")
print(f"α₂ is {hops.non_gaussian()[-1]:.2f} after {hops.time[-1]:g} ps")
density.write_cube("electrolyte/lithium.cube")
