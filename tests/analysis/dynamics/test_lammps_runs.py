"""Runs of LAMMPS itself. Debian and conda-forge have it; `lmp` must be on the PATH."""

import re
import shutil
import subprocess

import numpy as np
import pytest

import gpuice

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not shutil.which("lmp"), reason="LAMMPS's lmp is not on the PATH"),
]
ARGON = """
units metal
lattice fcc {constant}
region box {region}
create_box 1 box
create_atoms 1 box
mass 1 39.948
pair_style lj/cut 8.5
pair_coeff 1 1 0.0104 3.405
velocity all create {temperature} 1 mom yes
timestep 0.005
fix 1 all npt temp {temperature} {temperature} 0.5 {barostat} 1 1 2
run 4000
reset_timestep 0
compute msd all msd com yes
variable msd equal c_msd[4]
fix 2 all print 100 "${{msd}}" file msd.txt screen no
dump 1 all custom 100 flags.dump id x y z ix iy iz
dump 2 all custom 100 unwrapped.dump id xu yu zu
dump 3 all custom 100 plain.dump id x y z
run 20000
"""


def lammps(folder, script):
    command = ["lmp", "-log", "none"]
    done = subprocess.run(command, input=script, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-2000:]


def curves(folder):
    paths = (folder / f"{name}.dump" for name in ("flags", "unwrapped", "plain"))
    return [gpuice.msd(path, remove_drift=True) for path in paths]


@pytest.mark.parametrize(
    ("region", "barostat"), [("block 0 4 0 4 0 4", "iso"), ("prism 0 4 0 4 0 4 0 0 0", "tri")]
)
def test_solid_argon_at_constant_pressure_does_not_diffuse(tmp_path, region, barostat):
    lammps(tmp_path, ARGON.format(constant=5.4, temperature=60, region=region, barostat=barostat))
    plateau = np.loadtxt(tmp_path / "msd.txt")[20:].mean()
    for m in curves(tmp_path):
        early, late = m.total()[10:30].mean(), m.total()[150:].mean()
        assert late == pytest.approx(early, rel=0.05)
        assert late == pytest.approx(plateau, rel=0.15)  # LAMMPS's has the breathing in it too
    toroidal = gpuice.msd(tmp_path / "flags.dump", scheme="toroidal").total()
    assert toroidal[150:].mean() > 1.2 * late


def test_liquid_argon_at_constant_pressure(tmp_path):
    options = {"region": "block 0 4 0 4 0 4", "barostat": "iso"}
    lammps(tmp_path, ARGON.format(constant=5.9, temperature=100, **options))
    own = np.loadtxt(tmp_path / "msd.txt")
    for m in curves(tmp_path):
        assert (m.total(origins="first")[20:] / own[20:]).mean() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("rate", [0.02, 0.3])  # the box flips at the second
def test_free_flight_in_a_sheared_box(tmp_path, rate):
    script = f"""
        units lj
        region box prism -3 7 2 12 0 10 0 0 0
        create_box 1 box
        create_atoms 1 random 100 1 NULL
        mass 1 1
        pair_style zero 1
        pair_coeff * *
        neigh_modify every 1 delay 0 check no
        velocity all create 1 1
        fix 1 all nve
        fix 2 all deform 1 xy erate {rate} remap none
        write_dump all custom velocities.txt vx vy vz
        dump 1 all custom 4 flags.dump id x y z ix iy iz
        dump 2 all custom 4 unwrapped.dump id xu yu zu
        dump 3 all custom 4 plain.dump id x y z
        run 2000
    """
    lammps(tmp_path, script)
    speed2 = (np.loadtxt(tmp_path / "velocities.txt", skiprows=9) ** 2).sum(axis=1).mean()
    for m in curves(tmp_path):
        np.testing.assert_allclose(m.total(), speed2 * (0.02 * m.time) ** 2, rtol=5e-3)


def test_every_style_of_dump_gives_the_same_atoms(tmp_path):
    dumps = {
        "a.dump": "custom 5 a.dump id type x y z ix iy iz",
        "a.bin": "custom 5 a.bin id type xs ys zs ix iy iz",
        "a.yaml": "yaml 5 a.yaml id type xu yu zu",
        "p.*.dump": "custom 5 p.%.dump id type xsu ysu zsu",
        "a.*.cfg": "cfg 5 a.*.cfg mass type xsu ysu zsu id",
        "a.nc": "netcdf 5 a.nc id type x y z ix iy iz",
    }
    styles = subprocess.run(["lmp", "-h"], capture_output=True, text=True).stdout
    dumps = {
        name: line for name, line in dumps.items() if re.search(rf"\b{line.split()[0]}\b", styles)
    }
    script = """
        units real
        region box prism -1 9 2 13 0 12 1 0.5 -1.5
        create_box 1 box
        create_atoms 1 random 5 1 NULL
        mass 1 28.0855
        pair_style zero 1
        pair_coeff * *
        velocity all set 0.7 0 -0.8 units box
        timestep 2
        fix 1 all nve
    """
    script += "".join(f"dump {n} all {line}\n" for n, line in enumerate(dumps.values()))
    lammps(tmp_path, script + "run 10\n")
    for name in dumps:
        trajectory = gpuice.open(tmp_path / name)
        np.testing.assert_allclose(
            trajectory[0].cell, [[10, 0, 0], [1, 11, 0], [0.5, -1.5, 12]], atol=1e-5
        )
        assert gpuice.msd(trajectory).total() == pytest.approx([0, 113, 452], rel=1e-4), name
