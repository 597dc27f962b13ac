import numpy as np

from fetalview.dsp.beat_windows import BeatWindows, extract_complete_windows, extract_windows

POSITIONS = np.array([50.0, 120.25, 200.5, 290.9])


def make_pulse(offsets):
    return np.exp(-0.5 * (offsets / 3) ** 2)


def test_windows_are_extracted_and_inserted_at_fractional_positions():
    samples = make_pulse(np.arange(350)[:, np.newaxis] - POSITIONS).sum(axis=1)
    windows, template = BeatWindows(POSITIONS, 20, 25), make_pulse(np.arange(-20, 26))
    np.testing.assert_allclose(windows.extract_rows(samples), np.tile(template, (4, 1)), atol=0.005)
    np.testing.assert_allclose(windows.overlap_add(template, 350), samples, atol=0.005)


def test_out_of_range_windows_are_nan_and_insert_zeros():
    windows = BeatWindows(np.array([-1e6, 1e6]), 5, 5)
    assert np.isnan(windows.extract_rows(np.ones(100))).all()
    assert not windows.overlap_add(np.ones(11), 100).any()


def test_windows_round_their_centres_and_repeat_edge_samples():
    leads = np.array([np.arange(6), -np.arange(6)])
    expected = np.array([[0, 0, 1], [2, 3, 4], [4, 5, 5]])
    windows = extract_windows(leads, np.array([0.2, 2.7, 5.0]), 1)
    np.testing.assert_array_equal(windows, [expected, -expected])


def test_complete_windows_omit_edges_and_gaps():
    samples = np.array([0, 1, 2, 3, np.nan, 5, 6, 7, 8])
    rows = extract_complete_windows(samples, np.arange(9.0), -1, 2)
    assert rows.tolist() == [[0, 1, 2, 3], [5, 6, 7, 8]]
    assert extract_complete_windows(samples[:2], np.ones(1), -1, 2).shape == (0, 4)
