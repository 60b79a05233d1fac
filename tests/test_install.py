"""Installs the project as users do, into a fresh environment, and runs it outside the checkout."""

import os
import subprocess
import sys
import venv
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow
ROOT = Path(__file__).resolve().parents[1]


def run(*command, cwd, **environment):
    done = subprocess.run(
        command, cwd=cwd, env=os.environ | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("install")
    run(
        sys.executable, "-m", "build", "--outdir", folder, ROOT, cwd=folder
    )  # the wheel from the sdist
    venv.create(folder / "env", with_pip=True)
    return folder


def install(folder, source, **environment):
    pip = folder / "env/bin/pip"
    run(pip, "uninstall", "--yes", "gpuice", cwd=folder)
    run(pip, "install", "--no-cache-dir", source, cwd=folder, **environment)
    return run(folder / "env/bin/gpuice", "demo", cwd=folder)


@pytest.mark.parametrize("kind", ["*.whl", "*.tar.gz", "git"])
def test_it_installs_with_its_kernels(folder, kind, cpu):
    if kind == "git" and not (ROOT / ".git").exists():
        pytest.skip("this is no git checkout")
    demo = install(folder, f"git+{ROOT.as_uri()}" if kind == "git" else next(folder.glob(kind)))
    assert " s on cpu;" in demo.stdout
    assert "warning:" not in demo.stderr
    read = "from gpuice.backend.cuda_source import cuda_source; print(cuda_source('pairs.cu'))"
    assert "struct Ruler" in run(folder / "env/bin/python", "-c", read, cwd=folder).stdout
    # In the checkout's root its own gpuice/ shadows the installed one.
    shadowed = run(folder / "env/bin/python", "-m", "gpuice", "info", cwd=ROOT)
    assert "auto picks cpu" in shadowed.stdout


def test_without_a_compiler_numpy_serves_with_one_warning(folder):
    demo = install(
        folder, next(folder.glob("*.tar.gz")), CXX="no-such-compiler", CC="no-such-compiler"
    )
    assert " s on numpy;" in demo.stdout
    assert demo.stderr.count("warning: using the slower numpy backend") == 1
