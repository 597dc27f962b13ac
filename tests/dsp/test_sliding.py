import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import rank_filter, uniform_filter1d

from fetalview.dsp.sliding import (
    compute_quantile,
    compute_row_quantiles,
    compute_running_mean,
    compute_running_quantile,
    correlate_valid,
    estimate_noise_std,
    smooth_triangular,
    split_blocks,
)


@given(st.integers(1, 40) | st.integers(1000, 5000), st.integers(1, 90), st.integers(1, 9))
def test_sliding_kernels_match_numpy_and_scipy(length, width, step):
    rng = np.random.default_rng(length)
    rows, taps = rng.normal(size=(2, length)), rng.normal(size=min(width, length))
    expected = np.correlate(rows[0], taps, "valid")[::step]
    np.testing.assert_allclose(correlate_valid(rows[0], taps, step), expected, atol=1e-12)
    np.testing.assert_allclose(
        compute_running_mean(rows, width), uniform_filter1d(rows, width), atol=1e-12
    )
    np.testing.assert_allclose(
        compute_row_quantiles(rows, step / 9).T[0], np.quantile(rows, step / 9, 1)
    )
    np.testing.assert_allclose(compute_quantile(rows[0], step / 9), np.quantile(rows[0], step / 9))


@pytest.mark.parametrize(("padding", "mode"), [("symmetric", "reflect"), ("reflect", "mirror")])
def test_running_quantile_matches_scipy(padding, mode):
    values = np.random.default_rng(0).normal(size=50)
    expected = rank_filter(values, 2, 9, mode=mode)
    np.testing.assert_array_equal(compute_running_quantile(values, 4, 0.25, padding), expected)


def test_triangular_smoothing_of_an_impulse_is_a_triangle():
    np.testing.assert_allclose(smooth_triangular(9 * np.eye(7)[3], 3), [0, 1, 2, 3, 2, 1, 0])


def test_noise_std_ignores_sparse_peaks():
    values = np.random.default_rng(0).normal(0, 3, 20_000)
    values[::200] = 1e3
    assert estimate_noise_std(values) == pytest.approx(3, rel=0.03)


def test_blocks_omit_the_remainder():
    assert split_blocks(np.arange(5), 2).tolist() == [[0, 1], [2, 3]]
