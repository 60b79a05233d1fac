"""The jax backend: portable code, jitted, on JAX's default device."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, cast

import numpy as np
from array_api_compat import is_cupy_array, is_jax_array

from gpuice.backend.base import Array, Backend, Function, gpu_tile_elements, to_host
from gpuice.errors import BackendError


class JaxBackend(Backend):
    name = "jax"
    tile_elements = 1 << 20
    compiles = True

    def __init__(self) -> None:
        try:
            import jax
            import jaxlib.version
        except ImportError as error:
            raise BackendError(
                f"the jax backend needs JAX ({error}); install gpuice's `jax` extra, or "
                "run: pip install 'jax!=0.10.2'"
            ) from None
        if "0.10.2" in (jax.__version__, jaxlib.version.__version__):
            raise BackendError(
                "JAX 0.10.2 miscompiles small matrix products; "
                "run: pip install 'jax!=0.10.2' 'jaxlib!=0.10.2'"
            )
        self._jax = jax
        self.xp = jax.numpy
        self.on_gpu = jax.default_backend() == "gpu"
        if self.on_gpu and (memory := jax.local_devices()[0].memory_stats()):
            self.tile_elements = gpu_tile_elements(memory["bytes_limit"] - memory["bytes_in_use"])

    def describe(self) -> str:
        return f"JAX {self._jax.__version__} on {self._jax.default_backend()}"

    @contextmanager
    def scope(self) -> Iterator[None]:
        # Both settings are local to this thread, so the caller's own JAX code is left alone.
        with self._jax.enable_x64(True), self._jax.default_matmul_precision("highest"):
            yield

    def asarray(self, array: Any, dtype: str) -> Array:
        if self.on_gpu and is_cupy_array(array):
            array = self.xp.from_dlpack(array.copy(order="C"))  # JAX takes no strided view
        if is_jax_array(array):
            return array.astype(dtype)
        # Unlike jax.numpy.asarray, this compiles nothing for a new shape.
        return self._jax.device_put(np.array(to_host(array), dtype))

    def rows(self, array: Array, rows: slice) -> Array:
        if (size := rows.stop - rows.start) == len(array):
            return array
        return self._jax.lax.dynamic_slice_in_dim(array, rows.start, size)

    def synchronize(self) -> None:
        self._jax.block_until_ready(self._jax.live_arrays())

    def jit(self, function: Function) -> Function:
        return cast(Function, self._jitted(function))

    @functools.cache  # noqa: B019 (there is one instance, and it lives as long as the process)
    def _jitted(self, function: Any) -> Any:
        return self._jax.jit(function, static_argnums=0)

    def scatter_add(self, table: Array, index: Array, values: Array, keep: Array | None) -> Array:
        if keep is not None:
            index = self.xp.where(keep, index, table.shape[0])
        return table.at[index].add(values, mode="drop", wrap_negative_indices=False)


@functools.cache
def jax_backend() -> JaxBackend:
    """The one instance: compiled code is cached by backend."""
    return JaxBackend()
