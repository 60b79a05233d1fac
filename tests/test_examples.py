import runpy
import sys
from pathlib import Path

import gpuice
from tests.support.samples import TEXTS

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"


def test_water(write, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["water.py", write("w.gro", TEXTS[".gro"])])
    runpy.run_path(EXAMPLES / "water.py")
    assert gpuice.load("rdf.csv").frames == gpuice.load("sq.csv").frames == 3


def test_nanoparticle(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(EXAMPLES / "nanoparticle.py")
    assert "highest at 2.9 Å" in capsys.readouterr().out
