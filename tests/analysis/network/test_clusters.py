import numpy as np
import pytest
from ase.build import bulk

import gpuice
from gpuice import InputError
from tests.support.backends import CUDA, only
from tests.support.studies import half_melted_ice, sodium_silicate
from tests.support.systems import awkward, gas


def walked(atoms, cutoff, members):
    """Each atom's cluster by its first atom, and the axes along which that meets its own image."""
    bonds = gpuice.neighbors(
        gpuice.Frame(atoms.positions, atoms.cell, pbc=atoms.pbc), cutoff, backend="numpy"
    )
    firsts, images = np.arange(len(members)), {}
    spans = np.zeros((len(members), 3), bool)
    for first in np.flatnonzero(members):
        waiting = [] if first in images else [first]
        images.setdefault(first, np.zeros(3))
        while waiting:
            atom = waiting.pop()
            for bond in np.flatnonzero((bonds.center == atom) & members[bonds.neighbor]):
                other, image = bonds.neighbor[bond], images[atom] + bonds.shifts[bond]
                if other in images:
                    spans[first] |= images[other] != image
                else:
                    images[other], firsts[other] = image, first
                    waiting.append(other)
    return firsts, spans


@pytest.mark.parametrize("seed", range(10))
@only("numpy", "strict", "cpu", *CUDA)
def test_components_equal_a_walk_over_the_bonds(backend, seed):
    atoms, random = awkward(seed)[0], np.random.default_rng(seed)
    members, cutoff = random.random(48) < 0.8, random.uniform(1.5, 3.2)
    f = gpuice.FrameContext.of(gpuice.Frame(atoms.positions, atoms.cell, pbc=atoms.pbc), backend)
    with backend.scope():
        labels, sizes, spans = map(f.to_host, f.components(cutoff, f.constant(members)))
    firsts, expected = walked(atoms, cutoff, members)
    np.testing.assert_array_equal(labels, firsts)
    np.testing.assert_array_equal(sizes, np.bincount(firsts[members], minlength=48))
    np.testing.assert_array_equal(spans, expected @ [1, 2, 4])


@only("numpy", "cpu")
def test_what_spans_and_what_only_crosses_a_face(backend):
    along = np.random.default_rng(0).permutation(400)[:, None] / 10
    cases = {
        (1, 0, 0): along * [1, 0, 0],
        (1, 1, 0): along * [1, -1, 0],
        (0, 0, 0): along[along < 39, None] * [0, 0, 1] + 20,
    }
    cases[0, 1, 1] = np.indices((1, 40, 40)).reshape(3, -1).T + 0.0
    for spans, positions in cases.items():
        found = gpuice.clusters(gpuice.Frame(positions, 40.0), 1.05, backend=backend)
        assert (found.largest.tolist(), found.spans.tolist()) == ([len(positions)], [list(spans)])
    alone = gpuice.clusters(gpuice.Frame([[0.0, 0, 0]], [2, 9, 9]), 2.5, backend=backend)
    assert alone.spans.tolist() == [[True, False, False]]


def test_sizes_and_labels_equal_freuds():
    import freud

    positions = gas(3000, 30.0, frames=2)
    found = gpuice.clusters(gpuice.Trajectory(positions, 30.0), 1.7, per_atom=True)
    sizes = []
    for frame, labels in zip(positions, found.labels, strict=True):
        theirs = freud.cluster.Cluster().compute(
            (freud.Box.cube(30), frame - 15), neighbors={"r_max": 1.7}
        )
        assert (
            len({*zip(labels, theirs.cluster_idx, strict=True)})
            == theirs.num_clusters
            == labels.max() + 1
        )
        sizes.append(np.bincount(theirs.cluster_idx))
        np.testing.assert_array_equal(np.bincount(labels), sizes[-1])
    assert found.largest.tolist() == [own[0] for own in sizes]
    np.testing.assert_allclose(found.size_counts, np.bincount(np.concatenate(sizes)) / 2)


