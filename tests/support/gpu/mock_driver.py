"""The real CuPy on a device that is not there: its memory is the host's, and no kernel runs.

That shows what CuPy accepts and the types that it returns, but no computed value. Run as a program,
it repeats the pickled calls of the double, and prints as JSON how they differ or how long they
compile. It must come before `import cupy`, and so has a process of its own.
"""

import ctypes
import itertools
import json
import operator
import os
import pickle
import re
import sys
import threading
import time
import types
from pathlib import Path

import numpy as np

_TYPES = {
    "PyObject *": ctypes.py_object,
    "int": ctypes.c_int,
    "unsigned int": ctypes.c_uint,
    "size_t": ctypes.c_size_t,
}
#: Their results' shapes depend on values.
_BY_VALUE = ("flatnonzero", "nonzero", "bincount", "unique", "repeat")
_alive = []  # a capsule does not own its function or its name


def _replace(module, name, function):
    """For Python's callers, and for the Cython modules that will look it up."""
    api = ctypes.pythonapi
    api.PyCapsule_GetName.restype, api.PyCapsule_GetName.argtypes = (
        ctypes.c_char_p,
        [ctypes.py_object],
    )
    api.PyCapsule_New.restype = ctypes.py_object
    api.PyCapsule_New.argtypes = ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p
    signature = api.PyCapsule_GetName(module.__pyx_capi__[name])
    result, parameters = re.fullmatch(r"(.*?) ?\((.*)\)", signature.decode()).groups()
    given = [part for part in parameters.split(", ") if "__pyx" not in part and part != "void"]
    kinds = [_TYPES.get(part, ctypes.c_ssize_t) for part in (result, *given)]
    callback = ctypes.CFUNCTYPE(*kinds)(function)
    _alive.append((callback, signature))
    module.__pyx_capi__[name] = api.PyCapsule_New(
        ctypes.cast(callback, ctypes.c_void_p), signature, None
    )
    setattr(module, name, function)


def install():
    os.environ["CUPY_ACCELERATORS"] = ""  # CUB calls CUDA itself
    from cupy_backends.cuda.api import driver, runtime

    blocks, handles = {}, itertools.count(1000)
    attributes = {75: 9, 76: 0, runtime.cudaDevAttrMaxThreadsPerBlock: 1024}  # capability 9.0

    def allocate(size, flags=0):
        block = np.zeros(size + 1, np.uint8)
        blocks[block.ctypes.data] = block
        return block.ctypes.data

    def release(address):
        del blocks[address]

    def copy(to, source, size, *more):
        ctypes.memmove(to, source, size)

    def fill(to, value, size, *more):
        ctypes.memset(to, value, size)

    def answers(value):
        return lambda *arguments: value

    def new_handle(*arguments):
        return next(handles)

    nothing = (
        "setDevice deviceSynchronize _ensure_context eventDestroy eventRecord eventSynchronize"
    )
    nothing += " streamDestroy streamSynchronize streamWaitEvent"
    of_runtime = dict.fromkeys(nothing.split(), answers(None)) | {
        **dict.fromkeys(["malloc", "hostAlloc"], allocate),
        **dict.fromkeys(["free", "freeHost"], release),
        **dict.fromkeys(["memcpy", "memcpyAsync"], copy),
        **dict.fromkeys(["memset", "memsetAsync"], fill),
        **dict.fromkeys(
            ["eventCreateWithFlags", "streamCreateWithFlags", "streamCreateWithPriority"],
            new_handle,
        ),
        **dict.fromkeys(["getDevice", "eventQuery", "streamIsCapturing"], answers(0)),
        **dict.fromkeys(["driverGetVersion", "runtimeGetVersion"], answers(13000)),
        "pointerGetMemoryType": lambda address: int(address in blocks),
        "getDeviceCount": answers(1),
        "memGetInfo": answers((8 << 30, 8 << 30)),
        "getDeviceProperties": answers({"name": b"a mock", "warpSize": 32}),
        "deviceGetAttribute": lambda which, device: attributes.get(which, 1 << 16),
    }
    of_driver = dict.fromkeys(["launchKernel", "moduleUnload", "funcSetAttribute"], answers(None))
    of_driver |= dict.fromkeys(["moduleLoadData", "moduleGetFunction", "ctxGetCurrent"], new_handle)
    of_driver["funcGetAttribute"] = answers(1024)
    for module, functions in [(runtime, of_runtime), (driver, of_driver)]:
        for name, function in functions.items():
            _replace(module, name, function)


def _skip_compiling(cupy):
    """CuPy's own kernels would take minutes, and Thrust's sort calls CUDA itself."""

    def blank_module(*arguments, **more):
        module = cupy.cuda.function.Module()
        module.load(b"")
        return module

    cupy.cuda.compiler._compile_module_with_cache = blank_module
    idle = dict.fromkeys(["sort", "argsort"], lambda *arguments: None)
    cupy._core._routines_sorting.thrust = types.SimpleNamespace(available=True, **idle)
    cupy.cuda.set_allocator(None)  # so that all memory starts as zeros


