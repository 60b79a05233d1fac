"""What `auto` picks on a GPU node: by a job's size, its checkpoint, and where its input is."""

import subprocess
import sys
from contextlib import suppress
from types import ModuleType

import jax.numpy as jnp
import numpy as np
import pytest

import gpuice
from gpuice.backend import choose, select
from tests.support.crystals import bravais
from tests.support.systems import gas

POSITIONS = np.float32(gas(600, 20, 3))


def picked(source, **options):
    return gpuice.rdf(source, 4, 8, **options).info["backend"]


def test_the_choice_follows_the_cpus_time(gpu_node, monkeypatch):
    def names(*jobs):
        return [choose(core_seconds=seconds, threads=threads).name for seconds, threads in jobs]

    assert names((3, 1), (5, 1), (5, 16), (100, 16)) == ["cpu", "cupy", "cpu", "cupy"]
    monkeypatch.setitem(sys.modules, "_gpuice_kernels", None)
    assert names((0.01, 16), (1, 16)) == ["numpy", "cupy"]
    monkeypatch.setenv("GPUICE_BACKEND", "cupy")
    assert names((0, 1)) == ["cupy"]


def test_jax_is_started_only_for_a_longer_job(gpu_node, monkeypatch):
    monkeypatch.setattr(select, "cupy_if_it_runs", lambda: None)
    monkeypatch.setattr(select, "_jax_has_gpu", lambda: True)
    monkeypatch.setattr(select.jax_backend(), "on_gpu", True)
    assert [choose(core_seconds=seconds, threads=1).name for seconds in (10, 30)] == ["cpu", "jax"]


def test_frames_pairs_points_and_threads_count(gpu_node, monkeypatch):
    monkeypatch.setitem(select._READY_SECONDS, "cupy", 5e-4)  # so that small jobs straddle it
    frames = gpuice.Trajectory(POSITIONS, 20)
    assert [picked(frames[:1], threads=1), picked(frames, threads=1)] == ["cpu", "cupy"]
    assert picked(frames, threads=4) == "cpu"
    assert gpuice.rdf(frames[:1], 25, 8, threads=1).info["backend"] == "cupy"
    folds = [gpuice.kgrid.fold(bravais("cF"), (n,) * 3, threads=1) for n in (8, 32)]
    assert [grid.info["backend"] for grid in folds] == ["cpu", "cupy"]


