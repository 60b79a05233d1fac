"""Scans in batches, through checkpoints, and with a file for each crystal."""

import weakref

import numpy as np
import pytest
from ase.build import bulk

import gpuice
from gpuice import FileError, kgrid
from gpuice.errors import GpuiceWarning
from gpuice.kgrid import scan_batch, scanning
from tests.support.cases import FOLDER, case, ignoring_warnings
from tests.support.crystals import LATTICES, bravais
from tests.support.runs import task_stream

CRYSTALS = list(map(bravais, LATTICES))


class Stop(Exception):
    pass


def stop_halfway(share):
    if share > 0.5:
        raise Stop


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(scanning, "BATCH_ROWS", 6)


def test_every_backend_gives_the_same_table(cpu):
    found, expected = (kgrid.scan(CRYSTALS, [12, 25], backend=b) for b in (cpu, "numpy"))
    for name in ("irreducible", "total", "diagonal_irreducible"):
        np.testing.assert_array_equal(found[name], expected[name])
    np.testing.assert_array_equal(found.matrices, expected.matrices)
    np.testing.assert_array_equal(found.shifts, expected.shifts)


def test_a_stopped_scan_goes_on_and_may_grow(tmp_path, monkeypatch):
    crystals, state = [*CRYSTALS[:4], tmp_path / "missing.cif", *CRYSTALS[4:]], tmp_path / "state"
    whole = kgrid.scan(crystals, [10, 15])
    with pytest.raises(Stop):
        kgrid.scan(crystals[:12], [10, 15], checkpoint=state, progress=stop_halfway)
    searched, search = [], scan_batch.best_grids
    monkeypatch.setattr(
        scan_batch, "best_grids", lambda some, b: searched.extend(some) or search(some, b)
    )
    for _ in range(2):
        np.testing.assert_equal(
            kgrid.scan(crystals, [10, 15], checkpoint=state).columns, whole.columns
        )
        assert len(searched) == 2 * 6


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"r_min": 11}, "densities"),
        ({"gamma": True}, "gamma has changed"),
        ({"crystals": CRYSTALS[1:]}, "the crystal 0 has changed"),
        ({"crystals": CRYSTALS[:3]}, "the crystal 3 is not in its place"),
    ],
)
def test_the_checkpoint_of_another_scan_is_refused(tmp_path, change, cause):
    arguments = {"crystals": CRYSTALS, "r_min": 10, "checkpoint": tmp_path / "state"}
    kgrid.scan(**arguments)
    before = (tmp_path / "state").read_bytes()
    with pytest.raises(FileError, match=cause):
        kgrid.scan(**arguments | change)
    assert (tmp_path / "state").read_bytes() == before


def test_a_scan_and_an_analysis_refuse_each_others_checkpoint(tmp_path):
    def analysis(name):
        gpuice.rdf(bulk("Cu", cubic=True), 3.0, checkpoint=tmp_path / name)

    def scan(name):
        kgrid.scan(CRYSTALS[:2], 10, checkpoint=tmp_path / name)

    for first, second in [(analysis, scan), (scan, analysis)]:
        first(first.__name__)
        with pytest.raises(FileError, match="delete it or name another"):
            second(first.__name__)


def test_a_generator_is_never_all_in_memory():
    alive, most = [], []

    def crystals():
        for n in range(40):
            atoms = bulk("Cu", a=3.5 + n / 100)
            alive.append(weakref.ref(atoms))
            most.append(sum(one() is not None for one in alive))
            yield atoms

    assert len(kgrid.scan(crystals(), 10)) == 40
    assert max(most) <= 13


@ignoring_warnings
@pytest.mark.parametrize("suffix", ["KPOINTS", "pwi", "abi", "cell"])
def test_each_file_equals_that_of_a_search(tmp_path, suffix):
    names = [FOLDER / name for name in ("cu.vasp", "low_symmetry.vasp", "afm.mcif")]
    table = kgrid.scan(names, [12, 18], output=tmp_path / f"k/{{stem}}_{{density}}.{suffix}")
    code = {"KPOINTS": "vasp", "pwi": "qe", "abi": "abinit", "cell": "castep"}[suffix]
    assert table["file"][1] == str(tmp_path / f"k/cu_18.{suffix}")
    for row in table:
        grid = kgrid.search(row["crystal"], row["asked_r_min"], code=code)
        assert grid.write(own := tmp_path / f"own.{suffix}") == row["irreducible"]
        assert own.read_text() == (tmp_path / row["file"]).read_text()


def test_two_crystals_never_share_a_file(write, tmp_path):
    paths = [write(name, case(name)) for name in ("cu.vasp", "nacl.vasp")]
    table = kgrid.scan(paths, 15, output="{folder}/KPOINTS")
    assert "an earlier crystal's file too" in table[1]["error"]
    assert (tmp_path / "KPOINTS").read_text().splitlines()[1] == str(table[0]["irreducible"])
    for template, cause in [
        ("KPOINTS", "holds some of"),
        ("{nome}", "holds some of"),
        ("{stem}", "{density}"),
    ]:
        with pytest.raises(ValueError, match=cause):
            kgrid.scan(paths, [10, 15], output=template)


def test_warnings_go_into_the_table_and_are_told_once():
    with pytest.warns(GpuiceWarning, match="warnings in 2 rows") as told:
        table = kgrid.scan([FOLDER / f for f in ("cu.vasp", "graphene.vasp", "cuau_mixed.cif")], 10)
    assert len(told) == 1
    assert [("vacuum" in hint, "occupied" in hint) for hint in table["hint"]] == [
        (False, False),
        (True, False),
        (False, True),
    ]


def test_a_cluster_takes_batches_and_writes_files(client, tmp_path, monkeypatch):

    monkeypatch.chdir(tmp_path)
    with task_stream(client) as stream:
        table = kgrid.scan(
            CRYSTALS, 12, client=client, output="{number}/KPOINTS", checkpoint="state"
        )
    assert sum("scan_batch" in task["key"][0] for task in stream.data) == 3
    np.testing.assert_array_equal(
        table["irreducible"], gpuice.kgrid.scan(CRYSTALS, 12)["irreducible"]
    )
    assert len(list(tmp_path.glob("*/KPOINTS"))) == len(CRYSTALS)
