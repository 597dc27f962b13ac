"""CTG paper, identical on screen and in the report, with equal pixels per cm on both axes."""

import math
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np
from PySide6.QtCore import QLineF, QRectF, QSizeF, Qt
from PySide6.QtGui import QColor, QPainter, QPen

from fetalview.analysis.heart_scope import HeartAnalysis
from fetalview.core import Floats, Stretch
from fetalview.measures.ctg.baseline import NORMAL_BASELINE_BPM
from fetalview.measures.ctg.ehg import EHG_UNIT
from fetalview.measures.ctg.episodes import SINUSOIDAL
from fetalview.measures.ctg.events import ACCELERATION, LATE, PROLONGED, UNCLASSIFIED
from fetalview.measures.ctg.trace import RateTrace
from fetalview.ui.widgets.drawing import draw_polyline
from fetalview.ui.widgets.text import format_time, get_clock_offset_s
from fetalview.ui.widgets.theme import Theme, with_alpha

GUTTER_PX = 30.0
# Height of the time ruler between the two grids.
RULER_PX = 14.0
_SIGNAL_LOSS_BAR_PX = 3.0
_LABEL_PX = 13.0
_LABEL_ROW_COUNT = 3
_ALIGN_RIGHT = Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter


@dataclass(frozen=True)
class Paper:
    cm_per_min: float
    bpm_per_cm: float
    low_bpm: float
    high_bpm: float
    uterine_cm: float = 4.0
    uterine_max: float = 100.0

    @property
    def title(self) -> str:
        return f"{self.cm_per_min:g} cm/min, {self.bpm_per_cm:g} bpm/cm"

    @property
    def rate_cm(self) -> float:
        return (self.high_bpm - self.low_bpm) / self.bpm_per_cm

    @property
    def height_cm(self) -> float:
        return self.rate_cm + self.uterine_cm

    def fit_to_reading(self, reading: HeartAnalysis, crop: bool = False) -> Paper:
        """Return a copy whose rate range covers `reading`. `crop` removes the unused range."""
        rates = [
            trace.valid_values
            for trace in (reading.rate, reading.false_rate, reading.maternal_rate)
            if trace is not None
        ]
        percentiles_bpm = [
            percentile_bpm
            for bpm in rates
            if len(bpm)
            for percentile_bpm in np.percentile(bpm, (1, 99))
        ]
        low_bpm, high_bpm = (100.0, 170.0) if crop else (self.low_bpm, self.high_bpm)
        low_bpm = min([low_bpm, *(percentile_bpm - 5 for percentile_bpm in percentiles_bpm)])
        high_bpm = max([high_bpm, *(percentile_bpm + 10 for percentile_bpm in percentiles_bpm)])
        has_uterine, uterine_max = reading.uterine is not None, self.uterine_max
        if reading.uterine is not None and reading.uterine_unit == EHG_UNIT:
            # The EHG envelope is uncalibrated, so it is scaled to peak below the label.
            peak = np.percentile(np.append(reading.uterine.valid_values, 0), 99)
            uterine_max = max(uterine_max, 1.3 * float(peak))
        return replace(
            self,
            low_bpm=10 * math.floor(low_bpm / 10),
            high_bpm=10 * math.ceil(high_bpm / 10),
            uterine_cm=has_uterine * (self.uterine_cm / 2 if crop else self.uterine_cm),
            uterine_max=uterine_max,
        )


SLOW_PAPER = Paper(1, 20, 50, 210)
FAST_PAPER = Paper(3, 30, 30, 240)