def test_a_short_job_does_not_import_cupy(cpu, monkeypatch):
    pytest.importorskip("cupy")
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES")
    script = """
import sys, gpuice
from gpuice.backend import select
select._DRIVER_FILES = {"cuda": (sys.executable,)}
gpuice.analyze(gpuice.ice.generate("1c", repeat=(2, 2, 2), seed=1), ["rdf", "chill"])
crystal = [[0, 2, 2], [2, 0, 2], [2, 2, 0]], [[0, 0, 0]], [13]
gpuice.kgrid.fold(crystal, (8, 8, 8)), gpuice.kgrid.search(crystal, r_min=20)
gpuice.neighbors(gpuice.Frame([[0.0, 0, 0]], cell=3.0), cutoff=3.5)
print("cupy" in sys.modules)
select.choose()
print("cupy" in sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.split() == ["False", "True"], done.stderr


def stop_half_way(done):
    if done > 0.5:
        raise KeyboardInterrupt


@pytest.mark.parametrize(("first", "then", "name"), [(0, 1e9, "cupy"), (1e9, 0, "cpu")])
def test_a_run_goes_on_with_the_backend_that_began_it(
    gpu_node, monkeypatch, tmp_path, first, then, name
):
    frames, state = gpuice.Trajectory(POSITIONS, 20), {"checkpoint": tmp_path / "state", "chunk": 1}
    monkeypatch.setitem(select._READY_SECONDS, "cupy", first)
    with suppress(KeyboardInterrupt):
        picked(frames, progress=stop_half_way, **state)
    monkeypatch.setitem(select._READY_SECONDS, "cupy", then)
    assert picked(frames) != name
    found = gpuice.rdf(frames, 4, 8, **state)
    assert found.info["backend"] == name
    np.testing.assert_array_equal(found.histogram, gpuice.rdf(frames, 4, 8, backend=name).histogram)


def test_a_checkpoint_names_the_backend_that_is_gone(gpu_node, monkeypatch, tmp_path):
    frames = gpuice.Trajectory(POSITIONS, 20)
    picked(frames, backend="cupy", checkpoint=tmp_path / "state")
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(gpuice.FileError, match="the backend was cupy, and is now cpu"):
        picked(frames, checkpoint=tmp_path / "state")


class Tensor:
    """Refuses what PyTorch's refuses. `gpu` is the device's number, or None for the host."""

    current_gpu = 0

    def __init__(self, values, gpu=0, requires_grad=False):
        self.values, self.gpu, self.requires_grad = np.asarray(values), gpu, requires_grad

    def detach(self):
        return Tensor(self.values, self.gpu)

    def cpu(self):
        return Tensor(self.values.copy(), None, self.requires_grad)

    def float(self):
        return Tensor(np.float32(self.values), self.gpu, self.requires_grad)

    def is_floating_point(self):
        return self.values.dtype.kind == "f"

    def element_size(self):
        return self.values.itemsize

    def __array__(self, dtype=None, copy=None):
        if self.gpu is not None or self.requires_grad:
            raise TypeError("can't convert this tensor to numpy")
        return np.asarray(self.values, dtype)

    def __dlpack_device__(self):
        return (1, 0) if self.gpu is None else (2, self.gpu)

    def __dlpack__(self, **options):
        if self.requires_grad or self.gpu != Tensor.current_gpu:
            raise BufferError("can't export this tensor")
        return self.values.__dlpack__(**options)


@pytest.fixture
def torch(gpu_node, double, monkeypatch):
    from tests.support.gpu.arrays import ndarray

    class Device(double.cuda.Device):
        def __init__(self, number=0):
            self.number = number

        def __enter__(self):
            self.before, Tensor.current_gpu = Tensor.current_gpu, self.number

        def __exit__(self, *error):
            Tensor.current_gpu = self.before

    module = ModuleType("torch")
    module.Tensor = Tensor
    monkeypatch.setitem(sys.modules, "torch", module)
    monkeypatch.setattr(double.cuda, "Device", Device)
    monkeypatch.setattr(double, "from_dlpack", lambda tensor: ndarray(np.from_dlpack(tensor)))


def counts_of(source):
    found = gpuice.rdf(source.select("O"), 4, 8, precision="double")
    return found.info["backend"], found.histogram.tolist()


def water(positions, cell=20.0):
    return gpuice.Trajectory(positions, cell, ["O", "H", "H"])


@pytest.mark.parametrize("more", [{}, {"requires_grad": True}, {"gpu": 1}])
def test_a_tensor_on_a_gpu_is_shared_with_the_kernels(torch, more):
    from tests.support.gpu.memory import MEMORY

    frames = water(Tensor(POSITIONS, **more), Tensor(20 * np.eye(3), **more))
    assert np.shares_memory(frames[1].positions.host, POSITIONS)
    assert counts_of(frames) == ("cupy", counts_of(water(POSITIONS))[1])
    before = MEMORY.uploaded + MEMORY.downloaded
    counts_of(frames)
    assert MEMORY.uploaded + MEMORY.downloaded - before < POSITIONS.nbytes / 2
    numbers = Tensor(np.arange(600) // 300 + 1)
    frame = gpuice.Frame(Tensor(POSITIONS[0], **more), Tensor(20.0), numbers, molecules=numbers)
    assert (frame.labels.names, picked(frame)) == (("1", "2"), "cupy")


def test_other_tensors(torch, monkeypatch):
    expected, half = counts_of(water(POSITIONS)), np.float16(POSITIONS)
    assert water(Tensor(half))[0].positions.dtype == np.float32
    assert counts_of(water(Tensor(POSITIONS, None, requires_grad=True))) == expected
    with pytest.raises(gpuice.InputError, match="real numbers"):
        water(Tensor(POSITIONS * 1j, None))
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert counts_of(water(Tensor(POSITIONS, requires_grad=True))) == expected


def test_jax_input_on_a_gpu_goes_to_the_kernels(gpu_node, double, monkeypatch):
    from tests.support.gpu.memory import MEMORY

    array = jnp.asarray(POSITIONS)
    assert choose(array, core_seconds=0).name == "jax"
    monkeypatch.setattr(type(array), "__dlpack_device__", lambda array: (2, 0))
    assert counts_of(water(array)) == ("cupy", counts_of(water(POSITIONS))[1])
    before = MEMORY.uploaded
    picked(water(array))
    assert MEMORY.uploaded - before < POSITIONS.nbytes / 2
    assert picked(water(double.asarray(POSITIONS[:1]))) == "cupy"
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert choose(array).name == "jax"


@pytest.mark.gpu
@pytest.mark.parametrize("library", ["torch", "jax"])
def test_real_arrays_on_a_gpu(library):
    if library == "jax":
        array = jnp.asarray(POSITIONS)
        if array.device.platform != "gpu":
            pytest.skip("JAX has no GPU plugin")
    else:
        real = pytest.importorskip("torch")
        last = f"cuda:{real.cuda.device_count() - 1}"
        array = real.tensor(POSITIONS, device=last, requires_grad=True)
        assert water(array)[0].positions.data.ptr == array.data_ptr()
    assert counts_of(water(array)) == ("cupy", counts_of(water(POSITIONS))[1])
