"""The T/QRS ratio trend of a recording, and its rises. For research use only."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from fetalview.core import Channel, Floats, Progress, Span, no_progress
from fetalview.core.exclusions import Exclusion
from fetalview.core.intervals import find_runs
from fetalview.dsp.sliding import compute_median
from fetalview.measures.heart.ecg_intervals import (
    AveragedEcg,
    compute_qrs_amplitude,
    smooth_t_wave,
    subtract_pq_level,
)
from fetalview.measures.heart.signal_average import (
    BEATS_PER_GROUP,
    CardiacCycles,
    average_rows,
    flag_valid_rows,
    get_working_fs_hz,
    read_beat_rows,
    split_groups,
    split_runs,
)

EPISODIC_LABEL, BASELINE_LABEL = "episodic T/QRS rise", "baseline T/QRS rise"
# STAN's limits (Westerhuis et al., BMC Pregnancy Childbirth 7:13, 2007).
EPISODIC_RISE = 0.10
BASELINE_RISE = 0.05
MIN_BASELINE_RISE_S = 600.0
# A ratio with a larger standard error could cause a false rise and is excluded.
MAX_RATIO_ERROR = 0.03
_MEDIAN_WINDOW_S = 600.0
_HISTORY_S = 3 * 3600.0
_MIN_RATIO_COUNT = 10
# Maximum gap between consecutive ratios within one rise.
_MAX_GAP_S = 180.0
_T_SEARCH_S = 0.03
_DEFAULT_T_S = 0.16
_GROUPS_PER_READ = 20


@dataclass(frozen=True, eq=False)
class TqrsTrend:
    """One ratio per 30 beats, at their mean time; NaN if too noisy."""

    lead_label: str
    times_s: Floats
    ratios: Floats
    rises: tuple[Span, ...]


def compute_t_qrs_trend(
    lead: Channel,
    cycles: CardiacCycles,
    template: AveragedEcg,
    maternal_s: Floats | None = None,
    exclusions: Iterable[Exclusion] = (),
    progress: Progress = no_progress,
) -> TqrsTrend:
    """Compute the trend. `template`, the average of `cycles`, locates the QRS and the T wave."""
    cycles, exclusions = cycles.take(np.isfinite(cycles.previous_rr_s)), tuple(exclusions)
    maternal_s = np.empty(0) if maternal_s is None else maternal_s
    groups = [group for group in split_groups(cycles.times_s) if len(group) >= BEATS_PER_GROUP]
    average, fs_hz, qrs_s = template.average, get_working_fs_hz(lead), template.qrs_interval_s
    pre_samples, post_samples = round(0.12 * fs_hz), round(average.times_s[-1] * fs_hz)
    lags_s = np.arange(-pre_samples, post_samples + 1) / fs_hz
    upright_template = np.interp(
        lags_s, average.times_s, template.upright_values[average.labels.index(lead.label)]
    )
    ratios = np.full(len(groups), np.nan)
    for index, group in enumerate(groups):
        progress(index / len(groups))
        beats_s = cycles.times_s[group] + average.r_offset_s
        if index % _GROUPS_PER_READ == 0:
            batch = groups[index : index + _GROUPS_PER_READ]
            batch_s = cycles.times_s[np.concatenate(batch)] + average.r_offset_s
            batch_rows = read_beat_rows(
                lead, batch_s, split_runs(batch_s), pre_samples, post_samples, exclusions
            )
        rows, batch_rows = batch_rows[: len(group)], batch_rows[len(group) :]
        if (valid_mask := flag_valid_rows(rows)).sum() < 2 * BEATS_PER_GROUP / 3:
            continue
        beats_s = beats_s[valid_mask]
        nearby_s = maternal_s[slice(*np.searchsorted(maternal_s, beats_s[[0, -1]] + (-1, 1)))]
        means, _, noise = average_rows(
            rows[None, valid_mask],
            np.ones((1, len(beats_s)), bool),
            beats_s[:, None] + lags_s,
            nearby_s,
        )
        values, noise = (subtract_pq_level(lags_s, v, qrs_s) for v in (means[0], noise[:, 0]))
        # A change of fetal position can invert the lead.
        values *= np.sign(np.diff(values) @ np.diff(upright_template))
        qrs_amplitude = compute_qrs_amplitude(lags_s, values, qrs_s)
        curves = smooth_t_wave(np.vstack((values, noise)), fs_hz)
        values, noise = curves[0], curves[1:]
        # QT scales with the square root of RR, which matters in a deceleration.
        rr_ratio = compute_median(cycles.previous_rr_s[group]) / average.previous_rr_s
        expected_s = min((template.t_peak_s or _DEFAULT_T_S) * np.sqrt(rr_ratio), lags_s[-1])
        search_indices = np.flatnonzero(np.abs(lags_s - expected_s) <= _T_SEARCH_S)
        t_index = search_indices[np.abs(values[search_indices]).argmax()]
        if noise[:, t_index].std() < MAX_RATIO_ERROR * qrs_amplitude:
            ratios[index] = values[t_index] / qrs_amplitude
    times_s = np.array([cycles.times_s[group].mean() for group in groups])
    return TqrsTrend(lead.label, times_s, ratios, find_rises(times_s, ratios))


def find_rises(times_s: Floats, ratios: Floats) -> tuple[Span, ...]:
    """Return the episodic and baseline T/QRS rises.

    Episodic: two or more consecutive ratios over 0.10 above the median of the ten minutes before
    them, for under 10 min. Baseline: for 10 min or more, the running median of five ratios is over
    0.05 above the lowest ten-minute median of the previous three hours.
    """
    from scipy.ndimage import median_filter

    valid_mask = np.isfinite(ratios)
    times_s, ratios = times_s[valid_mask], ratios[valid_mask]
    window_starts = np.searchsorted(times_s, times_s - _MEDIAN_WINDOW_S)
    levels = np.array(
        [
            compute_median(ratios[start:index]) if index - start >= _MIN_RATIO_COUNT else np.inf
            for index, start in enumerate(window_starts)
        ]
    )
    history_starts = np.searchsorted(times_s, times_s - _HISTORY_S)
    min_levels = np.array(
        [levels[start : index + 1].min() for index, start in enumerate(history_starts)]
    )
    rises = []

    def build_span(label: str, start: int, stop: int, excess: Floats) -> Span:
        onset_s = float(times_s[start])
        note = f"+{excess[start:stop].max():.2f}"
        return Span(onset_s, float(times_s[stop - 1]) - onset_s, label, note=note)

    edges = [0, *(np.flatnonzero(np.diff(times_s) > _MAX_GAP_S) + 1).tolist(), len(times_s)]
    sustained_excess = median_filter(ratios, 5, mode="nearest") - min_levels
    for first, last in pairwise(edges):
        for start, stop in first + find_runs(sustained_excess[first:last] > BASELINE_RISE):
            span = build_span(BASELINE_LABEL, start, stop, sustained_excess)
            rises += [span] * (span.duration_s >= MIN_BASELINE_RISE_S)
        stop = first
        for start in first + np.flatnonzero((ratios - levels)[first:last] > EPISODIC_RISE):
            if start >= stop:
                # The level is held from the onset: the rise itself would soon raise the median.
                excess = ratios - levels[start]
                stop = start + find_runs(excess[start:last] > EPISODIC_RISE)[0, 1]
                span = build_span(EPISODIC_LABEL, int(start), stop, excess)
                rises += [span] * (0 < span.duration_s < MIN_BASELINE_RISE_S)
    return tuple(sorted(rises, key=lambda span: span.onset_s))
