"""A step's diagnostic plot whose x axis is not time, drawn in the step's card."""

from collections.abc import Callable

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import QRectF, Qt

from fetalview.methods.parameters import Value
from fetalview.methods.picture import Picture
from fetalview.ui.widgets import theme
from fetalview.ui.widgets.plot import Plot
from fetalview.ui.widgets.text import format_tooltip

_MAX_LEGEND_ENTRIES = 4


class DiagnosticPlotWidget(Plot):
    def __init__(self, set_parameter: Callable[[str, Value], None]) -> None:
        super().__init__()
        self._set_parameter = set_parameter
        self.setFixedHeight(170)
        self._legend = self.addLegend(offset=(-4, 2), labelTextSize="8pt", verSpacing=-8)

    def show_diagnostic(self, diagnostic: Picture) -> None:
        colours = theme.get_theme()
        self.clear()
        self._legend.setLabelTextColor(colours.foreground)
        self.set_labels(diagnostic.title, diagnostic.x_label, diagnostic.y_label or "Amplitude")
        if image := diagnostic.image:
            item = pg.ImageItem(np.nan_to_num(image.values).T)
            item.setColorMap("viridis")
            (left, right), (y_min, y_max) = image.x_range, image.y_range
            item.setRect(QRectF(left, y_min, right - left, y_max - y_min))
            self.addItem(item)
        series_colours = (colours.accent, colours.fetal, *colours.series)
        for index, curve in enumerate(diagnostic.curves):
            colour, y = (
                series_colours[index % len(series_colours)],
                np.asarray(curve.y, dtype=float),
            )
            if diagnostic.stacked:
                y = 0.5 * y / (np.fmax.reduce(np.abs(y), initial=0.0) or 1) - index
            name = (
                format_tooltip(curve.name) if len(diagnostic.curves) <= _MAX_LEGEND_ENTRIES else ""
            )
            if curve.style == "points":
                style = {
                    "pen": None,
                    "symbol": "o",
                    "symbolSize": 5,
                    "symbolBrush": colour,
                    "symbolPen": None,
                }
            else:
                pen_style = (
                    Qt.PenStyle.DashLine if curve.style == "dashed" else Qt.PenStyle.SolidLine
                )
                style = {
                    "pen": pg.mkPen(colour, style=pen_style),
                    "connect": "finite",
                    "antialias": len(y) < 3000,
                }
            plot_item = self.plot(curve.x, y, name=name or None, **style)
            if curve.sets:
                plot_item.setCurveClickable(True, width=10)
                plot_item.sigClicked.connect(
                    lambda *_, setting=curve.sets: self._set_parameter(*setting)
                )
