"""An EEG feature's event-locked average against control times, for the Event average tab."""

from dataclasses import dataclass

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import Qt

from fetalview.analysis.eeg_epochs import HEAD_FEATURES, EventAverage
from fetalview.ui.eeg.signal_tab import draw_band, draw_zero_line
from fetalview.ui.widgets import theme
from fetalview.ui.widgets.plot import Plot
from fetalview.ui.widgets.table import Cell, Table

_TOOLTIPS = {
    "During": "Mean during the events",
    "Control": "Mean over an equal duration of EEG just before and after the events",
    "Change (95 % CI)": "Not corrected for multiple comparisons",
}


@dataclass(frozen=True, eq=False)
class FeatureAverage:
    event_count: int
    event_source: str
    average: EventAverage | None


def populate_feature_table(table: Table, average: EventAverage) -> None:
    accent = theme.get_theme().accent
    table.set_columns(["Feature", *_TOOLTIPS], _TOOLTIPS)
    table.set_rows(
        (
            display_name,
            float(average.during.mean[column]),
            float(average.without.mean[column]),
            Cell(
                average.format_change(column),
                colour=accent if average.significant_mask[column] else "",
            ),
        )
        for column, display_name in enumerate(HEAD_FEATURES.values())
    )


def draw_feature_average(plot: Plot, average: EventAverage, feature_key: str) -> None:
    column, colours = list(HEAD_FEATURES).index(feature_key), theme.get_theme()
    unit = "Hz" if feature_key.endswith("_hz") else "µV"
    plot.set_labels(
        f"{HEAD_FEATURES[feature_key]} (n = {average.n_events:,})",
        "Time from event onset (s)",
        "Fraction" if feature_key.endswith("_share") else unit,
    )
    for band, colour, style in (
        (average.control, colours.muted, Qt.PenStyle.DashLine),
        (average.around, colours.output, Qt.PenStyle.SolidLine),
    ):
        low, mean, high = (curve[:, column] for curve in (band.low, band.mean, band.high))
        valid_mask = low <= high
        draw_band(plot, average.lags_s[valid_mask], low[valid_mask], high[valid_mask], colour)
        plot.plot(average.lags_s, mean, pen=pg.mkPen(colour, style=style), connect="finite")
    draw_zero_line(plot, 90)
    # Scale to the means: with few events, the confidence bands are far wider than the curves.
    means = np.array([average.around.mean[:, column], average.control.mean[:, column]])
    plot.enableAutoRange(x=True)
    if np.isfinite(means).any():
        plot.setYRange(np.nanmin(means), np.nanmax(means), padding=0.4)
