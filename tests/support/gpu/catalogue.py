"""Every kernel that the product can request. The double refuses any other."""

import importlib
import pkgutil

import gpuice.ops

_MODULES = [
    importlib.import_module(found.name)
    for found in pkgutil.walk_packages(gpuice.ops.__path__, "gpuice.ops.")
]
#: A module lists the kernels that it launches in KERNELS, and its works in WORKS.
KERNELS = [
    kernel
    for module in _MODULES
    for kernel in (
        *getattr(module, "KERNELS", ()),
        *(work.kernel for work in getattr(module, "WORKS", ())),
    )
]
FILES = {file: [kernel.name for kernel in KERNELS if kernel.file == file] for file, _ in KERNELS}
