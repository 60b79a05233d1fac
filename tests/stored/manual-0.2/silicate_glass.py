"""A sodium silicate: Qⁿ, bridging and non-bridging oxygens, and the sodium around each kind.

python examples/silicate_glass.py [glass.xyz]

Without a file it makes a cartoon, which is not relaxed: cristobalite with bridges cut by Na₂O.
"""

import sys

import ase.build
import numpy as np

import gpuice


def cut_cristobalite() -> ase.Atoms:
    atoms, random = ase.build.bulk("Si", cubic=True, a=7.16).repeat(4), np.random.default_rng(0)
    pairs = gpuice.neighbors(atoms, 3.2)
    once = pairs.center < pairs.neighbor
    for start, link in zip(atoms.positions[pairs.center[once]], pairs.vectors[once], strict=True):
        middle, side = start + link / 2, np.cross(link, random.normal(size=3))
        if random.random() > 0.2:
            atoms += ase.Atoms("O", [middle])
            continue
        side /= np.linalg.norm(side)
        apart, across = 0.15 * link + 1.1 * side, 0.65 * np.cross(side, link)
        atoms += ase.Atoms("O2Na2", middle + np.array([apart, -apart, across, -across]))
    atoms.rattle(0.04, seed=0)
    return atoms


kinds = ("bridging", "nonbridging")
study = {kind: {"analysis": "rdf", "centers": kind, "r_max": 6, "bins": 120} for kind in kinds}
study["bonds"] = {"cutoff": {("Si", "O"): 1.9}}  # it labels the oxygens for the other two
results = gpuice.analyze(sys.argv[1] if sys.argv[1:] else cut_cristobalite(), study, output="glass")

print(", ".join(f"Q{n} {share:.0%}" for n, share in enumerate(results["bonds"].qn("Si"))))
for kind in kinds:
    g, share = results[kind], results["bonds"].bridging()[kind]
    sodium = np.interp(2.8, g.edges[1:], g.coordination("O", "Na"))
    print(f"{share:.0%} of the oxygens are {kind}, with {sodium:.2f} Na within 2.8 Å")
