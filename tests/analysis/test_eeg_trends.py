import numpy as np
import pytest

from fetalview.analysis.eeg_trends import Series
from fetalview.analysis.lead_measurements import LeadScope
from fetalview.core import Channel, Recording, Role, Span


def test_resampling_averages_valid_rows_and_is_nan_outside_the_series():
    series = Series(10.0, 1.0, np.array([1.0, 3.0, np.nan, 8.0, np.nan, np.nan]))
    edges_s = np.arange(8.0, 20.0, 2.0)
    np.testing.assert_array_equal(series.resample(edges_s), [np.nan, 2, 8, np.nan, np.nan])
    np.testing.assert_array_equal(series.resample(edges_s, True), [np.nan, 3, 8, np.nan, np.nan])
    np.testing.assert_array_equal(series.resample(np.arange(10, 12.1, 0.5)), [1, 1, 3, 3])


def test_spectrum_and_locked_average_ignore_an_artefact():
    times_s = np.arange(6000) / 100
    samples = 10 * np.sin(2 * np.pi * 10 * times_s + 0.3)
    samples[2000:3000] += np.random.default_rng(0).normal(0, 500, 1000)
    channel = Channel.from_samples("C3", 100, samples, role=Role.EEG)
    recording = Recording((channel,), spans=(Span(20, 10, "Artefact"),))
    scope = LeadScope(recording, None, (), "C3", (0.0, 60.0))
    assert sum(scope.compute_spectrum(channel).band_powers.values()) == pytest.approx(50, rel=0.02)
    average = scope.compute_average(channel, np.arange(2.5, 58), (0.2, 0.2), False)
    assert average.window_count == 46
