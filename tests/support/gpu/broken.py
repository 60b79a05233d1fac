"""Runs one of the self-test's checks on a kernel whose source has been changed."""

import re
import subprocess
import sys

_RUN = """
import sys
import numpy as np
from tests.support.gpu import catalogue, double
with double.installed():
    from gpuice.backend import cupy, get_backend
    from gpuice.cli.selftest import checks
    from gpuice.ops import gpu_check
    from gpuice.ops.every_kernel import kernel_checks
    from gpuice.ops.modes import checks as modes
    file, check, old, new = sys.argv[1:]
    text, backend = cupy.cuda_source, get_backend("cupy")
    assert text(file).count(old) == 1
    cupy.cuda_source = lambda name: text(name).replace(old, new) if name == file else text(name)
    if file == "harmonics.cu":  # each degree takes a second to compile
        names = catalogue.FILES[file]
        names[:] = [name for name in names if name.endswith((" 4>", " 6>"))]
    backend.on_gpu = False  # so that this check decides, and not that of the first use
    print("started", flush=True)
    if check == "modes":
        print(all(agrees() for agrees in modes.kernel_checks(backend).values()))
    elif check in kernel_checks(backend):
        print(kernel_checks(backend)[check]())
    else:
        job, tolerance = checks()[check]
        found, expected = job(backend), job(get_backend("numpy"))
        print(np.allclose(found, expected, tolerance, tolerance))
"""


def passes_when_changed(file, check, old, new):
    """In a process of its own, as a wrong index may end it."""
    command = [sys.executable, "-c", _RUN, file, check, old, new]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.stdout.startswith("started"), done.stderr
    assert not re.search("CalledProcessError|KeyError: '", done.stderr)  # it compiles, and is run
    return done.stdout.split()[-1] == "True"
