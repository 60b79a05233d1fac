"""The names that the `backend` fixture takes."""

import pytest

SIMD_PATHS = ["cpu-avx512", "cpu-avx2", "cpu-portable"]
CUDA = ["emulated-fused", pytest.param("device-fused", marks=pytest.mark.gpu)]
BACKENDS = [
    *("numpy", "strict", "jax", *SIMD_PATHS, *CUDA, "emulated-portable"),
    pytest.param("device-portable", marks=pytest.mark.gpu),
    pytest.param("device-jax", marks=pytest.mark.gpu),
]


def only(*names):
    """Runs a test on these backends alone."""
    return pytest.mark.parametrize("backend", names, indirect=True)
