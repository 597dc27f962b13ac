"""Declarations of the rhythm summary's metrics."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fetalview.analysis.heart_requirements import BEATS, SIGNAL, HeartMetric
from fetalview.analysis.heart_scope import HeartScope
from fetalview.analysis.metrics import MetricSpec
from fetalview.core import Floats
from fetalview.core.intervals import subtract_intervals
from fetalview.core.marks import (
    AFTER_BLOCKED,
    AFTER_PAUSE,
    ATRIAL,
    DOUBTFUL,
    PREMATURE,
    VENTRICULAR,
)
from fetalview.measures.heart.rhythm_events import BIGEMINY, QUADRIGEMINY, TRIGEMINY


def _declare_metric(
    key: str,
    name: str,
    unit: str,
    definition: str,
    compute: Callable[[HeartScope], Any],
    decimals: int = 0,
    **options: Any,
) -> HeartMetric:
    return MetricSpec(key, name, unit, decimals, definition, compute, (BEATS, SIGNAL), **options)


def _declare_type_count(
    key: str, name: str, definition: str, beat_type: str, short_name: str = ""
) -> HeartMetric:
    return _declare_metric(
        key,
        name,
        "",
        f"{definition}, as classified by a rater, or else by timing",
        lambda s: s.count_types_by_author(beat_type).total(),
        get_note=lambda s: s.describe_types(beat_type),
        short_name=short_name,
    )


def _declare_subtype_count(key: str, name: str, subtype: str) -> HeartMetric:
    return _declare_metric(
        key,
        name,
        "",
        f"Beats classified as {subtype} by a rater or the file, never automatically",
        lambda s: np.count_nonzero(s.beats.types == subtype),
        is_hidden_if_zero=True,
    )


def _declare_group_count(
    key: str, name: str, definition: str, min_size: int, max_size: float
) -> HeartMetric:
    return _declare_metric(
        key,
        name,
        "",
        definition,
        lambda s: np.count_nonzero((s.groups.sizes >= min_size) & (s.groups.sizes <= max_size)),
        is_shown=lambda s: len(s.groups.sizes),
    )


def _declare_pattern_duration(label: str, ordinal: str) -> HeartMetric:
    return _declare_metric(
        f"{label}_s",
        label.capitalize(),
        "s",
        f"Time in which every {ordinal} beat is premature, three times or more in a row",
        lambda s: s.sum_overlap_s(tuple(e.interval for e in s.rhythm_events if e.label == label)),
        is_hidden_if_zero=True,
    )


def _get_couplings_ms(scope: HeartScope) -> Floats:
    coupling_s = scope.groups.coupling_s
    return 1000 * coupling_s[np.isfinite(coupling_s)]


def _compute_irregular_s(scope: HeartScope) -> float:
    rhythm = scope.reading.rhythm
    intervals = rhythm.irregular_intervals if rhythm else ()
    return scope.sum_overlap_s(subtract_intervals(intervals, scope.reading.signal_loss))


RHYTHM_METRICS: tuple[HeartMetric, ...] = (
    _declare_metric(
        "beat_count",
        "Beats",
        "",
        "Beats that start or end a valid RR interval",
        lambda s: s.beat_count,
    ),
    _declare_type_count(
        "premature_beats", "Premature beats", "Early beats", PREMATURE, "Premature"
    ),
    _declare_metric(
        "ectopic_burden_pct",
        "Ectopic burden",
        "%",
        "Premature beats as a percentage of all beats",
        lambda s: 100 * s.groups.sizes.sum() / max(s.beat_count, 1),
        decimals=1,
        short_name="Ectopic %",
    ),
    _declare_subtype_count("atrial_beats", "Premature atrial", ATRIAL),
    _declare_subtype_count("ventricular_beats", "Premature ventricular", VENTRICULAR),
    _declare_subtype_count("blocked_beats", "Blocked beats", AFTER_BLOCKED),
    _declare_group_count("singles", "Singles", "Isolated premature beats", 1, 1),
    _declare_group_count("couplets", "Couplets", "Pairs of consecutive premature beats", 2, 2),
    _declare_group_count("runs", "Runs", "Runs of three or more premature beats", 3, np.inf),
    _declare_pattern_duration(BIGEMINY, "second"),
    _declare_pattern_duration(TRIGEMINY, "third"),
    _declare_pattern_duration(QUADRIGEMINY, "fourth"),
    _declare_metric(
        "coupling_ms",
        "Coupling interval",
        "ms",
        "Median interval before a single premature beat, or the first of a couplet or run",
        lambda s: np.median(values) if len(values := _get_couplings_ms(s)) else None,
        missing_reason="no premature beat",
        get_note=lambda s: "range {:.0f}–{:.0f}".format(
            *np.percentile(_get_couplings_ms(s), (0, 100))
        ),
        is_hidden_if_zero=True,
    ),
    _declare_type_count("pauses", "Pauses", "Abruptly lengthened RR intervals", AFTER_PAUSE),
    _declare_metric(
        "unclassified_beats",
        "Unclassified beats",
        "",
        "Beats of uncertain type, excluded from variability and from the other counts by type",
        lambda s: s.count_types_by_author(DOUBTFUL).total(),
        is_hidden_if_zero=True,
    ),
    _declare_metric(
        "longest_rr_ms",
        "Longest RR",
        "ms",
        "The longest valid RR interval, of any type",
        lambda s: 1000 * s.intervals.valid_s.max(),
    ),
    _declare_metric(
        "irregular_s",
        "Non-sinus rhythm",
        "s",
        "Time with frequent premature beats or pauses, or in an abrupt fast or slow run",
        _compute_irregular_s,
        is_hidden_if_zero=True,
    ),
)
