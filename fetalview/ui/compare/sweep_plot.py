"""Plot of a sweep (curve or heat map) or of a search's progress; a click selects a point."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import QPointF, QRectF, Qt, Signal

from fetalview.chains.chain import Chain
from fetalview.core import Floats
from fetalview.evaluation.metrics import Metric
from fetalview.evaluation.optimisation import Optimum
from fetalview.evaluation.sweep import Sweep, SweepAxis, format_point, format_setting
from fetalview.methods.parameters import Value
from fetalview.ui.widgets import theme
from fetalview.ui.widgets.plot import Plot
from fetalview.ui.widgets.text import format_tooltip

type Point = tuple[Value, ...]
_MAX_TICKS = 12
# Leftward offset of a heat map marker from the cell's text, as a fraction of the cell.
_MARKER_OFFSET = 0.38
_MAX_LABELLED_CELLS = 150


class SweepPlot(Plot):
    point_selected = Signal(object)

    def __init__(self) -> None:
        super().__init__()
        self._points: list[Point] = []
        self._coordinates = np.empty((0, 2))
        self._tooltips: list[str] = []
        self._is_heat_map = False
        self._current_marker = pg.ScatterPlotItem(size=15, brush=None)
        # Marks a current value that lies between the points of a curve.
        self.current_line = pg.InfiniteLine(label="current", labelOpts={"position": 0.15})
        self._curve_values: Floats = np.empty(0)
        self.setMouseEnabled(False, False)
        self.scene().sigMouseClicked.connect(self._on_click)
        self.scene().sigMouseMoved.connect(self._on_hover)

    def show_sweep(self, sweep: Sweep, metric: Metric) -> None:
        grid, axes = sweep.compute_grid(metric.name), sweep.axes
        self._reset_plot(axes, sweep.points, grid.ravel(), metric)
        if np.isnan(grid).all():
            return
        axis_labels = [_format_axis_label(sweep.chain, axis) for axis in axes]
        if len(axes) == 1:
            self._coordinates = np.column_stack((self._compute_x_positions(axes[0]), grid))
            self._draw_curve(is_connected=axes[0].is_numeric)
            self._curve_values = np.array(axes[0].values if axes[0].is_numeric else (), float)
            self.set_labels(
                "Sweep (★ best, ○ current)",
                f"{_get_step_title(sweep.chain, axes[0])}: {axis_labels[0]}",
                metric.heading,
            )
        else:
            self._draw_heat_map(axes, grid, metric)
            merits = metric.compute_merit(grid)
            extreme_indices = (np.nanargmin(merits), np.nanargmax(merits))
            worst_text, best_text = (
                _format_value(metric, grid.flat[index]) for index in extreme_indices
            )
            scale_text = f"{metric.heading}: {worst_text} (dark) to {best_text} (bright)"
            self.set_labels(scale_text, *axis_labels)
        if best_entry := sweep.find_best(metric.name):
            self._mark_best(best_entry[0])

    def show_search(self, optimum: Optimum, metric: Metric) -> None:
        points = [point for point, _ in optimum.trials]
        values = np.array([value for _, value in optimum.trials], dtype=float)
        self._reset_plot(optimum.axes, points, values, metric)
        if np.isnan(values).all():
            return
        run_numbers, merits = np.arange(1, len(values) + 1), metric.compute_merit(values)
        new_best_mask = merits == np.fmax.accumulate(merits)
        running_best = values[np.maximum.accumulate(np.where(new_best_mask, run_numbers - 1, 0))]
        self._coordinates = np.column_stack((run_numbers, values))
        self.plot(run_numbers, running_best, pen=theme.get_theme().muted, connect="finite")
        self._draw_curve(is_connected=False)
        self._mark_best(optimum.point)
        self.set_labels("Optimisation (★ best)", "Trial", metric.heading)

    def mark_current(self, point: Point | None) -> None:
        """Draw a marker at `point`, the chain's current parameter values; None clears it."""
        coordinates = self._coordinates[
            [plotted_point == point for plotted_point in self._points][: len(self._coordinates)]
        ]
        coordinates = coordinates[np.isfinite(coordinates[:, 1])]
        pen = pg.mkPen(theme.get_theme().fetal, width=2)
        self._current_marker.setData(
            pos=coordinates - (_MARKER_OFFSET * self._is_heat_map, 0), pen=pen
        )
        self.current_line.hide()
        if point and not len(coordinates) and len(self._curve_values):
            order = np.argsort(self._curve_values)
            x_positions = self._coordinates[order, 0]
            x = np.interp(float(point[0]), self._curve_values[order], x_positions, np.nan, np.nan)
            if np.isfinite(x):
                self.current_line.setPen(theme.get_theme().fetal, style=Qt.PenStyle.DashLine)
                self.current_line.label.setColor(theme.get_theme().fetal)
                self.current_line.show()
                self.current_line.setValue(x)

    def get_scene_position(self, point: Point) -> QPointF:
        """Return the position of `point` in scene coordinates."""
        return self.plotItem.vb.mapViewToScene(
            QPointF(*self._coordinates[self._points.index(point)])
        )

    def _reset_plot(
        self, axes: Sequence[SweepAxis], points: list[Point], values: Floats, metric: Metric
    ) -> None:
        self.clear()
        self._points, self._coordinates, self._is_heat_map = points, np.empty((0, 2)), False
        self._tooltips = [
            f"{format_point(axes, point)}\n{metric.heading} {_format_value(metric, value)}"
            for point, value in zip(points, values, strict=True)
        ]
        for side in ("left", "bottom"):
            self.getAxis(side).setTicks(None)
        self._current_marker.setZValue(10)
        self.addItem(self._current_marker, ignoreBounds=True)
        self._curve_values = np.empty(0)
        self.current_line.hide()
        self.addItem(self.current_line, ignoreBounds=True)
        self.enableAutoRange()
        no_data_message = f"{metric.display_name} is unknown at every point."
        self.set_message(no_data_message if np.isnan(values).all() else "")

    def _compute_x_positions(self, axis: SweepAxis) -> Floats:
        if axis.is_numeric and not axis.is_log:
            return np.array(axis.values, dtype=float)
        self._set_ticks("bottom", axis, _MAX_TICKS)
        return np.arange(len(axis.values), dtype=float)

    def _set_ticks(self, side: str, axis: SweepAxis, max_count: int) -> None:
        ticks = [
            (index, f"{value:.3g}" if isinstance(value, float) else format_setting(value))
            for index, value in enumerate(axis.values)
        ]
        self.getAxis(side).setTicks([ticks[:: -(-len(ticks) // max_count)]])

    def _draw_curve(self, is_connected: bool) -> None:
        colour, (x, y) = theme.get_theme().accent, self._coordinates.T
        if is_connected:
            self.plot(x, y, pen=colour, connect="finite")
        finite_mask = np.isfinite(y)
        self.addItem(
            pg.ScatterPlotItem(x[finite_mask], y[finite_mask], size=6, pen=None, brush=colour)
        )
        self.setXRange(x.min(), x.max(), padding=0.04)
        y_min, y_max = y[finite_mask].min(), y[finite_mask].max()
        margin = 0.14 * (y_max - y_min) or 1.0
        self.setYRange(y_min - margin, y_max + margin, padding=0)

    def _draw_heat_map(self, axes: Sequence[SweepAxis], grid: Floats, metric: Metric) -> None:
        self._is_heat_map = True
        self._coordinates = np.indices(grid.shape).reshape(2, -1).T.astype(float)
        merits = metric.compute_merit(grid)
        fractions = (merits - np.nanmin(merits)) / (np.nanmax(merits) - np.nanmin(merits) or 1)
        colours = pg.colormap.get("viridis").map(np.nan_to_num(fractions.ravel()), mode="byte")
        colours[np.isnan(fractions.ravel()), 3] = 0
        image = pg.ImageItem(colours.reshape(*grid.shape, 4), axisOrder="col-major")
        image.setRect(area := QRectF(-0.5, -0.5, *grid.shape))
        self.addItem(image)
        self.setRange(area, padding=0)
        max_label_rows = max((self.height() - 63) // 13, 2)
        self._set_ticks("bottom", axes[0], _MAX_TICKS)
        self._set_ticks("left", axes[1], max_label_rows)
        if grid.size <= _MAX_LABELLED_CELLS and grid.shape[1] <= max_label_rows:
            font = self.getAxis("left").style["tickFont"]
            for coordinate, value, fraction in zip(
                self._coordinates, grid.ravel(), fractions.ravel(), strict=True
            ):
                text_colour = (
                    theme.get_theme().muted
                    if np.isnan(fraction)
                    else "k"
                    if fraction > 0.55
                    else "w"
                )
                text = pg.TextItem(_format_value(metric, value), text_colour, anchor=(0.5, 0.5))
                text.setFont(font)
                text.setPos(*coordinate)
                self.addItem(text, ignoreBounds=True)

    def _mark_best(self, point: Point) -> None:
        x, y = self._coordinates[self._points.index(point)]
        colours = theme.get_theme()
        best_marker = pg.ScatterPlotItem(
            [x - _MARKER_OFFSET * self._is_heat_map],
            [y],
            symbol="star",
            size=13,
            pen=colours.background,
            brush=colours.foreground,
        )
        self.addItem(best_marker, ignoreBounds=True)

    def _find_nearest_point(self, position: QPointF) -> int | None:
        view = self.plotItem.vb
        if not len(self._coordinates) or not view.sceneBoundingRect().contains(position):
            return None
        view_position = view.mapSceneToView(position)
        distances = np.abs(self._coordinates[:, 0] - view_position.x())
        if self._is_heat_map:
            distances = distances + np.abs(self._coordinates[:, 1] - view_position.y())
        return int(distances.argmin())

    def _on_click(self, event: Any) -> None:
        index = self._find_nearest_point(event.scenePos())
        if index is not None and event.button() == Qt.MouseButton.LeftButton:
            self.point_selected.emit(self._points[index])

    def _on_hover(self, position: QPointF) -> None:
        index = self._find_nearest_point(position)
        self.setToolTip(
            "" if index is None else format_tooltip(f"{self._tooltips[index]}\nClick to apply.")
        )


def _get_step_title(chain: Chain, axis: SweepAxis) -> str:
    return chain.links[chain.index(axis.target.rpartition(".")[0])].title


def _format_axis_label(chain: Chain, axis: SweepAxis) -> str:
    parameter = chain.get_parameter(axis.target)
    return f"{parameter.caption} ({parameter.unit})" if parameter.unit else parameter.caption


def _format_value(metric: Metric, value: float) -> str:
    return metric.format_value(None if np.isnan(value) else float(value), is_mean=True)