@dataclass(frozen=True)
class PaperArea:
    """A region of `paper` with its top left corner at (`left`, `top`), gutter included."""

    paper: Paper
    left: float
    top: float
    width: float
    px_per_cm: float
    start_s: float
    # The recording's start, if times are displayed as time of day.
    origin: datetime | None = None

    @property
    def px_per_s(self) -> float:
        return self.px_per_cm * self.paper.cm_per_min / 60

    @property
    def stop_s(self) -> float:
        return self.start_s + self.rate_rect.width() / self.px_per_s

    @property
    def rate_rect(self) -> QRectF:
        height = self.paper.rate_cm * self.px_per_cm
        return QRectF(self.left + GUTTER_PX, self.top, self.width - GUTTER_PX, height)

    @property
    def uterine_rect(self) -> QRectF:
        rect = self.rate_rect.translated(0, self.rate_rect.height() + RULER_PX)
        rect.setHeight(self.paper.uterine_cm * self.px_per_cm)
        return rect

    def time_to_x(self, time_s: float) -> float:
        return self.left + GUTTER_PX + (time_s - self.start_s) * self.px_per_s

    def x_to_time(self, x: float) -> float:
        return self.start_s + (x - self.left - GUTTER_PX) / self.px_per_s

    def bpm_to_y(self, bpm: float) -> float:
        return self.top + (self.paper.high_bpm - bpm) / self.paper.bpm_per_cm * self.px_per_cm

    def get_band_rect(self, interval: Stretch) -> QRectF:
        """Return the part of the rate grid that `interval` covers."""
        rect = self.rate_rect
        rect.setLeft(self.time_to_x(min(max(interval[0], self.start_s), self.stop_s)))
        rect.setRight(self.time_to_x(min(max(interval[1], self.start_s), self.stop_s)))
        return rect


def paint_ctg(painter: QPainter, area: PaperArea, reading: HeartAnalysis, theme: Theme) -> None:
    painter.save()
    font = painter.font()
    font.setPixelSize(10)
    painter.setFont(font)
    _paint_grid(painter, area, theme, has_pressure_scale=reading.uterine_unit != EHG_UNIT)
    _paint_findings(painter, area, reading, theme)
    if area.paper.uterine_cm:
        text = f"Uterine activity ({reading.uterine_unit.replace(EHG_UNIT, 'EHG, uncalibrated')})"
        label_rect = area.uterine_rect.translated(1, 1)
        label_rect.setSize(QSizeF(painter.fontMetrics().horizontalAdvance(text) + 6, _LABEL_PX))
        _paint_label(painter, label_rect, text, theme.uterine, theme)
    painter.setRenderHint(QPainter.RenderHint.Antialiasing)
    rate_range = (area.paper.low_bpm, area.paper.high_bpm)
    for trace, rect, limits, colour in (
        (reading.baseline, area.rate_rect, rate_range, theme.muted),
        (reading.maternal_rate, area.rate_rect, rate_range, theme.maternal),
        (reading.false_rate, area.rate_rect, rate_range, theme.muted),
        (reading.rate, area.rate_rect, rate_range, theme.fetal),
        (reading.uterine, area.uterine_rect, (0.0, area.paper.uterine_max), theme.uterine),
    ):
        if trace is not None:
            painter.setClipRect(rect.adjusted(0, -1, 0, 1))
            x, y = _compute_points(area, trace, rect, limits)
            if trace is reading.baseline:
                y[x % 7 > 4] = np.nan
            draw_polyline(painter, x, y, colour)
    painter.restore()


def _compute_points(
    area: PaperArea, trace: RateTrace, rect: QRectF, limits: tuple[float, float]
) -> tuple[Floats, Floats]:
    """Return pixel coordinates.

    Out-of-range values are clipped so as not to resemble signal loss.
    """
    visible_trace = trace.crop(area.start_s - 1, area.stop_s + 1)
    fractions = np.clip((visible_trace.values - limits[0]) / (limits[1] - limits[0]), 0, 1)
    x = rect.left() + (visible_trace.times_s - area.start_s) * area.px_per_s
    return x, rect.bottom() - fractions * rect.height()


