"""Estimation of the fetal heart rate baseline, the reference level for events."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fetalview.core import Floats, Stretch
from fetalview.core.intervals import find_runs, merge_intervals
from fetalview.dsp.missing import interpolate_missing
from fetalview.dsp.sliding import compute_running_quantile
from fetalview.measures.ctg.trace import EPOCH_S, RateTrace

BASELINE_RATE = "baseline rate"
"""Label of a span in which a rater marks the rate as baseline."""

# The assessment window and normal range of FIGO 2015.
BASELINE_WINDOW_S = 600.0
NORMAL_BASELINE_BPM = (110.0, 160.0)
MIN_BASELINE_S = 120.0
# A level this far from the baseline for BASELINE_WINDOW_S is a new baseline.
SHIFT_BPM = 15.0
_MAX_TRANSITION_S = 120.0
_BLEND_S = 60.0

# Round values from a broad optimum on the 33 labours of `benchmarks/ctg.py`.
_MAX_HALF_WINDOW_S = 1800.0
_PASS_COUNT = 4
_PROXIMITY_SCALE_BPM = 17.0
_LOW_RATE_BPM = 120.0
_TRANSITION_BPM = 15.0
_DIP_BPM = 10.0
_CONTRACTION_PENALTY = 1.5
_CONTRACTION_LAG_S = 15.0
_CONTEXT_S = 300.0
_LONG_TERM_S = 1500.0
# Weight of the previous pass's estimate, relative to 1 for a window of average epochs.
_PRIOR_WEIGHT = 0.01


@dataclass(frozen=True)
class BaselineParameters:
    """Parameters that `benchmarks/ctg.py` refits in each leave-one-out fold."""

    quantile: float = 0.43
    # Quantile shift per indicator that the events are decelerations or accelerations.
    quantile_bias: float = 0.12
    # Half-width of the window in the last pass.
    min_half_window_s: float = 270.0


def find_baseline(
    rate: RateTrace, uterine: RateTrace | None = None, parameters: BaselineParameters | None = None
) -> RateTrace:
    """Estimate the baseline by an iterated, weighted running quantile of the 3.75 s epochs.

    The window narrows at each pass. The weights for stability and for proximity to the previous
    pass follow the weighted median filter of Boudet et al. 2019,
    doi:10.1016/j.compbiomed.2019.103468. Three changes make it robust to long decelerations: epochs
    at a low rate or in a contraction have less weight, the quantile is biased away from the events,
    and brief troughs and peaks are removed. The result is NaN with under 2 min of signal within ±10
    min.
    """
    epochs = rate.compute_epoch_means()
    valid_mask = np.isfinite(epochs)
    if valid_mask.sum() * EPOCH_S < MIN_BASELINE_S:
        return RateTrace(np.full(len(rate.values), np.nan), rate.start_s)
    parameters = parameters or BaselineParameters()
    bpm, roughness = interpolate_missing(epochs), _compute_roughness(rate)
    weights = (
        valid_mask
        * _compute_stability(bpm, roughness)
        / (1 + (np.fmax(_LOW_RATE_BPM - bpm, 0) / _TRANSITION_BPM) ** 2)
    )
    if uterine is not None:
        weights *= np.exp(-_CONTRACTION_PENALTY * _compute_contraction_strength(uterine))
    weights /= weights.mean()

    # Roughness is higher in an event than at the baseline, in either direction.
    roughness_correlation = _compute_running_correlation(bpm, np.log(roughness + 0.1))
    quantile = parameters.quantile - parameters.quantile_bias * roughness_correlation
    first_half_s, *later_half_s = np.geomspace(
        _MAX_HALF_WINDOW_S, parameters.min_half_window_s, _PASS_COUNT
    )
    level = _compute_weighted_quantile(bpm, weights, first_half_s, quantile, bpm, 1e-9)
    for half_s in later_half_s:
        deviation = bpm - level
        deviation_skew = _smooth_epochs(deviation, _CONTEXT_S) / (
            _smooth_epochs(np.abs(deviation), _CONTEXT_S) + 1e-6
        )
        elevation = np.tanh((level - _smooth_epochs(level, _LONG_TERM_S)) / _TRANSITION_BPM)
        biased_quantile = quantile - parameters.quantile_bias * (deviation_skew + elevation)
        proximity_weights = weights / (1 + (deviation / _PROXIMITY_SCALE_BPM) ** 2) ** 2
        level = _compute_weighted_quantile(
            bpm, proximity_weights, half_s, biased_quantile, level, _PRIOR_WEIGHT
        )

    level = _smooth_epochs(-_remove_dips(-_remove_dips(level)), 15.0)
    _apply_level_shifts(level, bpm, valid_mask)
    half_width = round(BASELINE_WINDOW_S / EPOCH_S)
    valid_s = EPOCH_S * np.convolve(valid_mask, np.ones(2 * half_width + 1))[half_width:-half_width]
    level[valid_s < MIN_BASELINE_S] = np.nan
    return _resample_to_trace(level, rate)


def fit_marked_baseline(
    baseline: RateTrace, rate: RateTrace, marked_intervals: Iterable[Stretch]
) -> RateTrace:
    """Set the baseline to each marked interval's median rate, interpolating gaps up to 10 min."""
    marked_rates = [
        (s, bpm)
        for s in merge_intervals(marked_intervals)
        if len(bpm := rate.crop(*s).valid_values)
    ]
    if not marked_rates:
        return baseline
    times_s, edges_s = rate.times_s, np.ravel([interval for interval, _ in marked_rates])
    marked_bpm = np.interp(
        times_s, edges_s, np.repeat([np.median(bpm) for _, bpm in marked_rates], 2)
    )
    merged_s = np.array(
        merge_intervals((interval for interval, _ in marked_rates), BASELINE_WINDOW_S)
    )
    knots_s = (merged_s[:, [0, 0, 1, 1]] + (-_BLEND_S, 0, 0, _BLEND_S)).ravel()
    blend_weight = np.interp(times_s, knots_s, np.tile([0, 1, 1, 0], len(merged_s)))
    blended_bpm = blend_weight * marked_bpm + (1 - blend_weight) * baseline.values
    return RateTrace(np.where(blend_weight == 1, marked_bpm, blended_bpm), rate.start_s)


