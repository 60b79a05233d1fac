"""GROMACS and LAMMPS each write one run in all their formats, which must give the same numbers."""

import shutil
import subprocess

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpuice
from tests.analysis.dynamics.test_lammps_runs import lammps

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:the bonds add up to")]
needs_gmx = pytest.mark.skipif(not shutil.which("gmx"), reason="GROMACS's gmx is not on the PATH")
needs_lmp = pytest.mark.skipif(not shutil.which("lmp"), reason="LAMMPS's lmp is not on the PATH")

TOP = """
#include "oplsaa.ff/forcefield.itp"
#include "oplsaa.ff/tip4p.itp"
[ system ]
Water at T=250 K
[ molecules ]
SOL 216
"""
MDP = """
nsteps = 200
dt = 0.002
nstxout = 20
nstvout = 20
nstfout = 20
nstxout-compressed = 20
compressed-x-precision = 10000
coulombtype = reaction-field
rcoulomb = 0.7
rvdw = 0.7
gen-vel = yes
gen-seed = 1
"""


def gmx(folder, line):
    done = subprocess.run(
        ["gmx", *line.split()], cwd=folder, input="0\n", capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-2000:]
    return done.stdout


def numbers(run):
    centres = run.molecule_centers()
    found = gpuice.analyze(centres, [("rdf", {"r_max": 6, "bins": 12}), "msd"])
    bonds = gpuice.hydrogen_bonds(run).per_molecule.mean()
    return [
        *found["rdf"].total(),
        *found["msd"].total()[1:],
        *found["msd"].time,
        bonds,
        gpuice.summary(run).density,
    ]


@needs_gmx
def test_gromacs(tmp_path):
    (tmp_path / "topol.top").write_text(TOP)
    (tmp_path / "grompp.mdp").write_text(MDP)
    gmx(tmp_path, "solvate -cs tip4p.gro -box 1.86824 -scale 0.1 -o conf.gro")
    gmx(tmp_path, "grompp -maxwarn 2")
    gmx(tmp_path, "mdrun -nt 1 -x traj.xtc")
    for name in "traj.gro", "traj.pdb":
        gmx(tmp_path, f"trjconv -f traj.trr -pbc atom -o {name}")
    exact = gpuice.open(tmp_path / "traj.trr", tmp_path / "topol.top")
    assert (len(exact), len(exact[0]), len(exact.bonds)) == (11, 648, 432)
    expected = numbers(exact)
    for name, topology in [("xtc", "topol.tpr"), ("xtc", "conf.gro"), ("gro", None), ("pdb", None)]:
        run = gpuice.open(tmp_path / f"traj.{name}", topology and tmp_path / topology)
        assert_allclose(numbers(run), expected, 0.01, 0.005, err_msg=f"{name} with {topology}")
    assert_allclose(
        gpuice.open(tmp_path / "traj.gro")[5].velocities, exact[5].velocities, atol=1e-3
    )
    # Velocities in Å/ps give the temperature, of six degrees of freedom a molecule.
    energy = (exact[0].masses @ exact[0].velocities ** 2).sum() * 10  # twice it, in J/mol
    assert energy / (6 * 216 * 8.314) == pytest.approx(300, rel=0.1)
    for suffix in ".gro", ".xtc":
        gpuice.convert(exact, tmp_path / f"ours{suffix}")
    gmx(tmp_path, "trjconv -f ours.xtc -s ours.gro -o again.pdb")
    assert_allclose(numbers(gpuice.open(tmp_path / "again.pdb")), expected, 0.01, 0.005)


WATER = """
units real
atom_style full
pair_style lj/cut/coul/cut 5
bond_style harmonic
angle_style harmonic
read_data ice.data
displace_atoms all move -3 -4 -5 units box
change_box all x delta -3 -3 y delta -4 -4 z delta -5 -5 units box
pair_coeff 1 1 0.1553 3.166
pair_coeff 2 2 0 1
bond_coeff 1 500 1.0
angle_coeff 1 50 109.47
timestep 0.5
velocity all create 600 1 mom yes
compute pe all pe/atom
fix move all nve
dump text all custom 20 run.dump id mol type q x y z ix iy iz vx vy vz fx fy fz c_pe
dump binary all custom 20 run.bin id mol type q x y z ix iy iz vx vy vz fx fy fz c_pe
dump yaml all yaml 20 run.yaml id mol type q xu yu zu vx vy vz fx fy fz c_pe
dump plain all atom 20 plain.dump
dump dcd all dcd 20 run.dcd
dump xtc all xtc 20 run.xtc
dump_modify text units yes time yes
dump_modify binary units yes time yes
dump_modify yaml units yes time yes
dump_modify plain time yes
dump_modify xtc precision 10000
run 200
write_data last.data
"""


