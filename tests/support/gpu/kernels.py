"""RawModule and RawKernel: the source is built against simt.h, and every launch is checked."""

import ctypes
import functools
import hashlib
import os
import re
import subprocess
from pathlib import Path

import numpy as np

from tests.support.gpu.arrays import MEMORY, ndarray
from tests.support.gpu.catalogue import FILES

HERE = Path(__file__).resolve().parent
BUILD = HERE.parents[2] / "build" / "simt"
#: A Turing GPU's limits, the tightest supported, on two multiprocessors.
LIMITS = {
    "MaxSharedMemoryPerBlockOptin": 64 * 1024,
    "MaxSharedMemoryPerMultiprocessor": 64 * 1024,
    "MaxThreadsPerMultiProcessor": 1024,
    "MultiProcessorCount": 2,
}
#: (name, blocks, threads) of each launch.
LAUNCHES = []


def _flags():
    if sanitizers := os.environ.get("GPUICE_TEST_SANITIZE"):
        return [
            "-O1",
            "-g",
            "-DSIMT_THREADS",
            f"-fsanitize={sanitizers}",
            "-fno-sanitize-recover=all",
        ]
    # A GPU fuses multiplies and adds, so the emulation does where the CPU can.
    fused = np._core._multiarray_umath.__cpu_features__.get("FMA3")
    return ["-O2", "-ffp-contract=fast", *(["-mfma"] if fused else [])]


@functools.cache
def _library(code, names):
    exports = "".join(f"SIMT_EXPORT({number}, {name})\n" for number, name in enumerate(names))
    text = (HERE / "simt.h").read_text().replace("#pragma once", "") + code + exports
    command = [
        os.environ.get("CXX", "c++"),
        "-std=c++20",
        "-shared",
        "-fPIC",
        "-pthread",
        *_flags(),
    ]
    command += ["-fvisibility=hidden", "-fno-strict-aliasing", "-fno-math-errno", "-xc++", "-"]
    path = BUILD / f"{hashlib.sha256((text + str(command)).encode()).hexdigest()[:20]}.so"
    if not path.exists():
        BUILD.mkdir(parents=True, exist_ok=True)
        scratch = path.with_suffix(f".{os.getpid()}")
        environment = {key: value for key, value in os.environ.items() if key != "LD_PRELOAD"}
        subprocess.run([*command, "-o", scratch], input=text.encode(), env=environment, check=True)
        scratch.replace(path)
    return ctypes.CDLL(str(path))


class RawModule:
    def __init__(self, code, *, options, name_expressions):
        assert isinstance(options, tuple)
        self._code, self._names = code, name_expressions

    def get_function(self, name):
        if name not in self._names:
            raise ValueError(f"{name} is not among the name expressions")
        (siblings,) = (names for names in FILES.values() if name in names)
        bounded = re.search(
            rf"__launch_bounds__\((\w+), \d\)\s+{re.findall(r'::(.+?)(?:<|$)', name)[0]}",
            self._code,
        )
        threads = int(re.search(rf"{bounded[1]} = (\d+)", self._code)[1]) if bounded else 1024
        return RawKernel(name, _library(self._code, tuple(siblings)), siblings.index(name), threads)


class RawKernel:
    __slots__ = ("_describe", "_launch", "_shared", "max_threads_per_block", "name")

    def __init__(self, name, library, number, max_threads):
        self.name, self.max_threads_per_block, self._shared = name, max_threads, 48 * 1024
        self._describe, self._launch = library[f"signature_{number}"], library[f"launch_{number}"]
        self._describe.restype, self._launch.restype = ctypes.c_char_p, ctypes.c_bool

    @property
    def max_dynamic_shared_size_bytes(self):
        return self._shared

    @max_dynamic_shared_size_bytes.setter
    def max_dynamic_shared_size_bytes(self, size):
        if size > LIMITS["MaxSharedMemoryPerBlockOptin"]:
            raise ValueError(f"the device has no {size} bytes of shared memory")
        self._shared = size

    def __call__(self, grid, block, args, *, shared_mem=0):
        (blocks,), (threads,) = grid, block
        if not (0 < blocks < 2**31 and 0 < threads <= self.max_threads_per_block):
            raise ValueError(f"{blocks} blocks of {threads} threads cannot be launched")
        if not 0 <= shared_mem <= self._shared:
            raise ValueError(f"{shared_mem} bytes of shared memory are more than {self._shared}")
        parameters = self._describe().decode().split()
        if len(args) != len(parameters):
            raise TypeError(f"{self.name} takes {len(parameters)} arguments, not {len(args)}")
        values = [
            _pack(*pair, number) for number, pair in enumerate(zip(args, parameters, strict=True))
        ]
        pointers = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))
        LAUNCHES.append((self.name, blocks, threads))
        MEMORY.launches += 1
        with MEMORY.working():
            met = self._launch(blocks, threads, shared_mem, pointers)
        if not met:
            raise RuntimeError(f"the threads of {self.name} stopped at different barriers")


def _pack(value, parameter, number):
    """The bytes that CuPy would pass, if they are what the parameter expects."""
    if isinstance(value, np.uint64) and not value and parameter.startswith("*"):
        return np.array(value)  # a null pointer
    if isinstance(value, ndarray):
        given = "*" + np.zeros(0, value.dtype).real.dtype.str[1:]  # a complex number is two
        given += "" if value.host.flags.c_contiguous else ", strided"
        packed = np.array([value.host.ctypes.data], dtype=np.uint64)
    elif isinstance(value, np.number) or (
        isinstance(value, np.ndarray) and value.dtype.names and value.size == 1
    ):
        given, packed = value.dtype.str[1:], np.array(value)
    else:
        given = packed = type(value).__name__
    if given != parameter:
        raise TypeError(f"argument {number} is {given}, but the kernel takes {parameter}")
    return packed