def compute_local_roughness(rate: RateTrace) -> RateTrace:
    """Return the mean absolute sample difference over the surrounding minutes, in bpm."""
    return _resample_to_trace(_smooth_epochs(_compute_roughness(rate), _CONTEXT_S), rate)


def _resample_to_trace(epoch_values: Floats, rate: RateTrace) -> RateTrace:
    times_s = rate.start_s + (np.arange(len(epoch_values)) + 0.5) * EPOCH_S
    return RateTrace(np.interp(rate.times_s, times_s, epoch_values), rate.start_s)


def _smooth_epochs(epoch_values: Floats, sigma_s: float) -> Floats:
    """Apply three moving averages, which approximate a Gaussian at width-independent cost."""
    from scipy.ndimage import uniform_filter1d

    values_and_weights = np.array([epoch_values, np.ones(len(epoch_values))])
    for _ in range(3):
        values_and_weights = uniform_filter1d(
            values_and_weights, round(2 * sigma_s / EPOCH_S) | 1, mode="constant"
        )
    return values_and_weights[0] / values_and_weights[1]


def _compute_roughness(rate: RateTrace) -> Floats:
    steps = RateTrace(np.abs(np.gradient(rate.values))).compute_epoch_means()
    return np.fmax(_smooth_epochs(interpolate_missing(steps), 10.0), 0)


def _compute_stability(bpm: Floats, roughness: Floats) -> Floats:
    slope = _smooth_epochs(np.abs(np.gradient(_smooth_epochs(bpm, 10.0))), 20.0)
    return 1 / np.sqrt((slope + 0.3) * (roughness + 0.1))


def _compute_contraction_strength(uterine: RateTrace) -> Floats:
    """Return uterine activity scaled from resting tone (0) to peak (1) over 10 min, delayed."""
    from scipy.ndimage import percentile_filter, shift

    pressure = _smooth_epochs(interpolate_missing(uterine.compute_epoch_means()), 7.5)
    size = min(round(BASELINE_WINDOW_S / EPOCH_S), len(pressure))
    tone, peak = (percentile_filter(pressure, percent, size) for percent in (15, 90))
    strength = np.clip((pressure - tone) / (peak - tone + 5), 0, 1)
    return shift(strength, _CONTRACTION_LAG_S / EPOCH_S, order=0)


