"""The small crystals of tests/cases/crystals."""

import shutil
from pathlib import Path

import pytest

FOLDER = Path(__file__).resolve().parents[1] / "cases" / "crystals"
#: For tests of commands, which print their warnings.
printing_warnings = pytest.mark.filterwarnings("always::gpuice.errors.GpuiceWarning")
ignoring_warnings = pytest.mark.filterwarnings("ignore::gpuice.errors.GpuiceWarning")


def copy_cases(folder):
    shutil.copytree(FOLDER, folder, dirs_exist_ok=True)


def case(name):
    return (FOLDER / name).read_text()
