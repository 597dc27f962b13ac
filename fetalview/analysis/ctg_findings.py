"""The CTG's findings as sentences, for the window and the report."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from fetalview.analysis.heart_summary import HeartSummary
from fetalview.analysis.metrics import MetricValues
from fetalview.core.intervals import intersect_intervals
from fetalview.measures.ctg.episodes import BRADYCARDIA, SINUSOIDAL, TACHYCARDIA
from fetalview.measures.ctg.events import DECELERATION_TYPES, PROLONGED, UNCLASSIFIED

type TimeFormatter = Callable[[float], str]

_MAX_LISTED_COUNT = 3
# Reduced variability is a finding from this duration; a sleep cycle is often longer.
_MIN_REDUCED_VARIABILITY_S = 600
# A pattern that ends this close to the last valid sample is ongoing.
_END_TOLERANCE_S = 15.0
EPISODE_KEYS = {
    BRADYCARDIA: "bradycardia_s",
    SINUSOIDAL: "sinusoidal_s",
    TACHYCARDIA: "tachycardia_s",
}


class Finding(NamedTuple):
    text: str
    # True for a measurement outside FIGO's normal features.
    is_emphasised: bool = False


def format_minutes(duration_s: float) -> str:
    return f"{duration_s / 60:.1f} min".replace(".0 ", " ")


def list_findings(heart: HeartSummary, format_time: TimeFormatter) -> list[Finding]:
    """Return the sustained patterns, FIGO's basic features, contractions and signal quality."""
    if not heart.scope.rate.valid_s:
        return [Finding("No fetal heart rate.", True), *_iter_uterine_findings(heart.metrics)]
    return [
        *_iter_sustained_findings(heart, format_time),
        *_iter_basic_findings(heart),
        *_iter_uterine_findings(heart.metrics),
        *_iter_quality_findings(heart),
    ]


def _iter_sustained_findings(heart: HeartSummary, format_time: TimeFormatter) -> Iterator[Finding]:
    scope = heart.scope
    end_s = scope.reading.last_signal_s - _END_TOLERANCE_S

    def format_interval(start_s: float, stop_s: float) -> str:
        stop_text = "the end of the trace" if stop_s >= end_s else format_time(stop_s)
        return f"from {format_time(start_s)} to {stop_text}"

    for label, key in EPISODE_KEYS.items():
        episodes = (episode.interval for episode in scope.episodes if episode.label == label)
        texts = [
            f"{format_interval(*interval)} at about {scope.crop(interval).median_bpm:.0f} bpm"
            for interval in intersect_intervals(episodes, [scope.interval])
            if scope.rate.crop(*interval).valid_s
        ]
        if duration_s := heart.metrics[key].value:
            yield Finding(
                f"{label.capitalize()} for {format_minutes(duration_s)}, {_join_last(texts)}.", True
            )
    if texts := [
        f"{format_interval(*event.interval)} ({format_minutes(event.duration_s)}"
        + (f", {-event.change_bpm:.0f} bpm below the baseline)" if event.change_bpm else ")")
        for event in scope.events
        if event.kind == PROLONGED
    ]:
        yield Finding(f"Prolonged deceleration {_join_last(texts)}.", True)
    if texts := [
        f"from {item.previous_bpm:.0f} to {item.new_bpm:.0f} bpm at {format_time(item.time_s)}"
        for item in scope.baseline_changes
    ]:
        yield Finding(f"The baseline changes {_join_last(texts)}.", True)
    if (
        duration_s := heart.metrics["reduced_variability_s"].value or 0
    ) >= _MIN_REDUCED_VARIABILITY_S:
        yield Finding(f"Variability under 5 bpm for {format_minutes(duration_s)} in total.", True)


def _iter_basic_findings(heart: HeartSummary) -> Iterator[Finding]:
    metrics = heart.metrics
    final_baseline, decelerations = metrics["final_baseline_bpm"], format_decelerations(metrics)
    final_text = f", {final_baseline.text} in the last 10 min" * bool(
        final_baseline.is_shown and final_baseline.value
    )
    yield Finding(
        f"Baseline: {metrics['baseline_bpm'].report_text}{final_text}. "
        f"Variability: {metrics['variability_bpm'].report_text}."
    )
    if metrics["decelerations"].value is not None:
        paired_pct = metrics["contractions_with_deceleration_pct"].value
        paired_text = (
            f"; {paired_pct:.0f} % of contractions have a deceleration" if paired_pct else ""
        )
        yield Finding(
            f"Accelerations: {metrics['accelerations'].value_text}. "
            f"Decelerations: {decelerations}{paired_text}.",
            (paired_pct or 0) > 50,
        )


def _iter_uterine_findings(metrics: MetricValues) -> Iterator[Finding]:
    if (frequency := metrics["contractions_per_10_min"]).is_shown:
        yield Finding(f"Contractions: {frequency.report_text}.", (frequency.value or 0) > 5)


def _iter_quality_findings(heart: HeartSummary) -> Iterator[Finding]:
    text = f"No valid rate for {100 * heart.scope.loss_fraction:.1f} % of the time"
    if excluded_s := heart.metrics["possibly_maternal_s"].value:
        duration_text = format_minutes(excluded_s) if excluded_s >= 60 else f"{excluded_s:.0f} s"
        loss_pct = heart.metrics["signal_lost_pct"].value
        text += f": {loss_pct:.1f} % signal lost, {duration_text} excluded as possibly maternal"
    if heart.scope.loss_s:
        yield Finding(f"{text}.", (excluded_s or 0) >= 60)


def _join_last(texts: list[str]) -> str:
    """Join the last `_MAX_LISTED_COUNT` items of `texts` and append the count of omitted items.

    The latest are listed because the end of labour is clinically the most important.
    """
    omitted_count = len(texts) - _MAX_LISTED_COUNT
    suffix = f"; and {omitted_count} earlier" * (omitted_count > 0)
    return "; ".join(texts[-_MAX_LISTED_COUNT:]) + suffix


def format_decelerations(metrics: MetricValues) -> str:
    counts = (
        f"{count} {kind}"
        for kind in (*DECELERATION_TYPES, UNCLASSIFIED)
        if (count := metrics[f"{kind}_decelerations"].value)
    )
    return ", ".join(counts) or metrics["decelerations"].value_text
