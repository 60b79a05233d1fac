import numpy as np
import pytest
from scipy.integrate import quad

from gpuice.analysis.pairs.transform import histogram_transform, sphere_transform


@pytest.mark.parametrize("seed", range(8))
def test_the_block_expansion_equals_the_plain_sum(seed):
    random = np.random.default_rng(seed)
    bins, width = random.integers(1, 5000), 2.0 ** random.integers(-9, 0)
    r = (np.arange(bins) + random.random(bins)) * width * (np.arange(bins) > 0)
    weights = random.integers(0, 9, bins) * (random.random(bins) < random.choice([0.01, 1]))
    q = np.array([0, 1e-12, *random.random(40) * 30])
    expected = weights @ np.sinc(np.outer(r, q) / np.pi)
    np.testing.assert_allclose(histogram_transform(weights * 1.0, r, width, q), expected, atol=1e-9)


@pytest.mark.parametrize("window", [None, "lorch"])
@pytest.mark.parametrize("x", [0, 1e-8, 0.0999, 0.1001, np.pi, 40])
def test_the_uniform_background_equals_its_integral(window, x):
    def integrand(r):
        return 4 * np.pi * r * r * np.sinc(x * r / 2 / np.pi) * (np.sinc(r / 2) if window else 1)

    assert sphere_transform(np.array([x / 2]), 2, window) == pytest.approx(
        quad(integrand, 0, 2)[0], rel=1e-10
    )
