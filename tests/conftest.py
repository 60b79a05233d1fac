from pathlib import Path

import pytest

from gpuice.backend import get_backend
from gpuice.backend.cpu import CpuBackend
from gpuice.errors import BackendError
from tests.support.strict import StrictBackend

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data" / "trajectories"
SIMD_PATHS = ["cpu-avx512", "cpu-avx2", "cpu-portable"]


@pytest.fixture(autouse=True)
def clean_environment(monkeypatch):
    for name in ("GPUICE_BACKEND", "GPUICE_SIMD", "OMP_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("MPLBACKEND", "agg")


def make_backend(name):
    if name == "strict":
        return StrictBackend()
    if not name.startswith("cpu"):
        return get_backend(name)
    try:
        paths = CpuBackend().simd_paths
    except BackendError as error:
        pytest.skip(str(error))
    simd = name.partition("-")[2] or paths[0]
    if simd not in paths:
        pytest.skip(f"this CPU cannot run {simd}")
    return CpuBackend(simd=simd)


@pytest.fixture(params=["numpy", "jax", "strict", *SIMD_PATHS])
def backend(request):
    """Every backend, and every SIMD path that this machine runs."""
    return make_backend(request.param)


@pytest.fixture(params=SIMD_PATHS)
def simd_backend(request):
    return make_backend(request.param)


@pytest.fixture
def cpu():
    return make_backend("cpu")


@pytest.fixture
def shared():
    """Real simulation files. They belong to others, so they are not part of the project."""
    if not SHARED.is_dir():
        pytest.skip("the reference trajectories are not in ../shared/data/trajectories")
    return SHARED


@pytest.fixture
def write(tmp_path):
    def write(name, content):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write
