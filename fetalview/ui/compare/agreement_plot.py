"""Bland-Altman plot of a chain's heart rate against the reference rate."""

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import Qt

from fetalview.measures.statistics import LimitsOfAgreement
from fetalview.ui.widgets import theme
from fetalview.ui.widgets.plot import Plot
from fetalview.ui.widgets.text import format_tooltip

_GRID_CELL_COUNT = 200


class AgreementPlot(Plot):
    def __init__(self) -> None:
        super().__init__()
        self._displayed_state: tuple[object, str] = (None, "")
        self.points = pg.ScatterPlotItem(size=4, pen=None)
        self.lines = [pg.InfiniteLine(angle=0) for _ in range(3)]
        for item in (*self.lines, self.points):
            self.addItem(item)
        self.setToolTip(
            format_tooltip(
                "Bland-Altman plot, in bpm: detected minus reference rate against their mean, for "
                "each reference interval. The lines are the bias and the 95 % limits of agreement."
            )
        )

    def show_agreement(self, agreement: LimitsOfAgreement | None, colour: str) -> None:
        previous_agreement, previous_colour = self._displayed_state
        if agreement and agreement is previous_agreement and colour == previous_colour:
            return
        self._displayed_state = (agreement, colour)
        self.set_message("" if agreement else "Too few intervals to compare the rates")
        if agreement is None:
            return
        x, y = agreement.means, agreement.differences
        # Decimate to one point per grid cell (about one pixel).
        cell_indices = [
            np.rint((v - v.min()) * _GRID_CELL_COUNT / (np.ptp(v) or 1)) for v in (x, y)
        ]
        _, drawn_indices = np.unique(
            cell_indices[0] * (_GRID_CELL_COUNT + 1) + cell_indices[1], return_index=True
        )
        self.points.setData(x[drawn_indices], y[drawn_indices], brush=theme.with_alpha(colour, 0.6))
        for line, level in zip(
            self.lines, (agreement.bias, agreement.lower_limit, agreement.upper_limit), strict=True
        ):
            style = Qt.PenStyle.SolidLine if line is self.lines[0] else Qt.PenStyle.DashLine
            line.setPen(pg.mkPen(theme.get_theme().muted, style=style))
            line.setValue(level)
        y_limit = max(float(np.abs(y).max()), -agreement.lower_limit, agreement.upper_limit, 1.0)
        self.setRange(xRange=(x.min() - 1, x.max() + 1), yRange=(-y_limit, y_limit), padding=0.06)
        half_width_bpm = agreement.upper_limit - agreement.bias
        bias = round(agreement.bias, 2) + 0.0
        title = f"Bland-Altman: {bias:+.2f} ± {half_width_bpm:.2f} bpm"
        self.set_labels(title, "Mean rate (bpm)", "Error (bpm)")
