import numpy as np
import pytest
from scipy.ndimage import uniform_filter1d

from fetalview.methods.scalp.beat_smoothing import smooth_rows


@pytest.mark.parametrize("shape", [(200,), (200, 7), (5, 7), (1, 3)])
@pytest.mark.parametrize("width", [3, 20, 41])
def test_running_mean_matches_two_pass_scipy_uniform_filter(shape, width):
    values = np.random.default_rng(0).normal(size=shape)
    expected = uniform_filter1d(uniform_filter1d(values, width | 1, axis=0), width | 1, axis=0)
    np.testing.assert_allclose(smooth_rows(values, width), expected, atol=1e-6)


def test_large_outlier_row_causes_no_rounding_error_in_later_rows():
    values = np.random.default_rng(0).uniform(1, 2, size=(2000, 4))
    expected = smooth_rows(values, 9)
    values[10] = 1e8
    np.testing.assert_allclose(smooth_rows(values, 9)[30:], expected[30:], rtol=1e-3)
