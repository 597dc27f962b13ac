import numpy as np
import pytest

from fetalview.dsp.wavelets import compute_cwt, trace_maxima_lines

FREQUENCIES_HZ = np.geomspace(10, 80, 13)


@pytest.mark.parametrize("wavelet", ["db2", "db4", "db8"])
def test_sine_response_peaks_at_its_frequency_and_ramp_response_is_zero(wavelet):
    times_s = np.arange(3000) / 1000
    coefficients = compute_cwt(np.sin(2 * np.pi * 30 * times_s), 1000, wavelet, FREQUENCIES_HZ)
    assert FREQUENCIES_HZ[coefficients[:, 1000:2000].std(axis=1).argmax()] == pytest.approx(
        30, rel=0.2
    )
    assert (
        np.abs(compute_cwt(5 + times_s, 1000, wavelet, FREQUENCIES_HZ)[:, 1000:2000]).max() < 1e-4
    )


def test_modulus_is_inverse_to_scale_for_impulse_and_constant_for_step():
    for samples, exponent in ((np.arange(2000) == 1000, 1), (np.arange(2000) >= 1000, 0)):
        modulus = np.abs(compute_cwt(samples * 1.0, 1000, "db6", FREQUENCIES_HZ))
        lines = trace_maxima_lines(modulus, 200 / FREQUENCIES_HZ)
        line = lines[modulus[0, lines[:, 0]].argmax()]
        assert abs(line[-1] - 1000) <= 4
        slope = np.polyfit(np.log(FREQUENCIES_HZ), np.log(modulus[range(13), line]), 1)[0]
        assert slope == pytest.approx(exponent, abs=0.1)


def test_maxima_line_tracks_drift_and_ends_at_jump_or_stronger_line():
    modulus = np.zeros((3, 60))
    modulus[[0, 1, 2], [10, 12, 14]] = 2
    modulus[0, 14] = 1
    modulus[[0, 1, 2], [40, 41, 50]] = 1
    expected = [[10, 12, 14], [14, -1, -1], [40, 41, -1]]
    assert trace_maxima_lines(modulus, np.full(3, 3.0)).tolist() == expected
