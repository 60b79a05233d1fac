"""Ice that grows or melts: its largest cluster, its cubicity, and where its fronts are.

python examples/ice_growth.py [md.xtc conf.gro]

Without files it makes a cartoon: a slab of ice in disordered water, whose faces move outward.
"""

import sys

import numpy as np

import gpuice

if sys.argv[1:]:
    run = gpuice.open(*sys.argv[1:3])
else:
    ice = gpuice.ice.generate("1c", repeat=(4, 4, 12), seed=1).frame.only("O")
    from_middle = np.abs(ice.positions[:, 2] - ice.cell[2, 2] / 2)
    shaking = np.where(from_middle < 8 + 0.5 * np.arange(40)[:, None], 0.12, 0.7)
    noise = np.random.default_rng(0).normal(0, 1, (*shaking.shape, 3)) * shaking[..., None]
    run = gpuice.Trajectory(ice.positions + noise, ice.cell, "O", dt=10.0)

study = {"clusters": {"among": "ice"}, "profile": {"value": "ice", "by_frame": True}}
clusters, profile = gpuice.analyze(run, study, output="ice-growth")  # CHILL+ runs once, for both

print(f"the largest cluster goes from {clusters.largest[0]} to {clusters.largest[-1]} molecules")
print(f"its cubicity is {clusters.cubicity[-1]:.2f} at the end")
upper = profile.front()[:, 1]
if (known := np.isfinite(upper + profile.time)).sum() > 1:
    speed = np.polyfit(profile.time[known], upper[known], 1)[0]
    print(f"the upper front moves at {100 * speed:.1f} m/s")
