"""CuPy's errors, as sentences that say what to do."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from gpuice.errors import BackendError

INSTALL = (
    "install gpuice's `cuda12` or `cuda13` extra, whichever is no newer than the CUDA version "
    "that nvidia-smi shows"
)
_NO_MEMORY = 2  # CUDA's status
# Thrust, cuFFT and the search for CUDA's files raise Python's own classes, as an analysis may.
_NAMES_CUDA = re.compile(r"cuda|cupy|cufft|cublas|nvrtc|thrust", re.IGNORECASE)
_ALLOCATION = re.compile(r"ALLOC_FAILED|MemoryAllocation")


@contextmanager
def explaining_errors(cupy: Any) -> Iterator[None]:
    cuda = cupy.cuda
    try:
        yield
    except cuda.compiler.CompileException as error:
        cause = next((line for line in str(error).splitlines() if "error" in line), error)
        raise BackendError(f"CuPy cannot compile for the GPU ({cause}); {INSTALL}") from error
    except cuda.memory.OutOfMemoryError as error:
        raise _out_of_memory(error) from None
    except (cuda.runtime.CUDARuntimeError, cuda.driver.CUDADriverError) as error:
        raise (_out_of_memory if error.status == _NO_MEMORY else _failed)(error) from error
    except (ImportError, MemoryError, RuntimeError) as error:
        text = f"{type(error).__module__} {error}"
        if not _NAMES_CUDA.search(text):
            raise
        if isinstance(error, ImportError) or re.search("Fail.* (to find|finding)", text):
            raise BackendError(f"CuPy lacks a part of CUDA ({_gist(error)}); {INSTALL}") from error
        raise (_out_of_memory if _ALLOCATION.search(text) else _failed)(error) from error


def _gist(error: Exception) -> str:
    return str(error).strip().partition("\n")[0]


def _failed(error: Exception) -> BackendError:
    return BackendError(f"the GPU failed ({_gist(error)}); `gpuice selftest` checks it")


def _out_of_memory(error: Exception) -> BackendError:
    return BackendError(
        f"the GPU is out of memory ({error}); a frame needs about 140 bytes an atom for g(r), and "
        "470 for Q_l. Stop other jobs on it, set XLA_PYTHON_CLIENT_PREALLOCATE=false if JAX runs "
        "too, or use backend='cpu'"
    )
