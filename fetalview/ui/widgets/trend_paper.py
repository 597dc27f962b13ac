"""Rendering of the EEG trends on a shared time axis, identical in the window and the report."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from enum import StrEnum
from functools import cache, cached_property, partial
from itertools import pairwise

import numpy as np
from PySide6.QtCore import QLineF, QRectF, Qt
from PySide6.QtGui import QColor, QImage, QPainter, QPen

from fetalview.analysis.eeg_trends import ChannelTrends, Series, TrendEvents, to_aeeg_scale
from fetalview.analysis.events import Status
from fetalview.analysis.seizures import HeadTrends
from fetalview.annotations.marks.case import Medication
from fetalview.core import Floats, Stretch
from fetalview.core.intervals import merge_intervals
from fetalview.core.units import format_unit
from fetalview.measures.eeg.derivations import parse_scalp_sites
from fetalview.measures.eeg.electrodes import Side
from fetalview.ui.widgets import drawing
from fetalview.ui.widgets.theme import Theme, with_alpha
from fetalview.ui.widgets.time_axis import TimeAxis

DEFAULT_CM_PER_H = 6.0
RULER_PX = 14
_TEXT_ROW_PX, _ROW_GAP_PX, _MIN_EVENT_PX = 14, 2, 3
# Minimum window durations, in seconds, of an aEEG column and of a margin estimate.
_BAND_S, _MARGIN_S = 15.0, 180.0
_ASYMMETRY_LIMIT = 0.8
# Viridis stops: uniform in lightness, so readable with colour vision deficiency.
_VIRIDIS_STOPS = ("#440154", "#3b528b", "#21918c", "#5ec962", "#fde725")


class Trend(StrEnum):
    EVENTS = "Events"
    SEIZURE = "Seizure probability"
    AEEG = "aEEG"
    SPECTROGRAM = "Spectrogram"
    ASYMMETRY = "Asymmetry"
    INTERBURST = "Interburst interval"
    BAND_POWER = "Band power"
    EDGE = "SEF95"


DEFAULT_TRENDS = frozenset(Trend) - {Trend.BAND_POWER, Trend.EDGE}


@dataclass(frozen=True)
class _Row:
    title: str
    paint: Callable[[QPainter, TimeAxis], object]
    # Relative height; 0 for one line of text.
    weight: float = 0.0
    side: Side | None = None


@dataclass(frozen=True, eq=False)
class TrendPaper:
    channels: Sequence[ChannelTrends] = ()
    head: HeadTrends = field(default_factory=HeadTrends)
    events: TrendEvents = field(default_factory=TrendEvents)
    medications: Sequence[Medication] = ()
    trends: Collection[Trend] = DEFAULT_TRENDS
    # The recording's start, for clock time.
    origin: datetime | None = None
    # Applied to every label that comes from the file or a user.
    redact_text: Callable[[str], str] = str

    def compute_height(self, px_per_weight: float) -> float:
        """Return the height of all rows; the window's default is about 10 px per weight."""
        return sum(r.weight * px_per_weight or _TEXT_ROW_PX for r in self._rows) + (
            _ROW_GAP_PX * len(self._rows)
        )

    def get_row_rects(self, plot_rect: QRectF) -> dict[str, QRectF]:
        """Return the plot area of each row, by title."""
        total_weight = sum(row.weight for row in self._rows) or 1.0
        fixed_px = sum(_ROW_GAP_PX + _TEXT_ROW_PX * (not row.weight) for row in self._rows)
        px_per_weight = max(plot_rect.height() - fixed_px, 1) / total_weight
        rects, top = {}, plot_rect.top()
        for row in self._rows:
            height = max(int(row.weight * px_per_weight), 1) if row.weight else _TEXT_ROW_PX
            rects[row.title] = QRectF(plot_rect.left(), top, plot_rect.width(), height)
            top += height + _ROW_GAP_PX
        return rects

    def paint(self, painter: QPainter, axis: TimeAxis, title_left: float) -> None:
        """Paint the rows in `axis.plot_rect`, their titles from `title_left`, and a ruler below."""
        theme, plot_rect = axis.theme, axis.plot_rect
        ticks, rects = axis.compute_ticks(self.origin), self.get_row_rects(plot_rect)
        for row in self._rows:
            rect = rects[row.title]
            painter.fillRect(rect, QColor(theme.background))
            drawing.draw_vertical_lines(
                painter, [x for x, _ in ticks], rect.top(), rect.bottom(), theme.grid
            )
            row.paint(painter, replace(axis, plot_rect=rect))
            painter.setPen(drawing.get_hairline_pen(painter, theme.border))
            painter.setBrush(Qt.BrushStyle.NoBrush)
            painter.drawRect(rect)
            colour = _get_side_colour(row.side, theme) if row.side else theme.foreground
            drawing.set_text_style(painter, colour, 10)
            title_width = rect.left() - title_left - 22 * bool(row.weight)
            title_rect = QRectF(title_left, rect.top() - 1, title_width, rect.height() + 2)
            drawing.draw_elided_text(painter, title_rect, row.title)
        bottom = max((rect.bottom() for rect in rects.values()), default=plot_rect.bottom())
        painter.setPen(QPen(QColor(theme.removed), 1, Qt.PenStyle.DashLine))
        for medication in self.medications:
            if axis.start_s <= medication.time_s <= axis.stop_s:
                x = axis.time_to_x(medication.time_s)
                painter.drawLine(QLineF(x, plot_rect.top() + _TEXT_ROW_PX, x, bottom))
        drawing.set_text_style(painter, theme.muted, 10)
        for x, text in ticks:
            painter.drawText(QRectF(x - 35, bottom + 1, 70, 13), Qt.AlignmentFlag.AlignCenter, text)

    @cached_property
    def _rows(self) -> list[_Row]:
        def build_channel_rows(
            title: str, paint: Callable[[ChannelTrends, QPainter, TimeAxis], None], weight: float
        ) -> list[_Row]:
            return [
                _Row(title.format(self._format_name(c)), partial(paint, c), weight, c.side)
                for c in self.channels
                if c.aeeg or paint is not _paint_aeeg
            ]

        def build_head_rows(
            title: str, paint: Callable[[Series, QPainter, TimeAxis], None], series: Series | None
        ) -> list[_Row]:
            return [_Row(title, partial(paint, series), 2.6)] if series else []

        head = self.head
        rows = {
            Trend.EVENTS: [_Row("Drugs", self._paint_drugs)] * bool(self.medications)
            + [_Row("Events", self._paint_events)]
            + [_Row("Excluded", self._paint_exclusions)] * bool(self.events.exclusions),
            Trend.SEIZURE: build_head_rows(
                "Seizure probability", _paint_probability, head.seizure_probability
            ),
            Trend.AEEG: build_channel_rows("aEEG {} (µV)", _paint_aeeg, 4.2),
            Trend.SPECTROGRAM: build_channel_rows("Spectrogram {}", _paint_spectrogram, 2.4),
            Trend.ASYMMETRY: build_head_rows("Asymmetry", _paint_asymmetry, head.asymmetry),
            Trend.INTERBURST: build_head_rows(
                "Interburst interval (s)", _paint_interburst, head.interburst_s
            ),
            Trend.BAND_POWER: build_channel_rows("Power {} (dB)", _paint_band_powers, 4.2),
            Trend.EDGE: build_channel_rows("SEF95 {} (Hz)", _paint_edge, 2.4),
        }
        return [row for trend in Trend if trend in self.trends for row in rows[trend]]

    def _format_name(self, channel: ChannelTrends) -> str:
        name = self.redact_text(channel.name)
        return f"{channel.side[0].upper()} {name}" if channel.side else name

    def _paint_drugs(self, painter: QPainter, axis: TimeAxis) -> None:
        labels = [((m.time_s, m.time_s), f"{m.drug} {m.dose}") for m in self.medications]
        _paint_intervals(painter, axis, [interval for interval, _ in labels], axis.theme.removed, 1)
        _paint_labels(painter, axis, labels)

    def _paint_events(self, painter: QPainter, axis: TimeAxis) -> None:
        seizures, other_events = self.events.seizures, self.events.other_events
        _paint_intervals(painter, axis, [e.interval for e in other_events], axis.theme.accent, 0.5)
        _paint_intervals(painter, axis, [e.interval for e in seizures], axis.theme.error, 1)
        labels = [(e.interval, "Seizure" + "?" * (e.status is Status.SUGGESTED)) for e in seizures]
        labels += [(e.interval, self.redact_text(e.label)) for e in other_events]
        _paint_labels(painter, axis, labels)

    def _paint_exclusions(self, painter: QPainter, axis: TimeAxis) -> None:
        exclusions = self.events.exclusions
        # An exclusion under half a pixel would be widened, and hundreds would fill the row.
        intervals = [
            (start_s, stop_s)
            for start_s, stop_s in merge_intervals((e.interval for e in exclusions), 2.0)
            if (stop_s - start_s) * axis.px_per_s >= 0.5
        ]
        _paint_intervals(painter, axis, intervals, axis.theme.signal_loss, 0.45)
        drawing.set_text_style(painter, axis.theme.foreground, 10)
        for start_s, stop_s in merge_intervals(intervals, 2 / axis.px_per_s):
            left, right = axis.time_to_x(np.clip((start_s, stop_s), axis.start_s, axis.stop_s))
            if right - left < 20:
                continue
            members = [item for item in exclusions if start_s <= item.start_s <= stop_s]
            reason = max(members, key=lambda item: item.stop_s - item.start_s).reason
            names = dict.fromkeys(
                "-".join(parse_scalp_sites(item.channel)) or self.redact_text(item.channel)
                for item in members
                if item.channel and item.reason is reason
            )
            text = painter.fontMetrics().elidedText(
                f"{', '.join(names)} {reason}".strip() if len(names) < 3 else reason,
                Qt.TextElideMode.ElideRight,
                int(right - left - 2),
            )
            text_rect = QRectF(left + 2, axis.plot_rect.top(), right - left, _TEXT_ROW_PX)
            painter.drawText(text_rect, drawing.ALIGN_LEFT, text)


