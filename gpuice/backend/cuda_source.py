"""The text of the CUDA kernels, as it is handed to the compiler."""

import functools
import re
from pathlib import Path

OPTIONS = ("-std=c++17",)


@functools.cache
def cuda_source(file: str) -> str:
    """`kernels/cuda/<file>` with its headers inlined: CuPy's cache ignores included files.

    A header of works, as "common/steps.h", comes with their driver.
    """
    package = Path(__file__).resolve().parents[1]
    folder = package / "kernels" if (package / "kernels").is_dir() else package.parent / "kernels"
    included = set()

    def expand(name: str) -> str:
        if name in included:
            return ""
        included.add(name)
        text = (folder / name).read_text(encoding="utf-8").replace("#pragma once\n", "")
        return re.sub(r'(?m)^#include "(.+)"$', lambda match: expand(match[1]), text)

    names = ["cuda/each_item.h", file] if file.startswith("common/") else [f"cuda/{file}"]
    # CuPy writes the text out in the locale's encoding. Only comments have other characters.
    return "".join(map(expand, names)).encode("ascii", errors="replace").decode()
