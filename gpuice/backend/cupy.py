"""The cupy backend: fused CUDA kernels where there is one, else portable code."""

import functools
import importlib
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
from array_api_compat import is_cupy_array
from numpy.typing import NDArray

from gpuice.backend.base import Array, Backend, gpu_tile_elements, on_cuda, to_host
from gpuice.backend.cuda_source import OPTIONS, cuda_source
from gpuice.backend.cupy_copies import Copier
from gpuice.backend.cupy_errors import INSTALL, explaining_errors
from gpuice.backend.threads import default_threads
from gpuice.errors import BackendError

PLAIN_SHARED_BYTES = 48 * 1024  # a kernel must opt in to more
_COMPILING_THREADS = 8
_INSUFFICIENT_DRIVER, _NO_DEVICE = 35, 100


class Kernel(NamedTuple):
    file: str  # as `cuda_source` takes it
    name: str  # with its namespace and template arguments


class CupyBackend(Backend):
    """Works on CuPy's current device and stream."""

    name = "cupy"
    on_gpu = keeps_arrays = True
    least_group = 64  # a block's set-up is worth that many home atoms

    def __init__(self, fused: bool = True) -> None:
        self.cupy = _load_cupy()
        self.xp = importlib.import_module("array_api_compat.cupy")
        self.form = "cuda" if fused else "portable"
        with self.scope():
            self._device = self.cupy.cuda.Device()
            self.limits: dict[str, int] = self._device.attributes
            self.tile_elements = gpu_tile_elements(self.free_bytes())
            self.cupy.arange(2)  # compiled, which needs CUDA's headers
        self._copier = Copier(self.cupy, self._device.id)
        self._compiling: dict[Kernel, Future[None]] = {}

    def describe(self) -> str:
        name = _device_name(self.cupy, self._device.id)
        return f"CuPy {self.cupy.__version__} on GPU {self._device.id}, {name}"

    def scope(self) -> AbstractContextManager[None]:
        return explaining_errors(self.cupy)

    def free_bytes(self) -> int:
        return int(self._device.mem_info[0] + self.cupy.get_default_memory_pool().free_bytes())

    def host_buffer(self, shape: tuple[int, ...], dtype: Any) -> NDArray[Any]:
        with self.scope():
            return self._copier.buffer(shape, dtype)

    def staged(self, array: Any) -> Any:
        if not isinstance(array, np.ndarray) or array.dtype not in (np.float32, np.float64):
            return array
        with self.scope():
            return self._copier.pinned([array], array.dtype)

    def upload(self, arrays: list[Any], dtype: str) -> Callable[[], Array]:
        if not all(isinstance(array, np.ndarray) and array.size for array in arrays):
            return super().upload(arrays, dtype)
        return self._copier.start(self._copier.pinned(arrays, dtype))

    def recycle(self, uploaded: Array) -> None:
        if self.form == "cuda":  # array code hands that very array to the analyses
            self._copier.recycle(uploaded)

    def start_download(self, array: Array) -> NDArray[Any]:
        """A pinned array. It has the values once the next `end_downloads` is waited for."""
        return self._copier.start_download(array)

    def end_downloads(self) -> Callable[[], None]:
        """The function waits for those that have been started, and for no later work."""
        return self._copier.end_downloads()

    def finish_uploads(self) -> None:
        with self.scope():
            self._copier.finish()

    def asarray(self, array: Any, dtype: str) -> Array:
        if not is_cupy_array(array):
            array = self.cupy.from_dlpack(array) if on_cuda(array) else to_host(array)
        is_here = is_cupy_array(array) and array.device.id == self._device.id
        if is_here and array.dtype == dtype and array.flags.c_contiguous:
            return array
        return self.cupy.asarray(array, dtype=dtype, order="C")

    def nonzero_to_host(self, values: Array) -> tuple[Any, Any]:
        places = self.cupy.flatnonzero(values)
        return to_host(places), to_host(values.take(places))

    def synchronize(self) -> None:
        self.cupy.cuda.get_current_stream().synchronize()

    def scatter_min(self, table: Array, index: Array, values: Array) -> Array:
        lowered = table.astype(np.uint64)  # CuPy has no such minimum of int64
        self.cupy.minimum.at(lowered, index, values.astype(np.uint64))
        return lowered.astype(np.int64)

    def scatter_add(self, table: Array, index: Array, values: Array, keep: Array | None) -> Array:
        if keep is not None and table.size:
            # A mask would make the host wait. The unwanted add nothing, and to many places.
            index = self.cupy.where(keep, index, self.cupy.arange(index.size) % table.size)
            values = self.cupy.where(keep, values, 0).astype(table.dtype, copy=False)
        elif keep is not None:
            return table
        self.cupy.add.at(table, index, values)
        return table

    def compile_ahead(self, kernels: tuple[Kernel, ...]) -> None:
        """Starts to compile them on other threads, once in a process."""
        self._compiling = _start_compiling(self.cupy, kernels, self._device.id)

    def launch(
        self, kernel: Kernel, blocks: int, threads: int, *arguments: Any, shared: int = 0
    ) -> None:
        """Arguments go unchecked: contiguous arrays, NumPy scalars, structs as arrays of one."""
        if (compiling := self._compiling.pop(kernel, None)) and not compiling.cancel():
            wait([compiling])  # if it failed there, it fails here again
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


@functools.cache
def _start_compiling(
    cupy: Any, kernels: tuple[Kernel, ...], device: int
) -> dict[Kernel, Future[None]]:
    def compile_one(kernel: Kernel) -> None:
        with cupy.cuda.Device(device):
            _compiled(cupy, kernel, device)

    pool = ThreadPoolExecutor(min(_COMPILING_THREADS, default_threads()), "gpuice-compile")
    started = {kernel: pool.submit(compile_one, kernel) for kernel in kernels}
    pool.shutdown(wait=False)
    return started


def _load_cupy() -> Any:
    try:
        import cupy
    except ImportError as error:
        if find_spec("cupy") is None:
            raise BackendError(f"the cupy backend needs CuPy; {INSTALL}") from None
        cause = str(error).strip("=\n ").splitlines()[-1].strip()
        raise BackendError(
            f"CuPy is installed but does not load ({cause}); remove every cupy package, "
            f"then {INSTALL}"
        ) from None
    except OSError as error:
        raise BackendError(
            f"CuPy cannot make its cache of kernels ({error}); set CUPY_CACHE_DIR to a folder "
            "that you may write in"
        ) from None
    if int(cupy.__version__.partition(".")[0]) < 14:
        raise BackendError(f"the cupy backend needs CuPy 14, not {cupy.__version__}; {INSTALL}")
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
            f"CuPy finds no CUDA compiler ({str(error).splitlines()[0]}); {INSTALL}"
        ) from None
    capability = int(cupy.cuda.Device().compute_capability)
    if capability < 60:
        raise BackendError("the cupy backend needs a GPU of compute capability 6.0 or later")
    if capability < 75 and version >= 13:
        raise BackendError(
            f"CUDA {version} no longer compiles for this GPU (compute capability "
            f"{capability / 10}); replace CuPy with gpuice's `cuda12` extra"
        )
