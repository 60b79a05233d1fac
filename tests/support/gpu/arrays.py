"""Device arrays and functions: NumPy underneath, CuPy's rules on top."""

import inspect
import operator
import types

import cupy as real
import numpy as np

from tests.support.gpu import streams
from tests.support.gpu.memory import MEMORY

#: CuPy waits for these, as the values decide the result's shape.
_WAITING = {"argwhere", "bincount", "compress", "flatnonzero", "nonzero", "repeat", "unique"}
#: Each is called with (function's name, arguments, keywords, result) of every array call.
LISTENERS = []


def wrap(value, operands=()):
    """A result on the device. Scalars become 0-d arrays, as in CuPy."""
    if isinstance(value, tuple | list):
        return tuple(wrap(item, operands) for item in value)
    if not isinstance(value, np.ndarray | np.generic):
        return value
    host = np.asarray(value)
    if host.dtype.kind not in "biufc":
        raise TypeError(f"Unsupported dtype {host.dtype}")
    if host.base is None and not any(host is operand for operand in operands):
        MEMORY.claim(host)
    return ndarray(host)


def unwrap(value):
    if isinstance(value, np.ndarray):
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    if isinstance(value, tuple | list):
        return type(value)(map(unwrap, value))
    return value.host if isinstance(value, ndarray) else value


def on_device(function, path, model=None):
    """NumPy's `function` on device arrays, taking only what CuPy's `model` takes.

    `path` finds CuPy's again, as "cupy.fft.rfft", "cupy.ndarray.take" or "operator.add".
    """
    try:
        signature = inspect.signature(model)
    except (TypeError, ValueError):  # a ufunc
        signature = None

    def call(*args, **kwargs):
        if signature:
            signature.bind(*args, **kwargs)
        args, kwargs = unwrap(args), {key: unwrap(value) for key, value in kwargs.items()}
        name = getattr(function, "__name__", "")
        if name in _WAITING or (name in ("getitem", "setitem") and _has_mask(args[1])):
            streams.host_waits()
        with np.errstate(all="ignore"), MEMORY.working():
            result = function(*args, **kwargs)
            for listener in LISTENERS:
                listener(path, args, kwargs, result)
            return wrap(result, args)

    return call


def _has_mask(index):
    parts = index if isinstance(index, tuple) else (index,)
    return any(isinstance(part, np.ndarray) and part.dtype == bool for part in parts)


class ndarray:
    __array_ufunc__ = None
    __hash__ = None

    def __init__(self, host):
        self.host, self.made = host, streams.now()

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Use `.get()`.")

    def __getattr__(self, name):
        if name.startswith("_"):
            raise AttributeError(name)
        model, value = getattr(real.ndarray, name), getattr(self.host, name)
        if not callable(value):
            return wrap(value)
        method = on_device(getattr(np.ndarray, name), f"cupy.ndarray.{name}", model)
        return lambda *args, **kwargs: method(self, *args, **kwargs)

    def __len__(self):
        return len(self.host)

    def __dlpack_device__(self):
        return 2, 0

    @property
    def device(self):
        from tests.support.gpu.double import Device

        return Device()

    @property
    def data(self):
        return types.SimpleNamespace(ptr=self.host.ctypes.data)

    def get(self, out=None, blocking=True):
        MEMORY.downloaded += self.host.nbytes
        if not blocking:
            if (out.shape, out.dtype) != (self.shape, self.dtype) or not self.flags.c_contiguous:
                raise ValueError("both arrays must be contiguous, and of one shape and type")
            with MEMORY.working():
                return streams.CURRENT.download(out, self.host)
        streams.host_waits()
        return self.host.copy()

    def set(self, arr, stream):
        if (arr.shape, arr.dtype) != (
            self.host.shape,
            self.host.dtype,
        ) or not arr.flags.c_contiguous:
            raise ValueError("the host's array must be contiguous, and of this shape and type")
        MEMORY.uploaded += arr.nbytes
        with MEMORY.working():
            stream.copy(self, arr)

    def item(self):
        return self.get().item()

    def tolist(self):
        return self.get().tolist()


def _define_operators():
    def define(name, function, path):
        setattr(ndarray, f"__{name}__", on_device(function, path))

    binary = ["add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or"]
    comparisons = ["lt", "le", "eq", "ne", "gt", "ge"]
    for name in [*binary, *comparisons, "neg", "abs", "invert", "getitem", "setitem"]:
        define(name, getattr(operator, f"__{name}__"), f"operator.__{name}__")
    for name in binary:
        forward = getattr(operator, f"__{name}__")
        define(f"r{name}", lambda a, b, f=forward: f(b, a), f"cupy.ndarray.__r{name}__")
        define(f"i{name}", getattr(operator, f"__i{name}__"), f"operator.__i{name}__")
    for kind in (bool, int, float):
        setattr(ndarray, f"__{kind.__name__}__", lambda self, kind=kind: kind(self.item()))


_define_operators()


def asarray(a, dtype=None, order=None):
    if isinstance(a, ndarray):
        with MEMORY.working():
            return wrap(np.asarray(a.host, dtype, order), [a.host])
    host = np.array(a, dtype, order=order or "K")
    MEMORY.uploaded += host.nbytes
    return wrap(host)


def from_dlpack(array):
    if array.__dlpack_device__()[0] != 2:
        raise BufferError("the array is not on a CUDA device")
    return ndarray(np.asarray(array))


def empty(shape, dtype=float):
    """Full of garbage."""
    host = np.empty(shape, dtype)
    with MEMORY.working():
        host.view(np.uint8).fill(1 if host.dtype == bool else 0xA5)
    return wrap(host)
