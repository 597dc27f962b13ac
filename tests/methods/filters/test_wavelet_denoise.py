import numpy as np
import pytest
import pywt

from fetalview.core import Channel
from fetalview.methods.filters.wavelet_denoise import WaveletDenoise, compute_sure_threshold

RNG = np.random.default_rng(0)
CLEAN_ECG = np.exp(-(((np.arange(4001) / 250 % 0.44 - 0.2) / 0.008) ** 2)) * 20
NOISY_CHANNEL = Channel.from_samples("A", 250, CLEAN_ECG + RNG.normal(0, 2, len(CLEAN_ECG)))


def test_the_sure_threshold_minimises_steins_risk():
    x = RNG.normal(size=500) + 4 * (np.arange(500) < 60)
    risks = {t: np.sum(1 - 2 * (np.abs(x) <= t) + np.minimum(x**2, t**2)) for t in np.abs(x)}
    assert compute_sure_threshold(x) == pytest.approx(min(risks, key=risks.get))


@pytest.mark.parametrize("shrink", ["soft", "hard"])
def test_universal_rule_matches_pywavelets_thresholding(shrink):
    approximation, *details = pywt.wavedec(NOISY_CHANNEL.read().copy(), "coif2", level=5)
    thresholds = [np.median(np.abs(d)) / 0.6745 * np.sqrt(2 * np.log(len(d))) for d in details]
    details = [pywt.threshold(d, t, shrink) for d, t in zip(details, thresholds, strict=True)]
    actual = WaveletDenoise(rule="universal", shrink=shrink).transform(NOISY_CHANNEL).read()
    assert actual == pytest.approx(pywt.waverec([approximation, *details], "coif2")[: len(actual)])


def test_denoising_reduces_error_and_approximation_only_removes_qrs():
    assert np.std(WaveletDenoise().transform(NOISY_CHANNEL).read() - CLEAN_ECG) < 0.9 * 2
    assert WaveletDenoise(approximation_only=True).transform(NOISY_CHANNEL).read().max() < 5


def test_cutoff_frequency_yields_published_level_counts():
    assert WaveletDenoise(down_to_hz=4).count_levels(250) == 5
    assert WaveletDenoise(down_to_hz=125).count_levels(8000) == 5
    assert WaveletDenoise(down_to_hz=125).count_levels(1000) == 2