def _get_side_colour(side: Side | None, theme: Theme) -> str:
    return {Side.LEFT: theme.left, Side.RIGHT: theme.right, None: theme.output}[side]


def _paint_intervals(
    painter: QPainter, axis: TimeAxis, intervals: Sequence[Stretch], colour: str, alpha: float
) -> None:
    starts_s, stops_s = np.array(intervals).reshape(-1, 2).T
    margin_s = np.maximum(_MIN_EVENT_PX / axis.px_per_s - (stops_s - starts_s), 0) / 2
    drawing.draw_bands(
        painter, axis, axis.plot_rect, starts_s - margin_s, stops_s + margin_s, colour, alpha
    )


def _paint_labels(painter: QPainter, axis: TimeAxis, labels: Sequence[tuple[Stretch, str]]) -> None:
    """Draw each text of `labels` after its interval, elided to the gap before the next interval."""
    drawing.set_text_style(painter, axis.theme.foreground, 10)
    rect = axis.plot_rect
    visible_labels = sorted(x for x in labels if x[0][1] >= axis.start_s and x[0][0] <= axis.stop_s)
    limits_s = [*(interval[0] for interval, _ in visible_labels[1:]), axis.stop_s]
    for ((_, stop_s), text), limit_s in zip(visible_labels, limits_s, strict=False):
        left = axis.time_to_x(stop_s) + 4
        if (width := axis.time_to_x(limit_s) - left - 3) >= 30:
            text = painter.fontMetrics().elidedText(text, Qt.TextElideMode.ElideRight, int(width))
            painter.drawText(
                QRectF(left, rect.top(), width, rect.height()), drawing.ALIGN_LEFT, text
            )


