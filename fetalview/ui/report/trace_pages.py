"""The report's traces, drawn with the on-screen settings and the raters' annotations."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from PySide6.QtCore import QRectF
from PySide6.QtGui import QPainter

from fetalview.analysis.model import Analysis
from fetalview.analysis.newborn import is_neonatal
from fetalview.core import Beats, Heart, Role, Span, Stretch
from fetalview.measures.eeg.discharges import RHYTHMIC_DISCHARGE
from fetalview.measures.eeg.patterns import BURST, PATTERNS
from fetalview.measures.eeg.residue import RESIDUAL_ECG
from fetalview.ui.report.anonymiser import Redactor
from fetalview.ui.report.eeg_section import find_pending_spans
from fetalview.ui.report.flow import LANDSCAPE_RECT, NOTE, WARNING, WIDTH, Flow, TextStyle
from fetalview.ui.report.request import ReportRequest
from fetalview.ui.traces.export import PageSetup, TracePrinter
from fetalview.ui.widgets.drawing import format_beat_legend
from fetalview.ui.widgets.text import format_time

MAX_PAGES = 300
_MAX_INTERBURST_PAGES, _MAX_FINDING_PAGES = 8, 12
_SIGNAL_ROLES = (Role.ABDOMINAL, Role.THORACIC, Role.FETAL_ECG, Role.EEG, Role.OTHER)
_SAMPLE_FRACTIONS = (0.25, 0.75)
# `_FRAME_PX` covers the annotation rows, the rate strip and the ruler.
_LANE_PX, _FRAME_PX, _MAX_HEIGHT_PX = 56, 120, 940
_HEADER_HEIGHT_PX = 36
_LEAD_IN_S = 3.0


def add_traces(flow: Flow, request: ReportRequest, analysis: Analysis, redactor: Redactor) -> None:
    """Add sample traces: EEG on separate landscape pages, other leads inline."""
    recording, result = request.scoring_case.recording, analysis.result
    summary, interval = analysis.eeg, analysis.interval
    # A CTG recording has no signals other than those on the CTG paper.
    if not recording.with_role(*_SIGNAL_ROLES):
        return
    page_setup = (request.page_setup or PageSetup.from_recording(recording)).fit_to_recording(
        recording
    )
    rows = _build_span_rows(analysis, redactor)
    beat_rows = {
        f"Beats of {redactor.redact_text(layer.rater)}": series
        for layer in analysis.annotations.layers
        if (
            series := [
                Beats(table.times_s, heart, types=table.selectable_types)
                for heart in Heart
                if len(table := layer.get_table(heart))
            ]
        )
    }
    reading = analysis.heart and analysis.heart.scope.reading
    if redactor.is_enabled:
        page_setup = replace(page_setup.with_renamed_channels(redactor.redact_text), origin=None)
    printer = TracePrinter(
        redactor.redact_source(recording),
        result and redactor.redact_source(result),
        page_setup,
        rows,
        beat_rows,
        (reading.beats, reading.signal_loss) if reading and reading.beats else None,
    )
    is_eeg = Role.EEG in recording.roles
    page_s = printer.compute_page_duration(LANDSCAPE_RECT.width() if is_eeg else WIDTH)
    findings = [span for row_name, spans in rows.items() for span in spans if row_name != _FLAG_ROW]
    starts_s = _select_page_starts(request, findings if is_eeg else (), interval, page_s)
    legend = "▼ heartbeat" if is_neonatal(recording) else "▼ fetal beat, ▽ maternal beat"
    legend += f", {format_beat_legend()}" * bool(beat_rows and not is_eeg)
    legend = f" {legend}." * bool(beat_rows or (result and result.beats))
    if is_eeg:
        title = f"Montage: {summary.montage}" if summary else "EEG"
        for start_s in starts_s[:MAX_PAGES]:
            flow.add_landscape_page(partial(_paint_eeg, printer, title, legend, start_s, page_s))
    else:
        start_times_text = (
            " and ".join(map(redactor.format_time, starts_s))
            if len(starts_s) < 5
            else redactor.format_time(starts_s[0])
        )
        speed_text = f"{page_setup.mm_per_s:.3g} mm/s when printed at actual size"
        flow.add_heading("Sample traces", f"From {start_times_text}, at {speed_text}.{legend}")
        height = min(_LANE_PX * printer.lane_count + _FRAME_PX, _MAX_HEIGHT_PX)
        for start_s in starts_s[:MAX_PAGES]:
            flow.add_plot(height, partial(printer.paint, start_s))
    if len(starts_s) > MAX_PAGES:
        stop_text = redactor.format_time(starts_s[MAX_PAGES])
        flow.add_paragraph(
            f"The traces stop at {stop_text}; select a later interval for the rest.", WARNING
        )


_INTERBURST_ROW, _SUGGESTION_ROW, _DISCHARGE_ROW, _FLAG_ROW = (
    "Interval",
    "Suggested",
    "Suggested discharge",
    "Flags",
)


def _build_span_rows(analysis: Analysis, redactor: Redactor) -> dict[str, list[Span]]:
    """Return the spans drawn above the lanes, keyed by row name."""
    layers, summary = analysis.annotations.layers, analysis.eeg
    rows = {}
    if summary and (interburst := summary.head.longest_interburst):
        label = f"Longest interburst interval, {interburst.duration_s:.1f} s"
        rows[_INTERBURST_ROW] = [Span(interburst.interval[0], interburst.duration_s, label)]
    rows[_DISCHARGE_ROW] = find_pending_spans(analysis, [RHYTHMIC_DISCHARGE])
    for layer in layers:
        marks = [replace(span, label=redactor.redact_label(span.label)) for span in layer.spans]
        rows[f"Events by {redactor.redact_text(layer.rater)}"] = marks
    rows[_SUGGESTION_ROW] = find_pending_spans(analysis, PATTERNS)
    rows[_FLAG_ROW] = find_pending_spans(analysis, [RESIDUAL_ECG])
    return {row_name: spans for row_name, spans in rows.items() if spans}


def _select_page_starts(
    request: ReportRequest, findings: Sequence[Span], interval: Stretch, page_s: float
) -> list[float]:
    """Return page start times from `request`, else from `findings`, else at `_SAMPLE_FRACTIONS`.

    The last fallback is a single page if `interval` spans at most four pages.
    """
    if request.every_page:
        return np.arange(interval[0], interval[1] - 0.01 * page_s, page_s).tolist() or [interval[0]]
    if selected_starts_s := list(
        request.page_starts_s or _select_finding_pages(findings, interval, page_s)
    ):
        return selected_starts_s
    duration_s = interval[1] - interval[0]
    fixed_starts_s = [interval[0] + fraction * duration_s // 1 for fraction in _SAMPLE_FRACTIONS]
    return fixed_starts_s if duration_s > 4 * page_s else [interval[0]]


def _select_finding_pages(
    findings: Sequence[Span], interval: Stretch, page_s: float
) -> list[float]:
    """Return page starts that cover the longest interburst interval and the other findings.

    The interval is covered in full with its adjacent bursts; other findings only at their onset.
    """

    def iter_page_starts(span: Span) -> Iterator[float]:
        first_s = max(span.onset_s - min(_LEAD_IN_S, page_s / 4), interval[0]) // 1
        if not span.label.startswith("Longest interburst"):
            yield first_s
            return
        starts_s = np.arange(first_s, min(span.stop_s + 1.5, interval[1]), page_s).tolist()
        yield from (
            starts_s[: _MAX_INTERBURST_PAGES - 1] + starts_s[_MAX_INTERBURST_PAGES - 1 :][-1:]
        )

    starts_s: list[float] = []
    eligible_spans = (span for span in findings if span.label != BURST and span.between(*interval))
    for span in eligible_spans:
        if len(starts_s) >= _MAX_INTERBURST_PAGES + _MAX_FINDING_PAGES:
            break
        if not any(start_s <= span.onset_s < start_s + 0.8 * page_s for start_s in starts_s):
            starts_s += iter_page_starts(span)
    return sorted(starts_s)


def _paint_eeg(
    printer: TracePrinter,
    title: str,
    legend: str,
    start_s: float,
    page_s: float,
    painter: QPainter,
    rect: QRectF,
) -> None:
    height = min(rect.height() - _HEADER_HEIGHT_PX, 2 * _LANE_PX * printer.lane_count + _FRAME_PX)
    plot_rect = QRectF(rect.left(), rect.top() + _HEADER_HEIGHT_PX, rect.width(), height)
    scales_text = printer.paint(start_s, painter, plot_rect)
    time_range_text = " to ".join(
        format_time(t, 0, printer.page_setup.origin) for t in (start_s, start_s + page_s)
    )
    TextStyle(13, bold=True).draw(rect.left(), rect.top(), f"{time_range_text} · {title}", painter)
    note = f"{scales_text}. True to scale when printed at actual size.{legend}"
    NOTE.draw(rect.left(), rect.top() + 18, NOTE.wrap(note, rect.width())[0], painter)
