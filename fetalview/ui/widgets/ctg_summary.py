"""FIGO's features as table rows, for the window and the report."""

from collections.abc import Callable
from datetime import datetime

from fetalview.analysis.ctg_findings import EPISODE_KEYS, format_decelerations, format_minutes
from fetalview.analysis.figo import FigoWindow
from fetalview.analysis.metrics import MetricValues
from fetalview.ui.widgets.text import format_time


def _format_patterns(metrics: MetricValues) -> str:
    keys = {**EPISODE_KEYS, "variability < 5 bpm": "reduced_variability_s"}
    return ", ".join(
        f"{name} {format_minutes(duration_s)}"
        for name, key in keys.items()
        if (duration_s := metrics[key].value)
    )


def _format_baseline(metrics: MetricValues) -> str:
    median_baseline, final_baseline = metrics["baseline_bpm"], metrics["final_baseline_bpm"]
    is_different = (
        final_baseline.is_shown and final_baseline.value_text != median_baseline.value_text
    )
    return median_baseline.value_text + f" → {final_baseline.value_text}" * is_different


FIGO_COLUMNS = {
    "Time": ("Time", ""),
    "Class": ("FIGO\nclass", "Assigned by a clinician; never computed"),
    "Baseline": ("Baseline\n(bpm)", "A value after an arrow is that of the last 10 min"),
    "Variab.": ("Variability\n(bpm)", ""),
    "Accel.": ("Accelerations", ""),
    "Decelerations": ("Decelerations", ""),
    "With contr.": ("Contractions with\na deceleration", ""),
    "Contr.": ("Contractions\nper 10 min", ""),
    "Patterns": ("Patterns", "Bradycardia, tachycardia, sinusoidal pattern or reduced variability"),
    "No rate": ("No valid\nrate", "Time with the signal lost, or excluded as possibly maternal"),
}
"""Each column's title and tooltip in the window, by its abbreviated title in the report."""


def build_figo_row(
    window: FigoWindow, origin: datetime | None = None, redact_text: Callable[[str], str] = str
) -> tuple[str, ...]:
    metrics = window.metrics
    paired_metric = metrics["contractions_with_deceleration_pct"]
    return (
        "–".join(format_time(time_s, 0, origin) for time_s in window.interval),
        ", ".join(f"{name} ({redact_text(rater)})" for rater, name in window.classes.items()),
        _format_baseline(metrics),
        metrics["variability_bpm"].value_text,
        metrics["accelerations"].value_text,
        format_decelerations(metrics),
        paired_metric.value_text + " %" * (paired_metric.value is not None),
        metrics["contractions_per_10_min"].value_text,
        _format_patterns(metrics),
        f"{100 * window.loss_fraction:.0f} %",
    )
