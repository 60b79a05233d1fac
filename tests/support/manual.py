"""The files that the docs and the examples name."""

import ase.io
import numpy as np
from ase.build import bulk
from ase.cluster import Octahedron
from MDAnalysis.lib.formats.libmdaxdr import XTCFile

import gpuice
from tests.support.cases import case
from tests.support.more_samples import CHEM3D, project


def cristobalite():
    silicon = bulk("Si", cubic=True, a=7.16).repeat(2)
    bonds = gpuice.neighbors(silicon, 3.2)
    once = bonds.center < bonds.neighbor
    middles = silicon.positions[bonds.center[once]] + bonds.vectors[once] / 2
    atoms = silicon + ase.Atoms(f"O{len(middles)}", middles)
    atoms.rattle(0.03, seed=0)
    return atoms


def cut_bridges(atoms, broken):
    """Silica in which some bridges are cut into two oxygens, with two sodiums nearby."""
    random = np.random.default_rng(0)
    bonds = gpuice.neighbors(atoms, {("Si", "O"): 2.0})
    for oxygen in random.choice(np.flatnonzero(atoms.numbers == 8), broken, replace=False):
        along = bonds.vectors[bonds.center == oxygen][0]
        side = np.cross(along, random.normal(size=3))
        side /= np.linalg.norm(side)
        middle = atoms.positions[oxygen].copy()
        atoms.positions[oxygen] += 0.35 * along + 0.9 * side
        ions = middle + 2.2 * np.cross(side, along) / np.linalg.norm(along) * [[1], [-1]]
        atoms += ase.Atoms("ONa2", [middle - 0.35 * along - 0.9 * side, *ions])
    return atoms


def walks(start, frames, step):
    return start + np.random.default_rng(0).normal(0, step, (frames, *start.shape)).cumsum(axis=0)


def write_all(folder):
    ice = gpuice.ice.generate("1c", repeat=(2, 2, 2), seed=1)
    ice.write(folder / "conf.gro")
    with XTCFile(str(folder / "md.xtc"), "w") as file:
        for n, positions in enumerate(walks(ice.frame.positions, 110, 0.003)):
            file.write(np.float32(positions / 10), np.float32(ice.cell / 10), n, n, 1000.0)

    (folder / "index.ndx").write_text("[ Lower ]\n" + " ".join(map(str, range(1, 97))))
    Octahedron("Au", 6, 2).write(folder / "particle.xyz")
    cut_bridges(cristobalite(), 20).write(folder / "silicate.xyz")

    glass = cristobalite()
    glass.write(folder / "glass.xyz")
    types, edge = 1 + (glass.numbers == 8), glass.cell[0, 0]
    for n, positions in enumerate(walks(glass.positions, 2, 0.01)):
        text = f"ITEM: TIMESTEP\n{n}\nITEM: NUMBER OF ATOMS\n{len(glass)}\n"
        text += "ITEM: BOX BOUNDS pp pp pp\n" + f"0 {edge}\n" * 3 + "ITEM: ATOMS id type x y z\n"
        text += "".join(
            f"{k + 1} {types[k]} {x} {y} {z}\n" for k, (x, y, z) in enumerate(positions)
        )
        (folder / f"dump.{n}.lammpstrj").write_text(text)
    (folder / "dump.lammpstrj").write_text(text)
    glass.write(folder / "system.data", "lammps-data", specorder=["Si", "O"], masses=True)
    glass.write(folder / "zeolite.cif")
    paths, random = walks(glass.positions, 2, 0.01), np.random.default_rng(0)
    columns = {
        "c_pe": random.normal(-3.2, 0.1, len(glass)),
        "c_stress": random.normal(size=(len(glass), 6)),
    }
    moving = {"velocities": paths - paths[0], "forces": paths[0] - paths, "columns": columns}
    gpuice.convert(gpuice.Trajectory(paths, edge, glass.symbols, **moving), folder / "stress.dump")

    salt = bulk("LiCl", "rocksalt", 5.1, cubic=True)
    frames = [ase.Atoms(salt.numbers, x, cell=salt.cell) for x in walks(salt.positions, 600, 0.05)]
    ase.io.write(folder / "XDATCAR", frames, "vasp-xdatcar")
    (folder / "structures").mkdir()
    for name in ("POSCAR", "structures/Au.vasp"):
        bulk("Au").write(folder / name)
    bulk("NaCl", "rocksalt", 5.64, cubic=True).write(folder / "NaCl.cif")
    for name, source in [("scf.in", "si.pwi"), ("run.abi", "si.abi"), ("si.cell", "si.cell")]:
        (folder / name).write_text(case(source))
    for name in ("geometry.in", "mg_five_digits.vasp"):
        (folder / name).write_text(case(name))
    bulk("Fe", cubic=True).write(folder / "Fe.vasp")
    r = np.linspace(1, 6, 60)
    np.savetxt(folder / "measured.gr", np.c_[r, np.sin(4 * r) / r], header="r G")
    (folder / "half.xyz").write_text("2\n\nO 0 0 0.12\nH 0 0.76 -0.48\n")
    (folder / "water.chem3d").write_text(CHEM3D)
    (folder / "glass.ipf").write_text(project("water.chem3d"))
