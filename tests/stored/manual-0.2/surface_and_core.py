"""A nanoparticle: its solid atoms, its surface beside its core, and G(r) on its own baseline.

python examples/surface_and_core.py [particle.xyz]

Without a file it makes a model: a gold particle whose outer layer is shaken out of order.
"""

import sys

import numpy as np
from ase.cluster import Octahedron

import gpuice

if sys.argv[1:]:
    particle = gpuice.open(sys.argv[1])
else:
    sites = Octahedron("Au", length=15, cutoff=5).positions
    shaking = np.where(gpuice.neighbors(sites, 3.4).counts < 12, 0.4, 0.1)[:, None]
    noise = np.random.default_rng(0).normal(0, 1, (10, *sites.shape)) * shaking
    particle = gpuice.Trajectory(sites + noise, species="Au")

ball = {"analysis": "rdf", "shape": "sphere", "r_max": 45, "bins": 900}
study = {"solid": {"cutoff": 3.5}, "bonds": {"cutoff": 3.5, "dihedrals": False}, "whole": ball}
parts = {"surface": "coordination < 10", "core": "coordination >= 10"}
for name, atoms in parts.items():
    study[f"rdf-{name}"] = ball | {"centers": atoms, "r_max": 10, "bins": 200}
    study[f"ql-{name}"] = {"analysis": "ql", "cutoff": 3.5, "centers": atoms}
results = gpuice.analyze(particle, study, output="particle")

print(f"{results['solid'].fraction.mean():.0%} of the atoms are solid")
for name in parts:
    print(f"the {name} has q6 = {results[f'ql-{name}'].mean()[1]:.3f}")
diameter = results["whole"].info["parameters"]["diameter"]
print(f"G(r) is on the baseline of a sphere of {diameter:.1f} Å")