def _get_column_edges_s(axis: TimeAxis) -> Floats:
    return np.linspace(axis.start_s, axis.stop_s, max(int(axis.plot_rect.width()), 1) + 1)


def _get_column_x(axis: TimeAxis) -> Floats:
    edges_s = _get_column_edges_s(axis)
    return axis.time_to_x((edges_s[1:] + edges_s[:-1]) / 2)


def _fractions_to_y(axis: TimeAxis, fractions: Floats) -> Floats:
    return axis.plot_rect.bottom() - np.clip(fractions, 0, 1) * axis.plot_rect.height()


def _paint_scale(painter: QPainter, axis: TimeAxis, texts: dict[float, str]) -> None:
    """Draw grid lines at the fractions in `texts`, with labels while they fit."""
    rect = axis.plot_rect
    y = _fractions_to_y(axis, np.array(list(texts))).tolist()
    drawing.draw_horizontal_lines(painter, y, rect.left(), rect.right(), axis.theme.grid)
    drawing.set_text_style(painter, axis.theme.muted, 9)
    used_y: list[float] = []
    for line_y, text in zip(y, texts.values(), strict=True):
        text_y = min(max(line_y, rect.top() + 4), rect.bottom() - 4)
        if all(abs(text_y - other_y) >= 8 for other_y in used_y):
            used_y.append(text_y)
            painter.drawText(
                QRectF(rect.left() - 43, text_y - 6, 40, 12), drawing.ALIGN_RIGHT, text
            )


