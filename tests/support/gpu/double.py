"""A module that stands in for CuPy. It has no name that the installed CuPy lacks."""

import functools
import importlib
import sys
import types
from contextlib import contextmanager, nullcontext

import array_api_compat
import cupy as real
import numpy as np
import pytest

from tests.support.gpu import arrays, kernels, streams


class Device(nullcontext):
    id = 0
    compute_capability = "75"
    attributes = kernels.LIMITS

    @property
    def mem_info(self):
        return arrays.MEMORY.capacity - arrays.MEMORY.used, arrays.MEMORY.capacity


def _minimum_at(table, index, values):
    if table.dtype.name not in ("int32", "uint32", "uint64", "float32", "float64"):
        raise TypeError(f"cupy.minimum.at does not take {table.dtype}")
    np.minimum.at(table, index, values)


def _stand_in(model, **members):
    for name in members:
        getattr(model, name)
    return types.SimpleNamespace(**members)


def _mirror(model, numpy_module, **special):
    """Each of `model`'s public names: special, a type shared with NumPy, or NumPy's function."""
    module = types.ModuleType(model.__name__)
    module.__spec__, module.__path__ = model.__spec__, []
    for name in {name for name in vars(model) if not name.startswith("_")}:
        theirs, ours = getattr(model, name), vars(numpy_module).get(name)
        if theirs is ours:
            setattr(module, name, ours)
        elif callable(ours) and not isinstance(ours, type):
            function = arrays.on_device(ours, f"{model.__name__}.{name}", theirs)
            setattr(module, name, functools.wraps(ours)(function))
    vars(module).update(vars(_stand_in(model, **special)))
    return module


def _stable_argsort(a, axis=-1, kind=None):
    return np.argsort(a, axis, "stable")


def _build():
    cuda = real.cuda
    runtime = _stand_in(
        cuda.runtime,
        CUDARuntimeError=cuda.runtime.CUDARuntimeError,
        getDeviceCount=lambda: 1,
        driverGetVersion=lambda: 13000,
        getDeviceProperties=lambda device: {"name": b"emulated on the CPU"},
    )
    for name in ("record", "wait_event", "synchronize"):
        getattr(cuda.Stream, name)
    for name in ("done", "synchronize"):
        getattr(cuda.Event, name)
    pool = _stand_in(cuda.MemoryPool, free_bytes=lambda: 0)
    for name in ("id", "compute_capability", "attributes", "mem_info"):
        getattr(cuda.Device, name)
    for name in kernels.LIMITS:  # Device.attributes is made from these
        getattr(cuda.runtime, f"cudaDevAttr{name}")
    for name in ("max_dynamic_shared_size_bytes", "max_threads_per_block"):
        getattr(real.RawKernel, name)
    cupy = _mirror(
        real,
        np,
        __version__=real.__version__,
        ndarray=arrays.ndarray,
        asarray=arrays.asarray,
        empty=arrays.empty,
        # CuPy's sort is always stable.
        argsort=arrays.on_device(_stable_argsort, "cupy.argsort", real.argsort),
        from_dlpack=arrays.from_dlpack,
        RawModule=kernels.RawModule,
        get_default_memory_pool=lambda: pool,
        linalg=_mirror(real.linalg, np.linalg),
        fft=_mirror(real.fft, np.fft),
        cuda=_stand_in(
            cuda,
            Device=Device,
            device=_stand_in(cuda.device, Device=Device),
            driver=_stand_in(cuda.driver, CUDADriverError=cuda.driver.CUDADriverError),
            get_current_stream=lambda: streams.CURRENT,
            Stream=streams.Stream,
            alloc_pinned_memory=streams.PINNED.allocate,
            memory=_stand_in(cuda.memory, OutOfMemoryError=cuda.memory.OutOfMemoryError),
            compiler=_stand_in(cuda.compiler, CompileException=cuda.compiler.CompileException),
            nvrtc=_stand_in(cuda.nvrtc, getVersion=lambda: (13, 0)),
            runtime=runtime,
        ),
    )
    cupy.add.at = _stand_in(real.add, at=arrays.on_device(np.add.at, "cupy.add.at")).at
    lowering = arrays.on_device(_minimum_at, "cupy.minimum.at")
    cupy.minimum.at = _stand_in(real.minimum, at=lowering).at
    return {
        "cupy": cupy,
        "cupy.linalg": cupy.linalg,
        "cupy.fft": cupy.fft,
        "cupy.cuda": cupy.cuda,
        "cupy.cuda.device": cupy.cuda.device,
    }


_MODULES = _build()


@contextmanager
def installed():
    """Makes `import cupy` give the double, and array-api-compat wrap it."""
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in sys.modules if name.startswith("array_api_compat.cupy")]:
            patch.delitem(sys.modules, name)
        for name, module in _MODULES.items():
            patch.setitem(sys.modules, name, module)
        patch.setattr(array_api_compat, "cupy", None, raising=False)
        array_api_compat.cupy = importlib.import_module("array_api_compat.cupy")
        wrappers = [name for name in sys.modules if name.startswith("array_api_compat.cupy")]
        _MODULES.update({name: sys.modules[name] for name in wrappers})
        # Here a kernel takes seconds to compile, so none is that a test does not launch.
        patch.setattr("gpuice.backend.cupy._start_compiling", lambda *given: {})
        kernels.LAUNCHES.clear()
        streams.reset()
        try:
            yield _MODULES["cupy"]
        finally:
            for name in wrappers:
                del sys.modules[name]
