"""Rendering of heart charts with pyqtgraph."""

from datetime import datetime

import pyqtgraph as pg
from pyqtgraph.GraphicsScene.mouseEvents import MouseClickEvent
from PySide6.QtCore import Qt, Signal
from PySide6.QtWidgets import QWidget

from fetalview.ui.widgets import theme
from fetalview.ui.widgets.heart_charts import ChartSpec
from fetalview.ui.widgets.layouts import hbox
from fetalview.ui.widgets.plot import Plot


class PlotPair(QWidget):
    """A trend plot and a detail plot. A click on the trend emits its time in seconds."""

    time_clicked = Signal(float)

    def __init__(self) -> None:
        super().__init__()
        self.trend_plot, self.detail_plot = Plot(), Plot()
        hbox((self.trend_plot, 3), (self.detail_plot, 2), parent=self, margins=0, spacing=2)
        self.trend_plot.scene().sigMouseClicked.connect(self._on_trend_clicked)

    def show_charts(self, specs: tuple[ChartSpec, ChartSpec], origin: datetime | None) -> None:
        for plot, spec in zip((self.trend_plot, self.detail_plot), specs, strict=True):
            draw_chart(plot, spec, origin)

    def _on_trend_clicked(self, event: MouseClickEvent) -> None:
        if event.button() == Qt.MouseButton.LeftButton:
            self.time_clicked.emit(self.trend_plot.plotItem.vb.mapSceneToView(event.scenePos()).x())


def draw_chart(plot: Plot, spec: ChartSpec, origin: datetime | None) -> None:
    """Replace the contents of `plot`. With `origin`, a time axis shows the time of day."""
    colours = theme.get_theme()
    plot.clear()
    plot.setLogMode(y=spec.is_log_y)
    plot.setAspectLocked(spec.has_equal_axes)
    plot.enableAutoRange()
    plot.set_labels(spec.title, spec.x_label, spec.y_label)
    plot.set_time_axis(spec.interval_s, origin)
    plot.set_message(spec.message)
    if spec.has_equal_axes:
        plot.addItem(pg.InfiniteLine((0, 0), 45, pen=colours.border), ignoreBounds=True)
    if spec.y_limits:
        plot.setYRange(*spec.y_limits)
    if spec.line:
        plot.plot(*spec.line, pen=colours.fetal, connect="finite")
    if spec.points:
        is_dense = len(spec.points[0]) >= 200
        brush = theme.with_alpha(colours.fetal, 0.55 if is_dense else 1.0)
        plot.addItem(
            pg.ScatterPlotItem(*spec.points, size=3 if is_dense else 5, pen=None, brush=brush)
        )
    if spec.bars:
        brush, no_pen = theme.with_alpha(colours.fetal, 0.75), pg.mkPen(None)
        plot.addItem(
            pg.BarGraphItem(x=spec.bars[0], height=spec.bars[1], width=50, brush=brush, pen=no_pen)
        )
    if spec.outline:
        plot.plot(*spec.outline, pen=colours.foreground, antialias=True)
    band_colour = colours.warning if spec.interval_s else colours.accent
    for index, (limits, name) in enumerate(spec.bands):
        brush = theme.with_alpha(band_colour, 0.08 if index % 2 else 0.18)
        region = pg.LinearRegionItem(limits, brush=brush, pen=pg.mkPen(None), movable=False)
        pg.InfLineLabel(region.lines[0], name, position=1, color=band_colour, anchors=[(0, 0)] * 2)
        plot.addItem(region, ignoreBounds=True)
