"""Bond statistics from tables on a device, beside those from the graph on the host."""

import numpy as np
import pytest
from ase.build import bulk

import gpuice
from tests.support.backends import CUDA, only
from tests.support.systems import awkward


def assert_same_tallies(found, expected):
    assert found.tallies.keys() == expected.tallies.keys()
    for key, value in expected.tallies.items():
        np.testing.assert_allclose(
            found.tallies[key],
            value,
            rtol=1e-9,
            atol=1e-4 * ("moments" in key[0]),
            err_msg=str(key),
        )


@pytest.mark.slow
@only("cpu", "jax", *CUDA, "emulated-portable")
def test_tables_equal_the_graph_in_any_cell(backend):
    for seed in range(2 if backend.compiles else 25):
        atoms, _ = awkward(seed, 14)
        frame = gpuice.Frame(atoms.positions, atoms.cell, atoms.species, pbc=atoms.pbc)
        distances = gpuice.neighbors(
            frame, neighbors=min(4, len(frame) - 1) or 1, backend="numpy"
        ).distances
        cutoff = 1.01 * np.quantile(distances, 0.7)
        found, expected = (
            gpuice.bonds(frame, cutoff, bins=23, backend=b) for b in (backend, "numpy")
        )
        assert_same_tallies(found, expected)


@only("cpu", *CUDA, "emulated-portable")
def test_tetrahedra_that_share_edges_with_their_own_images(backend):
    crystal = bulk("OLi2", "fluorite", a=4.6)
    found, expected = (
        gpuice.bonds(crystal, {("Li", "O"): 2.2}, backend=b) for b in (backend, "numpy")
    )
    assert_same_tallies(found, expected)
    assert found.links("Li") == {"corner": 16 / 22, "edge": 6 / 22, "face": 0}


@only("cpu", "numpy")
def test_angles_alone(backend, tmp_path):
    diamond = bulk("Si", cubic=True)
    found = gpuice.bonds(diamond, 2.5, statistics=["angles"], backend=backend)
    found.plot(tmp_path / "bonds.png")
    found.save(tmp_path / "bonds.csv")
    for result in found, gpuice.load(tmp_path / "bonds.csv"):
        angles = result.angles("Si", "Si", "Si")
        assert (angles.counts.sum(), angles.mean) == (
            48,
            pytest.approx(np.degrees(np.arccos(-1 / 3))),
        )
        assert (result.coordination(), result.statistics) == (4, ["coordination", "angles"])
        for missing in (
            result.links,
            lambda r=result: r.lengths("Si", "Si"),
            lambda r=result: r.dihedrals(*["Si"] * 4),
        ):
            with pytest.raises(ValueError, match="were not computed; name them in statistics="):
                missing()


def test_statistics_on_the_command_line(run):
    status, out, _ = run("bonds w.gro --cutoff 5.5 --statistics angles,links -o bonds.csv")
    assert (status, "°" in out, "bonds of" in out) == (0, True, False)
    status, _, error = run("bonds w.gro --cutoff 5.5 --statistics angle")
    assert (status, "angles" in error) == (2, True)
