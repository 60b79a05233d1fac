"""Every fcc gold-palladium structure of up to four sites, each with its best k-point grid."""

from ase.build import bulk

import gpuice

structures = gpuice.alloys.Enumeration(bulk("Au"), range(1, 5), ["Au", "Pd"])
print(f"{structures.count()} structures")
structures.write("alloys.xyz")
gpuice.kgrid.scan(structures, r_min=25).save("grids.csv")
