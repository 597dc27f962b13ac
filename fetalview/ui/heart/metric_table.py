"""Table of heart rate metrics, each with its definition as a tooltip."""

from collections.abc import Sequence

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QHeaderView

from fetalview.analysis.metrics import MetricValue
from fetalview.ui.widgets import theme
from fetalview.ui.widgets.table import Cell, Table


class HeartMetricTable(Table):
    def __init__(self) -> None:
        super().__init__(["Measurement", "Value", "Unit"])
        self.setWordWrap(True)
        self.setVerticalScrollMode(Table.ScrollMode.ScrollPerPixel)
        self.setShowGrid(False)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.verticalHeader().setMinimumSectionSize(1)
        self.verticalHeader().setSectionResizeMode(QHeaderView.ResizeMode.ResizeToContents)
        self.horizontalHeader().hide()
        self.horizontalHeader().setStretchLastSection(True)

    def show_metrics(self, metrics: Sequence[MetricValue]) -> None:
        """Display `metrics`; an unavailable one shows the reason instead of its value and unit."""
        muted_colour, scroll_position = theme.get_theme().muted, self.verticalScrollBar().value()

        def build_row(metric: MetricValue) -> tuple[Cell, ...]:
            name_cell = Cell(metric.display_name, tip=metric.metric.definition)
            if metric.value is None:
                return name_cell, Cell(metric.note, tip=metric.note, colour=muted_colour), Cell("")
            note_cell = Cell(metric.suffix_text, tip=metric.text, colour=muted_colour)
            return name_cell, Cell(metric.value_text, metric.value), note_cell

        self.clearSpans()
        self.set_rows(map(build_row, metrics))
        for index, metric in enumerate(metrics):
            if metric.value is None:
                self.setSpan(index, 1, 1, 2)
        for column, text in enumerate(("Variable decelerations", "8888.8", "ms")):
            self.setColumnWidth(column, self.fontMetrics().horizontalAdvance(text) + 8)
        self.verticalScrollBar().setValue(scroll_position)
