"""Declarations of the CTG metrics: FIGO's features and the computerised measures."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from fetalview.analysis.heart_requirements import (
    BASELINE,
    REGULAR_RHYTHM,
    SIGNAL,
    HeartMetric,
    get_ctg_note,
    get_variability_note,
    is_short_recording,
)
from fetalview.analysis.heart_scope import HeartScope
from fetalview.analysis.metrics import MetricSpec, Requirement, join_notes
from fetalview.measures.ctg import events as ctg
from fetalview.measures.ctg import variability as ctg_variability
from fetalview.measures.ctg.baseline import BASELINE_WINDOW_S, SHIFT_BPM
from fetalview.measures.ctg.ehg import EHG_UNIT
from fetalview.measures.ctg.episodes import BRADYCARDIA, SINUSOIDAL, TACHYCARDIA
from fetalview.measures.ctg.trace import TRACE_HZ

_MIN_UTERINE_DURATION_S = 600

_TEN_MINUTES = Requirement[HeartScope](
    lambda s: not is_short_recording(s), "too short: needs 10 min", is_structural=True
)
_SIX_VALID_MINUTES = Requirement[HeartScope](
    lambda s: s.oxford.valid_minute_count >= ctg_variability.EPISODE_MINUTE_COUNT,
    "needs 6 min outside decelerations",
)
_UTERINE_ACTIVITY = (
    Requirement[HeartScope](
        lambda s: s.reading.contractions or not s.reading.uterine_missing_reason,
        lambda s: s.reading.uterine_missing_reason,
    ),
    Requirement[HeartScope](
        lambda s: s.reading.uterine or s.reading.contractions,
        "needs a uterine channel",
        is_structural=True,
    ),
)


def _count_events(label: str, scope: HeartScope) -> int:
    return sum(event.label == label for event in scope.events)


def _count_decelerations(kind: str, scope: HeartScope) -> int:
    return sum(event.kind == kind for event in scope.events)


def _compute_final_baseline_bpm(scope: HeartScope) -> float:
    return float(np.median(scope.baseline_bpm[-round(BASELINE_WINDOW_S * TRACE_HZ) :]))


def _has_baseline_change(scope: HeartScope) -> bool:
    baseline_bpm = scope.baseline_bpm
    return bool(
        scope.baseline_changes
        or (
            len(baseline_bpm)
            and abs(_compute_final_baseline_bpm(scope) - np.median(baseline_bpm)) > SHIFT_BPM
        )
    )


def _get_baseline_note(scope: HeartScope) -> str:
    return join_notes(
        "provisional" * is_short_recording(scope),
        "not stable" * _has_baseline_change(scope),
        get_ctg_note(scope),
    )


def _compute_reduced_variability_s(scope: HeartScope) -> int:
    return 60 * int((scope.bandwidths_bpm < ctg_variability.NORMAL_BANDWIDTH_BPM[0]).sum())


def _compute_longest_deceleration_s(scope: HeartScope) -> float:
    return max((e.duration_s for e in scope.events if e.label == ctg.DECELERATION), default=0.0)


def _compute_paired_contraction_pct(scope: HeartScope) -> float | None:
    peaks_s = [item.peak_s for item in scope.reading.select_contractions(scope.interval)]
    paired_peaks_s = [e.extreme_s - e.lag_s for e in scope.reading.events if e.lag_s is not None]
    is_paired = np.isin(np.round(peaks_s, 3), np.round(paired_peaks_s, 3))
    has_enough_signal = _compute_contraction_frequency(scope) is not None
    return 100 * float(is_paired.mean()) if peaks_s and has_enough_signal else None


def _compute_contraction_frequency(scope: HeartScope) -> float | None:
    uterine, interval = scope.reading.uterine, scope.interval
    valid_s = uterine.crop(*interval).valid_s if uterine else interval[1] - interval[0]
    if valid_s < _MIN_UTERINE_DURATION_S:
        return None
    return 600 * len(scope.reading.select_contractions(interval)) / valid_s


def _declare_event_count(label: str, definition: str, short_name: str) -> HeartMetric:
    return MetricSpec(
        f"{label}s",
        f"{label.capitalize()}s",
        "",
        0,
        f"{definition} the baseline, lasting over 15 s",
        partial(_count_events, label),
        (SIGNAL, BASELINE),
        get_note=get_ctg_note,
        short_name=short_name,
        is_fetal_only=True,
    )


def _declare_deceleration_count(kind: str, definition: str) -> HeartMetric:
    return MetricSpec(
        f"{kind}_decelerations",
        f"{kind.capitalize()} decelerations",
        "",
        0,
        definition,
        partial(_count_decelerations, kind),
        (SIGNAL, BASELINE),
        is_hidden_if_zero=True,
        is_fetal_only=True,
    )


def _declare_trace_variability(
    key: str,
    name: str,
    unit: str,
    definition: str,
    compute: Callable[[HeartScope], float | None],
    get_note: Callable[[HeartScope], str] = get_variability_note,
    **options: Any,
) -> HeartMetric:
    return MetricSpec(
        key,
        name,
        unit,
        1,
        definition,
        compute,
        (SIGNAL, REGULAR_RHYTHM),
        missing_reason="too short: needs 1 min outside events",
        get_note=get_note,
        is_fetal_only=True,
        **options,
    )


def _declare_episode_duration(
    key: str, label: str, definition: str, short_name: str
) -> HeartMetric:
    return MetricSpec[HeartScope](
        key,
        label.capitalize(),
        "s",
        0,
        f"Time in episodes of 10 min or more {definition}",
        lambda s: s.sum_episodes_s(label),
        (SIGNAL, _TEN_MINUTES),
        short_name=short_name,
        is_hidden_if_zero=True,
        is_fetal_only=True,
    )


def _declare_variation_duration(level: str, limit: str) -> HeartMetric:
    return MetricSpec[HeartScope](
        f"{level}_variation_s",
        f"{level.capitalize()}-variation episodes",
        "s",
        0,
        f"Time in Oxford episodes: a minute range {limit} in five of six minutes",
        lambda s: s.sum_overlap_s(getattr(s.oxford, f"{level}_episodes")),
        (SIGNAL, _TEN_MINUTES, REGULAR_RHYTHM, _SIX_VALID_MINUTES),
        is_fetal_only=True,
    )


CTG_METRICS: tuple[HeartMetric, ...] = (
    MetricSpec(
        "baseline_bpm",
        "Baseline",
        "bpm",
        0,
        "Median fetal heart rate between accelerations and decelerations (FIGO normal: 110–160)",
        lambda s: np.median(s.baseline_bpm),
        (
            SIGNAL,
            Requirement(
                lambda s: len(s.baseline_bpm),
                lambda s: (
                    "too short: needs 10 min" if is_short_recording(s) else "too little signal"
                ),
            ),
        ),
        get_note=_get_baseline_note,
        short_name="Baseline",
        is_fetal_only=True,
    ),
    MetricSpec(
        "final_baseline_bpm",
        "Final baseline",
        "bpm",
        0,
        "The baseline in the last 10 min of signal",
        _compute_final_baseline_bpm,
        (SIGNAL, Requirement(lambda s: len(s.baseline_bpm), "needs a baseline")),
        is_shown=_has_baseline_change,
        is_fetal_only=True,
    ),
    _declare_episode_duration("bradycardia_s", BRADYCARDIA, "under 110 bpm", "Brady s"),
    _declare_episode_duration("tachycardia_s", TACHYCARDIA, "over 160 bpm", "Tachy s"),
    _declare_episode_duration(
        "sinusoidal_s", SINUSOIDAL, "of a regular wave at 3–5 cycles per minute", ""
    ),
    _declare_trace_variability(
        "variability_bpm",
        "Variability",
        "bpm",
        "Median 1 min bandwidth outside accelerations and decelerations (FIGO normal: 5–25)",
        lambda s: np.median(s.bandwidths_bpm) if len(s.bandwidths_bpm) else None,
        lambda s: join_notes(
            SINUSOIDAL * bool(s.sum_episodes_s(SINUSOIDAL)), get_variability_note(s)
        ),
    ),
    MetricSpec(
        "reduced_variability_s",
        "Variability under 5 bpm",
        "s",
        0,
        "Time with a 1 min bandwidth under 5 bpm, outside accelerations and decelerations",
        _compute_reduced_variability_s,
        (SIGNAL, REGULAR_RHYTHM, Requirement(lambda s: len(s.bandwidths_bpm), "too little signal")),
        is_hidden_if_zero=True,
        is_fetal_only=True,
    ),
    _declare_event_count(ctg.ACCELERATION, "Increases of over 15 bpm above", "Accel."),
    _declare_event_count(
        ctg.DECELERATION, "Decreases of over 15 bpm (10 with reduced variability) below", "Decel."
    ),
    _declare_deceleration_count(ctg.EARLY, "Gradual, shallow and coincident with a contraction"),
    _declare_deceleration_count(
        ctg.LATE, "Gradual onset or return, with the nadir after the contraction's peak"
    ),
    _declare_deceleration_count(
        ctg.VARIABLE, "Onset to nadir under 30 s, or deep and coincident with a contraction"
    ),
    _declare_deceleration_count(ctg.PROLONGED, "Lasting over 3 min"),
    _declare_deceleration_count(
        ctg.UNCLASSIFIED,
        "Gradual without an associated contraction, or with over a third of its signal lost",
    ),
    MetricSpec(
        "longest_deceleration_s",
        "Longest deceleration",
        "s",
        0,
        "Duration of the longest deceleration",
        _compute_longest_deceleration_s,
        (SIGNAL, BASELINE),
        is_hidden_if_zero=True,
        is_fetal_only=True,
    ),
    MetricSpec(
        "contractions_per_10_min",
        "Contractions",
        "per 10 min",
        1,
        "Peaks of the uterine channel, or else bursts of the electrohysterogram (EHG)",
        _compute_contraction_frequency,
        _UTERINE_ACTIVITY,
        missing_reason="frequency needs 10 min of signal",
        get_note=lambda s: "from the EHG" * (s.reading.uterine_unit == EHG_UNIT),
        is_fetal_only=True,
    ),
    MetricSpec(
        "contractions_with_deceleration_pct",
        "Contractions with a deceleration",
        "%",
        0,
        "FIGO calls decelerations repetitive above 50 %",
        _compute_paired_contraction_pct,
        (*_UTERINE_ACTIVITY, SIGNAL, BASELINE),
        missing_reason="needs contractions in 10 min of uterine signal",
        is_hidden_if_zero=True,
        is_fetal_only=True,
    ),
    _declare_trace_variability(
        "stv_ms",
        "STV",
        "ms",
        "Oxford short-term variation: mean difference of 3.75 s epochs, outside decelerations",
        lambda s: s.oxford.stv_ms,
        short_name="STV ms",
    ),
    _declare_trace_variability(
        "stv_outside_decelerations_ms",
        "STV outside decelerations",
        "ms",
        "Equal to the STV",
        lambda s: s.oxford.stv_ms,
        is_shown=lambda _: False,
    ),
    _declare_trace_variability(
        "ltv_ms",
        "LTV",
        "ms",
        "Oxford long-term variation: mean range of a minute's epochs, outside decelerations",
        lambda s: s.oxford.ltv_ms,
    ),
    _declare_variation_duration("high", "over 32 ms"),
    _declare_variation_duration("low", "under 30 ms"),
    MetricSpec(
        "deceleration_capacity_bpm",
        "Deceleration capacity",
        "bpm",
        1,
        "Mean decrease of the rate, by phase-rectified signal averaging",
        lambda s: ctg_variability.compute_deceleration_capacity_bpm(s.normal_rate),
        (SIGNAL, REGULAR_RHYTHM),
        missing_reason="needs 5 min of valid signal",
        get_note=get_variability_note,
        is_fetal_only=True,
    ),
)
