"""Units that files state, that arrays carry, and reduced ones; and frames that own their data."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import constants

import gpuice
from gpuice.io.formats.units import size_of
from gpuice.system import units

EV_PER_ANGSTROM = constants.e / constants.angstrom  # in N


def test_the_constants_are_scipys():
    known = constants.physical_constants
    assert pytest.approx(known["Bohr radius"][0] * 1e10, rel=1e-8) == units.BOHR
    assert pytest.approx(known["Hartree energy in eV"][0], rel=1e-9) == units.HARTREE
    assert (constants.e, constants.N_A) == (units.ELECTRON_CHARGE, units.AVOGADRO)
    assert pytest.approx((constants.e / constants.m_u) ** 0.5 / 100, rel=1e-8) == units.ASE_VELOCITY


@pytest.mark.parametrize(
    ("unit", "quantity", "size"),
    [
        ("10-10 m", "length", 1),
        ("0.1 nm", "length", 1),
        ("mm", "length", 1e7),
        ("Angstroms", "length", 1),
        ("ms", "time", 1e9),
        ("as", "time", 1e-6),
        ("10+3 fs", "time", 1),
        ("nm ps-1", "velocity", 10),
        ("Angstrom/femtosecond", "velocity", 1e3),
        ("kJ mol-1 nm-1", "force", 1e12 / constants.N_A / EV_PER_ANGSTROM),
        ("(Kcal/mole)/Angstrom", "force", 4184e10 / constants.N_A / EV_PER_ANGSTROM),
        ("attogram-nanometer/nanosecond^2", "force", 1e-12 / EV_PER_ANGSTROM),
        ("g mol-1", "mass", 1),
    ],
)
def test_units_as_files_spell_them(unit, quantity, size):
    assert size_of(unit, quantity, "it") == pytest.approx(size, rel=1e-8)


@pytest.mark.parametrize(
    "unit", ["ps", "furlong", "nm ps-1", "0 m", "m !", "9e99 9e99 9e99 9e99 m"]
)
def test_what_is_no_length_is_refused(unit):
    with pytest.raises(ValueError, match="is not known as one of length"):
        size_of(unit, "length", "it")


def quantities(library):
    module = pytest.importorskip(library)
    if library == "openmm.unit":
        names = "nanometer", "femtosecond", "dalton", "elementary_charge", "kilojoule_per_mole"
        return [getattr(module, name) for name in names]
    module = module.UnitRegistry() if library == "pint" else module
    charge = constants.e * module.C
    return module.nm, module.fs, module.g / module.mol, charge, module.kJ / module.mol


@pytest.mark.parametrize("library", ["openmm.unit", "pint"])
@pytest.mark.parametrize("made", [gpuice.Frame, lambda *a, **k: gpuice.Trajectory(*a, **k)[0]])
def test_an_array_that_carries_a_unit_is_converted(library, made):
    nm, fs, dalton, charge, energy = quantities(library)
    rows = np.eye(3)
    stated = {"velocities": rows * (nm / fs), "forces": rows * (energy / nm)}
    stated |= {"masses": np.full(3, 2.0) * dalton, "charges": np.ones(3) * charge}
    frame = made(rows * nm, [row * nm for row in 2 * rows], **stated)
    assert_allclose(
        [frame.positions, frame.cell, frame.velocities], np.multiply.outer([10, 20, 1e4], rows)
    )
    assert_allclose(frame.forces, rows * 1e12 / constants.N_A / EV_PER_ANGSTROM)
    assert_allclose([frame.masses, frame.charges], [[2] * 3, [1] * 3], rtol=1e-8)
    with pytest.raises(gpuice.InputError, match="is no unit of length"):
        made(rows * fs)


def test_a_buffer_may_be_reused():
    import ase

    def moving(wrap):
        atoms = ase.Atoms("Ar2", [[0, 0, 0], [3, 0, 0]], cell=[20] * 3, pbc=True)
        for _ in range(3):
            yield wrap(atoms)
            atoms.positions += [1, 0, 0]

    as_frame = lambda atoms: gpuice.Frame(atoms.positions, 20.0)  # noqa: E731
    for frames in moving(lambda atoms: atoms), list(moving(as_frame)):
        assert_allclose(gpuice.msd(frames).total(), [0, 1, 4], atol=1e-9)
    arrays = gpuice.open(moving(lambda atoms: atoms.positions), cell=20.0)
    assert_allclose(gpuice.msd(arrays).total(), [0, 1, 4], atol=1e-9)


def test_frames_are_sorted_by_their_ids():
    start, orders = np.arange(12.0).reshape(4, 3), [[0, 1, 2, 3], [2, 0, 3, 1], [3, 2, 1, 0]]
    frames = [
        gpuice.Frame(start[o] + [t, 0, 0], 50.0, ids=np.array(o)) for t, o in enumerate(orders)
    ]
    assert_allclose(gpuice.msd(frames).total(), [0, 1, 4], atol=1e-9)


def test_reduced_units_are_printed_as_such(run, tmp_path):
    walks = np.random.default_rng(0).normal(0, 0.1, (60, 50, 3)).cumsum(axis=0)
    walks += np.random.default_rng(1).uniform(0, 5, (50, 3))
    gpuice.convert(gpuice.Trajectory(walks, 5.0, "1", 0.5, masses=1, units="lj"), "lj.dump")
    printed = "".join(run(f"{command} lj.dump")[1] for command in ("msd", "rdf", "summary", "info"))
    assert not any(unit in printed for unit in ("Å", " ps", "/ps", "cm"))
    assert all(text in printed for text in ("σ²/τ", "density (m/σ³): 0.4\n", "0.5 τ apart"))
    found = gpuice.analyze("lj.dump", ["msd", "rdf"], output="out")
    assert "Å" not in (tmp_path / "out/report.html").read_text()
    stored = gpuice.load("out/msd.csv")
    assert (stored.time_unit, stored.diffusion().unit) == ("τ", "σ²/τ")
    assert stored.to_pandas().attrs["units"]["time"] == "τ"
    assert "σ" in found["rdf"].plot(tmp_path / "a.png").axes[-1].get_xlabel()


def test_clayffs_silicon_is_no_sulphur(write):
    with pytest.warns(gpuice.GpuiceWarning, match="st"):
        clay = gpuice.open(write("a.xyz", "3\n\nst 0 0 0\nob 1.6 0 0\nsh 9 9 9\n"))
    assert clay[0].species.tolist() == ["st", "O", "S"]