def test_ice_and_its_cubicity(tmp_path):
    run = half_melted_ice(3)
    found = gpuice.clusters(run, among="ice", per_atom=True)
    codes = gpuice.chill_plus(run, per_atom=True).codes
    np.testing.assert_array_equal(found.labels[:, ::3] >= 0, np.isin(codes, (1, 2)))
    assert (found.labels[:, 1::3] == -1).all()
    assert found.spans.tolist() == [[True, True, False]] * 3
    largest = found.labels[:, ::3] == 0
    np.testing.assert_allclose(
        found.cubicity, (largest & (codes == 1)).sum(axis=1) / largest.sum(axis=1)
    )
    assert (
        gpuice.clusters(gpuice.ice.generate("1h", repeat=(3, 2, 2), seed=0), among="ice").cubicity
        == 0
    )
    none = gpuice.clusters(run, among="hydrate")
    assert none.largest.tolist() == none.count.tolist() == [0, 0, 0]
    none.plot(tmp_path / "none.png")
    with pytest.raises(InputError, match="composition="):
        gpuice.clusters(run).cubicity  # noqa: B018


def test_clusters_give_the_molecules_of_a_file_that_has_none():
    ice = gpuice.ice.generate("1c", repeat=(2, 2, 2), seed=1).frame
    order = np.argsort(ice.species)
    mixed = gpuice.Frame(ice.positions[order], ice.cell, ice.species[order])
    labels = gpuice.clusters(mixed, {("O", "H"): 1.25}, per_atom=True).labels[0]
    assert (
        gpuice.open(mixed, molecules=labels).molecule_centers()[0].species.tolist() == ["H2O"] * 64
    )


def test_solid_atoms_equal_freuds():
    import freud

    copper, random = bulk("Cu", cubic=True).repeat((4, 4, 8)), np.random.default_rng(0)
    copper.positions += random.normal(0, 1, (512, 3)) * np.where(
        copper.positions[:, 2:] > 14, 0.5, 0.1
    )
    box = freud.Box.from_matrix(copper.cell.array)
    theirs = freud.order.SolidLiquid(6, 0.7, 6).compute(
        (box, box.wrap(copper.positions)), neighbors={"r_max": 3.1}
    )
    found = gpuice.solid_liquid(copper, 3.1, per_atom=True)
    np.testing.assert_array_equal(found.solid_bonds[0], theirs.num_connections)
    assert 0.3 < found.fraction[0] < 0.6
    assert gpuice.clusters(copper, 3.1, among="solid").largest[0] == pytest.approx(
        theirs.largest_cluster_size, abs=15
    )


def test_solid_bonds_equal_a_loop_over_scipys_harmonics():
    from scipy.special import sph_harm_y

    frame = gpuice.Frame(gas(40, 7.0)[0], 7.0)
    bonds = gpuice.neighbors(frame, neighbors=6)
    x, y, z = bonds.vectors.T
    q = sph_harm_y(6, np.arange(-6, 7)[:, None], np.arccos(z / bonds.distances), np.arctan2(y, x))
    q = q.T.reshape(40, 6, 13).sum(axis=1)
    q /= np.linalg.norm(q, axis=1, keepdims=True)
    products = (q[bonds.center] * q[bonds.neighbor].conj()).sum(axis=1).real
    found = gpuice.solid_liquid(frame, neighbors=6, threshold=0.3, per_atom=True).solid_bonds[0]
    np.testing.assert_array_equal(found, (products > 0.3).reshape(40, 6).sum(axis=1))


