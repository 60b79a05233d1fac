"""`0.2` holds files as that version wrote them. They must open for ever: never rewrite them."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import gpuice
from gpuice.results.base import KINDS
from tests.support import runs_0_2, topologies_0_2

STORED = Path(__file__).parent
SUFFIXES = (".csv", ".npz", ".json")
pytestmark = [
    pytest.mark.filterwarnings("ignore:the ions' MSD"),
    pytest.mark.filterwarnings("ignore:.*has changed since"),
]

#: A water molecule is now one neutral ion, and not three charged ones.
CORRECTED = {("conductivity", key) for key in ("independent", "block sums", "block atoms")}


@pytest.fixture(autouse=True)
def copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED / "0.2", tmp_path / "copy"))


def test_each_stored_result_equals_a_new_one():
    for name, result in runs_0_2.results().items():
        (path,) = Path().glob(f"{name}.*")
        stored, new = gpuice.load(path).to_table(), result.to_table()
        for key, values in (stored.columns | stored.arrays).items():
            if (name, key) in CORRECTED:
                assert np.isfinite(values).all()
                continue
            expected = (new.columns | new.arrays)[key]
            if values.dtype.kind == "U":
                np.testing.assert_array_equal(values, expected)
            else:  # the density modes are in single precision
                np.testing.assert_allclose(values, expected, 1e-3, 1e-3, err_msg=f"{name}: {key}")


def test_every_kind_of_result_is_stored_by_some_version():
    files = [*STORED.glob("format-1/*"), *STORED.glob("0.2/*")]
    stored = {gpuice.load(path).kind for path in files if path.suffix in SUFFIXES}
    assert stored == {k for k, cls in KINDS.items() if cls.__module__.startswith("gpuice.")}


@pytest.mark.parametrize("name", ["stopped", "ended"])
def test_a_checkpoint_goes_on_to_the_result_of_a_new_run(name):
    done = []
    found = runs_0_2.analyses(checkpoint=name, progress=done.append)
    assert done[0] > 0.1
    for resumed, new in zip(found, runs_0_2.analyses(), strict=True):
        for key, values in new.to_table().columns.items():
            np.testing.assert_allclose(resumed.to_table().columns[key], values, 1e-3, 1e-3)


@pytest.mark.parametrize("name", topologies_0_2.SOURCES)
def test_a_checkpoint_with_a_topology_goes_on(tmp_path, monkeypatch, name):
    monkeypatch.chdir(shutil.copytree(STORED / "0.2-topologies", tmp_path / "more"))
    done = []
    found = topologies_0_2.analyses(name, checkpoint=name, progress=done.append)
    assert done[0] > 0.3
    for resumed, new in zip(found, topologies_0_2.analyses(name), strict=True):
        for key, values in new.to_table().columns.items():
            np.testing.assert_allclose(resumed.to_table().columns[key], values, 1e-6, 1e-6)


def test_a_scans_checkpoint_is_not_searched_again(monkeypatch):
    new = runs_0_2.scan()
    monkeypatch.setattr("gpuice.kgrid.scanning.scan_batch", None)
    found = runs_0_2.scan(checkpoint="scan")
    for name, column in new.columns.items():
        np.testing.assert_array_equal(found[name], column)
