"""Compiles a kernel as CuPy would on a GPU of a given kind, and reads the compiler's report.

`python -m tests.support.gpu.nvrtc` prints each kernel's registers. With `--oldest` it compiles
every kernel for the oldest GPU that this NVRTC serves, and fails if one does not compile.
"""

import io
import re
import subprocess
import sys
import tempfile
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import cupy
from cupy._core.core import assemble_cupy_compiler_options
from cupy.cuda import nvrtc
from cupy.cuda.compiler import _NVRTCProgram

from gpuice.backend.cuda_source import OPTIONS, cuda_source
from tests.support.gpu.catalogue import KERNELS

ARCHITECTURES = (75, 80, 90, 100, 120)
nvrtc.getVersion()  # loads the library now: threads that load it at once miss its built-ins


class Compiled(NamedTuple):
    cubin: bytes
    log: str
    registers: int
    spilled: int  # bytes
    stack: int
    static_shared: int


def compile_kernel(kernel, architecture):
    """CuPy's public route asks for a device, so this takes its last step, with its options."""
    options = assemble_cupy_compiler_options(OPTIONS)
    options += ("-ftz=true", f"-arch=sm_{architecture}", "--device-as-default-execution-space")
    program = _NVRTCProgram(
        cuda_source(kernel.file), "kern.cu", name_expressions=[kernel.name], method="cubin"
    )
    stream = io.StringIO()
    cubin, names = program.compile((*options, "--ptxas-options=-v"), stream)
    log = stream.getvalue()
    report = log.split(f"Function properties for {names[kernel.name]}")[1].split("Compiling")[0]
    stack, stores, loads, registers = map(
        int,
        re.search(
            r"(\d+) bytes stack.*?(\d+) bytes spill.*?(\d+) bytes spill.*?Used (\d+) reg",
            report,
            re.S,
        ).groups(),
    )
    shared = re.search(r"(\d+) bytes smem", report)
    return Compiled(
        cubin + b"\0", log, registers, stores + loads, stack, int(shared[1]) if shared else 0
    )


def instructions(cubin):
    """The machine code, and where each label is in it."""
    tool = next(tool for folder in sys.path for tool in Path(folder).glob("nvidia/*/bin/nvdisasm"))
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(cubin)
        file.flush()
        text = subprocess.run(
            [tool, "-c", file.name], capture_output=True, text=True, check=True
        ).stdout
    code, labels = [], {}
    for label, instruction in re.findall(r"(?m)^(\.L_\w+):|^\s+/\*[0-9a-f]+\*/\s+(.*?) ;", text):
        if label:
            labels[label] = len(code)
        else:
            code.append(instruction)
    return code, labels


def pair_loop(cubin):
    """The instructions that a pair executes in the histogram's tightest loop: it takes one root."""
    code, labels = instructions(cubin)
    roots = [place for place, line in enumerate(code) if "MUFU.SQRT" in line]
    paths = (_round_trip(code, labels, place) for place in roots)
    return min(len(path) / sum("MUFU.SQRT" in line for line in path) for path in paths if path)


def usual_path(cubin, mark):
    """The shortest way from the last instruction with `mark` round its loop and back to it."""
    code, labels = instructions(cubin)
    return _round_trip(code, labels, max(place for place, line in enumerate(code) if mark in line))


def _round_trip(code, labels, start):
    paths, seen = deque([[start]]), set()
    while paths:
        path = paths.popleft()
        line, following = code[path[-1]], [path[-1] + 1]
        if target := re.search(r"BRA.*`\((\.L_\w+)\)", line):
            following = [labels[target[1]], *following * line.startswith("@")]
        elif line == "EXIT":
            following = []
        if start in following:
            return [code[place] for place in path]
        paths.extend([*path, place] for place in following if place not in seen)
        seen.update(following)
    return []


def compile_for_the_oldest():
    major, minor = nvrtc.getVersion()
    architecture = 60 if major < 13 else 75
    with ThreadPoolExecutor(4) as pool:
        builds = list(pool.map(compile_kernel, KERNELS, [architecture] * len(KERNELS)))
    print(
        f"CuPy {cupy.__version__}, NVRTC {major}.{minor}: {len(builds)} kernels compile for "
        f"sm_{architecture}, and {sum(build.spilled > 0 for build in builds)} spill"
    )


def main():
    print("| Kernel | Registers, sm_90 | Registers, any | Instructions a pair |\n|---|---|---|---|")
    for kernel in KERNELS:
        if re.search(r"harmonics<\w+, (?!(4|6|20)>)", kernel.name):
            continue
        builds = {
            architecture: compile_kernel(kernel, architecture) for architecture in ARCHITECTURES
        }
        registers = [build.registers for build in builds.values()]
        loop = f"{pair_loop(builds[90].cubin):.1f}" if "histogram<float" in kernel.name else ""
        name = re.sub(r"gpuice::(each_item<)?|<gpuice::BlockTables>.*", "", kernel.name)
        print(f"| `{name}` | {builds[90].registers} | {min(registers)}–{max(registers)} | {loop} |")


if __name__ == "__main__":
    compile_for_the_oldest() if "--oldest" in sys.argv else main()
