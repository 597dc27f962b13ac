import numpy as np
import pytest

from fetalview.methods.shared.tracking.rhythm import Rhythm

RHYTHM = Rhythm(min_bpm=45, max_bpm=300, variation=0.015, irregular_fraction=0.02)
BEATS_S = np.arange(0.3, 20, 0.43)


def compute_posteriors(times_s, log_weights):
    order = np.argsort(times_s)
    probabilities, evidence = RHYTHM.compute_posteriors(times_s[order], log_weights[order], 20.0)
    return probabilities[np.argsort(order)], evidence


def test_rhythm_prior_discriminates_equal_height_peaks():
    false_peaks_s = np.random.default_rng(0).choice(BEATS_S[2:-2], 12, replace=False) + 0.15
    times_s = np.concatenate((BEATS_S, false_peaks_s))
    probabilities, evidence = compute_posteriors(times_s, np.zeros(len(times_s)))
    assert probabilities[: len(BEATS_S)].min() > 0.9
    assert probabilities[len(BEATS_S) :].max() < 0.1
    assert evidence > 50


def test_low_likelihood_peak_is_rejected_despite_regular_timing():
    log_weights = np.full(len(BEATS_S), 5.0)
    log_weights[20] = -25
    assert compute_posteriors(BEATS_S, log_weights)[0][20] < 0.01


def test_probabilities_are_the_derivatives_of_the_evidence():
    rng = np.random.default_rng(1)
    times_s, log_weights = rng.uniform(0, 20, 150), rng.normal(-2, 1.5, 150)
    probabilities, evidence = compute_posteriors(times_s, log_weights)
    for index in np.argsort(probabilities)[::-15]:
        perturbed_weights = log_weights + 1e-5 * (np.arange(150) == index)
        slope = (compute_posteriors(times_s, perturbed_weights)[1] - evidence) / 1e-5
        assert slope == pytest.approx(probabilities[index], abs=1e-3)
