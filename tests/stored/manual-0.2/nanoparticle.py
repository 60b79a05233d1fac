"""The X-ray pattern of a gold particle, and the G(r) that a measurement of it would give."""

import numpy as np
from ase.cluster import Octahedron

import gpuice

particle = Octahedron("Au", length=15, cutoff=4)
s = gpuice.structure_factor(particle, np.linspace(1, 22, 1000))
s.plot("gold-sq.png", "xray")

g = s.rdf(np.linspace(1, 20, 1000), window="lorch", density=0.059)
g.plot("gold-rdf.png", "xray")
print(f"{len(particle)} atoms; g(r) is highest at {g.r[g.total('xray').argmax()]:.1f} Å")