def _compute_running_correlation(x: Floats, y: Floats) -> Floats:
    x, y = (series - _smooth_epochs(series, _CONTEXT_S / 2) for series in (x, y))
    power = _smooth_epochs(x**2, _CONTEXT_S) * _smooth_epochs(y**2, _CONTEXT_S)
    return _smooth_epochs(x * y, _CONTEXT_S) / np.sqrt(np.abs(power) + 1e-6)


def _remove_dips(level: Floats) -> Floats:
    """Remove dips under 10 min, which bias the narrow passes but are not a baseline change."""
    from scipy.ndimage import grey_closing

    closed_level = grey_closing(level, round(BASELINE_WINDOW_S / EPOCH_S) | 1)
    for start, stop in find_runs(closed_level > level):
        if (closed_level[start:stop] - level[start:stop]).max() <= _DIP_BPM:
            closed_level[start:stop] = level[start:stop]
    return closed_level


def _apply_level_shifts(level: Floats, bpm: Floats, valid_mask: np.ndarray) -> None:
    """Set `level` to the median of `bpm` wherever that stays on one side of it for over 10 min.

    The weights that suppress decelerations would otherwise also suppress a bradycardia, especially
    at the end of a recording.
    """
    median_bpm = compute_running_quantile(bpm, round(30 / EPOCH_S))
    min_length = round(BASELINE_WINDOW_S / EPOCH_S)
    for sign in (-1, 1):
        distance_bpm = sign * (median_bpm - level)
        is_bradycardic = (sign < 0) & (median_bpm < NORMAL_BASELINE_BPM[0])
        for start, stop in find_runs((distance_bpm > SHIFT_BPM / 2) | is_bradycardic):
            # The estimate may have reached a bradycardia, but minutes after its onset.
            quantile = 0.95 if is_bradycardic[start:stop].sum() >= min_length else 0.5
            if (
                stop - start < min_length
                or valid_mask[start:stop].mean() < 0.5
                or np.quantile(distance_bpm[start:stop], quantile) <= SHIFT_BPM
            ):
                continue
            segment, shifted_level = bpm[start:stop], level[start:stop]
            shifted_level[:] = compute_running_quantile(segment, min_length // 2)
            # Follow the rate through each transition, which would otherwise be an event.
            for step, is_interior in ((1, start > 0), (-1, stop < len(bpm))):
                is_reached = sign * (segment - shifted_level)[::step] >= 0
                length = is_interior * min(is_reached.argmax(), round(_MAX_TRANSITION_S / EPOCH_S))
                shifted_level[::step][:length] = segment[::step][:length]


def _compute_weighted_quantile(
    bpm: Floats,
    weights: Floats,
    half_s: float,
    quantile: Floats,
    prior_level: Floats,
    prior_weight: float,
) -> Floats:
    """Estimate the quantile every few epochs from a 1 bpm histogram under a tapered window."""
    half_width = round(half_s / EPOCH_S)
    step = max(half_width // 16, 8)
    window = (1 - np.abs(np.arange(-half_width, half_width + 1)) / (half_width + 1)) ** 2

    def stack_windows(values: Floats, prior_column: Floats) -> Floats:
        rows = sliding_window_view(np.pad(values, half_width), len(window))[::step]
        return np.column_stack([rows, prior_column])

    centres = np.arange(0, len(bpm), step)
    rows = np.arange(len(centres))
    bins = np.rint(stack_windows(bpm, prior_level[centres])).astype(np.intp)
    mass = stack_windows(weights, np.full(len(rows), prior_weight)) * np.append(
        window, window.sum()
    )
    width = bins.max() + 1
    flat_indices = (bins + width * rows[:, np.newaxis]).ravel()
    histogram = np.bincount(flat_indices, mass.ravel(), width * len(rows)).reshape(-1, width)
    cumulative_mass = histogram.cumsum(axis=1)
    target_mass = cumulative_mass[:, -1] * quantile[centres].clip(0.1, 0.9)
    quantile_bins = (cumulative_mass >= target_mass[:, np.newaxis]).argmax(axis=1)
    levels = (
        quantile_bins
        + 0.5
        - (cumulative_mass[rows, quantile_bins] - target_mass) / histogram[rows, quantile_bins]
    )
    return np.interp(np.arange(len(bpm)), centres, levels)