@needs_lmp
def test_lammps(tmp_path):
    gpuice.ice.generate("1c", 2, water="spce", seed=1).write(tmp_path / "ice.data")
    lammps(tmp_path, WATER)
    data = gpuice.open(tmp_path / "last.data")
    runs = {
        name: gpuice.open(tmp_path / name, tmp_path / "last.data")
        for name in ("run.bin", "run.dump", "run.yaml", "plain.dump", "run.dcd", "run.xtc")
    }
    last, expected = runs["run.bin"][-1], numbers(runs["run.bin"])
    for name, run in runs.items():
        assert_allclose(numbers(run), expected, 0.01, 0.002, err_msg=name)
        assert_array_equal(run.bonds, data.bonds)
    for frame in runs["run.dump"][-1], runs["run.yaml"][-1]:
        assert_allclose(
            [frame.velocities, frame.forces], [last.velocities, last.forces], 1e-5, 1e-6
        )
        assert_allclose(frame.columns["c_pe"], last.columns["c_pe"], 1e-5)
    assert_allclose(data[0].velocities, last.velocities)
    assert_allclose([data[0].charges, data[0].masses], [last.charges, last.masses])
    gpuice.convert(runs["run.bin"], tmp_path / "ours.dump")
    reading = (
        "read_dump ours.dump 200 x y z ix iy iz\nwrite_dump all custom again.dump id type xu yu zu"
    )
    lammps(tmp_path, WATER.partition("timestep")[0] + reading)
    again = gpuice.open(tmp_path / "again.dump")[0].positions
    assert_allclose(again, runs["run.bin"].unwrapped()[-1].positions, atol=1e-4)


PUSHED = """
units {units}
atom_style charge
atom_modify map array
region box block 0 {length} 0 {length} 0 {length}
create_box 1 box
create_atoms 1 single 0 0 0
mass 1 {mass}
set atom 1 charge {charge}
fix push all addforce {force} 0 0
fix move all nve
timestep {step}
dump out all custom 10 run.dump id type mass q xu yu zu vx vy vz fx fy fz
dump_modify out units yes time yes format float %.12g
run 10
"""


@needs_lmp
@pytest.mark.parametrize(
    ("units", "length", "mass", "charge", "force", "step"),
    [
        ("real", 10, 39.948, 1, 1, 1),
        ("metal", 10, 39.948, 1, 1, 1e-3),
        ("electron", 20, 39.948, 1, 0.01, 1),
        ("si", 1e-9, 6.6335e-26, 1.602177e-19, 1e-9, 1e-15),
        ("cgs", 1e-7, 6.6335e-23, 4.803205e-10, 1e-4, 1e-15),
        ("micro", 1e-3, 6.6335e-11, 1.602177e-7, 1, 1e-9),
        ("nano", 1, 6.6335e-5, 1, 1e3, 1e-6),
    ],
)
def test_newtons_law_holds_in_each_of_lammpss_units(
    tmp_path, units, length, mass, charge, force, step
):
    sizes = {"length": length, "mass": mass, "charge": charge, "force": force, "step": step}
    lammps(tmp_path, PUSHED.format(units=units, **sizes))
    last = gpuice.open(tmp_path / "run.dump")[-1]
    assert (last.species.tolist(), last.time) == (["Ar"], pytest.approx(0.01))
    acceleration = last.forces[0, 0] / last.masses[0] * 9648.533  # of 1 eV/Å on 1 u, in Å/ps²
    found = last.velocities[0, 0], last.positions[0, 0], last.charges[0]
    assert_allclose(found, [acceleration * 0.01, acceleration * 0.01**2 / 2, 1], rtol=1e-5)
    assert np.isclose(last.masses[0], 39.948, 1e-4)
