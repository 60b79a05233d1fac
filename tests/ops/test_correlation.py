"""Sums over time origins against a loop over lags."""

import numpy as np
import pytest

from tests.support.backends import SIMD_PATHS, only
from tests.support.on_host import lag_sums


def by_loop(series, lags):
    return [((series[lag:] - series[: len(series) - lag]) ** 2).sum() for lag in lags]


@pytest.mark.parametrize("frames", [2, 5, 16, 17, 100])
def test_mixed_and_contiguous_groups_equal_the_loop(backend, frames):
    rng = np.random.default_rng(frames)
    series = rng.normal(size=(frames, 90)).cumsum(axis=0)
    group = np.concatenate([rng.integers(0, 2, 53), np.full(37, 3)])
    chunks = [(series[:, part], group[part]) for part in (slice(0, 1), slice(1, None))]
    sums = lag_sums(chunks, frames, 4, backend)
    for number in range(4):
        own = series[:, group == number]
        np.testing.assert_allclose(sums.squares[number], (own**2).sum(axis=1), rtol=1e-13)
        np.testing.assert_allclose(sums.differences[number], by_loop(own, range(frames)), atol=1e-8)
        products = [(own[lag:] * own[: frames - lag]).sum() for lag in range(frames)]
        np.testing.assert_allclose(sums.products[number], products, atol=1e-8)


@only(*SIMD_PATHS)
@pytest.mark.parametrize("frames", [1 << 15, (1 << 15) + 1])
def test_long_series_in_several_tiles(backend, frames):
    series, lags = np.random.default_rng(0).normal(size=(frames, 35)), [1, 777, frames - 1]
    sums = lag_sums([(series, np.zeros(35, dtype=np.intp))], frames, 1, backend)
    np.testing.assert_allclose(sums.differences[0, lags], by_loop(series, lags), rtol=1e-8)
