"""The cupy backend: fused CUDA kernels where there is one, else portable code."""

import functools
import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any, NamedTuple

from array_api_compat import is_cupy_array

from gpuice.backend.base import Array, Backend, gpu_tile_elements, on_cuda, to_host
from gpuice.backend.cuda_source import OPTIONS, cuda_source
from gpuice.errors import BackendError

PLAIN_SHARED_BYTES = 48 * 1024  # a kernel must opt in to more
_INSUFFICIENT_DRIVER, _NO_DEVICE, _NO_MEMORY = 35, 100, 2
_INSTALL = (
    "install gpuice's `cuda12` or `cuda13` extra, whichever is no newer than the CUDA version "
    "that nvidia-smi shows"
)


class Kernel(NamedTuple):
    file: str  # in kernels/cuda
    name: str  # with its namespace and template arguments


class CupyBackend(Backend):
    """Works on CuPy's current device and stream."""

    name = "cupy"
    on_gpu = True
    least_group = 64  # a block's set-up is worth that many home atoms

    def __init__(self, fused: bool = True) -> None:
        self.cupy = _load_cupy()
        self.xp = importlib.import_module("array_api_compat.cupy")
        self.form = "cuda" if fused else "portable"
        with self.scope():
            self._device = self.cupy.cuda.Device()
            self.limits: dict[str, int] = self._device.attributes
            free = self._device.mem_info[0] + self.cupy.get_default_memory_pool().free_bytes()
        self.tile_elements = gpu_tile_elements(free)

    def describe(self) -> str:
        name = _device_name(self.cupy, self._device.id)
        return f"CuPy {self.cupy.__version__} on GPU {self._device.id}, {name}"

    @contextmanager
    def scope(self) -> Iterator[None]:
        cuda = self.cupy.cuda
        try:
            yield
        except cuda.compiler.CompileException as error:
            cause = next((line for line in str(error).splitlines() if "error" in line), error)
            raise BackendError(f"CuPy cannot compile for the GPU ({cause}); {_INSTALL}") from error
        except (MemoryError, cuda.runtime.CUDARuntimeError, cuda.driver.CUDADriverError) as error:
            if getattr(error, "status", _NO_MEMORY) != _NO_MEMORY:
                raise BackendError(
                    f"the GPU failed ({error}); `gpuice selftest` checks it"
                ) from error
            raise BackendError(
                f"the GPU is out of memory ({error}); a frame needs about 130 bytes an atom. Stop "
                "other jobs on it, set XLA_PYTHON_CLIENT_PREALLOCATE=false if JAX runs too, or use "
                "backend='cpu'"
            ) from None

    def asarray(self, array: Any, dtype: str) -> Array:
        if not is_cupy_array(array):
            array = self.cupy.from_dlpack(array) if on_cuda(array) else to_host(array)
        return self.cupy.asarray(array, dtype=dtype, order="C")

    def nonzero_to_host(self, values: Array) -> tuple[Any, Any]:
        places = self.cupy.flatnonzero(values)
        return to_host(places), to_host(values.take(places))

    def synchronize(self) -> None:
        self.cupy.cuda.get_current_stream().synchronize()

    def compact(self, keep: Array, *arrays: Array) -> tuple[None, list[Array]]:
        kept = self.cupy.flatnonzero(keep)
        return None, [array.take(kept) for array in arrays]

    def scatter_add(self, table: Array, index: Array, values: Array, keep: Array | None) -> Array:
        if keep is not None:
            index, values = index[keep], values if isinstance(values, int) else values[keep]
        self.cupy.add.at(table, index, values)
        return table

    def launch(
        self, kernel: Kernel, blocks: int, threads: int, *arguments: Any, shared: int = 0
    ) -> None:
        """Arguments go unchecked: contiguous arrays, NumPy scalars, structs as arrays of one."""
        function = _compiled(self.cupy, kernel, self._device.id)
        if shared > PLAIN_SHARED_BYTES:
            function.max_dynamic_shared_size_bytes = self.limits["MaxSharedMemoryPerBlockOptin"]
        function((blocks,), (threads,), arguments, shared_mem=shared)

    def launch_each(self, kernel: Kernel, count: int, *arguments: Any) -> None:
        """One thread for each of `count` items."""
        self.launch(kernel, (count + 255) // 256, 256, *arguments)


@functools.cache
def _device_name(cupy: Any, device: int) -> str:
    return str(cupy.cuda.runtime.getDeviceProperties(device)["name"].decode())


@functools.cache
def _compiled(cupy: Any, kernel: Kernel, device: int) -> Any:
    module = cupy.RawModule(
        code=cuda_source(kernel.file), options=OPTIONS, name_expressions=[kernel.name]
    )
    return module.get_function(kernel.name)


def _load_cupy() -> Any:
    try:
        import cupy
    except ImportError as error:
        if find_spec("cupy") is None:
            raise BackendError(f"the cupy backend needs CuPy; {_INSTALL}") from None
        cause = str(error).strip("=\n ").splitlines()[-1].strip()
        raise BackendError(
            f"CuPy is installed but does not load ({cause}); remove every cupy package, "
            f"then {_INSTALL}"
        ) from None
    if int(cupy.__version__.partition(".")[0]) < 14:
        raise BackendError(f"the cupy backend needs CuPy 14, not {cupy.__version__}; {_INSTALL}")
    _check_driver(cupy.cuda.runtime)
    _check_compiler(cupy)
    return cupy


def _check_driver(runtime: Any) -> None:
    try:
        status = 0 if runtime.getDeviceCount() else _NO_DEVICE
    except runtime.CUDARuntimeError as error:
        status, cause = error.status, str(error)
    if status == _INSUFFICIENT_DRIVER and (driver := runtime.driverGetVersion()):
        remedy = (
            "replace CuPy with gpuice's `cuda12` extra, or update"
            if driver // 1000 == 12
            else "update"
        )
        raise BackendError(
            f"this CuPy is built for a newer CUDA than the driver's {driver // 1000}."
            f"{driver % 1000 // 10}; {remedy} the driver"
        )
    if status == _INSUFFICIENT_DRIVER:
        raise BackendError(
            "the cupy backend finds no NVIDIA driver; run on a GPU node, and start a container "
            "with --gpus all (Docker) or --nv (Apptainer)"
        )
    if status == _NO_DEVICE:
        raise BackendError(
            "the cupy backend sees no GPU; check CUDA_VISIBLE_DEVICES and the job's request"
        )
    if status:
        raise BackendError(f"the cupy backend cannot start CUDA ({cause}); check nvidia-smi")


def _check_compiler(cupy: Any) -> None:
    try:
        version, _ = cupy.cuda.nvrtc.getVersion()
    except (RuntimeError, OSError) as error:
        raise BackendError(
            f"CuPy finds no CUDA compiler ({str(error).splitlines()[0]}); {_INSTALL}"
        ) from None
    capability = int(cupy.cuda.Device().compute_capability)
    if capability < 60:
        raise BackendError("the cupy backend needs a GPU of compute capability 6.0 or later")
    if capability < 75 and version >= 13:
        raise BackendError(
            f"CUDA {version} no longer compiles for this GPU (compute capability "
            f"{capability / 10}); replace CuPy with gpuice's `cuda12` extra"
        )
