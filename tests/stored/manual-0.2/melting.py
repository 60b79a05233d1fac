"""How much ice is left, how ordered it is, and how fast it diffuses.

python examples/melting.py md.xtc conf.gro
"""

import sys

import gpuice

oxygens = gpuice.open(*sys.argv[1:3]).select("O")

ice = gpuice.chill_plus(oxygens)
print(f"liquid in the last frame: {ice.fraction('liquid')[-1]:.0%}")

order = gpuice.steinhardt(oxygens, l=(3, 6), neighbors=4)
order.plot("order.png", series=True)

motion = gpuice.msd(oxygens)
print(f"MSD at {motion.time[-1]:g} {motion.time_unit}: {motion.total()[-1]:.3g} Å²")
motion.plot("msd.png")
