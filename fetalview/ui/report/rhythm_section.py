"""The report's rhythm summary, signal-averaged ECG and rhythm strips."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

from PySide6.QtCore import QRectF
from PySide6.QtGui import QPainter

from fetalview.analysis.beat_leads import select_strip_leads
from fetalview.analysis.ecg_metrics import ECG_METRICS
from fetalview.analysis.heart_scope import HeartScope
from fetalview.analysis.heart_summary import HeartSummary
from fetalview.analysis.rhythm_findings import RhythmFinding, list_rhythm_findings
from fetalview.analysis.rhythm_metrics import RHYTHM_METRICS
from fetalview.core import Progress, Span
from fetalview.ui.report.anonymiser import Redactor
from fetalview.ui.report.chart import paint_chart
from fetalview.ui.report.flow import BODY, NOTE, WARNING, WIDTH, Flow, TextStyle
from fetalview.ui.report.heart_section import get_source_name
from fetalview.ui.traces.export import PageSetup, TracePrinter
from fetalview.ui.widgets.drawing import format_beat_legend
from fetalview.ui.widgets.ecg_paper import EcgArea, paint_averaged_ecg
from fetalview.ui.widgets.heart_charts import build_rr_charts
from fetalview.ui.widgets.theme import LIGHT

_SUMMARY_KEYS = (
    *(metric.key for metric in RHYTHM_METRICS if metric.key != "irregular_s"),
    "mean_bpm",
    "signal_lost_pct",
)
_ECG_KEYS = tuple(metric.key for metric in ECG_METRICS)
METRIC_KEYS = (*_SUMMARY_KEYS, *_ECG_KEYS)
"""The metrics that this section prints."""

_CAPTION = TextStyle(11, bold=True)
_LANE_PX, _ROW_PX, _FRAME_PX = 42, 16, 42
_LEAD_IN_S = 1.5
_MAX_LEAD_COUNT = 5


def add_summary(flow: Flow, heart: HeartSummary, redactor: Redactor) -> None:
    scope, findings = heart.scope, list_rhythm_findings(heart.scope)
    start_text, stop_text = map(redactor.format_time, scope.interval)
    flow.add_heading(
        "Rhythm summary",
        f"{get_source_name(scope, redactor)}, {start_text} to {stop_text}. Beat types are derived "
        "from timing, unless a rater set them. These are measurements, not a diagnosis.",
    )
    for warning in scope.warnings:
        flow.add_paragraph(warning, WARNING)
    if not scope.beat_count:
        flow.add_paragraph("No fetal heartbeat was detected.", WARNING)
        return
    episodes = [finding for finding in findings if finding.is_episode]
    for finding in episodes:
        flow.add_paragraph(_format_episodes(finding, redactor), _CAPTION)
    if not episodes:
        flow.add_paragraph("No episode of abnormal rate or rhythm.", BODY)
    flow.add_fields(_list_fields(heart, _SUMMARY_KEYS, redactor))


def add_averaged_ecg(
    flow: Flow, heart: HeartSummary, redactor: Redactor, progress: Progress
) -> None:
    fetal_ecg = heart.scope.ecg
    if not heart.scope.beat_count:
        return
    ecg = fetal_ecg.reported
    lead_count = len(ecg.average.labels) if ecg else 0
    leads_text = f"; the {_MAX_LEAD_COUNT} least noisy of {lead_count} leads are shown"
    flow.add_heading(
        "Signal-averaged ECG",
        f"Sinus beats{leads_text * (lead_count > _MAX_LEAD_COUNT)}. Intervals are given with their "
        "95 % range (±). T/QRS is a research measurement.",
    )
    if ecg is None:
        flow.add_paragraph(f"The signal-averaged ECG {fetal_ecg.missing_reason}.", NOTE)
        return
    ecg = ecg.select_clearest_leads(_MAX_LEAD_COUNT)
    labels = tuple(map(redactor.redact_text, ecg.average.labels))
    ecg = replace(ecg, average=replace(ecg.average, labels=labels))
    flow.add_plot(
        0.36 * WIDTH,
        lambda painter, rect: paint_averaged_ecg(
            painter, EcgArea.fit_to_rect(rect, ecg), ecg, LIGHT
        ),
    )
    flow.add_fields(_list_fields(heart, _ECG_KEYS, redactor))
    trend = fetal_ecg.compute_t_qrs_trend(progress=progress)
    for rise in trend.rises if trend else ():
        flow.add_paragraph(
            f"{' to '.join(map(redactor.format_time, rise.stretch))}: {rise.label}, {rise.note}"
        )


def add_rr_charts(flow: Flow, heart: HeartSummary, redactor: Redactor) -> None:
    tachogram, poincare = build_rr_charts(heart)

    def paint_charts(painter: QPainter, rect: QRectF) -> None:
        split_px = 0.7 * rect.width()
        paint_chart(
            tachogram,
            painter,
            rect.adjusted(0, 0, split_px - rect.width(), 0),
            redactor.clock_origin,
        )
        paint_chart(
            replace(poincare, title="Poincaré plot"), painter, rect.adjusted(split_px, 0, 0, 0)
        )

    if poincare.points:
        flow.add_plot(0.28 * WIDTH, paint_charts)


def add_strips(flow: Flow, scope: HeartScope, redactor: Redactor) -> None:
    """Add one rhythm strip per finding in `scope`, or one at the middle beat if there are none."""
    leads = select_strip_leads(scope)
    if scope.recording is None or not leads or not scope.beat_count:
        return
    recording = redactor.redact_source(
        replace(scope.recording, channels=tuple(leads), spans=(), beats=())
    )
    page_setup = replace(
        PageSetup.from_recording(recording), ecg_grid=True, origin=redactor.clock_origin
    )
    loss_spans = [Span(a, b - a, "excluded") for a, b in scope.reading.signal_loss]
    rows = {"Signal lost": loss_spans} if loss_spans else {}
    printer = TracePrinter(recording, None, page_setup, rows, {"Beats": [scope.beats]})
    page_s, (first_s, last_s) = printer.compute_page_duration(WIDTH), scope.interval
    examples = {
        _format_example(item, redactor): item.example.onset_s
        - max(_LEAD_IN_S, (page_s - item.example.duration_s) / 2)
        for item in list_rhythm_findings(scope)
    } or {"Example": float(scope.beats.times_s[len(scope.beats) // 2]) // 1}
    flow.add_heading(
        "Rhythm strips",
        f"{page_setup.mm_per_s:g} mm/s when printed at actual size. ▼\u00a0normal, "
        f"{format_beat_legend()}.",
    )
    height = _FRAME_PX + _ROW_PX * len(rows) + _LANE_PX * len(leads)
    for caption, start_s in examples.items():
        flow.reserve_height(height + _CAPTION.line_height + 4)
        flow.add_paragraph(caption, _CAPTION)
        flow.add_plot(height, partial(printer.paint, max(min(start_s, last_s - page_s), first_s)))


def _list_fields(
    heart: HeartSummary, keys: Iterable[str], redactor: Redactor
) -> list[tuple[str, str]]:
    values = (heart.metrics[key] for key in keys)
    return [(v.display_name, redactor.redact_text(v.report_text)) for v in values if v.is_shown]


def _format_episodes(finding: RhythmFinding, redactor: Redactor) -> str:
    example = finding.example
    text = f"{example.duration_s:.0f} s from {redactor.format_time(example.onset_s)}"
    if finding.count > 1:
        text = f"{finding.count} episodes, {finding.duration_s:.0f} s in total; longest {text}"
    return ", ".join(filter(None, (f"{finding.label.capitalize()}: {text}", example.description)))


def _format_example(finding: RhythmFinding, redactor: Redactor) -> str:
    example = finding.example
    count_text = f" ({'typical' if finding.is_typical else 'longest'} of {finding.count:,})" * (
        finding.count > 1
    )
    time_text = redactor.format_time(example.onset_s, 1)
    return f"{finding.label.capitalize()}{count_text} at {time_text}: {example.description}"
