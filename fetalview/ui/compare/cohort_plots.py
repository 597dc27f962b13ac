"""Plots of a metric over a directory: by chain, by lead and by gestational week."""

import re
from collections.abc import Sequence

import numpy as np
import pyqtgraph as pg
from numpy.typing import ArrayLike
from PySide6.QtCore import Qt
from PySide6.QtWidgets import QWidget

from fetalview.core import Heart
from fetalview.evaluation.cohort import ChainSummary
from fetalview.evaluation.metrics import Metric
from fetalview.measures.statistics import Estimate
from fetalview.ui.widgets import theme
from fetalview.ui.widgets.layouts import hbox
from fetalview.ui.widgets.plot import Plot

SYMBOLS = (("o", "●"), ("s", "■"), ("d", "◆"), ("t1", "▲"), ("t", "▼"), ("star", "★"))
_AXIS_WIDTH_PX = 50


def get_symbol_glyph(index: int) -> str:
    return SYMBOLS[index % len(SYMBOLS)][1]


class CohortPlots(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.chain_plot, self.lead_plot, self.week_plot = Plot(), Plot(), Plot()
        self._layout = hbox(
            (self.chain_plot, 1), (self.lead_plot, 1), (self.week_plot, 1), parent=self, margins=0
        )

    def show_summaries(
        self,
        summaries: Sequence[ChainSummary],
        lead_summaries: Sequence[ChainSummary],
        metric: Metric,
    ) -> None:
        """Plot `metric`; `lead_summaries` holds the same chains run on each single lead."""
        for plot in (self.chain_plot, self.lead_plot, self.week_plot):
            plot.clear()
            plot.enableAutoRange()
        # Maternal scores come last, and are plotted only if there are no others.
        summaries = [
            summary for summary in summaries if summary.heart is not Heart.MATERNAL
        ] or summaries
        self.lead_plot.setVisible(bool(lead_summaries))
        self.week_plot.setVisible(any(s.list_values_by_age(metric.name) for s in summaries))
        self._layout.activate()  # The tick labels are elided to the plots' new widths.
        self._plot_by_chain(summaries, metric)
        order = [(summary.chain, summary.heart) for summary in summaries]
        self._plot_by_lead(
            [(order.index(key), s) for s in lead_summaries if (key := (s.chain, s.heart)) in order],
            metric,
        )
        self._plot_by_week(summaries, metric)

    def _plot_by_chain(self, summaries: Sequence[ChainSummary], metric: Metric) -> None:
        plot = self.chain_plot
        plot.set_labels("By chain: mean and 95 % CI", "Chain", metric.heading)
        for index, summary in enumerate(summaries):
            values = [
                v for v in summary.average_per_recording(metric.name).values() if v is not None
            ]
            _plot_points(
                plot,
                index,
                index + np.linspace(-0.3, -0.1, len(values)),
                values,
                is_translucent=True,
            )
            _plot_estimate(plot, index, index + 0.1, summary.estimate_mean(metric.name))
        _set_category_ticks(plot, [summary.chain for summary in summaries])
        plot.set_message("" if summaries else "Tick the chains to compare, then click Run.")

    def _plot_by_lead(self, summaries: Sequence[tuple[int, ChainSummary]], metric: Metric) -> None:
        plot = self.lead_plot
        plot.set_labels("By single lead", "Lead", metric.heading)
        leads = sorted({row.lead for _, summary in summaries for row in summary.rows})
        for position, (index, summary) in enumerate(summaries):
            x_offset = 0.6 * ((position + 0.5) / len(summaries) - 0.5)
            for lead, estimate in summary.estimate_lead_means(metric.name).items():
                _plot_estimate(plot, index, leads.index(lead) + x_offset, estimate)
        _set_category_ticks(plot, leads)

    def _plot_by_week(self, summaries: Sequence[ChainSummary], metric: Metric) -> None:
        plot = self.week_plot
        plot.set_labels("By gestational age", "Gestational age (weeks)", metric.heading)
        for index, summary in enumerate(summaries):
            if pairs := summary.list_values_by_age(metric.name):
                _plot_points(plot, index, *np.array(pairs).T)


def _plot_points(
    plot: Plot, index: int, x: ArrayLike, y: ArrayLike, is_translucent: bool = False
) -> None:
    brush = theme.with_alpha(
        theme.get_theme().get_series_colour(index), 0.4 if is_translucent else 1.0
    )
    symbol = SYMBOLS[index % len(SYMBOLS)][0]
    plot.addItem(
        pg.ScatterPlotItem(
            x, y, symbol=symbol, size=6 if is_translucent else 9, pen=None, brush=brush
        )
    )


def _plot_estimate(plot: Plot, index: int, x: float, estimate: Estimate) -> None:
    if estimate.low is not None:
        plot.plot(
            [x, x],
            [estimate.low, estimate.high],
            pen=pg.mkPen(theme.get_theme().get_series_colour(index), width=2),
        )
    if estimate.mean is not None:
        _plot_points(plot, index, [x], [estimate.mean])


def _set_category_ticks(plot: Plot, names: Sequence[str]) -> None:
    tick_width_px = int((plot.width() - _AXIS_WIDTH_PX) / (len(names) + 0.2)) - 6
    # Variants of one chain differ only in the text after its name.
    names = [re.sub(r"^\S+ (with |(?=without ))", "", name) for name in names]
    elided_names = (
        plot.fontMetrics().elidedText(n, Qt.TextElideMode.ElideMiddle, tick_width_px) for n in names
    )
    plot.getAxis("bottom").setTicks([list(enumerate(elided_names))])
    plot.setXRange(-0.6, len(names) - 0.4, padding=0)
