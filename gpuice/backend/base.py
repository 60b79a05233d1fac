"""The xp shim: what portable code needs beyond the array API standard."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, TypeAlias, TypeVar

import numpy as np
from array_api_compat import array_namespace, is_cupy_array
from numpy.typing import NDArray

from gpuice.backend.cupy_errors import explaining_errors
from gpuice.backend.threads import default_threads
from gpuice.errors import refuse_traced

Array: TypeAlias = Any  # of whichever library the backend uses
Outcome = TypeVar("Outcome")
Function = TypeVar("Function", bound=Callable[..., Any])
#: A table of fewer counts crosses the bus sooner than a GPU has packed it.
LARGE_TABLE = 1 << 16


def to_host(array: Any) -> NDArray[Any]:
    """An array in NumPy, wherever it lives.

    Parameters
    ----------
    array : of NumPy, JAX or CuPy, or a list of numbers.

    Returns
    -------
    numpy.ndarray
        A copy if the array was on a GPU.

    Examples
    --------
    >>> from gpuice.backend import to_host
    >>> to_host([1.0, 2.0])
    array([1., 2.])
    """
    if type(array) is np.ndarray:  # the usual case, quickly
        return array
    refuse_traced(array)
    return np.asarray(array.get() if is_cupy_array(array) else array)


def namespace_of(array: Array) -> Any:
    """Its library. NumPy is taken as it is: importing its wrapper would load all of NumPy."""
    return np if isinstance(array, np.ndarray) else array_namespace(array)


def read_only(array: Array) -> Array:
    """A view that refuses changes, where the library has one: others are given the same memory."""
    if isinstance(array, np.ndarray):
        array = array.view()
        array.flags.writeable = False
    return array


def on_cuda(array: Any) -> bool:
    """Whether `array`, of any library, is in the memory of an NVIDIA GPU."""
    try:
        return hasattr(array, "__dlpack_device__") and array.__dlpack_device__()[0] in (2, 13)
    except BufferError:  # it is spread over several devices
        return False


@contextmanager
def device_of(array: Any) -> Iterator[None]:
    """For work on a caller's array outside any backend. CuPy's may be on another GPU."""
    if not is_cupy_array(array):
        yield
        return
    with explaining_errors(sys.modules["cupy"]), array.device:
        yield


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
    #: Whether each `to_host` is a copy and a wait, so that arrays are better left where they are.
    keeps_arrays = False
    #: Of the CPU, if the caller has set them.
    threads: int | None = None

    @property
    def host_threads(self) -> int:
        """For decoding, and for the work that stays on the CPU."""
        return self.threads or default_threads()

    def describe(self) -> str:
        """One line for `gpuice info`."""
        return self.name

    def scope(self) -> AbstractContextManager[Any]:
        """All work on this backend's arrays happens inside this context."""
        return nullcontext()

    def asarray(self, array: Any, dtype: str) -> Array:
        """`array` on this backend's device."""
        return self.xp.asarray(to_host(array), dtype=getattr(self.xp, dtype))

    def host_buffer(self, shape: tuple[int, ...], dtype: Any) -> NDArray[Any]:
        """As `np.empty`, in the memory from which an `upload` is quickest."""
        return np.empty(shape, dtype)

    def staged(self, array: Any) -> Any:
        """`array` in such memory, if it is the host's."""
        return array

    def upload(self, arrays: list[Any], dtype: str) -> Callable[[], Array]:
        """Starts to send the arrays, end to end. The function gives them on the device."""
        if len(arrays) > 1 and all(type(array) is np.ndarray for array in arrays):
            arrays = [np.concatenate(arrays)]
        parts = [self.asarray(array, dtype) for array in arrays]
        joined = parts[0] if len(parts) == 1 else self.xp.concat(parts)
        return lambda: joined

    def recycle(self, uploaded: Array) -> None:  # noqa: B027 (most leave that to their library)
        """Takes back an array of `upload` that nothing will read again."""

    def finish_uploads(self) -> None:  # noqa: B027 (most backends leave none under way)
        """Waits for the copies that are under way."""

    def free_bytes(self) -> int:
        """Of a GPU's memory; 0 if there is none apart from the host's."""
        return 0

    def to_host(self, array: Array) -> NDArray[Any]:
        """One of its arrays in NumPy."""
        return to_host(array)

    def rows(self, array: Array, rows: slice, axis: int = 0) -> Array:
        """`array[rows]`, or the like along another axis, without compiling anew for each place."""
        if rows.stop - rows.start == array.shape[axis]:
            return array
        return array[(*[slice(None)] * axis, rows, ...)]

    def nonzero_to_host(self, values: Array) -> tuple[NDArray[Any], NDArray[Any]]:
        """The places and values of the elements of a flat array that are not zero."""
        values = self.to_host(values)
        places = np.flatnonzero(values != 0)
        return places, values[places]

    def sparse_to_host(self, values: Array) -> tuple[NDArray[Any], NDArray[Any]]:
        """As `nonzero_to_host`, where those are so few that JAX, too, should send only them."""
        return self.nonzero_to_host(values)

    def table_to_host(self, table: Array) -> NDArray[Any]:
        """As `to_host`. A GPU sends counts in few bytes each, and no zeros if they are most."""
        xp = self.xp
        if not (self.on_gpu and table.dtype == xp.int64 and LARGE_TABLE <= table.size < 2**31):
            return self.to_host(table)
        flat = xp.reshape(table, (-1,))
        ends = xp.cumulative_sum(xp.astype(flat != 0, xp.int64))
        largest, used = self.to_host(xp.stack([xp.max(xp.abs(flat)), ends[-1]])).tolist()
        flat = xp.astype(
            flat, xp.int16 if largest < 2**15 else xp.int32 if largest < 2**31 else xp.int64
        )
        if 6 * used > table.size:
            return self.to_host(flat).astype(np.int64).reshape(table.shape)
        wanted = xp.arange(1, 1 + (1 << used.bit_length()))  # a power of two, for JAX
        places = xp.astype(xp.minimum(xp.searchsorted(ends, wanted), table.size - 1), xp.int32)
        found = np.zeros(table.size, np.int64)
        found[self.to_host(places)] = self.to_host(xp.take(flat, places))
        return found.reshape(table.shape)

    def synchronize(self) -> None:  # noqa: B027 (most backends queue nothing)
        """Waits for the work that has been queued."""

    def map(self, function: Callable[[Any], Outcome], items: Iterable[Any]) -> Iterator[Outcome]:
        """`function` of each item, in order; on several threads if this backend has them."""
        return map(function, items)

    def shares(self, count: int, width: int = 1) -> list[slice]:
        """Cuts `count` rows of `width` elements into runs for `map`: one, unless it has threads."""
        return [slice(0, count)]

    def tiles(self, count: int, width: int) -> list[slice]:
        """Cuts `count` rows, each with temporaries of `width` elements, into runs that fit."""
        step = max(1, self.tile_elements // max(1, width))
        return [slice(start, min(count, start + step)) for start in range(0, count, step)]

    def running_sum(self, steps: Array) -> Array:
        """Along the first axis, in double precision."""
        return self.xp.cumulative_sum(steps, axis=0, dtype=self.xp.float64)

    def jit(self, function: Function) -> Function:
        """`function(static, *arrays)`, compiled if this backend compiles. `static` is hashable."""
        return function

    def compact(self, keep: Array, *arrays: Array) -> tuple[Array | None, list[Array]]:
        """Flattens `arrays`, dropping the elements outside `keep` if shapes may vary.

        Returns the mask that remains to be applied, or None, and the arrays.
        """
        return self.xp.reshape(keep, (-1,)), [self.xp.reshape(array, (-1,)) for array in arrays]

    def scatter_min(self, table: Array, index: Array, values: Array) -> Array:
        """A copy of `table`, lowered to `values` at `index`. All are int64, and not negative."""
        lowered = self.to_host(table).copy()
        np.minimum.at(lowered, self.to_host(index), self.to_host(values))
        return self.asarray(lowered, "int64")

    @abstractmethod
    def scatter_add(self, table: Array, index: Array, values: Array, keep: Array | None) -> Array:
        """`table` with `values` (an array, or one integer) added at `index` where `keep`.

        Indices may repeat. `table` itself may be overwritten.
        """
