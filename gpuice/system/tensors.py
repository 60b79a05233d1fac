"""PyTorch's tensors, which no backend works on, as arrays that one does."""

from typing import Any

import numpy as np
from array_api_compat import is_torch_array

from gpuice.backend import Array, to_host
from gpuice.backend.base import on_cuda
from gpuice.backend.select import cupy_if_it_runs


def without_torch(positions: Any) -> Array:
    """A tensor on a GPU as CuPy's view of the same memory, if CuPy runs; any other in NumPy."""
    if not is_torch_array(positions):
        return positions
    tensor = _plain(positions)
    if on_cuda(tensor) and (backend := cupy_if_it_runs()):
        # Neither library hands over memory that is not on the current device.
        with backend.scope(), backend.cupy.cuda.Device(tensor.__dlpack_device__()[1]):
            return backend.cupy.from_dlpack(tensor)
    array = np.asarray(tensor.cpu())
    return array.astype(np.float64) if array.dtype.kind in "biuf" else array


def in_numpy(values: Any) -> np.ndarray:
    """As `to_host`, for a cell or the species, which may be tensors too."""
    if type(values) is np.ndarray:  # the usual case, in every frame
        return values
    return to_host(_plain(values).cpu() if is_torch_array(values) else values)


def _plain(tensor: Any) -> Any:
    """PyTorch exports none that has a gradient, and NumPy lacks some of its narrow types."""
    tensor = tensor.detach()
    return tensor.float() if tensor.is_floating_point() and tensor.element_size() < 4 else tensor
