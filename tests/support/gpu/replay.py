"""Notes the double's array calls, and repeats them on the real CuPy over the mock driver."""

import json
import os
import pickle
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np

#: These need cuBLAS or cuFFT, which the mock lacks.
UNCHECKED = ("matmul", "fft")


def packed(value):
    if isinstance(value, np.ndarray):
        return {"values": value.copy(), "strides": value.strides}
    if isinstance(value, dict):
        return {key: packed(item) for key, item in value.items()}
    return type(value)(map(packed, value)) if isinstance(value, tuple | list) else value


def kind_of(value):
    """Calls that are alike in this are repeated only once."""
    if isinstance(value, np.ndarray):
        return f"{value.dtype}[{value.ndim}{'' if value.flags.c_contiguous else ', strided'}]"
    if isinstance(value, dict):
        return str({key: kind_of(item) for key, item in value.items()})
    if isinstance(value, tuple | list):
        return f"({', '.join(map(kind_of, value[:5]))})"
    return type(value).__name__ if isinstance(value, int | float | slice) else str(value)


@contextmanager
def noted_calls():
    """One of each kind, by a label."""
    from tests.support.gpu import arrays

    calls = {}

    def note(path, arguments, keywords, result):
        label = f"{path}{kind_of(arguments)}{kind_of(keywords)}"
        if label not in calls and not any(name in path for name in UNCHECKED):
            has_mask = path.endswith("getitem__") and "bool[" in kind_of(arguments[1])
            array = np.asarray(result)
            is_array = isinstance(result, np.ndarray | np.generic)
            expected = array.dtype, array.shape, array.flags.c_contiguous, has_mask
            calls[label] = path, packed(arguments), packed(keywords), expected if is_array else None

    arrays.LISTENERS.append(note)
    try:
        yield calls
    finally:
        arrays.LISTENERS.remove(note)


def on_the_mock(task, given):
    """What that task of mock_driver.py prints, in a process of its own with empty caches."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "given.pickle")).write_bytes(pickle.dumps(given))
        done = subprocess.run(
            [sys.executable, Path(__file__).with_name("mock_driver.py"), task, path],
            env=os.environ | {"CUPY_CACHE_DIR": folder, "PYTHONSAFEPATH": "1"},
            capture_output=True,
            text=True,
        )
    assert done.returncode == 0, done.stderr[-3000:]
    assert not done.stderr  # a fault within one of the mock's functions is only printed
    return json.loads(done.stdout)


def first_run():
    """The array calls and the kernels of five analyses on the double, first-use checks included."""
    import gpuice
    from gpuice.cli.bench.jobs import OF_FIRST_RUN
    from gpuice.cli.selftest import warm_cubic_ice
    from gpuice.ops import gpu_check
    from tests.support.gpu import catalogue, kernels

    gpu_check._passed.clear()
    kernels.LAUNCHES.clear()
    with noted_calls() as calls:
        gpuice.analyze(warm_cubic_ice(4, 4), OF_FIRST_RUN, backend="cupy", blocks=1, chunk=1)
    by_name = {kernel.name: kernel for kernel in catalogue.KERNELS}
    return calls, [by_name[name] for name in dict.fromkeys(name for name, *_ in kernels.LAUNCHES)]
