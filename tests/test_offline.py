"""The bundle for a node without a network, from made-up wheels in a folder."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from tools import offline_bundle

ROOT = Path(__file__).parents[1]
PYPROJECT = """
[build-system]
requires = ["builder"]
[project]
name = "own"
dependencies = ["top[more]", "pinning", "windows; sys_platform == 'win32'"]
[project.optional-dependencies]
gpu-test = ["own[inner]"]
inner = ["checker"]
"""
WHEELS = {
    "top-1": [
        "low>=1",
        "new; python_version >= '3.13'",
        "added; extra == 'more'",
        "no; extra == 'x'",
    ],
    "pinning-1": ["deep"],
    "deep-1": ["low<3"],
    "low-3": ["dropped"],
    **{name: [] for name in ["low-2", "new-1", "added-1", "builder-1", "checker-1", "dropped-1"]},
}


@pytest.fixture
def bundle(tmp_path, monkeypatch):
    """Makes one with pip, which sees only the made-up wheels, and returns their names."""
    for stem, requires in WHEELS.items():
        name, version = stem.split("-")
        with zipfile.ZipFile(tmp_path / f"{stem}-py3-none-any.whl", "w") as wheel:
            lines = ["Metadata-Version: 2.1", f"Name: {name}", f"Version: {version}"]
            lines += [f"Requires-Dist: {line}" for line in requires]
            wheel.writestr(f"{stem}.dist-info/METADATA", "\n".join(lines))
            wheel.writestr(f"{stem}.dist-info/WHEEL", "Wheel-Version: 1.0\nTag: py3-none-any")
    (tmp_path / "pyproject.toml").write_text(PYPROJECT)
    (tmp_path / "tools").symlink_to(ROOT / "tools")
    monkeypatch.setattr(offline_bundle, "ROOT", tmp_path)
    monkeypatch.setattr(offline_bundle, "BUILD_TOOLS", [])
    monkeypatch.setenv("PIP_NO_INDEX", "1")
    monkeypatch.setenv("PIP_FIND_LINKS", str(tmp_path))

    def make(*words):
        offline_bundle.main(["--cuda", "none", *map(str, words)])
        return sorted(path.name.partition("-py3")[0] for path in tmp_path.glob("offline/wheels/*"))

    return make


@pytest.mark.slow
def test_a_bundle_has_what_that_node_lacks(bundle, write):
    everything = "added-1 builder-1 checker-1 deep-1 low-2 new-1 pinning-1 top-1"
    assert bundle("--python", "3.13") == everything.split()
    has = write("node.txt", "Top==1\nbuilder\nchecker==1\nlow==0.5\n# a comment\n")
    assert bundle("--python", "3.12", "--has", has) == ["added-1", "deep-1", "low-2", "pinning-1"]


@pytest.mark.slow
def test_the_setup_refuses_another_python(bundle, tmp_path):
    bundle("--python", "3.9")
    done = subprocess.run(
        ["bash", "-c", f". {tmp_path}/offline/setup.sh"],
        cwd=ROOT,
        env=os.environ | {"PYTHON": sys.executable, "GPUICE_NODE": str(tmp_path / "site")},
        capture_output=True,
        text=True,
    )
    assert (done.returncode, "is for Python 3.9" in done.stderr) == (1, True)
    assert not (tmp_path / "site").exists()


def test_another_folder_is_kept_and_cuda_needs_a_complete_bundle(tmp_path, write, capsys):
    has = write("node.txt", "numpy==2.5.2")
    refused = {"neither a bundle": [tmp_path], "has no CuPy": [tmp_path / "new", "--has", has]}
    for cause, words in refused.items():
        with pytest.raises(SystemExit):
            offline_bundle.main(["--output", *map(str, words)])
        assert cause in capsys.readouterr().err


def test_the_projects_own_list_has_its_tests_and_none_of_the_large_peers():
    found = offline_bundle.project_requirements(ROOT / "pyproject.toml", ["gpu-test", "cuda12"])
    names = {one.name for one in found}
    assert {"nanobind", "MDAnalysis", "jax", "pytest-xdist", "cupy-cuda12x"} <= names
    assert not {"gpuice", "MDAnalysisTests", "pymatgen-core"} & names
