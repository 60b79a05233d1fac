"""The band energy of two model metals, on the best grids and on Monkhorst-Pack meshes."""

import ase
import matplotlib.pyplot as plt
import numpy as np
from ase.neighborlist import neighbor_list

from gpuice import kgrid

CELLS = {"simple cubic": [3.3, 3.3, 3.3], "triclinic": [3.1, 3.4, 3.8, 82, 97, 104]}
FERMI_LEVELS, SMEARING = np.linspace(-3, 3, 13)[:, None], 0.3  # eV


def band_energies(crystal: ase.Atoms, grid: kgrid.KGrid) -> np.ndarray:
    """Of one s band, filled to each Fermi level."""
    hops, lengths = neighbor_list("Dd", crystal, 5.5)
    energies = -np.cos(grid.cartesian @ hops.T) @ (3.3 / lengths) ** 5
    filling = 2 / (1 + np.exp((energies - FERMI_LEVELS) / SMEARING))
    return (energies * filling) @ grid.weights / grid.total


figure, panels = plt.subplots(1, 2, figsize=(8, 3.5), sharey=True, layout="constrained")
for (name, cell), axes in zip(CELLS.items(), panels, strict=True):
    crystal, distances = ase.Atoms("X", cell=cell, pbc=True), np.arange(12, 100, 7)
    meshes = 2 * np.ceil(distances[:, None] * crystal.cell.reciprocal().lengths() / 2)
    families = {
        "best grid": [kgrid.search(crystal, r_min) for r_min in distances],
        "Monkhorst-Pack": kgrid.fold_many(crystal, meshes, shift=(0.5, 0.5, 0.5)),
    }
    converged = band_energies(crystal, kgrid.fold(crystal, (80, 80, 80)))
    for label, grids in families.items():
        counts = np.array([len(grid) for grid in grids])
        errors = np.array([abs(band_energies(crystal, grid) - converged).mean() for grid in grids])
        axes.loglog(counts, errors, "o-", label=label, markersize=3, linewidth=0.8)
        enough = counts[counts > counts[errors > 1e-3].max()].min()
        print(f"{name}, {label}: within 1 meV from {enough} irreducible points on")
    axes.set(title=name, xlabel="irreducible points")
panels[0].set_ylabel("mean error of the band energy (eV)")
panels[0].legend()
figure.savefig("tight-binding.png", dpi=150)
