"""The xp shim: what portable code needs beyond the array API standard."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeAlias, TypeVar

import numpy as np
from array_api_compat import is_cupy_array
from numpy.typing import NDArray

Array: TypeAlias = Any  # of whichever library the backend uses
Outcome = TypeVar("Outcome")
Function = TypeVar("Function", bound=Callable[..., Any])


def to_host(array: Any) -> NDArray[Any]:
    """`array` in NumPy, wherever it lives."""
    if type(array) is np.ndarray:  # the usual case, quickly
        return array
    return np.asarray(array.get() if is_cupy_array(array) else array)


def read_only(array: Array) -> Array:
    """A view that refuses changes, where the library has one: others are given the same memory."""
    if isinstance(array, np.ndarray):
        array = array.view()
        array.flags.writeable = False
    return array


def on_cuda(array: Any) -> bool:
    """Whether `array`, of any library, is in the memory of an NVIDIA GPU."""
    return hasattr(array, "__dlpack_device__") and array.__dlpack_device__()[0] in (2, 13)


def gpu_tile_elements(free_bytes: int) -> int:
    """Portable code holds some sixteen 8-byte temporaries at once; they get a quarter of this."""
    return 1 << min(24, max(14, (free_bytes // 512).bit_length() - 1))


class Backend(ABC):
    """An array namespace `xp`, and the few operations that the standard lacks."""

    name: str
    xp: Any
    #: How many elements a temporary array of portable code should have.
    tile_elements: int = 1 << 18
    #: The fewest atoms that a group of the cell list is planned for.
    least_group = 16
    on_gpu = False
    #: Which form of each primitive it runs, where there is one: "portable", "cpu" or "cuda".
    form = "portable"
    #: Whether each new shape of an array costs a compilation.
    compiles = False

    def describe(self) -> str:
        """One line for `gpuice info`."""
        return self.name

    def scope(self) -> AbstractContextManager[Any]:
        """All work on this backend's arrays happens inside this context."""
        return nullcontext()

    def asarray(self, array: Any, dtype: str) -> Array:
        """`array` on this backend's device."""
        return self.xp.asarray(to_host(array), dtype=getattr(self.xp, dtype))

    def to_host(self, array: Array) -> NDArray[Any]:
        return to_host(array)

    def rows(self, array: Array, rows: slice) -> Array:
        """`array[rows]`, without compiling anew for each place."""
        return array[rows, ...]

    def nonzero_to_host(self, values: Array) -> tuple[NDArray[Any], NDArray[Any]]:
        """The places and values of the elements of a flat array that are not zero."""
        values = self.to_host(values)
        places = np.flatnonzero(values != 0)
        return places, values[places]

    def synchronize(self) -> None:  # noqa: B027 (most backends queue nothing)
        """Waits for the work that has been queued."""

    def map(self, function: Callable[[Any], Outcome], items: Iterable[Any]) -> Iterator[Outcome]:
        """`function` of each item, in order; on several threads if this backend has them."""
        return map(function, items)

    def jit(self, function: Function) -> Function:
        """`function(static, *arrays)`, compiled if this backend compiles. `static` is hashable."""
        return function

    def compact(self, keep: Array, *arrays: Array) -> tuple[Array | None, list[Array]]:
        """Flattens `arrays`, dropping the elements outside `keep` if shapes may vary.

        Returns the mask that remains to be applied, or None, and the arrays.
        """
        return self.xp.reshape(keep, (-1,)), [self.xp.reshape(array, (-1,)) for array in arrays]

    @abstractmethod
    def scatter_add(self, table: Array, index: Array, values: Array, keep: Array | None) -> Array:
        """`table` with `values` (an array, or one integer) added at `index` where `keep`.

        Indices may repeat. `table` itself may be overwritten.
        """
