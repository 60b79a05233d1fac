"""The names that the `backend` fixture takes."""

import pytest

SIMD_PATHS = ["cpu-avx512", "cpu-avx2", "cpu-portable"]
# JAX compiles for each new shape, which takes seconds for every test.
JAX = pytest.param("jax", marks=pytest.mark.slow)
CUDA = ["emulated-fused", pytest.param("device-fused", marks=pytest.mark.gpu)]
DEVICE_JAX = pytest.param("device-jax", marks=pytest.mark.gpu)
BACKENDS = [
    *("numpy", "strict", JAX, *SIMD_PATHS, *CUDA, "emulated-portable"),
    pytest.param("device-portable", marks=pytest.mark.gpu),
    DEVICE_JAX,
]


def only(*names):
    """Runs a test on these backends alone."""
    return pytest.mark.parametrize(
        "backend", [JAX if n == "jax" else n for n in names], indirect=True
    )
