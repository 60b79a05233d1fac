"""Every kernel that the product can request, through NVRTC, for every supported GPU."""

import re
from concurrent.futures import ThreadPoolExecutor

import pytest

from gpuice.ops.neighbors.cuda_table import search_kernel
from gpuice.ops.pairs.cuda import histogram_kernel
from tests.support.gpu.catalogue import KERNELS

pytest.importorskip("cupy", reason="compiling the kernels needs CuPy and NVRTC")
from tests.support.gpu import nvrtc

SLOW = [pytest.param(number, marks=pytest.mark.slow) for number in nvrtc.ARCHITECTURES[1:]]


@pytest.mark.parametrize("architecture", [nvrtc.ARCHITECTURES[0], *SLOW])
def test_kernels_compile_without_spills_or_warnings(architecture):
    with ThreadPoolExecutor(4) as pool:
        builds = list(pool.map(nvrtc.compile_kernel, KERNELS, [architecture] * len(KERNELS)))
    for kernel, build in zip(KERNELS, builds, strict=True):
        assert (build.spilled, build.stack) == (0, 0), kernel.name
        # Number 177 is for the parts of a shared header that this file does not use.
        assert not re.search("warning(?! #177)[ :]", build.log), build.log
        # The host gives all of a block's shared memory to the dynamic part.
        assert build.static_shared == 0, kernel.name
        assert build.registers * (512 if kernel.file == "pairs.cu" else 256) <= 1 << 16


def test_the_loop_over_candidates_is_in_single_precision_and_divides_nothing():
    cubin = nvrtc.compile_kernel(search_kernel(double=False, nearest=False), 80).cubin
    path = nvrtc.usual_path(cubin, "LDG.E.128")
    assert 10 < len(path) < 40
    assert not [line for line in path if re.search(r"\b(D[A-Z]+|MUFU|I2F|F2F)\b", line)]


@pytest.mark.parametrize(("offsets", "most"), [(False, 16), (True, 24)])
def test_a_pair_takes_few_instructions(offsets, most):
    kernel = histogram_kernel(double=False, offsets=offsets, excluding=False)
    assert 10 < nvrtc.pair_loop(nvrtc.compile_kernel(kernel, 90).cubin) <= most