@only("numpy", "strict", "cpu", *CUDA)
def test_qn_equals_a_count_by_ase(backend):
    from ase.neighborlist import neighbor_list

    glass = sodium_silicate()
    atoms = glass[0].to_ase()
    i, j = neighbor_list("ij", atoms, {("Si", "O"): 2.0})
    around = np.bincount(i, minlength=len(atoms))
    units = [sum(around[j[i == silicon]] > 1) for silicon in np.flatnonzero(atoms.numbers == 14)]
    found = gpuice.bonds(
        glass, {("Si", "O"): 2.0, ("Na", "O"): 3.0}, statistics="qn", backend=backend
    )
    np.testing.assert_allclose(found.qn("Si"), np.bincount(units) / 64)
    # Each cut bridge leaves two oxygens that do not bridge.
    assert found.qn() @ np.arange(5) == pytest.approx(4 - 40 / 64)
    assert found.bridging() == pytest.approx(
        {"free": 0, "nonbridging": 40 / 148, "bridging": 108 / 148, "tricluster": 0}
    )


def test_qn_of_named_formers_and_as_labels(tmp_path):
    glass, cutoff = sodium_silicate(), {("Si", "O"): 2.0}
    expected = gpuice.bonds(glass, cutoff).qn()
    types = gpuice.open(glass, species={"Si": "1", "O": "2"})
    gpuice.bonds(types, {(1, 2): 2.0}, formers=[1], anions=[2]).save(tmp_path / "bonds.csv")
    np.testing.assert_array_equal(gpuice.load(tmp_path / "bonds.csv").qn(1), expected)
    with pytest.raises(InputError, match="Qⁿ was not counted"):
        gpuice.bonds(types, {(1, 2): 2.0}).qn()
    kinds = {"a": "bridging", "b": "nonbridging", "c": "qn == 3"}
    results = gpuice.analyze(
        glass,
        {"bonds": {"cutoff": cutoff}}
        | {k: {"analysis": "rdf", "centers": v} for k, v in kinds.items()},
    )
    seen = [results[name].centers_seen.tolist() for name in kinds]
    assert seen == [[0, 108, 0], [0, 40, 0], [0, 0, 64 * expected[3]]]


def test_a_particles_baseline():
    points = np.random.default_rng(0).uniform(-10, 10, (6000, 3))
    ball = points[np.linalg.norm(points, axis=1) < 10]
    for frame in gpuice.Frame(ball), gpuice.Frame(ball % 50, 50.0):
        g = gpuice.rdf(frame, 22.0, 22, shape="sphere")
        assert g.info["parameters"]["diameter"] == pytest.approx(20, rel=0.01)
        np.testing.assert_allclose(g.total()[1:], g.baseline[1:], atol=0.03)
        np.testing.assert_allclose(g.G(), 4 * np.pi * g.density * g.r * (g.total() - g.baseline))
        np.testing.assert_allclose(
            [g.D(), g.T()], [g.G(), 4 * np.pi * g.density * g.r * g.total()], atol=1e-9
        )
    with pytest.warns(gpuice.GpuiceWarning, match="far from a sphere"):
        gpuice.rdf(ball * [1, 1, 3], shape="sphere")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options"),
    [("clusters", {"among": "ice"}), ("solid", {"cutoff": 3.3}), ("tetra", {}), ("hbonds", {}),
     ("profile", {"value": "ice", "by_frame": True}),
     ("vanhove", {"r_max": 4.0, "bins": 7, "lags": [0, 2]}),
     ("conductivity", {"charges": {"H": 1}, "temperature": 300})],
)  # fmt: skip
@pytest.mark.filterwarnings("ignore:the ions' MSD")
def test_one_answer_however_it_is_run(name, options, double):
    analysis = gpuice.engine.registry.find(name)(**options)
    # Where molecules overlap, the file's order tells which oxygen a hydrogen is on.
    run = half_melted_ice(4, shake=0.12 if name in ("tetra", "hbonds") else 0.5)
    passed = gpuice.testing.check_analysis(
        analysis, run, backends=["cpu", "jax", "cupy"], tolerance=1e-6
    )
    assert "after a stop" in passed
