import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, signal

from fetalview.dsp.peaks import (
    compute_nearest_distance,
    compute_nearest_offsets,
    compute_vertex_offsets,
    compute_window_maxima,
    find_peaks,
)

NOISE = np.random.default_rng(0).normal(size=2000)


@pytest.mark.parametrize("distance", [1, 2.5, 40])
@pytest.mark.parametrize("min_height", [0.3, np.linspace(-1, 2, 2000)])
def test_peaks_match_scipy(min_height, distance):
    expected = signal.find_peaks(NOISE, (min_height, 2.2), distance=distance)[0]
    np.testing.assert_array_equal(find_peaks(NOISE, min_height, 2.2, distance), expected)


@pytest.mark.parametrize("values", [NOISE.round(), np.ones(5), np.empty(0), np.array([0.0, 1, 1])])
def test_plateau_is_one_peak_and_shoulder_is_not_a_peak(values):
    np.testing.assert_array_equal(find_peaks(values), signal.find_peaks(values)[0])


@pytest.mark.parametrize("width", [1, 7, 250])
def test_window_maxima_match_scipy_maximum_filter(width):
    centres = np.array([0, 3, 3, 900, 20, 1999])
    expected = ndimage.maximum_filter1d(NOISE, width)[centres]
    np.testing.assert_array_equal(compute_window_maxima(NOISE, centres, width), expected)


def test_nearest_event_distance_is_two_sided_and_inf_if_empty():
    events = np.array([0.0, 2.0, 4.5, 9.0])
    assert compute_nearest_distance(events, np.array([1.0, 5.0])).tolist() == [1, 1, 0.5, 4]
    assert np.isinf(compute_nearest_distance(events, np.empty(0))).all()


@given(st.lists(st.sampled_from([0.0, 1.0, 2.0, np.nan]), max_size=30), st.integers(1, 5))
def test_peaks_of_quantised_signal_with_gaps_match_scipy(values, distance):
    expected = signal.find_peaks(values, distance=distance)[0]
    np.testing.assert_array_equal(find_peaks(np.array(values), distance=distance), expected)


def test_nearest_offset_is_signed_and_follows_pre_post_ratio():
    events, targets = np.array([-1.0, 4.0, 6.0, 12.0]), np.array([0.0, 10.0])
    assert compute_nearest_offsets(events, targets).tolist() == [-1, 4, -4, 2]
    assert compute_nearest_offsets(events, targets, 0.5).tolist() == [-1, 4, 6, 2]


def test_vertex_offset_is_exact_for_parabola_and_bounded_elsewhere():
    parabola, peaks = -((np.arange(9) - 4.3) ** 2), np.array([4, 1, 7])
    np.testing.assert_allclose(compute_vertex_offsets(parabola, peaks), [0.3, 0.5, -0.5])
    assert not compute_vertex_offsets(-parabola, peaks).any()
    assert compute_vertex_offsets(-parabola, peaks, 1.0, 1.0).tolist() == [-1, -1, 1]
