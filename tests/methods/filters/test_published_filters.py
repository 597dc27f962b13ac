import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from fetalview.core import Channel, Role
from fetalview.methods.filters.fir_band_pass import FirBandPass
from fetalview.methods.filters.median_filter import MedianFilter
from fetalview.methods.filters.nonlinear_operator import NonlinearOperator
from fetalview.methods.filters.savitzky_golay import SavitzkyGolay
from fetalview.methods.filters.spectral_peak import SpectralPeak
from fetalview.methods.signals import Signals


def make_signals(samples, fs_hz):
    return Signals.of([Channel.from_samples("A", fs_hz, samples, role=Role.ABDOMINAL)])


def apply_step(step, samples, fs_hz=250):
    return step.apply(make_signals(samples, fs_hz)).channel("A").read()


@pytest.mark.parametrize("fs_hz", [250, 2048])
@pytest.mark.parametrize(("frequency_hz", "gain"), [(1, 0), (5, 0.5), (30, 1), (90, 0.5), (110, 0)])
def test_fir_has_zero_delay_and_half_gain_at_cutoffs(fs_hz, frequency_hz, gain):
    sine = np.sin(2 * np.pi * frequency_hz * np.arange(4 * fs_hz) / fs_hz)
    interior_slice = slice(fs_hz, -fs_hz)
    filtered = apply_step(FirBandPass(), 1000 + sine, fs_hz)
    assert filtered[interior_slice] == pytest.approx(gain * sine[interior_slice], abs=0.01)
    (curve,) = FirBandPass().explain(make_signals(sine, fs_hz))[0].curves
    assert 10 ** (np.interp(frequency_hz, curve.x, curve.y) / 20) == pytest.approx(gain, abs=0.01)


def test_savitzky_golay_matches_tabulated_weights_and_preserves_polynomial():
    response = apply_step(SavitzkyGolay(window_s=0.024, degree=3), np.eye(21)[10])
    assert response[7:14] == pytest.approx(np.array([-2, 3, 6, 7, 6, 3, -2]) / 21)
    sextic = np.linspace(-2, 2, 2000) ** 6
    smoothed = apply_step(SavitzkyGolay(window_s=0.2, degree=6), sextic, 2048)
    assert smoothed[205:-205] == pytest.approx(sextic[205:-205], abs=1e-9)


def test_the_median_filter_is_the_median_of_each_window():
    samples = np.random.default_rng(0).normal(size=100)
    expected = np.median(sliding_window_view(samples, 5), axis=1)
    assert apply_step(MedianFilter(window_s=0.016), samples)[2:-2] == pytest.approx(expected)


def test_nonlinear_operator_matches_thesis_formula_and_scales_with_input():
    samples = np.tile(np.r_[-50.0, 15.0, np.zeros(198)], 10)
    assert apply_step(NonlinearOperator(), samples) == pytest.approx(samples * (0.02 * samples - 1))
    assert apply_step(NonlinearOperator(), -7 * samples) == pytest.approx(
        -7 * samples * (0.02 * samples - 1)
    )
    assert apply_step(NonlinearOperator(square=0, k=2.6), samples) == pytest.approx(1.6 * samples)


def test_sine_spectral_peak_equals_power_over_window_bandwidth():
    signals = make_signals(10 * np.sin(2 * np.pi * 20 * np.arange(2500) / 250), 250)
    peak_db = SpectralPeak().apply(signals).figures["spectral_peak_db"]
    assert peak_db == pytest.approx(10 * np.log10(50 / 1.5), abs=0.01)
