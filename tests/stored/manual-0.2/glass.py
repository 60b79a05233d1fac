"""Coordination, angles and rings of a silica glass: python examples/glass.py glass.xyz"""

import sys

import gpuice

glass, cutoff = gpuice.open(sys.argv[1]), {("Si", "O"): 2.0}

bonds = gpuice.bonds(glass, cutoff)
print(f"an Si has {bonds.coordination('Si', 'O'):.2f} O")
print(f"the Si-O-Si angle is {bonds.angles('Si', 'O', 'Si').mean:.0f}°")

rings = gpuice.rings(glass, cutoff, definition="primitive", max_size=20)
print(f"most rings have {rings.counts.argmax()} atoms")
rings.plot("rings.png")
