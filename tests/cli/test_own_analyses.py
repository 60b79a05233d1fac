"""The commands of analyses that are not gpuice's."""

import importlib
import sys

import pytest

import gpuice
from gpuice.engine import registry
from tests.support.runs import write_xyz

PLUGIN = '''
from __future__ import annotations
import gpuice

class Above(gpuice.Analysis):
    """Counts the atoms above a plane."""

    name = "above"
    height: float = gpuice.option(help="Of the plane, in Å.")
    axes: tuple[int, ...] = (2,)
    dt: float = 1.0
    strictly: bool = True

    def frame(self, f):
        count = sum(f.xp.sum(f.positions[:, axis] > self.height) for axis in self.axes)
        return {"n": gpuice.PerFrame(count * self.dt * (1 if self.strictly else -1))}
'''


@pytest.fixture(autouse=True)
def files(monkeypatch, write, tmp_path):
    for name in registry.BUILT_IN:
        registry.find(name)
    monkeypatch.setattr(registry, "_classes", registry.defined())
    write("above.py", PLUGIN)
    write_xyz(tmp_path / "a.xyz")


def expected(axes=(2,), species=("O", "H")):
    return [(f.positions[:, axes] > 4).sum() for f in gpuice.open("a.xyz").select(*species)]


def test_a_plugin_has_a_command_with_its_flags(run):
    line = "--plugin above.py above a.xyz --height 4 --axes 0,1 --above-dt 2 --no-strictly --dt 9"
    status, out, _ = run(f"{line} -o n.csv --plot n.png --checkpoint state")
    assert (status, "mean of n: " in out) == (0, True)
    assert (gpuice.load("n.csv")["n"] / -2).tolist() == expected((0, 1))
    assert run("--plugin above.py above a.xyz --height 4 --axes 1 -o n.csv")[0] == 0
    assert gpuice.load("n.csv")["n"].tolist() == expected((1,))
    assert "Counts the atoms above a plane." in run("--plugin above.py --help")[1]
    assert "Of the plane, in Å." in run("--plugin=above.py above --help")[1]
    assert "Missing option '--height'" in run("--plugin above.py above a.xyz")[2]


def test_it_runs_beside_others_from_flags_and_toml(run, write):
    write("run.toml", '[high]\nanalysis = "above"\nheight = 4\nselect = "O"\n')
    line = "--plugin above.py analyze a.xyz --rdf --above --set above.height=4 -c run.toml -o out"
    assert run(f"{line} --workers 1")[0] == 0
    assert gpuice.load("out/above.csv")["n"].tolist() == expected()
    assert gpuice.load("out/high.csv")["n"].tolist() == expected(species="O")


def test_an_entry_point_registers_it(run, write, tmp_path, monkeypatch):
    (tmp_path / "mine-1.dist-info").mkdir()
    write("mine-1.dist-info/METADATA", "Name: mine\nVersion: 1\n")
    points = "above = above:Above\nbroken = above_too:Nothing\nother = above:Above\n"
    write("mine-1.dist-info/entry_points.txt", f"[gpuice.analyses]\n{points}")
    monkeypatch.syspath_prepend(tmp_path)
    importlib.invalidate_caches()
    try:
        assert "From above:Above." in run("--help")[1]
        assert "above" not in sys.modules
        assert run("above a.xyz --height 4 -o n.json")[0] == 0
        assert gpuice.load("n.json")["n"].tolist() == expected()
        assert "above_too:Nothing does not load" in run("broken a.xyz")[2]
        assert "gives no Analysis named 'other'" in run("other a.xyz")[2]
    finally:
        sys.modules.pop("above", None)


def test_bad_plugins(run, write):
    assert run("--plugin none.py --help")[::2] == (2, "error: none.py: no such file\n")
    assert "defines no gpuice.Analysis" in run(f"--plugin {write('b.py', '').name} --help")[2]


@pytest.mark.parametrize("name", registry.BUILT_IN)
def test_the_list_of_commands_has_each_docstrings_first_line(name):
    from gpuice.cli.listing import analysis_summary

    assert analysis_summary(name) == registry.find(name).__doc__.splitlines()[0]
