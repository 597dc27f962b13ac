"""Base class of the signal tabs: one channel, raw and as each chain processes it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, override

import pyqtgraph as pg
from PySide6.QtCore import Qt

from fetalview.analysis.lead_measurements import LeadScope
from fetalview.chains.result import Result
from fetalview.core import Channel, Floats, Progress, Role, Stretch
from fetalview.session.lanes import EXTRACTED_LABEL
from fetalview.ui.services.context import Context
from fetalview.ui.services.jobs import Job
from fetalview.ui.services.scope_box import (
    FULL_RECORDING,
    NO_SELECTION_MESSAGE,
    PAGE,
    SELECTION,
    ScopeBox,
)
from fetalview.ui.widgets import theme
from fetalview.ui.widgets.combo_box import ComboBox, populate_combo_box
from fetalview.ui.widgets.control_panel import ControlPanel
from fetalview.ui.widgets.layouts import hbox
from fetalview.ui.widgets.plot import Plot
from fetalview.ui.widgets.tab import Tab
from fetalview.ui.widgets.table import Cell, Table

RAW, PROCESSED, TRUTH = "Raw", "Processed", "Ground truth"


@dataclass(frozen=True, eq=False)
class LeadVersion:
    """One lead from one source, with its line style and legend entry."""

    name: str
    channel: Channel
    colour: str
    style: Qt.PenStyle = Qt.PenStyle.SolidLine

    @property
    def legend_cell(self) -> Cell:
        line_glyphs = {Qt.PenStyle.DashLine: "╍", Qt.PenStyle.DotLine: "┈"}
        text = f"{line_glyphs.get(self.style, '━')} {self.name}"
        return Cell(text, tip=self.name, colour=self.colour)


type LeadTask[T] = Callable[[LeadScope, list[LeadVersion], Progress], T]


class SignalTab(Tab):
    """Base class of tabs that measure one lead.

    Subclasses implement `build_task`, whose task runs in a worker thread, and `show_measurement`.
    """

    def __init__(self, context: Context, plots: Sequence[Plot]) -> None:
        super().__init__()
        self.context, self.plots, self.table = context, plots, (table := Table())
        self._job = Job(self, finish_running=True)
        self._selected_lead = ""

        self.lead_box, control_panel = ComboBox(), ControlPanel()
        self.scope_box = ScopeBox(context.viewport, (FULL_RECORDING, PAGE, SELECTION))
        self.form, self.note_view = control_panel.form, control_panel.note_view
        self.form.addRow("Channel", self.lead_box)
        self.form.addRow("Scope", self.scope_box)
        table.fit_width_to_contents()
        table.hide()
        table.verticalHeader().setDefaultSectionSize(self.fontMetrics().height() + 3)
        layout = hbox(control_panel, parent=self, margins=0, spacing=4)
        for plot in plots:
            plot.setMinimumWidth(240)
            layout.addWidget(plot, 1)
        layout.addWidget(table)
        self._set_plot_message("Measuring…")
        self.lead_box.activated.connect(self._on_lead_selected)
        self.invalidate_on(
            context.results.changed,
            context.session.scoring.reference_changed,
            context.session.annotated.recording_changed,
            context.session.annotated.marks_changed,
            context.frame.theme_changed,
            self.scope_box.interval_changed,
        )

    def build_task(self, interval: Stretch) -> LeadTask[Any] | str:
        """Return the measurement task for `interval`, or a message stating why there is none."""
        raise NotImplementedError

    def show_measurement(self, measurement: Any) -> None:
        raise NotImplementedError

    @property
    def result(self) -> Result | None:
        """The displayed result; it may be a preview, so that parameter edits update this tab."""
        return self.context.results.current_run.displayed_result

    @override
    def refresh(self) -> None:
        if self.context.results.is_stale and self.context.live_chain.is_busy:
            self.show_status("Out of date: processing…", is_warning=True)
            return
        populate_combo_box(self.lead_box, self._get_lead_labels(), self._selected_lead)
        if (interval := self.scope_box.interval) is None:
            self.show_message(NO_SELECTION_MESSAGE)
            return
        if self.result and self.context.results.current_run.is_preview:
            interval = (
                max(interval[0], self.result.interval[0]),
                min(interval[1], self.result.interval[1]),
            )
        task = self.build_task(interval)
        if isinstance(task, str):
            self.show_message(task)
            return
        layers, label = self.context.session.blinding.layers, self.lead_box.currentData()
        scope = LeadScope(self.context.recording, self.result, layers, label, interval)
        if not self.table.rowCount():
            self._set_plot_message("Measuring…")
        self._job.start(
            partial(task, scope, self._collect_versions()),
            self._on_measured,
            lambda error: self.show_message(str(error)),
        )

    def show_message(self, reason: str) -> None:
        self._job.cancel()
        self._set_plot_message(reason)
        self.table.set_rows([])
        self.table.hide()
        self.show_status("")

    def show_status(self, text: str, is_warning: bool = False) -> None:
        is_preview = bool(text) and self.context.results.current_run.is_preview
        prefix = "Preview of this page. " * is_preview + "⚠ " * is_warning
        self.note_view.show_text(prefix + text, is_warning)

    def _set_plot_message(self, message: str) -> None:
        for plot in self.plots:
            plot.set_message(message if plot is self.plots[-1] else " ")

    def _on_measured(self, measurement: Any) -> None:
        for plot in self.plots:
            plot.clear()
            plot.set_message("")
        self.table.show()
        self.show_measurement(measurement)

    def _get_lead_labels(self) -> list[str]:
        """Return lead labels, with the chain's outputs first and the primary lead at the top."""
        channels = (
            *(self.result.channels if self.result else ()),
            *self.context.recording.channels,
        )
        sorted_channels = sorted(
            channels, key=lambda c: (c.label != EXTRACTED_LABEL, c.role is not Role.EEG)
        )
        return list(dict.fromkeys(channel.label for channel in sorted_channels))

    def _collect_versions(self) -> list[LeadVersion]:
        colours, ground_truth = (
            theme.get_theme(),
            self.context.session.scoring.resolved_reference.ground_truth,
        )
        truth = ground_truth and ground_truth.truth
        sources = [
            (RAW, self.context.recording.channels, colours.muted, Qt.PenStyle.SolidLine),
            (
                PROCESSED,
                self.result.channels if self.result else (),
                colours.output,
                Qt.PenStyle.SolidLine,
            ),
            *(
                (
                    c.name,
                    result.channels,
                    colours.get_series_colour(c.colour_index),
                    Qt.PenStyle.DashLine,
                )
                for c, result in self.context.results.candidates
            ),
            (TRUTH, truth.channels if truth else (), colours.foreground, Qt.PenStyle.DotLine),
        ]
        return [
            LeadVersion(name, channel, colour, style)
            for name, channels, colour, style in sources
            for channel in channels
            if channel.label == self.lead_box.currentText()
        ]

    def _on_lead_selected(self) -> None:
        self._selected_lead = self.lead_box.currentText()
        self.invalidate()


def draw_line(plot: Plot, x: Floats, y: Floats, version: LeadVersion) -> None:
    plot.plot(
        x, y, pen=pg.mkPen(version.colour, style=version.style), connect="finite", antialias=True
    )


def draw_zero_line(plot: Plot, angle_degrees: int) -> None:
    pen = pg.mkPen(theme.get_theme().muted, style=Qt.PenStyle.DotLine)
    plot.addItem(pg.InfiniteLine(0, angle_degrees, pen), ignoreBounds=True)


def draw_band(plot: Plot, x: Floats, lower_bound: Floats, upper_bound: Floats, colour: str) -> None:
    edges = (pg.PlotCurveItem(x, y) for y in (lower_bound, upper_bound))
    band = pg.FillBetweenItem(*edges, brush=theme.with_alpha(colour, 0.22))
    band.setZValue(-10)
    plot.addItem(band)
