"""C60 from one atom, and its rings."""

import gpuice

ball = gpuice.pointgroups.expand([[0, 0.7, 3.47]], ["C"], "Ih")
rings = gpuice.rings(ball, cutoff=1.6, max_size=6)
print(f"{len(ball)} atoms, {rings.counts[5]:g} pentagons, {rings.counts[6]:g} hexagons")
gpuice.convert(ball, "c60.xyz")
