"""Liquid water: hydrogen bonds, tetrahedral order, and g(r) and diffusion of the molecules.

python examples/liquid_water.py md.xtc conf.gro

MDTraj's repository has a run to try: tests/data/tip3p_300K_1ATM.xtc and its .pdb.
"""

import sys

import gpuice

water = gpuice.open(*sys.argv[1:3])

bonds, order = gpuice.analyze(water, ["hbonds", "tetra"], output="water")
print(f"hydrogen bonds per molecule: {bonds.mean()}")
print(f"their lifetime: {bonds.lifetime()} {bonds.time_unit}")
print(f"q = {order.mean():.3f}, LSI = {order.mean('lsi'):.3f} Å², F4 = {order.mean('f4'):.3f}")

g, motion = gpuice.analyze(water.molecule_centers(), ["rdf", "msd"], output="water-centers")
print(f"g(r) of the centres is highest at {g.r[g.total().argmax()]:.2f} Å")
print(f"D = {motion.diffusion()!r}")
