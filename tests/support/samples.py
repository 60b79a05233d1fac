"""One small trajectory of water, written in each text format."""

import numpy as np

CELL = np.array([[12.0, 0, 0], [2, 11, 0], [-1, 3, 13]])
POSITIONS = np.random.default_rng(1).uniform(-5, 15, (3, 6, 3)).round(2)
SPECIES = ["O", "H", "H"] * 2
NAMES = ["OW", "HW1", "HW2"] * 2


def xyz(frame):
    lattice = " ".join(map(str, CELL.ravel()))
    atoms = (
        f"{name} {x:.4f} {y:.4f} {z:.4f}\n" for name, (x, y, z) in zip(SPECIES, frame, strict=True)
    )
    return f'6\nLattice="{lattice}" Properties=species:S:1:pos:R:3\n' + "".join(atoms)


def lammps(frame):
    head = (
        "ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n6\nITEM: BOX BOUNDS xy xz yz pp pp pp\n"
        "-1 14 2\n0 14 -1\n0 13 3\nITEM: ATOMS id element x y z\n"
    )
    rows = (
        "{} {} {:.4f} {:.4f} {:.4f}\n".format(k + 1, SPECIES[k], *frame[k])
        for k in (4, 0, 5, 2, 1, 3)
    )
    return head + "".join(rows)


def gro(frame):
    rows = (
        f"{k // 3 + 1:5}SOL  {NAMES[k]:>5}{k + 1:5}{x:8.3f}{y:8.3f}{z:8.3f}\n"
        for k, (x, y, z) in enumerate(frame / 10)
    )
    box = "".join(f"{value:10.5f}" for value in (1.2, 1.1, 1.3, 0, 0, 0.2, 0, -0.1, 0.3))
    return "water t= 2.5\n    6\n" + "".join(rows) + box + "\n"


def pdb(frame):
    rows = (
        f"ATOM  {k + 1:5} {NAMES[k]:<4} SOL A{k // 3 + 1:4}    {x:8.3f}{y:8.3f}{z:8.3f}\n"
        for k, (x, y, z) in enumerate(frame)
    )
    return (
        "CRYST1   12.000   11.180   13.379  78.05  94.29  79.70 P 1\nMODEL\n"
        + "".join(rows)
        + "ENDMDL\n"
    )


WRITERS = {".xyz": xyz, ".lammpstrj": lammps, ".gro": gro, ".pdb": pdb}
FRAMES = {suffix: list(map(writer, POSITIONS)) for suffix, writer in WRITERS.items()}
TEXTS = {suffix: "".join(frames) for suffix, frames in FRAMES.items()}


def assert_is_sample(trajectory, frames=3):
    assert len(trajectory) == frames
    for frame, positions in zip(trajectory, POSITIONS, strict=False):
        np.testing.assert_allclose(frame.positions, positions, atol=1e-5)
        np.testing.assert_allclose(frame.cell, CELL, atol=3e-3)
        assert frame.species.tolist() == SPECIES
