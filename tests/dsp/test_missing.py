import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fetalview.dsp.missing import (
    compute_nanmean,
    compute_nanmedian,
    interpolate_missing,
    interpolate_samples,
    mask_flat_runs,
    subtract_median,
)

NAN = np.nan
RAMP_WITH_GAPS = np.array([NAN, 1, NAN, 3, NAN, NAN, 6, NAN])


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, [1, 1, 2, 3, 4, 5, 6, 6]),
        ({"max_length": 1}, [1, 1, 2, 3, NAN, NAN, 6, 6]),
        ({"max_length": 2, "fill_edges": False}, [NAN, 1, 2, 3, 4, 5, 6, NAN]),
    ],
)
def test_gaps_up_to_max_length_are_interpolated(options, expected):
    np.testing.assert_array_equal(interpolate_missing(RAMP_WITH_GAPS, **options), expected)


def test_signal_without_valid_samples_becomes_zero_only_if_edges_are_filled():
    assert interpolate_missing(np.full(3, NAN)).tolist() == [0, 0, 0]
    assert np.isnan(interpolate_missing(np.full(3, NAN), fill_edges=False)).all()


@given(st.integers(0, 50), st.integers(1, 70), st.integers(-1, 1))
def test_flat_run_is_masked_from_min_repeat_count(start, min_repeat_count, excess):
    samples, run = np.arange(150.0), slice(start, start + min_repeat_count + excess + 1)
    samples[run] = -1
    expected = np.where((samples < 0) & (excess >= 0), NAN, samples)
    np.testing.assert_array_equal(mask_flat_runs(samples, min_repeat_count), expected)


def test_spline_interpolation_recovers_sine_and_is_nan_outside():
    samples, positions = np.sin(np.arange(100) / 5), np.array([40.3, 55.5, -3.0, 120.0])
    expected = [*np.sin(positions[:2] / 5), NAN, NAN]
    np.testing.assert_allclose(interpolate_samples(samples, positions), expected, atol=1e-4)


def test_statistics_match_numpy_and_are_nan_for_all_nan_column():
    rng = np.random.default_rng(0)
    rows = np.where(rng.random((20, 6)) < 0.3, NAN, rng.normal(size=(20, 6)))
    rows[:, 0] = NAN
    np.testing.assert_allclose(compute_nanmean(rows, 0), [NAN, *np.nanmean(rows[:, 1:], 0)])
    np.testing.assert_allclose(compute_nanmedian(rows), [NAN, *np.nanmedian(rows[:, 1:], 0)])
    assert subtract_median(RAMP_WITH_GAPS).tolist() == [0, -2, 0, 0, 0, 0, 3, 0]
