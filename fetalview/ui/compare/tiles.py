"""The current chain's main metrics, in tiles legible while a slider is dragged."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import override

from PySide6.QtCore import QEvent, QPointF, QRectF, QSize, Qt, Signal
from PySide6.QtGui import QColor, QFont, QHelpEvent, QMouseEvent, QPainter, QPaintEvent
from PySide6.QtWidgets import QToolTip, QWidget

from fetalview.evaluation.comparison_table import MetricMapping
from fetalview.evaluation.metrics import METRICS, Metric
from fetalview.ui.compare.error_layer import BeatErrorKind
from fetalview.ui.widgets import theme
from fetalview.ui.widgets.text import format_tooltip

ERROR_KIND_BY_METRIC: dict[str, BeatErrorKind] = {"fn": "missed", "fp": "false"}
"""Beat error kind, as labelled on the traces, of each metric whose beats are navigable."""
_COLUMN_COUNT, _TILE_WIDTH_PX, _MAX_TILE_HEIGHT_PX = 4, 94, 56
_BEAT_METRICS = ("f1", "se", "ppv", "timing_ms", "fetal_bpm", "maternal_bpm", "fn", "fp")
_TRUTH_METRICS = ("snr_db", "correlation", "rmse_uv", "qrs_excess_db", "fetal_bpm", "maternal_bpm")
_REFERENCE_FREE_METRICS = ("fetal_bpm", "maternal_bpm", "fetal_beats", "lost")


@dataclass(frozen=True)
class MetricChange:
    text: str
    colour: str


def compute_metric_change(
    metric: Metric, value: float | None, baseline_value: float | None
) -> MetricChange | None:
    """Return the change from `baseline_value`, or None if zero at the displayed precision.

    Also None for run time, whose differences are only jitter.
    """
    if value is None or baseline_value is None or metric.name == "run_s":
        return None
    if not round(value - baseline_value, metric.digits):
        return None
    colours = theme.get_theme()
    improvement = (
        metric.compute_merit(value) - metric.compute_merit(baseline_value)
        if metric.direction
        else 0
    )
    colour = (
        colours.success if improvement > 0 else colours.error if improvement < 0 else colours.muted
    )
    return MetricChange(metric.format_value(value - baseline_value, show_sign=True), colour)


class Tiles(QWidget):
    count_clicked = Signal(str, int)

    def __init__(self) -> None:
        super().__init__()
        self.metrics: Sequence[Metric] = [METRICS[name] for name in _BEAT_METRICS]
        self.values: MetricMapping = {}
        self._baseline_values: MetricMapping = {}
        self._is_provisional = False
        self.setFixedWidth(_COLUMN_COUNT * _TILE_WIDTH_PX)
        self.setMinimumHeight(76)
        self.setMouseTracking(True)

    def show_metrics(
        self,
        values: MetricMapping,
        baseline_values: MetricMapping,
        primary_metric: str,
        is_provisional: bool,
    ) -> None:
        """Display `values`; `primary_metric` names the metric that ranks the chains."""
        if values:
            trailing_metrics = ("f1", "lost") if "f1" in values else ("fetal_beats", "lost")
            energy_metric = "beat_energy_db" if "beat_energy_db" in values else "qrs_excess_db"
            extra_metrics = (energy_metric, "residue_db", "io_correlation", "run_s")
            names = (
                (*_TRUTH_METRICS, *trailing_metrics)
                if primary_metric == "snr_db"
                else (*_REFERENCE_FREE_METRICS, *extra_metrics)
            )
            self.metrics = [
                METRICS[n] for n in (_BEAT_METRICS if primary_metric == "f1" else names)
            ]
        self.values, self._baseline_values, self._is_provisional = (
            values,
            baseline_values,
            is_provisional,
        )
        self.setAccessibleName(
            ", ".join(f"{m.heading} {self.format_value(m.name)}" for m in self.metrics)
        )
        self.update()

    def format_value(self, name: str) -> str:
        return METRICS[name].format_value(self.values.get(name))

    def get_tile_rect(self, name: str) -> QRectF:
        index = [metric.name for metric in self.metrics].index(name)
        height = min(self.height() / 2, _MAX_TILE_HEIGHT_PX)
        row, column = divmod(index, _COLUMN_COUNT)
        return QRectF(
            column * _TILE_WIDTH_PX, row * height, _TILE_WIDTH_PX - 3, height - 3 * (row == 0)
        )

    @override
    def sizeHint(self) -> QSize:
        return QSize(_COLUMN_COUNT * _TILE_WIDTH_PX, 90)

    @override
    def paintEvent(self, event: QPaintEvent) -> None:
        with QPainter(self) as painter:
            painter.setRenderHint(QPainter.RenderHint.Antialiasing)
            for metric in self.metrics:
                self._paint_tile(painter, metric)

    @override
    def event(self, event: QEvent) -> bool:
        if isinstance(event, QHelpEvent) and event.type() == QEvent.Type.ToolTip:
            metric = self._find_metric_at(QPointF(event.pos()))
            text = f"{metric.display_name}: {metric.definition}" if metric else ""
            if metric and self._is_navigable(metric):
                text += "\nClick for the next one, Shift+click for the previous one."
            QToolTip.showText(event.globalPos(), format_tooltip(text), self)
            return True
        return super().event(event)

    @override
    def mouseMoveEvent(self, event: QMouseEvent) -> None:
        metric, shapes = self._find_metric_at(event.position()), Qt.CursorShape
        is_navigable = metric is not None and self._is_navigable(metric)
        self.setCursor(shapes.PointingHandCursor if is_navigable else shapes.ArrowCursor)

    @override
    def mousePressEvent(self, event: QMouseEvent) -> None:
        metric = self._find_metric_at(event.position())
        if metric and self._is_navigable(metric) and event.button() == Qt.MouseButton.LeftButton:
            is_backward = event.modifiers() & Qt.KeyboardModifier.ShiftModifier
            self.count_clicked.emit(metric.name, -1 if is_backward else 1)

    def _is_navigable(self, metric: Metric) -> bool:
        return metric.name in ERROR_KIND_BY_METRIC and bool(self.values.get(metric.name))

    def _find_metric_at(self, point: QPointF) -> Metric | None:
        return next((m for m in self.metrics if self.get_tile_rect(m.name).contains(point)), None)

    def _paint_tile(self, painter: QPainter, metric: Metric) -> None:
        colours, value, align = theme.get_theme(), self.values.get(metric.name), Qt.AlignmentFlag
        painter.setPen(QColor(colours.border))
        painter.setBrush(QColor(colours.background))
        painter.drawRoundedRect(
            self.get_tile_rect(metric.name).adjusted(0.5, 0.5, -0.5, -0.5), 4, 4
        )
        content_rect = self.get_tile_rect(metric.name).adjusted(6, 2, -4, -2)
        content_rect.adjust(0, (padding := max(content_rect.height() - 38, 0) / 2), 0, -padding)
        small_font, large_font = QFont(self.font()), QFont(self.font())
        small_font.setPointSizeF(small_font.pointSizeF() - 1)
        large_font.setPointSizeF(large_font.pointSizeF() + 3.5)
        large_font.setWeight(QFont.Weight.DemiBold)
        large_font.setItalic(self._is_provisional)
        painter.setFont(small_font)
        painter.setPen(QColor(colours.muted))
        symbols = {"fn": " ○", "fp": " ×", "fetal_bpm": " ▼", "maternal_bpm": " ▽"}
        change = compute_metric_change(metric, value, self._baseline_values.get(metric.name))
        display_name = metric.display_name + ("" if change else symbols.get(metric.name, ""))
        available_px = content_rect.width() - painter.fontMetrics().horizontalAdvance(
            change.text if change else ""
        )
        display_name = painter.fontMetrics().elidedText(
            display_name, Qt.TextElideMode.ElideRight, int(available_px)
        )
        painter.drawText(content_rect, align.AlignTop, display_name)
        if change:
            painter.setPen(QColor(change.colour))
            painter.drawText(content_rect, align.AlignTop | align.AlignRight, change.text)
        text_colours = {"fetal_bpm": colours.fetal, "maternal_bpm": colours.maternal}
        text_colour = (
            colours.error
            if self._is_navigable(metric)
            else text_colours.get(metric.name, colours.foreground)
        )
        painter.setPen(
            QColor(colours.muted if self._is_provisional or value is None else text_colour)
        )
        painter.setFont(large_font)
        text_origin = QPointF(content_rect.left(), content_rect.bottom() - 4)
        painter.drawText(text_origin, text := self.format_value(metric.name))
        text_origin += QPointF(painter.fontMetrics().horizontalAdvance(text) + 3, 0)
        painter.setFont(small_font)
        painter.setPen(QColor(colours.muted))
        painter.drawText(text_origin, "" if value is None else metric.unit)
