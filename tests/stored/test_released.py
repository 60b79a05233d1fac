"""`format-1` holds files as version 0.1 wrote them. They must open for ever: never rewrite them.

Its checkpoint, `state`, is resumed in tests/parallel/test_checkpoint.py.
"""

from pathlib import Path

import numpy as np
import pytest

import gpuice

FOLDER = Path(__file__).with_name("format-1")
FCC = np.array([[0, 2.0, 2], [2, 0, 2], [2, 2, 0]]), [[0, 0, 0]], [13]
# For each file: how it was computed, and what to compare.
RDF = lambda t: gpuice.rdf(t, 4, 8), lambda g: g.total("neutron")
RESULTS = {
    "rdf.csv": RDF,
    "rdf.npz": RDF,
    "rdf.json": RDF,
    "sq.csv": (lambda t: gpuice.structure_factor(t, [1, 2.5], 4), lambda s: s.total("xray")),
    "transformed.csv": (
        lambda t: gpuice.structure_factor(t, [1, 2, 3], 4).rdf([1, 2]),
        lambda g: g.total(),
    ),
    "ql.npz": (lambda t: gpuice.steinhardt(t[:1], 6, neighbors=4, per_atom=True), lambda o: o.q),
    "chill.csv": (gpuice.chill_plus, lambda ice: ice.fraction("liquid")),
    "msd.npz": (lambda t: gpuice.msd(t, scheme="toroidal"), lambda m: m.total("O")),
    "bonds.npz": (lambda t: gpuice.bonds(t, 2.5), lambda b: b.angles("H", "O", "H").counts),
    "rings.csv": (lambda t: gpuice.rings(t, 2.5, max_size=6), lambda r: r.R_C),
    "valence.csv": (
        lambda t: gpuice.bond_valence(t, cutoff=2.5, parameters={("H", "O"): (0.9, 0.37)}),
        lambda v: v.mean("O"),
    ),
    "summary.json": (gpuice.summary, lambda s: s.density),
    "kgrid.json": (lambda t: gpuice.kgrid.fold(FCC, (4, 4, 4)), lambda k: k.points[k.mapping]),
    "scan.csv": (lambda t: gpuice.kgrid.scan([FCC], r_min=10), lambda table: table["total"]),
}


@pytest.mark.parametrize("name", RESULTS)
def test_a_stored_result_equals_a_new_one(name):
    compute, value = RESULTS[name]
    expected = value(compute(gpuice.open(FOLDER / "input.xyz", dt=0.5)))
    assert np.any(expected)
    np.testing.assert_allclose(value(gpuice.load(FOLDER / name)), expected, rtol=1e-5, atol=1e-9)
