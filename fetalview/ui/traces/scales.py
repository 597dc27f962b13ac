"""Round numbers for sensitivities, scale bars and the time axis."""

import math

import numpy as np

from fetalview.core import Channel, Role
from fetalview.session.pyramid import Pyramid

_SENSITIVITY_MANTISSAS = (1, 1.5, 2, 3, 5, 7)
_BAR_MANTISSAS = (1, 2, 5)
# The ranges of CTG paper.
TREND_RANGES = {Role.HEART_RATE: (50.0, 210.0), Role.UTERINE: (0.0, 100.0)}
_MAX_FIT_DURATION_S = 20.0


def _list_round_values(magnitude: float, mantissas: tuple[float, ...]) -> list[float]:
    decade = math.floor(math.log10(magnitude))
    return [float(f"{m}e{power}") for power in range(decade - 1, decade + 2) for m in mantissas]


def round_sensitivity_up(per_mm: float) -> float:
    return next(
        value
        for value in _list_round_values(per_mm, _SENSITIVITY_MANTISSAS)
        if value >= per_mm * 0.999
    )


def step_sensitivity(per_mm: float, increase_gain: bool) -> float:
    round_values = _list_round_values(per_mm, _SENSITIVITY_MANTISSAS)
    if increase_gain:
        return max(1e-9, *(value for value in round_values if value < per_mm * 0.99))
    return min(1e12, *(value for value in round_values if value > per_mm * 1.01))


def round_bar_size_down(size: float) -> float:
    return max(value for value in _list_round_values(size, _BAR_MANTISSAS) if value <= size * 1.001)


def estimate_amplitude(channel: Channel, start_s: float, page_s: float) -> float:
    """Return the peak deviation from the median around a page, excluding rare artefacts.

    Return 0 if the trace is flat or missing.
    """
    duration_s = min(max(page_s, 5.0), _MAX_FIT_DURATION_S)
    start_s = max(min(start_s, channel.stop_s - duration_s), channel.start_s)
    _, minima, maxima = Pyramid(channel).compute_envelope(start_s, start_s + duration_s, 60)
    finite_mask = np.isfinite(minima + maxima)
    if not finite_mask.any():
        return 0.0
    minima, maxima = minima[finite_mask], maxima[finite_mask]
    median_level = np.sort(minima + maxima)[len(minima) // 2] / 2
    return float(
        np.sort(np.maximum(maxima - median_level, median_level - minima))[int(0.93 * len(minima))]
    )


def choose_trend_range(channel: Channel, min_value: float, max_value: float) -> tuple[float, float]:
    """Return the CTG paper range for `channel`, or (`min_value`, `max_value`) for uterine data that
    does not fit that scale.
    """
    paper_range = TREND_RANGES[channel.role]
    if (
        channel.role is Role.HEART_RATE
        or not max_value > min_value
        or (min_value >= -20 and 5 < max_value < 260)
    ):
        return paper_range
    return min_value, max_value
