import warnings

import ase
import ase.build
import dask.array
import MDAnalysis
import numpy as np
import pytest

import gpuice
from gpuice import Frame, Trajectory
from tests.support.samples import CELL, POSITIONS, SPECIES, TEXTS, assert_is_sample
from tests.support.systems import gas


def test_slices_of_slices_keep_their_cells_and_times():
    positions, cells = gas(4, 9, 20), np.eye(3) * np.arange(10, 30)[:, None, None]
    part = Trajectory(positions, cells, dt=0.5)[10::3][::-1][1:]
    assert part.indices.tolist() == [16, 13, 10]
    assert [(frame.cell[0, 0], frame.time) for frame in part] == [(26, 8), (23, 6.5), (20, 5)]
    assert np.shares_memory(part[-1].positions, positions[10])
    with pytest.raises(IndexError, match="no frame 3 among 3"):
        part[3]


def test_one_frame_with_defaults():
    (frame,) = Trajectory([[0, 0, 0], [1, 2, 3]])
    assert (frame.species.tolist(), frame.cell, frame.pbc) == (["X", "X"], None, (False,) * 3)


def test_generated_structures_are_input():
    ices = [gpuice.ice.generate("1c", 2, seed) for seed in (0, 1)]
    g = gpuice.rdf(ices, 2.2, exclude="molecule")
    assert (g.frames, g.coordination("O", "H")[-1]) == (2, 2)  # the hydrogens that it accepts
    assert gpuice.chill_plus(ices[0].lattice).fraction("cubic").tolist() == [1]
    alloys = list(gpuice.alloys.enumerate_structures(ase.build.bulk("Cu"), [2], ["Au", "Pd"]))
    assert [sorted(frame.species) for frame in gpuice.open(alloys)] == [["Au", "Pd"]] * 2
    assert gpuice.steinhardt(alloys[0], 6, neighbors=12, per_atom=True).q == pytest.approx(
        0.57452, abs=1e-5
    )


def test_a_subset_keeps_what_belongs_to_its_atoms():
    frame = Frame(np.eye(3), 5, ["C", "H", "O"], ids=np.array([7, 8, 9]))
    left = frame.subset(np.array([True, False, True]))
    assert (left.labels.names, left.species.tolist()) == (("C", "O"), ["C", "O"])
    assert (left.ids.tolist(), left.positions.tolist()) == ([7, 9], [[1, 0, 0], [0, 0, 1]])
    for wrong in ([0, 1, 2], [True]):
        with pytest.raises(ValueError, match="True or False for each of 3"):
            frame.subset(wrong)


def test_select():
    trajectory = Trajectory(POSITIONS, CELL, ["O", "H", "D"], molecules=3)
    frame = trajectory.select("O", "D").select(["D"])[1]
    np.testing.assert_array_equal(frame.positions, POSITIONS[1, 2::3])
    assert frame.molecules.tolist() == [0, 1]
    with pytest.raises(ValueError, match="no species 'H' to select; there are O"):
        trajectory.select("O").select("H")
    with pytest.raises(ValueError, match="selection is empty"):
        trajectory.select([])


def test_a_species_may_first_appear_in_a_later_frame(write):
    trajectory = gpuice.open(write("a.xyz", "1\n\nO 0 0 0\n2\n\nO 0 0 0\nH 1 0 0\n")).select("H")
    assert [len(frame) for frame in trajectory] == [0, 1]


def test_a_dask_array_is_computed_one_chunk_at_a_time():
    computed = []

    def note(block):
        computed.append(len(block))
        return block

    lazy = dask.array.from_array(POSITIONS, chunks=(2, 6, 3)).map_blocks(note, meta=POSITIONS[:0])
    trajectory = Trajectory(lazy, CELL, SPECIES)
    computed.clear()
    assert_is_sample(trajectory)
    assert computed == [2, 1]


def test_every_kind_of_input_gives_the_same_counts(write):
    path = write("a.pdb", TEXTS[".pdb"])
    with warnings.catch_warnings(action="ignore"):
        universe = MDAnalysis.Universe(str(path))
        universe.trajectory[1]
        images = [ase.Atoms(SPECIES, frame, cell=CELL, pbc=True) for frame in POSITIONS]
        expected = gpuice.rdf(Trajectory(POSITIONS, CELL, SPECIES), 9, 3).counts("O", "H")
        for source in (path, str(path), images, list(gpuice.open(path)), universe, universe.atoms):
            np.testing.assert_array_equal(gpuice.rdf(source, 9, 3).counts("O", "H"), expected)
        assert gpuice.rdf(universe.select_atoms("name OW")).species == ("O",)
    assert universe.trajectory.ts.frame == 1
    assert gpuice.rdf(images[0]).frames == 1


def test_ase_keeps_periodicity_and_deuterium_both_ways():
    frame = Frame(POSITIONS[0], CELL, ["O", "H", "D"] * 2, pbc=[True, False, True])
    atoms = frame.to_ase()
    assert atoms.get_chemical_formula() == "H4O2"
    (back,) = gpuice.open(atoms)
    assert (back.species.tolist(), back.pbc) == (frame.species.tolist(), frame.pbc)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"positions": np.zeros((4, 2))}, "shape"),
        ({"positions": np.zeros((0, 4, 3))}, "no frames"),
        ({"positions": np.zeros((4, 3), complex)}, "real numbers"),
        ({"positions": [[0, 0, 0], [1, 1]]}, "array of numbers"),
        ({"positions": None}, "shape"),
        ({"cell": np.ones((2, 3, 3))}, "2 cells for 3 frames"),
        ({"cell": [[1, 0, 0], [0, 1]]}, "array of numbers"),
        ({"species": ["O"] * 5}, "one for each of 6 atoms"),
        ({"species": [None] * 6}, "a name or a type number"),
        ({"dt": 0}, "dt must be"),
        ({"pbc": True}, "needs a cell"),
        ({"molecules": 4}, "do not divide"),
    ],
)
def test_bad_arrays(arguments, message):
    with pytest.raises(ValueError, match=message):
        Trajectory(**{"positions": POSITIONS} | arguments)
