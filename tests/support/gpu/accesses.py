"""The global memory that the neighbour kernels touch under emulation, for each atom.

`python -m tests.support.gpu.accesses` prints them. It needs GCC. The host's
compiler decides what is loaded again, so the counts are near those of a GPU and not equal to them.
"""

import ctypes
import functools
import re
import subprocess
import tempfile
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest
from ase.build import bulk

import gpuice
from tests.support.gpu import arrays, double, kernels

_COUNTED = "neighbors", "harmonics", "gather_sorted"


@functools.cache
def _counting_library(code, names):
    exports = "".join(f"SIMT_EXPORT({number}, {name})\n" for number, name in enumerate(names))
    text = (kernels.HERE / "simt.h").read_text().replace("#pragma once", "") + code + exports
    compiler = [
        "g++",
        "-std=c++20",
        "-O2",
        "-fPIC",
        "-fno-tree-vectorize",
        "-fno-threadsafe-statics",
        "-fno-tree-sra",
    ]
    marks = "-fsanitize=thread", "--param=tsan-instrument-func-entry-exit=0"
    with tempfile.TemporaryDirectory() as folder:
        part, path = Path(folder, "kernels.o"), Path(folder, "kernels.so")
        subprocess.run(
            [*compiler, *marks, "-xc++", "-c", "-", "-o", part], input=text.encode(), check=True
        )
        linked = "-shared", "-Wl,-Bsymbolic", "-Wl,-z,lazy", part, kernels.HERE / "accesses.cpp"
        subprocess.run([*compiler, *linked, "-o", path], check=True)
        library = ctypes.CDLL(str(path))
    library.watch.argtypes = ctypes.c_size_t, ctypes.c_size_t
    return library


class _Counted:
    def __init__(self, kernel, library, sums):
        self.kernel, self.library, self.sums = kernel, library, sums

    def __call__(self, grid, block, arguments, **more):
        for array in (one.host for one in arguments if isinstance(one, arrays.ndarray)):
            self.library.watch(array.ctypes.data, array.ctypes.data + array.nbytes)
        self.kernel(grid, block, arguments, **more)
        self.library.collect(ctypes.c_void_p(self.sums.ctypes.data))


def accesses(**options):
    """By kernel, for q4 and q6 of warm fcc in random order: the bytes that threads read and write,
    and those of the sectors that are read and written."""
    from gpuice.backend import cupy

    crystal, random = bulk("Au", cubic=True) * 9, np.random.default_rng(0)
    positions = random.permutation(crystal.positions + random.normal(0, 0.1, (len(crystal), 3)))
    frame, sums = (
        gpuice.Frame(positions, crystal.cell.array),
        defaultdict(lambda: np.zeros(4, "u8")),
    )
    plain = cupy._compiled

    def compiled(module, kernel, device):
        if not any(part in kernel.name for part in _COUNTED):
            return plain(module, kernel, device)
        library = _counting_library(cupy.cuda_source(kernel.file), (kernel.name,))
        name = re.search(r"::(\w+)", kernel.name)[1]
        return _Counted(kernels.RawKernel(kernel.name, library, 0, 1024), library, sums[name])

    with double.installed(), pytest.MonkeyPatch.context() as patch:
        gpuice.steinhardt(frame, **options, backend="cupy")  # the first-use check
        patch.setattr(cupy, "_compiled", compiled)
        gpuice.steinhardt(frame, **options, backend="cupy")
    return {name: counts / len(frame) for name, counts in sums.items()}


def main():
    print(
        "| Rule | Kernel | Read | Written | Sectors read | Sectors written |\n" + "|---" * 6 + "|"
    )
    for label, rule in {"3.5 Å": {"cutoff": 3.5}, "12 nearest": {"neighbors": 12}}.items():
        for name, counts in accesses(**rule).items():
            print(f"| {label} | `{name}` | {' | '.join(f'{count:,.0f}' for count in counts)} |")


if __name__ == "__main__":
    main()