def _paint_columns(
    painter: QPainter, axis: TimeAxis, lower: Floats, upper: Floats, colour: str, alpha: float = 1
) -> None:
    """Fill each pixel column between the finite height fractions `lower` and `upper`."""
    edges_x = axis.time_to_x(_get_column_edges_s(axis))
    bottoms, tops = _fractions_to_y(axis, lower), _fractions_to_y(axis, upper)
    # An opaque blend, since overlapping translucent columns show as stripes in a PDF.
    foreground_rgba, background_rgba = (
        np.array(QColor(c).getRgb()) for c in (colour, axis.theme.background)
    )
    brush = QColor(
        *np.rint(alpha * foreground_rgba + (1 - alpha) * background_rgba).astype(int).tolist()
    )
    overlap_px = 0.0 if drawing.is_raster(painter) else 0.3
    for index in np.flatnonzero(np.isfinite(tops + bottoms)).tolist():
        width, height = edges_x[index + 1] - edges_x[index], bottoms[index] - tops[index]
        rect = QRectF(edges_x[index], tops[index] - 0.5, width + overlap_px, height + 1)
        painter.fillRect(rect, brush)


def _paint_note(painter: QPainter, axis: TimeAxis, texts: Sequence[tuple[str, str]]) -> None:
    """Draw the (text, colour) pairs of `texts` at the upper right of `axis.plot_rect`."""
    right = axis.plot_rect.right() - 1
    for text, colour in reversed(texts):
        drawing.set_text_style(painter, colour, 9)
        width = painter.fontMetrics().horizontalAdvance(text) + 6
        rect = QRectF(right := right - width, axis.plot_rect.top() + 1, width, 11)
        painter.fillRect(rect, with_alpha(axis.theme.background, 0.8))
        painter.drawText(rect, Qt.AlignmentFlag.AlignCenter, text)


def _paint_probability(series: Series, painter: QPainter, axis: TimeAxis) -> None:
    _paint_scale(painter, axis, {0: "0", 1: "1", 0.5: ""})
    values = series.resample(_get_column_edges_s(axis), use_maximum=True)
    _paint_columns(painter, axis, 0 * values, values, axis.theme.error)


def _paint_aeeg(channel: ChannelTrends, painter: QPainter, axis: TimeAxis) -> None:
    """Paint the 10th to 90th percentile band, and the lower and upper margins."""
    assert channel.aeeg
    levels_uv = np.array([10.0, 100.0, 0.0, 5.0, 25.0, 50.0])
    labels = ("10", "100", "0", "5", "25", "")
    _paint_scale(painter, axis, dict(zip(to_aeeg_scale(levels_uv).tolist(), labels, strict=True)))
    x, column_s = _get_column_x(axis), 1 / axis.px_per_s
    times_s = axis.x_to_time(x)
    band_uv = channel.aeeg.compute_margins_at(times_s, max(_BAND_S, column_s))
    band_uv[:, times_s > channel.aeeg.stop_s] = np.nan
    colour = _get_side_colour(channel.side, axis.theme)
    lower_fractions, upper_fractions = to_aeeg_scale(band_uv)
    _paint_columns(painter, axis, lower_fractions, upper_fractions, colour, 0.55)
    for margin_uv in channel.aeeg.compute_margins_at(times_s, max(_MARGIN_S, 8 * column_s)):
        y = _fractions_to_y(axis, to_aeeg_scale(margin_uv) + 0 * lower_fractions)
        drawing.draw_polyline(painter, x, y, axis.theme.foreground)


def _paint_spectrogram(channel: ChannelTrends, painter: QPainter, axis: TimeAxis) -> None:
    _paint_scale(painter, axis, {0: "0", 1: f"{channel.max_hz:.0f} Hz"})
    low_db, high_db = channel.range_db
    powers_db = channel.spectrogram_db.resample(_get_column_edges_s(axis)).T[::-1]
    colour_indices = np.nan_to_num(
        1 + 254 * np.clip((powers_db - low_db) / (high_db - low_db), 0, 1)
    )
    if not drawing.is_raster(painter):
        _paint_cells(painter, axis.plot_rect, colour_indices.astype(np.uint8))
        return
    pixels = np.ascontiguousarray(_build_palette()[colour_indices.astype(np.uint8)])
    image_format = QImage.Format.Format_ARGB32_Premultiplied
    image = QImage(pixels.data, pixels.shape[1], len(pixels), image_format)
    painter.drawImage(axis.plot_rect, image.copy())


