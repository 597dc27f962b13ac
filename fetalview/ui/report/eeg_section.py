"""The report's EEG sections: trends, seizures, metrics and the chain's suggested patterns."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np
from PySide6.QtCore import QRectF
from PySide6.QtGui import QPainter

from fetalview.analysis.eeg_metrics import EEG_METRICS
from fetalview.analysis.eeg_summary import NAMED_PATTERNS, EegSummary
from fetalview.analysis.eeg_trends import (
    compute_channel_trends,
    select_trend_events,
)
from fetalview.analysis.events import EventList, Status
from fetalview.analysis.model import Analysis
from fetalview.core import Progress, Span, Stretch
from fetalview.ui.report.anonymiser import Redactor
from fetalview.ui.report.flow import NOTE, WARNING, WIDTH, Flow
from fetalview.ui.report.request import ReportRequest, Section
from fetalview.ui.widgets.image_export import PX_PER_MM
from fetalview.ui.widgets.seizure_table import (
    SEIZURE_COLUMNS,
    describe_attenuations,
    describe_seizure_burden,
    format_discharge_row,
    format_minutes,
)
from fetalview.ui.widgets.theme import LIGHT
from fetalview.ui.widgets.time_axis import TimeAxis
from fetalview.ui.widgets.trend_paper import (
    DEFAULT_CM_PER_H,
    RULER_PX,
    Trend,
    TrendPaper,
    describe_colour_scale,
)

_MAX_PATTERNS = 150
_GUTTER_PX, _RIGHT_MARGIN_PX, _PX_PER_ROW_WEIGHT = 140, 14, 13.0
_MAX_PANEL_S = 12 * 3600


def build_trend_paper(
    request: ReportRequest, analysis: Analysis, redactor: Redactor, progress: Progress
) -> TrendPaper:
    assert analysis.eeg
    events = select_trend_events(analysis)
    other_events = [replace(e, label=redactor.redact_label(e.label)) for e in events.other_events]
    return TrendPaper(
        compute_channel_trends(analysis.eeg.eeg, progress=progress),
        analysis.eeg.trends,
        replace(events, other_events=other_events if Section.MARKS in request.sections else ()),
        redactor.redact_case(request.case).medications if Section.CASE in request.sections else (),
        origin=redactor.clock_origin,
        redact_text=redactor.redact_text,
    )


def add_findings(flow: Flow, summary: EegSummary, redactor: Redactor) -> None:
    origin = redactor.clock_origin
    flow.add_heading("EEG findings", "Suggested seizures count until a reader rejects them.")
    texts = (describe_seizure_burden(summary, origin), *describe_attenuations(summary, origin))
    for text in filter(None, texts):
        flow.add_paragraph(f"{text}.")


def add_trends(flow: Flow, paper: TrendPaper, interval: Stretch) -> None:
    scale_texts = (f" Spectrogram: {describe_colour_scale(c)}." for c in paper.channels[:1])
    flow.add_heading(
        "EEG trends",
        "The aEEG is linear to 10 µV and then logarithmic; its lines are the margins. "
        f"Excluded data are blank.{''.join(scale_texts)}",
    )
    panel_count = math.ceil((interval[1] - interval[0]) / _MAX_PANEL_S)
    for panel_interval in pairwise(np.linspace(*interval, panel_count + 1).tolist()):
        _add_paper(flow, paper, panel_interval)


def add_aeeg(flow: Flow, paper: TrendPaper, interval: Stretch) -> None:
    """Add the aEEG at `DEFAULT_CM_PER_H` to `flow`, if `interval` exceeds one row at that speed."""
    row_s = (WIDTH - _GUTTER_PX - _RIGHT_MARGIN_PX) / PX_PER_MM * 360 / DEFAULT_CM_PER_H
    if interval[1] - interval[0] > row_s and any(channel.aeeg for channel in paper.channels):
        flow.add_heading("aEEG", f"At {DEFAULT_CM_PER_H:g} cm/h when printed at actual size.")
        for start_s in np.arange(*interval, row_s).tolist():
            _add_paper(flow, replace(paper, trends={Trend.AEEG}), (start_s, start_s + row_s))


def _add_paper(flow: Flow, paper: TrendPaper, interval: Stretch) -> None:
    height = paper.compute_height(_PX_PER_ROW_WEIGHT) + RULER_PX
    flow.add_plot(height, partial(_paint_paper, paper, interval))


def _paint_paper(paper: TrendPaper, interval: Stretch, painter: QPainter, rect: QRectF) -> None:
    plot_rect = rect.adjusted(_GUTTER_PX, 0, -_RIGHT_MARGIN_PX, -RULER_PX)
    paper.paint(painter, TimeAxis(*interval, plot_rect, LIGHT), rect.left())


def add_seizures(flow: Flow, summary: EegSummary, events: EventList, redactor: Redactor) -> None:
    if (table := summary.seizure_table) is None:
        return
    for title, discharges in (
        ("Seizures", table.seizures),
        ("Brief rhythmic discharges", table.brief_discharges),
    ):
        if discharges:
            rows = [
                format_discharge_row(item, table.select_events(item, events), redactor.clock_origin)
                for item in discharges
            ]
            flow.add_heading(title)
            flow.add_table(SEIZURE_COLUMNS, (tuple(map(redactor.redact_text, r)) for r in rows))


def add_summary(flow: Flow, summary: EegSummary, interval: Stretch, redactor: Redactor) -> None:
    chain_names = {c.ecg_removed_by for c in summary.eeg.sources} - {""}
    texts = {item.display_name: item.text for item in summary.head.shown_metrics}
    if interburst := summary.head.longest_interburst:
        texts[summary.head.metrics["longest_interburst_s"].display_name] += (
            f" at {interburst.voltage_uv:.1f} µV, "
            f"from {redactor.format_time(interburst.interval[0], 1)}"
        )
    channel_count = len(summary.channels)
    removal_text = f"ECG removed by {redactor.redact_text(', '.join(sorted(chain_names)))}"
    flow.add_heading(
        "EEG",
        f"{redactor.format_time(interval[0])} to {redactor.format_time(interval[1])}. "
        f"{removal_text if chain_names else 'No ECG removed'}. "
        "Voltages are peak to peak over 2 s in 0.5-30 Hz, of the median channel. These are "
        "measurements, not a diagnosis.",
    )
    flow.add_fields(
        [
            ("Montage", f"{summary.montage}, {channel_count} channel{'s' * (channel_count > 1)}"),
            *texts.items(),
        ]
    )
    for display_name, durations_min in (
        (f"Annotated by {redactor.redact_text(summary.rater)}", summary.head.marked_min),
        ("Suggested by the chain", summary.suggested_min),
    ):
        if durations_min:
            duration_texts = (
                f"{redactor.redact_label(label)} {format_minutes(value)}"
                for label, value in durations_min.items()
            )
            flow.add_paragraph(f"{display_name}: {', '.join(duration_texts)}.")
    for note in summary.notes:
        flow.add_paragraph(redactor.redact_text(note), WARNING)


def add_eeg_channels(flow: Flow, summary: EegSummary, redactor: Redactor) -> None:
    flow.add_heading(
        "EEG by channel",
        "IBI is the interburst interval. Asymmetry is (left − right) / (left + right) of the RMS "
        "voltage of a channel and its mirror image; 33 % is 2:1.",
    )
    metrics = [item.metric for item in summary.head.shown_metrics if item.metric in EEG_METRICS]
    flow.add_table(
        ("Channel", *(f"{m.short_name or m.display_name} {m.unit}" for m in metrics)),
        (
            (redactor.redact_text(name), *(row.metrics[m.key].value_text for m in metrics))
            for name, row in summary.channels.items()
        ),
        right_aligned_columns=range(1, len(metrics) + 1),
        gap=5,
    )


def find_pending_spans(analysis: Analysis, labels: Sequence[str]) -> list[Span]:
    """Return the open suggestions with one of `labels`, each with its description as the note."""
    events = analysis.events.select_events(labels, statuses=[Status.SUGGESTED])
    return [replace(event.span, note=event.description) for event in events]


def add_suggestions(
    flow: Flow, analysis: Analysis, summary: EegSummary, redactor: Redactor
) -> None:
    spans = find_pending_spans(analysis, NAMED_PATTERNS)
    if patterns := [
        clipped_span for span in spans if (clipped_span := span.between(*analysis.interval))
    ]:
        flow.add_heading(
            "Suggested patterns", "Detected by the chain; not yet accepted or rejected."
        )
        rows = [
            (
                *map(redactor.format_time, span.stretch),
                span.label,
                redactor.redact_text(summary.describe_span(span) or span.note),
            )
            for span in patterns
        ]
        flow.add_table(("From", "To", "Pattern", "Measurements"), rows[:_MAX_PATTERNS])
        if len(rows) > _MAX_PATTERNS:
            flow.add_paragraph(f"The first {_MAX_PATTERNS} of {len(rows)}.", NOTE)
