import numpy as np
import pytest

from fetalview.measures.statistics import (
    bootstrap_mean,
    compute_bland_altman,
    estimate_paired_difference,
)


def test_bootstrap_interval_matches_normal_approximation():
    values = np.random.default_rng(0).normal(50, 10, 400)
    estimate = bootstrap_mean([*values, None])
    assert (estimate.n, estimate.mean) == (400, pytest.approx(values.mean()))
    assert estimate.high - estimate.low == pytest.approx(2 * 1.96 * values.std() / 20, rel=0.1)
    assert bootstrap_mean(values[::-1]) == estimate


def test_too_few_values_give_no_interval():
    assert bootstrap_mean([1, 2]).low is None
    assert bootstrap_mean([None]).mean is None


def test_paired_difference_removes_between_recording_variance():
    estimate = estimate_paired_difference([(11, 10), (52, 50), (93, 90), (70, None)])
    assert (estimate.n, estimate.mean) == (3, 2)
    assert 1 <= estimate.low < estimate.high <= 3


def test_limits_of_agreement_are_1_96_sd_from_bias():
    agreement = compute_bland_altman(np.array([141.0, 142, 143]), np.full(3, 140.0))
    assert (agreement.bias, agreement.lower_limit, agreement.upper_limit) == pytest.approx(
        (2, 0.04, 3.96)
    )
