import numpy as np
import pytest

from fetalview.core import Channel, Role
from fetalview.methods.adaptive.adaptive_filter import AdaptiveFilter
from fetalview.methods.adaptive.anfis import Anfis
from fetalview.methods.signals import Signals


def make_pulse_train(times_s, period_s, width_s):
    phase = (times_s % period_s - period_s / 2) / width_s
    return (1 - phase**2) * np.exp(-(phase**2) / 2)


def make_mixture(transfer, fs_hz=250, chest_fs_hz=None, gain=1000):
    """Return (signals, fetal ECG); the abdominal lead is `transfer(maternal_at)` plus the fetal
    ECG.
    """
    times_s = np.arange(20 * fs_hz) / fs_hz
    fetal_ecg = 10 * make_pulse_train(times_s, 0.43, 0.005)
    lead = (
        transfer(lambda delay_s=0.0: make_pulse_train(times_s - delay_s, 0.77, 0.015)) + fetal_ecg
    )
    chest_fs_hz = chest_fs_hz or fs_hz
    chest = gain * make_pulse_train(np.arange(20 * chest_fs_hz) / chest_fs_hz, 0.77, 0.015)
    channels = [
        Channel.from_samples("A", fs_hz, lead, role=Role.ABDOMINAL),
        Channel.from_samples("T", chest_fs_hz, chest, role=Role.THORACIC),
    ]
    return Signals.of(channels), fetal_ecg


def apply_linear_path(maternal_at):
    return 80 * maternal_at(0.008) - 30 * maternal_at(-0.012)


def apply_quadratic_path(maternal_at):
    return 60 * maternal_at() + 60 * maternal_at(0.012) ** 2


def compute_residual_fraction(step, signals, fetal_ecg):
    """Return the fraction of the maternal amplitude that remains after `step`."""
    error = step.apply(signals).channel("A").read() - fetal_ecg
    return np.nanstd(error) / np.nanstd(signals.channel("A").read() - fetal_ecg)


@pytest.mark.parametrize("algorithm", ["lms", "nlms", "rls", "apa", "fdaf"])
def test_maternal_cancellation_is_invariant_to_rate_and_gain(algorithm):
    step = AdaptiveFilter(algorithm=algorithm, step_size=40, regularisation=3)
    low_rate_residual = compute_residual_fraction(step, *make_mixture(apply_linear_path))
    high_rate_residual = compute_residual_fraction(
        step, *make_mixture(apply_linear_path, fs_hz=1000, chest_fs_hz=500, gain=-0.002)
    )
    assert low_rate_residual < 0.1
    assert high_rate_residual == pytest.approx(low_rate_residual, abs=0.03)


def test_only_separate_terms_cancel_delayed_quadratic_component():
    settings = {"algorithm": "rls", "square": 1.0, "taps": 3, "spacing_s": 0.012}
    assert (
        compute_residual_fraction(
            AdaptiveFilter(terms="separate", **settings), *make_mixture(apply_quadratic_path)
        )
        < 0.05
    )
    assert (
        compute_residual_fraction(
            AdaptiveFilter(terms="summed", **settings), *make_mixture(apply_quadratic_path)
        )
        > 0.1
    )


@pytest.mark.parametrize("algorithm", ["lms", "nlms", "apa"])
def test_divergence_warns_of_step_size_and_output_stays_bounded(algorithm):
    signals, _ = make_mixture(apply_linear_path)
    output = AdaptiveFilter(algorithm=algorithm, step_size=1000).apply(signals)
    (warning,) = output.warnings
    assert "diverged" in warning
    assert "lower step_size" in warning
    assert not (np.abs(output.channel("A").read()) > 500).any()
    assert not AdaptiveFilter(algorithm=algorithm).apply(signals).warnings


@pytest.mark.parametrize("step", [AdaptiveFilter(), AdaptiveFilter(algorithm="lms"), Anfis()])
def test_chest_lead_gap_affects_only_same_output_samples(step):
    signals, fetal_ecg = make_mixture(lambda maternal_at: 80 * maternal_at())
    chest = signals.channel("T").read().copy()
    chest[2000:2500] = np.nan
    signals = signals.with_channels([signals.channel("T").with_samples(chest)])
    assert np.array_equal(np.isnan(step.apply(signals).channel("A").read()), np.isnan(chest))
    assert compute_residual_fraction(step, signals, fetal_ecg) < 0.1


def test_learning_curve_converges_from_lead_power_to_fetal_power():
    signals, fetal_ecg = make_mixture(apply_linear_path)
    lead, error = (
        AdaptiveFilter(algorithm="lms", warm_up_s=0, step_size=5).explain(signals)[0].curves
    )
    assert error.y[50] > lead.y[50] - 6
    assert np.mean(error.y[-1000:]) == pytest.approx(10 * np.log10(np.mean(fetal_ecg**2)), abs=3)


def test_anfis_cancels_a_saturating_path_that_a_linear_filter_cannot():
    signals, fetal_ecg = make_mixture(
        lambda maternal_at: 60 * np.tanh(4 * maternal_at()) + 40 * maternal_at() ** 2
    )
    assert compute_residual_fraction(Anfis(ridge=1e-5), signals, fetal_ecg) < 0.1
    assert (
        compute_residual_fraction(AdaptiveFilter(algorithm="rls", taps=2), signals, fetal_ecg)
        > 0.15
    )