def _paint_cells(painter: QPainter, rect: QRectF, colour_indices: np.ndarray) -> None:
    """Paint an image as vector rectangles: 16 colours, with vertical runs merged."""
    levels = np.where(colour_indices > 0, colour_indices // 16 * 16 + 8, 0)
    height, width = rect.height() / len(levels), rect.width() / levels.shape[1]
    for index, column in enumerate(levels.T):
        starts = np.flatnonzero(np.diff(column, prepend=0)).tolist()
        for start, stop in pairwise([*starts, len(column)]):
            if column[start]:
                # The overlap hides the seams that a PDF viewer's antialiasing would leave.
                cell_height = (stop - start) * height + 0.4 * (stop < len(column))
                cell = QRectF(index * width, start * height, width + 0.4, cell_height)
                colour = QColor(int(_build_palette()[column[start]]))
                painter.fillRect(cell.translated(rect.topLeft()), colour)


def describe_colour_scale(channel: ChannelTrends) -> str:
    low_db, high_db = channel.range_db
    return f"dark {low_db:.0f} to bright {high_db:.0f} dB {format_unit(channel.unit)}²/Hz"


def _paint_asymmetry(series: Series, painter: QPainter, axis: TimeAxis) -> None:
    """Paint columns towards the higher-voltage hemisphere, with grid lines at a ratio of 2:1."""
    ratio_offset = 1 / 3 / _ASYMMETRY_LIMIT / 2
    _paint_scale(painter, axis, {0.5 + ratio_offset: "L>R", 0.5 - ratio_offset: "R>L", 0.5: ""})
    fractions = 0.5 + series.resample(_get_column_edges_s(axis)) / _ASYMMETRY_LIMIT / 2
    centre = np.full(len(fractions), 0.5)
    _paint_columns(
        painter, axis, centre, np.where(fractions >= 0.5, fractions, np.nan), axis.theme.left
    )
    _paint_columns(
        painter, axis, np.where(fractions < 0.5, fractions, np.nan), centre, axis.theme.right
    )


def _paint_interburst(series: Series, painter: QPainter, axis: TimeAxis) -> None:
    longest_s = np.fmax.reduce(series.values, initial=0.0)
    limit_s = next((limit for limit in (20, 60, 120, 300) if longest_s <= limit), 600)
    _paint_scale(painter, axis, {0: "0", 1: str(limit_s), 0.5: ""})
    values = series.resample(_get_column_edges_s(axis), use_maximum=True) / limit_s
    _paint_columns(painter, axis, 0 * values, values, axis.theme.reference, 0.6)


def _paint_band_powers(channel: ChannelTrends, painter: QPainter, axis: TimeAxis) -> None:
    high_db = 10 * np.ceil(channel.range_db[1] / 10 + 0.3)
    _paint_scale(painter, axis, {f: f"{high_db - 60 * (1 - f):g}" for f in (0, 1, 0.5)})
    legend = list(zip(channel.band_powers_db, axis.theme.series, strict=False))
    for band, colour in legend:
        powers_db = channel.band_powers_db[band].resample(_get_column_edges_s(axis))
        y = _fractions_to_y(axis, 1 + (powers_db - high_db) / 60)
        drawing.draw_polyline(painter, _get_column_x(axis), y, colour)
    _paint_note(painter, axis, legend)


def _paint_edge(channel: ChannelTrends, painter: QPainter, axis: TimeAxis) -> None:
    _paint_scale(painter, axis, {0: "0", 1: "30", 0.5: "15"})
    y = _fractions_to_y(axis, channel.edge_hz.resample(_get_column_edges_s(axis)) / 30)
    drawing.draw_polyline(
        painter, _get_column_x(axis), y, _get_side_colour(channel.side, axis.theme)
    )


@cache
def _build_palette() -> np.ndarray:
    """Return premultiplied ARGB for each colour index; index 0 is transparent."""
    stops = np.array([QColor(name).getRgb() for name in _VIRIDIS_STOPS])
    red, green, blue = (
        np.interp(
            np.linspace(0, 1, 256), np.linspace(0, 1, len(stops)), stops[:, component]
        ).astype(np.uint32)
        for component in range(3)
    )
    palette = np.uint32(0xFF000000) | red << 16 | green << 8 | blue
    palette[0] = 0
    return palette