def _paint_grid(painter: QPainter, area: PaperArea, theme: Theme, has_pressure_scale: bool) -> None:
    paper, rate_rect, uterine_rect = area.paper, area.rate_rect, area.uterine_rect
    low_y, high_y = map(area.bpm_to_y, NORMAL_BASELINE_BPM)
    normal_range_rect = QRectF(rate_rect.left(), high_y, rate_rect.width(), low_y - high_y)
    painter.fillRect(normal_range_rect, with_alpha(theme.success, 0.07))
    grids = [rate_rect, uterine_rect] if paper.uterine_cm else [rate_rect]
    show_minor_lines = area.px_per_cm >= 22

    def build_horizontal_line(y: float) -> QLineF:
        return QLineF(rate_rect.left(), y, rate_rect.right(), y)

    minor_lines: list[QLineF] = []
    major_lines: list[QLineF] = []
    labels: list[tuple[float, float]] = []
    for bpm in range(int(paper.low_bpm), int(paper.high_bpm) + 1, 10):
        if bpm % paper.bpm_per_cm == 0:
            major_lines.append(build_horizontal_line(area.bpm_to_y(bpm)))
            if area.px_per_cm >= 12 or bpm % (2 * paper.bpm_per_cm) == 0:
                labels.append((min(area.bpm_to_y(bpm), rate_rect.bottom() - 3), bpm))
        elif show_minor_lines:
            minor_lines.append(build_horizontal_line(area.bpm_to_y(bpm)))
    if paper.uterine_cm:
        for fraction in np.linspace(0, 1, int(paper.uterine_cm) + 1).tolist():
            y = uterine_rect.bottom() - fraction * uterine_rect.height()
            major_lines.append(build_horizontal_line(y))
            if has_pressure_scale and (show_minor_lines or fraction in (0, 1)):
                labels.append((y + 3 * (2 * fraction - 1), fraction * paper.uterine_max))

    step_s = 30 if paper.cm_per_min == 1 else 10
    label_step_s = next((s for s in (60, 300, 600) if s * area.px_per_s >= 55), 1200)
    painter.setPen(QColor(theme.muted))
    offset_s = get_clock_offset_s(area.origin)
    first_tick_s = math.ceil((area.start_s + offset_s) / step_s) * step_s
    for tick_s in range(first_tick_s, int(area.stop_s + offset_s) + 1, step_s):
        x = area.time_to_x(time_s := tick_s - offset_s)
        lines = [QLineF(x, grid.top(), x, grid.bottom()) for grid in grids]
        if tick_s % label_step_s == 0:
            major_lines += lines
            if rate_rect.left() - 1 <= x <= rate_rect.right() - 20:
                label_rect = QRectF(
                    x - 30 + 12 * (x < rate_rect.left() + 12), rate_rect.bottom(), 60, RULER_PX
                )
                painter.drawText(
                    label_rect, Qt.AlignmentFlag.AlignCenter, format_time(time_s, 0, area.origin)
                )
        elif show_minor_lines or tick_s % (2 * step_s) == 0:
            minor_lines += lines
    for y, value in labels:
        painter.drawText(QRectF(area.left, y - 7, GUTTER_PX - 4, 14), _ALIGN_RIGHT, f"{value:g}")

    painter.setPen(QPen(with_alpha(theme.ecg_grid, 0.4), 0.5))
    painter.drawLines(minor_lines)
    painter.setPen(QPen(QColor(theme.ecg_grid), 0.8))
    painter.drawLines(major_lines)
    painter.setBrush(Qt.BrushStyle.NoBrush)
    painter.drawRects(grids)


