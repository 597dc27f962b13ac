"""The report's CTG sections: findings, FIGO's features, the paper and the events."""

from functools import partial

import numpy as np
from PySide6.QtCore import QRectF
from PySide6.QtGui import QPainter

from fetalview.analysis.ctg_findings import list_findings
from fetalview.analysis.heart_scope import HeartScope
from fetalview.analysis.heart_summary import HeartSummary
from fetalview.ui.report.anonymiser import Redactor
from fetalview.ui.report.flow import BODY, LEFT, WARNING, WIDTH, Flow
from fetalview.ui.report.heart_section import get_source_name
from fetalview.ui.widgets import ctg_paper as ctg
from fetalview.ui.widgets.ctg_events import EVENT_COLUMNS, build_event_row
from fetalview.ui.widgets.ctg_summary import FIGO_COLUMNS, build_figo_row
from fetalview.ui.widgets.image_export import PX_PER_MM
from fetalview.ui.widgets.theme import LIGHT
from fetalview.ui.widgets.time_axis import get_time_label

_MAX_STRIPS = 40
# Two strips of fast paper.
_MAX_FAST_PAPER_S = 680.0
_LEGEND_HEIGHT_PX = 16.0


def add_findings(flow: Flow, heart: HeartSummary, redactor: Redactor) -> None:
    """Add the CTG summary, unless the recording is too short for a FIGO window."""
    if heart.figo_windows:
        flow.add_heading("CTG summary", f"Source: {get_source_name(heart.scope, redactor)}.")
        for finding in list_findings(heart, redactor.format_time):
            flow.add_paragraph(finding.text, WARNING if finding.is_emphasised else BODY)


def add_figo_table(flow: Flow, heart: HeartSummary, redactor: Redactor) -> None:
    if heart.figo_windows and heart.scope.rate.valid_s:
        flow.add_heading(
            "FIGO features per 30 min",
            "Baseline and variability (Variab.) are in bpm. Contr.: contractions per 10 min. With "
            "contr.: contractions that have a deceleration. No rate: signal lost or excluded. "
            "Only a clinician assigns a class.",
        )
        rows = (
            build_figo_row(window, redactor.clock_origin, redactor.redact_text)
            for window in heart.figo_windows
        )
        flow.add_table(list(FIGO_COLUMNS), rows, gap=8)


def add_ctg(flow: Flow, scope: HeartScope, cm_per_min: int | None, redactor: Redactor) -> None:
    reading, interval, source_name = scope.reading, scope.interval, get_source_name(scope, redactor)
    origin = redactor.clock_origin
    is_fast = cm_per_min == 3 if cm_per_min else interval[1] - interval[0] <= _MAX_FAST_PAPER_S
    paper = (ctg.FAST_PAPER if is_fast else ctg.SLOW_PAPER).fit_to_reading(reading)
    px_per_cm, available_cm = 10 * PX_PER_MM, (WIDTH - ctg.GUTTER_PX) / PX_PER_MM / 10
    strip_s = 60 * (available_cm // 1) / paper.cm_per_min
    width = ctg.GUTTER_PX + available_cm // 1 * px_per_cm
    starts_s = np.arange(interval[0], interval[1] - 0.01 * strip_s, strip_s).tolist() or [
        interval[0]
    ]

    def paint_strip(start_s: float, painter: QPainter, rect: QRectF) -> None:
        area = ctg.PaperArea(paper, LEFT, rect.top() + 3, width, px_per_cm, start_s, origin)
        ctg.paint_ctg(painter, area, reading, LIGHT)

    def paint_legend(painter: QPainter, rect: QRectF) -> None:
        rect = QRectF(LEFT + ctg.GUTTER_PX, rect.top(), width - ctg.GUTTER_PX, rect.height())
        ctg.paint_legend(painter, rect, reading, LIGHT, "", get_time_label(interval, origin))

    height = paper.height_cm * px_per_cm + ctg.RULER_PX + 8
    flow.add_heading("CTG", f"{source_name}. {paper.title} when printed at actual size.")
    flow.add_plot(_LEGEND_HEIGHT_PX, paint_legend, keep_with_height=height + 4)
    for start_s in starts_s[:_MAX_STRIPS]:
        flow.add_plot(height, partial(paint_strip, start_s))
    if len(starts_s) > _MAX_STRIPS:
        stop_text = redactor.format_time(starts_s[_MAX_STRIPS])
        flow.add_paragraph(
            f"The paper stops at {stop_text}; select a later interval for the rest.", WARNING
        )
    if events := scope.events:
        # The last column is the lag, which needs contractions.
        column_count = len(EVENT_COLUMNS) - (not reading.contractions)
        lag_note = " Lag: from the peak of the associated contraction to the nadir."
        flow.add_heading(
            "Accelerations and decelerations",
            "Detected automatically, with any corrections by a rater. Area: beats gained or lost "
            f"relative to the baseline.{lag_note if reading.contractions else ''}",
        )
        rows = (
            [cell.text for cell in build_event_row(event, origin)[:column_count]]
            for event in events
        )
        flow.add_table(
            EVENT_COLUMNS[:column_count], rows, right_aligned_columns=range(2, column_count)
        )
