"""Device arrays and functions: NumPy underneath, CuPy's rules on top."""

import inspect
import operator
import weakref

import cupy as real
import numpy as np


class Memory:
    """What the device holds, and what has crossed the bus."""

    def __init__(self):
        self.capacity = 8 << 30
        self.used = self.peak = self.uploaded = self.downloaded = 0

    def claim(self, host):
        if self.used + host.nbytes > self.capacity:
            raise real.cuda.memory.OutOfMemoryError(host.nbytes, self.used)
        self.used += host.nbytes
        self.peak = max(self.peak, self.used)
        weakref.finalize(host, self._release, host.nbytes)

    def _release(self, size):
        self.used -= size


MEMORY = Memory()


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


def on_device(function, model=None):
    """NumPy's `function` on device arrays, taking only what CuPy's `model` takes."""
    try:
        signature = inspect.signature(model)
    except (TypeError, ValueError):  # a ufunc
        signature = None

    def call(*args, **kwargs):
        if signature:
            signature.bind(*args, **kwargs)
        args, kwargs = unwrap(args), {key: unwrap(value) for key, value in kwargs.items()}
        with np.errstate(all="ignore"):
            return wrap(function(*args, **kwargs), args)

    return call


class ndarray:
    __array_ufunc__ = None
    __hash__ = None

    def __init__(self, host):
        self.host = host

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Use `.get()`.")

    def __getattr__(self, name):
        if name.startswith("_"):
            raise AttributeError(name)
        model, value = getattr(real.ndarray, name), getattr(self.host, name)
        if not callable(value):
            return wrap(value)
        method = on_device(getattr(np.ndarray, name), model)
        return lambda *args, **kwargs: method(self, *args, **kwargs)

    def __len__(self):
        return len(self.host)

    def __dlpack_device__(self):
        return 2, 0

    @property
    def device(self):
        from tests.support.gpu.double import Device

        return Device()

    def get(self):
        MEMORY.downloaded += self.host.nbytes
        return self.host.copy()

    def item(self):
        return self.get().item()

    def tolist(self):
        return self.get().tolist()


def _define_operators():
    binary = ["add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or"]
    comparisons = ["lt", "le", "eq", "ne", "gt", "ge"]
    for name in [*binary, *comparisons, "neg", "abs", "invert", "getitem", "setitem"]:
        setattr(ndarray, f"__{name}__", on_device(getattr(operator, f"__{name}__")))
    for name in binary:
        forward = getattr(operator, f"__{name}__")
        setattr(ndarray, f"__r{name}__", on_device(lambda a, b, forward=forward: forward(b, a)))
        setattr(ndarray, f"__i{name}__", on_device(getattr(operator, f"__i{name}__")))
    for kind in (bool, int, float):
        setattr(ndarray, f"__{kind.__name__}__", lambda self, kind=kind: kind(self.item()))


_define_operators()


def asarray(a, dtype=None, order=None):
    if isinstance(a, ndarray):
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
    host.view(np.uint8).fill(1 if host.dtype == bool else 0xA5)
    return wrap(host)