def _paint_findings(
    painter: QPainter, area: PaperArea, reading: HeartAnalysis, theme: Theme
) -> None:
    """Paint labelled bands: events and exclusions at the top, episodes at the bottom."""
    findings = [(interval, "Excluded", theme.warning) for interval in reading.possibly_maternal]
    for event in reading.events:
        if event.label == ACCELERATION:
            findings.append((event.interval, "Accel.", theme.success))
        else:
            text = "Decel." if event.kind == UNCLASSIFIED else event.kind.capitalize()
            colour = theme.error if event.kind in (LATE, PROLONGED) else theme.removed
            findings.append((event.interval, text, colour))
    bands = [
        (area.get_band_rect(interval), text, colour) for interval, text, colour in sorted(findings)
    ]
    bands = [band for band in bands if band[0].width()]
    for band, _, colour in bands:
        painter.fillRect(band, with_alpha(colour, 0.14))
    painter.save()
    font = painter.font()
    font.setBold(True)
    painter.setFont(font)
    # The right edge of the last label in each row. A label takes the first row in which it fits.
    row_ends = [-math.inf] * int(np.clip(area.rate_rect.height() // 60, 1, _LABEL_ROW_COUNT))
    for band, text, colour in bands:
        width = painter.fontMetrics().horizontalAdvance(text) + 4
        left = min(
            max(band.center().x() - width / 2, area.rate_rect.left()),
            area.rate_rect.right() - width,
        )
        if (row := next((i for i, end in enumerate(row_ends) if end <= left), None)) is not None:
            row_ends[row] = left + width
            rect = QRectF(left, band.top() + 1 + row * _LABEL_PX, width, _LABEL_PX)
            _paint_label(painter, rect, text, colour, theme)
    for episode in reading.episodes:
        if (band := area.get_band_rect(episode.interval)).width():
            band.setBottom(
                band.bottom() - _SIGNAL_LOSS_BAR_PX - _LABEL_PX * (episode.label == SINUSOIDAL)
            )
            band.setTop(band.bottom() - _LABEL_PX)
            text = episode.label.capitalize()
            if painter.fontMetrics().horizontalAdvance(text) < band.width():
                _paint_label(painter, band, text, theme.error, theme)
            painter.fillRect(band, with_alpha(theme.error, 0.16))
    painter.restore()
    for contraction in reading.contractions if area.paper.uterine_cm else ():
        if (band := area.get_band_rect(contraction.interval)).width():
            band.setTop(area.uterine_rect.top())
            band.setBottom(area.uterine_rect.bottom())
            painter.fillRect(band, with_alpha(theme.uterine, 0.1))
    visible_rate = reading.rate.crop(area.start_s, area.stop_s)
    for interval in visible_rate.find_intervals(np.isnan(visible_rate.values)):
        band = area.get_band_rect(interval)
        band.setTop(band.bottom() - _SIGNAL_LOSS_BAR_PX)
        painter.fillRect(band, QColor(theme.signal_loss))


def _paint_label(painter: QPainter, rect: QRectF, text: str, colour: str, theme: Theme) -> None:
    painter.fillRect(rect, with_alpha(theme.background, 0.8))
    painter.setPen(QColor(colour))
    painter.drawText(rect, Qt.AlignmentFlag.AlignCenter, text)


def paint_legend(
    painter: QPainter,
    rect: QRectF,
    reading: HeartAnalysis,
    theme: Theme,
    title: str = "",
    time_label: str = "",
) -> None:
    """Paint `title`, the legend entries of `reading` that fit, and `time_label` in one line."""
    entries = [
        (
            "━ Heart rate (bpm)" if reading.maternal_rate is None else "━ Fetal (bpm)",
            theme.fetal,
            True,
        ),
        ("━ Maternal", theme.maternal, reading.maternal_rate is not None),
        ("╌ Baseline", theme.muted, reading.baseline.valid_s > 0),
        ("▮ Excluded: possibly maternal", theme.warning, bool(reading.possibly_maternal)),
        ("▬ Signal loss", theme.muted, True),
    ]
    painter.save()
    font = painter.font()
    font.setPixelSize(12)
    painter.setFont(font)
    painter.setPen(QColor(theme.foreground))
    painter.drawText(rect, Qt.AlignmentFlag.AlignVCenter, title)
    left = painter.fontMetrics().horizontalAdvance(title) + 14 * bool(title)
    font.setPixelSize(10)
    painter.setFont(font)
    painter.setPen(QColor(theme.muted))
    painter.drawText(rect, _ALIGN_RIGHT, time_label)
    right = rect.width() - painter.fontMetrics().horizontalAdvance(time_label) - 8
    for text, colour, is_visible in entries:
        if is_visible and left + painter.fontMetrics().horizontalAdvance(text) <= right:
            painter.setPen(QColor(colour))
            painter.drawText(rect.adjusted(left, 0, 0, 0), Qt.AlignmentFlag.AlignVCenter, text)
            left += painter.fontMetrics().horizontalAdvance(text) + 14
    painter.restore()
