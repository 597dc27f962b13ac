"""Summaries over recordings: means with bootstrap intervals, and limits of agreement."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from fetalview.core import Floats

RESAMPLE_COUNT = 2000
# Minimum sample size; with fewer values the bootstrap interval approximates their range.
MIN_BOOTSTRAP_COUNT = 3


@dataclass(frozen=True)
class Estimate:
    """A mean of `n` values, with its 95 % confidence interval if `n` is large enough."""

    mean: float | None
    n: int
    low: float | None = None
    high: float | None = None


@dataclass(frozen=True, eq=False)
class LimitsOfAgreement:
    """The points of a Bland-Altman plot, with the bias and the 95 % limits of agreement."""

    means: Floats
    differences: Floats
    bias: float
    lower_limit: float
    upper_limit: float


def compute_optional_mean(values: Iterable[float | None]) -> float | None:
    """Return the mean of the values that are not None, or None if there are none."""
    valid_values = [value for value in values if value is not None]
    return float(np.mean(valid_values)) if valid_values else None


def compute_optional_median(values: Iterable[float | None]) -> float | None:
    """Return the median of the values that are not None, or None if there are none."""
    valid_values = [value for value in values if value is not None]
    return float(np.median(valid_values)) if valid_values else None


def bootstrap_mean(values: Iterable[float | None]) -> Estimate:
    """Return a seeded, order-independent percentile bootstrap of the mean, ignoring None."""
    from scipy.stats import bootstrap

    valid_values = np.sort([value for value in values if value is not None])
    mean = compute_optional_mean(valid_values)
    if len(valid_values) < MIN_BOOTSTRAP_COUNT:
        return Estimate(mean, len(valid_values))
    interval = bootstrap(
        (valid_values,),
        np.mean,
        n_resamples=RESAMPLE_COUNT,
        batch=200,
        method="percentile",
        random_state=0,
    ).confidence_interval
    return Estimate(mean, len(valid_values), float(interval.low), float(interval.high))


def estimate_paired_difference(pairs: Iterable[tuple[float | None, float | None]]) -> Estimate:
    """Bootstrap the mean of first minus second, over the pairs without None."""
    return bootstrap_mean(a - b for a, b in pairs if a is not None and b is not None)


def compute_bland_altman(measurements: Floats, reference: Floats) -> LimitsOfAgreement | None:
    if len(measurements) < 2:
        return None
    differences = measurements - reference
    bias, half_width = float(differences.mean()), 1.96 * float(differences.std(ddof=1))
    return LimitsOfAgreement(
        (measurements + reference) / 2, differences, bias, bias - half_width, bias + half_width
    )
