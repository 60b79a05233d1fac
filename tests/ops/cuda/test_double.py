"""The double must refuse what would go wrong on a GPU, or passing through it proves nothing."""

import numpy as np
import pytest

from gpuice.backend import get_backend
from gpuice.backend.cuda_source import OPTIONS, cuda_source
from gpuice.geometry.grid import GRID_DTYPE
from gpuice.ops.cell_list.cuda import LOCATE
from gpuice.ops.counting_sort import PLACE_ITEMS
from gpuice.ops.fused import NULL
from gpuice.ops.pairs import cuda as pairs_cuda
from gpuice.ops.positions import POSITIONS


def function(cupy, kernel):
    module = cupy.RawModule(
        code=cuda_source(kernel.file), options=OPTIONS, name_expressions=[kernel.name]
    )
    return module.get_function(kernel.name)


def test_arrays_stay_on_their_side(double):
    device, host = double.zeros(3), np.zeros(3)
    for mistake in (
        lambda: np.asarray(device),
        lambda: np.sum(np.concatenate([device, host])),
        lambda: device + host,
        lambda: host + device,
        lambda: double.sqrt(host),
        lambda: device[np.arange(2)],
        lambda: double.asarray(["O"]),
        lambda: double.argsort(device, stable=True),  # NumPy has this argument; CuPy does not
    ):
        with pytest.raises(TypeError):
            mistake()
    assert isinstance(device.sum(), double.ndarray)
    assert not hasattr(double, "busday_count")
    assert not hasattr(device, "setflags")


def test_arguments_are_checked_against_the_signature(double):
    grid, sizes, positions = (
        np.zeros(1, dtype) for dtype in (GRID_DTYPE, [("", "i4", 5)], POSITIONS)
    )
    reals, whole = double.zeros(6), double.zeros(2, dtype="int32")
    sound = [grid, sizes, positions, whole, reals, double.zeros(2, dtype="int64"), NULL]
    function(double, LOCATE)((1,), (32,), tuple(sound))
    for place, wrong in [
        (0, np.zeros(1, [("cell", "f8", 9)])),
        (1, 0),
        (1, NULL),
        (4, reals[::2]),
        (4, reals.astype("float32")),
        (4, np.zeros(6)),
        (6, None),
        (6, np.uint64(8)),
    ]:
        with pytest.raises(TypeError, match=f"argument {place} is"):
            function(double, LOCATE)((1,), (32,), (*sound[:place], wrong, *sound[place + 1 :]))
    with pytest.raises(TypeError, match="takes 7 arguments, not 4"):
        function(double, LOCATE)((1,), (32,), tuple(sound[:4]))


def test_a_download_arrives_only_when_it_is_waited_for(double):
    from tests.support.gpu.memory import MEMORY

    backend, values = get_backend("cupy"), double.arange(4)
    first, wait = backend.start_download(values), backend.end_downloads()
    values += 1
    before = MEMORY.waits
    assert first.tolist() != [0, 1, 2, 3]
    wait()
    assert (first.tolist(), MEMORY.waits) == ([0, 1, 2, 3], before + 1)
    # With a later kernel in the queue, the GPU does not stand idle.
    second, wait = backend.start_download(values), backend.end_downloads()
    backend.launch_each(PLACE_ITEMS, 1, np.int32(0), NULL, NULL, NULL, NULL)
    wait()
    assert (second.tolist(), MEMORY.waits) == ([1, 2, 3, 4], before + 1)


def test_launch_limits(double):
    kernel = function(double, pairs_cuda.KERNELS[0])
    for blocks, threads, shared in [(0, 32, 0), (1, 513, 0), (1, 32, 48 * 1024 + 1)]:
        with pytest.raises(ValueError, match=r"cannot be launched|more than"):
            kernel((blocks,), (threads,), (), shared_mem=shared)
    with pytest.raises(ValueError, match="the device has no"):
        kernel.max_dynamic_shared_size_bytes = 64 * 1024 + 1
