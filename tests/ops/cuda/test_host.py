"""What the host code does around the kernels, seen through the double."""

import sys

import jax.numpy as jnp
import numpy as np
import pytest

import gpuice
from gpuice.backend import choose, cupy, get_backend, select
from gpuice.backend.cuda_source import cuda_source
from gpuice.ops import gpu_check
from tests.support.systems import gas


@pytest.fixture
def memory(double, monkeypatch):
    from tests.support.gpu.arrays import MEMORY

    monkeypatch.setattr(MEMORY, "capacity", MEMORY.capacity)
    return MEMORY


@pytest.mark.parametrize("pbc", [True, False])
@pytest.mark.parametrize("library", ["numpy", "cupy", "jax"])
def test_positions_cross_the_bus_at_most_once(double, memory, monkeypatch, library, pbc):
    positions = gas(4000, 60)[0]
    array = {"numpy": np, "cupy": double, "jax": jnp}[library].asarray(positions)
    if library == "jax":
        monkeypatch.setattr(type(array), "__dlpack_device__", lambda array: (2, 0))
    frame = gpuice.Frame(array, 60, pbc=pbc)
    gpuice.rdf(gpuice.Frame(positions[:9], 60, pbc=pbc), backend="cupy")  # the first-use check
    memory.uploaded = memory.downloaded = memory.peak = 0
    before = memory.used
    gpuice.rdf(frame, 3, 10, backend="cupy")
    assert memory.downloaded < 500
    species_and_stencil = memory.uploaded - positions.nbytes * (library == "numpy")
    assert 4 * 4000 <= species_and_stencil < 4 * 4000 + 1000
    assert memory.peak - before < 130 * 4000  # as the out-of-memory message says


def test_tiles_shrink_with_free_memory(memory):
    roomy = get_backend("cupy").tile_elements
    memory.capacity = memory.used + (64 << 20)
    assert get_backend("cupy").tile_elements == 1 << 17 < roomy


def test_out_of_memory_says_what_to_do(memory):
    memory.capacity = memory.used + 200_000
    with pytest.raises(gpuice.BackendError, match=r"out of memory.*backend='cpu'"):
        gpuice.rdf(gpuice.Frame(gas(4000, 60)[0], 60), backend="cupy")


def test_a_gpu_that_miscounts_is_refused_every_time(double, monkeypatch):
    broken = cuda_source("cell_list.cu").replace("+ place] = position[k]", "+ place] = position[0]")
    monkeypatch.setattr(
        cupy, "cuda_source", lambda file: broken if "cell" in file else cuda_source(file)
    )
    monkeypatch.setattr(cupy, "_compiled", cupy._compiled.__wrapped__)
    monkeypatch.setattr(gpu_check, "_passed", set())
    for _ in range(2):
        with pytest.raises(gpuice.BackendError, match="wrong result on a small test"):
            gpuice.rdf(gpuice.Frame(gas(9, 9)[0], 9), backend="cupy")


def test_the_first_use_check_runs_once(double, monkeypatch):
    from tests.support.gpu.kernels import LAUNCHES

    monkeypatch.setattr(gpu_check, "_passed", set())
    gpuice.rdf(gpuice.Trajectory(gas(9, 9, 3), 9), backend="cupy", chunk=1)
    assert sum("locate" in name for name, *_ in LAUNCHES) == 2 + 3  # the check sorts in two ways


def fail_with(runtime, monkeypatch, status, driver):
    def count():
        raise runtime.CUDARuntimeError(status)

    monkeypatch.setattr(runtime, "getDeviceCount", count)
    monkeypatch.setattr(runtime, "driverGetVersion", lambda: driver)


@pytest.mark.parametrize(
    ("status", "driver", "message"),
    [
        (35, 0, "no NVIDIA driver.*--nv"),
        (35, 12040, r"than the driver's 12\.4; replace CuPy with gpuice's `cuda12` extra"),
        (35, 11080, r"11\.8; update the driver"),
        (100, 13000, "sees no GPU; check CUDA_VISIBLE_DEVICES"),
        (803, 13000, "cannot start CUDA.*Mismatch"),
    ],
)
def test_driver_faults(double, monkeypatch, status, driver, message):
    fail_with(double.cuda.runtime, monkeypatch, status, driver)
    with pytest.raises(gpuice.BackendError, match=message):
        get_backend("cupy")


def test_a_gpu_too_old_for_the_wheel(double, monkeypatch):
    monkeypatch.setattr(double.cuda.Device, "compute_capability", "70")
    with pytest.raises(gpuice.BackendError, match=r"capability 7\.0.*`cuda12`"):
        get_backend("cupy")


def test_a_missing_compiler_library(double, monkeypatch):
    def missing():
        raise RuntimeError('Failure finding "libnvrtc.so"\nmore')

    monkeypatch.setattr(double.cuda.nvrtc, "getVersion", missing)
    with pytest.raises(gpuice.BackendError, match=r"no CUDA compiler.*libnvrtc.*extra"):
        get_backend("cupy")


def test_missing_cuda_headers(double):
    log = 'kern.cu(1): catastrophic error: cannot open source file "cuda_fp16.h"\nmore'
    with (
        pytest.raises(gpuice.BackendError, match=r"cuda_fp16\.h.\); install"),
        get_backend("cupy").scope(),
    ):
        raise double.cuda.compiler.CompileException(log, "", "kern.cu", ())


@pytest.mark.gpu
def test_cupy_input_on_the_jax_backend():
    positions = gas(60, 9)[0]
    found, expected = (
        gpuice.rdf(gpuice.Frame(array, 9), precision="double", backend=name).histogram
        for array, name in [
            (get_backend("cupy").asarray(positions, "float64"), "jax"),
            (positions, "numpy"),
        ]
    )
    np.testing.assert_array_equal(found, expected)


def test_cupy_missing_or_broken(monkeypatch, write):
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(gpuice.BackendError, match="needs CuPy; install"):
        get_backend("cupy")
    monkeypatch.delitem(sys.modules, "cupy")
    monkeypatch.syspath_prepend(
        write("cupy.py", "raise ImportError('=\\nlibcudart.so.12\\n=')").parent
    )
    with pytest.raises(gpuice.BackendError, match=r"does not load \(libcudart.so.12\); remove"):
        get_backend("cupy")


def test_auto_takes_a_gpu_and_says_when_it_cannot(double, cpu, monkeypatch):
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES")
    monkeypatch.setattr(select, "_DRIVER_FILES", {"cuda": (__file__,)})
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    assert choose().name == "cupy"
    fail_with(double.cuda.runtime, monkeypatch, 35, 12040)
    select._warn_once.cache_clear()
    with pytest.warns(gpuice.GpuiceWarning, match="not using the GPU.*cuda12"):
        assert choose().name == "cpu"
