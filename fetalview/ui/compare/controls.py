"""Compact combo boxes and buttons for the metrics dock."""

from collections.abc import Callable

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QComboBox, QToolButton, QWidget

from fetalview.core import Stretch
from fetalview.evaluation.ground_truth import format_time_range
from fetalview.evaluation.metrics import Metric
from fetalview.ui.traces.context import TraceContext
from fetalview.ui.widgets.combo_box import populate_combo_box
from fetalview.ui.widgets.dialogs import report_errors
from fetalview.ui.widgets.text import format_time, format_tooltip


def populate_metric_box(
    box: QComboBox, metrics: list[Metric], selected_name: str | None = None
) -> None:
    populate_combo_box(box, {metric.name: metric.heading for metric in metrics}, selected_name)
    for index, metric in enumerate(metrics):
        box.setItemData(index, format_tooltip(metric.definition), Qt.ItemDataRole.ToolTipRole)


def build_tool_button(
    text: str, tooltip: str, callback: Callable[[], object] | None = None
) -> QToolButton:
    """Return a tool button; a `FetalviewError` from `callback` is shown in a dialog."""
    widget = QToolButton()
    widget.setText(text)
    widget.setToolTip(format_tooltip(tooltip))
    widget.setFocusPolicy(Qt.FocusPolicy.TabFocus)
    if callback is not None:
        widget.clicked.connect(wrap_with_error_dialog(widget, callback))
    return widget


def wrap_with_error_dialog(parent: QWidget, callback: Callable[[], object]) -> Callable[[], object]:
    """Return a slot that runs `callback` and shows its errors in a dialog."""
    return lambda: report_errors(parent)(callback)()


def format_range(context: TraceContext, interval: Stretch) -> str:
    """Format `interval` in elapsed seconds, or as times of day if clock time is on."""
    if (origin := context.traces.page_layout.origin) is None:
        return format_time_range(interval)
    return "–".join(format_time(time_s, 1, origin) for time_s in interval)