def _on_device(cupy, value):
    if isinstance(value, dict) and "strides" in value:
        values, strides = value["values"], value["strides"]
        if strides == values.strides or not values.size or min(strides, default=0) < 0:
            return cupy.asarray(values)
        span = sum((size - 1) * step for size, step in zip(values.shape, strides, strict=True))
        memory = cupy.cuda.alloc(span + values.itemsize)
        return cupy.ndarray(values.shape, values.dtype, memory, strides)
    if isinstance(value, dict):
        return {key: _on_device(cupy, item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return type(value)(_on_device(cupy, item) for item in value)
    return value


def difference(cupy, path, arguments, keywords, expected):
    """None if CuPy's result is of the double's type and shape, and contiguous where that is."""
    library, *names = path.split(".")
    function = operator.attrgetter(".".join(names))({"cupy": cupy, "operator": operator}[library])
    try:
        result = function(*_on_device(cupy, arguments), **_on_device(cupy, keywords))
    except Exception as error:
        return repr(error)
    if expected is None:
        return None
    dtype, shape, is_contiguous, has_mask = expected
    if result.dtype != dtype:
        return f"{result.dtype}, not {dtype}"
    if result.shape != shape and not (has_mask or names[-1] in _BY_VALUE):
        return f"the shape {result.shape}, not {shape}"
    return "not contiguous" if is_contiguous and not result.flags.c_contiguous else None


def _copies_arrive():
    """The product's start and its uploads, whose values the mock does carry."""
    from gpuice.backend.cupy import CupyBackend

    backend, random = CupyBackend(), np.random.default_rng(0)
    frames = [random.random((50, 3), np.float32) for _ in range(9)]
    staged = [backend.staged(frame) for frame in frames]
    arrived = [backend.upload([frame], "float32")() for frame in staged]
    joined = backend.upload(frames, "float64")()
    backend.finish_uploads()
    pairs = [*zip(arrived, frames, strict=True), (joined, np.concatenate(frames))]
    back = backend.start_download(joined)
    backend.end_downloads()()
    pairs.append((back, np.concatenate(frames)))
    is_kept = backend.staged(staged[0]) is staged[0]
    return is_kept and all(np.array_equal(backend.to_host(found), sent) for found, sent in pairs)


def compare(cupy, calls):
    found = {"copies arrive": _copies_arrive(), "differences": {}}
    _skip_compiling(cupy)
    for label, call in calls.items():
        if (text := difference(cupy, *call)) is not None:
            found["differences"][label] = text
    return found


def compile_all(cupy, calls_and_kernels):
    """The seconds of each compilation, of gpuice's kernels and of CuPy's own."""
    from gpuice.backend.cupy import _compiled

    (calls, kernels), seconds = calls_and_kernels, []
    compile_one = cupy.cuda.compiler._NVRTCProgram.compile

    def timed(*arguments, **more):
        start = time.perf_counter()
        compiled = compile_one(*arguments, **more)
        seconds.append(time.perf_counter() - start)
        return compiled

    cupy.cuda.compiler._NVRTCProgram.compile = timed
    began = time.perf_counter()
    ours = {}
    for kernel in kernels:
        _compiled(cupy, kernel, 0)
        ours[kernel.name], seconds[:] = sum(seconds), []
    theirs = {}
    for label, call in calls.items():
        assert difference(cupy, *call) is None, label
        theirs, seconds[:] = theirs | ({label: sum(seconds)} if seconds else {}), []
    return {"ours": ours, "theirs": theirs, "seconds": time.perf_counter() - began}


def start_a_run(cupy, calls_and_kernels):
    """The seconds for which a first run waits for compiling, and the threads that compile."""
    from gpuice.backend.cupy import CupyBackend
    from gpuice.ops.usual_kernels import compile_usual_kernels

    (calls, kernels), threads = calls_and_kernels, []
    compile_one = cupy.cuda.compiler._NVRTCProgram.compile

    def noted(program, *arguments, **more):
        if "namespace gpuice" in program.src:
            threads.append(threading.current_thread().name)
        return compile_one(program, *arguments, **more)

    cupy.cuda.compiler._NVRTCProgram.compile = noted
    began, backend = time.perf_counter(), CupyBackend()
    compile_usual_kernels(backend)
    for kernel in kernels:
        backend.launch(kernel, 1, 1)
    for label, call in calls.items():
        assert difference(cupy, *call) is None, label
    return {"seconds": time.perf_counter() - began, "threads": threads}


def main():
    install()
    import cupy

    task = {"compare": compare, "compile": compile_all, "start": start_a_run}[sys.argv[1]]
    print(json.dumps(task(cupy, pickle.loads(Path(sys.argv[2]).read_bytes()))), flush=True)
    os._exit(0)  # CuPy would call the mock after Python has taken it apart


if __name__ == "__main__":
    main()
