"""Strip of fetal and maternal heart rate and uterine activity, below the traces."""

from typing import override

import numpy as np
from PySide6.QtCore import QRectF
from PySide6.QtGui import QPainter

from fetalview.analysis.newborn import is_neonatal
from fetalview.core import Floats, Heart, Recording, Role, Stretch
from fetalview.measures.heart.rate import compute_rate_series
from fetalview.session.active_beats import BeatsByHeart
from fetalview.session.montage import TREND_ROLES
from fetalview.session.pyramid import Pyramid
from fetalview.ui.traces import scales
from fetalview.ui.traces.page import Page, Strip
from fetalview.ui.traces.painting import clip_to_rect
from fetalview.ui.widgets import drawing
from fetalview.ui.widgets.theme import with_alpha

type _Series = dict[Heart, tuple[Floats, Floats]]
_RATE_PX, _NEONATAL_RATE_PX = 74, 46
_CONTRACTIONS_PX = 30


class RateStrip(Strip):
    def __init__(self, recording: Recording) -> None:
        self.pyramids: list[Pyramid] = []
        self.set_data(recording, {}, {})
        # A recording that has only trend channels shows them in the lanes instead.
        self.is_visible = recording.roles != {Role.OTHER} and not recording.roles <= set(
            TREND_ROLES
        )

    def set_data(
        self, recording: Recording, page_beats: BeatsByHeart, full_beats: BeatsByHeart
    ) -> None:
        """Set the beats to plot.

        `page_beats` may be from a preview; `full_beats` is for the overview.
        """
        cached_pyramids = {pyramid.channel: pyramid for pyramid in self.pyramids}
        self.pyramids = [
            cached_pyramids.get(c) or Pyramid(c) for c in recording.with_role(*TREND_ROLES)
        ]
        self._show_heart_labels = not is_neonatal(recording)
        has_contractions = Role.UTERINE in recording.roles
        self.title = "Heart rate (bpm)" + "\nand contractions" * has_contractions
        self._rate_px = _RATE_PX if self._show_heart_labels else _NEONATAL_RATE_PX
        self.height = self._rate_px + _CONTRACTIONS_PX * has_contractions
        self.page_series = {heart: compute_rate_series(*pair) for heart, pair in page_beats.items()}
        self._full_series = {
            heart: compute_rate_series(*pair) for heart, pair in full_beats.items()
        }

    @override
    def paint(self, painter: QPainter, page: Page, rect: QRectF) -> None:
        series, rate_rect = self.page_series, QRectF(rect)
        if uterine_pyramids := [p for p in self.pyramids if p.channel.role is Role.UTERINE]:
            rate_rect.setHeight(rect.height() * self._rate_px / self.height)
            uterine_rect = QRectF(rate_rect.bottomLeft(), rect.bottomRight())
            with clip_to_rect(painter, uterine_rect):
                _paint_contractions(painter, page, uterine_rect, uterine_pyramids[0])
        min_bpm, max_bpm = _choose_rate_range(series, page)
        normal_range_y = _value_to_y(np.array([160.0, 110.0]), rate_rect, min_bpm, max_bpm)
        band = QRectF(
            rate_rect.left(),
            normal_range_y[0],
            rate_rect.width(),
            normal_range_y[1] - normal_range_y[0],
        )
        painter.fillRect(band, with_alpha(page.theme.success, 0.06))
        ticks = (
            [60, 110, 160, 210 if max_bpm == 210 else 260] if rate_rect.height() > 50 else [60, 160]
        )
        y_positions = _value_to_y(
            np.array(ticks, dtype=float), rate_rect, min_bpm, max_bpm
        ).tolist()
        drawing.draw_value_axis(
            painter, page, rate_rect, dict(zip(y_positions, map(str, ticks), strict=True))
        )
        with clip_to_rect(painter, rate_rect):
            self._paint_rates(painter, page, rate_rect, series, (min_bpm, max_bpm))

    def map_rates(self, page: Page, rect: QRectF, bpm: Floats) -> tuple[QRectF, Floats]:
        """Return the heart-rate part of `rect`, and the y coordinate of each value of `bpm`."""
        rate_rect = QRectF(rect)
        rate_rect.setHeight(rect.height() * self._rate_px / self.height)
        return rate_rect, _value_to_y(bpm, rate_rect, *_choose_rate_range(self.page_series, page))

    def paint_overview(self, painter: QPainter, page: Page) -> None:
        self._paint_rates(
            painter,
            page,
            page.plot_rect,
            self._full_series,
            _choose_rate_range(self._full_series, page),
        )

    def _paint_rates(
        self, painter: QPainter, page: Page, rect: QRectF, series: _Series, limits: Stretch
    ) -> None:
        recorded_pyramids = (p for p in self.pyramids if p.channel.role is Role.HEART_RATE)
        for index, pyramid in enumerate(recorded_pyramids):
            times_s, minima, maxima = pyramid.compute_envelope(
                page.start_s, page.stop_s, int(rect.width())
            )
            colour = page.theme.muted if series or index else page.theme.fetal
            y_positions = _value_to_y(minima, rect, *limits), _value_to_y(maxima, rect, *limits)
            drawing.draw_envelope(painter, page.time_to_x(times_s), *y_positions, colour)
        for heart, (times_s, bpm) in series.items():
            page_slice = _get_page_slice(times_s, page)
            x, y = page.time_to_x(times_s[page_slice]), _value_to_y(bpm[page_slice], rect, *limits)
            colour = page.theme.get_heart_colour(heart)
            if len(x) > 2 * rect.width():
                column_starts = np.flatnonzero(np.diff(x.astype(int), prepend=-1e9))
                # A column that contains NaN stays NaN: the curve is never interpolated across
                # signal loss.
                min_y, max_y = (
                    np.minimum.reduceat(y, column_starts),
                    np.maximum.reduceat(y, column_starts),
                )
                drawing.draw_envelope(painter, x[column_starts], min_y, max_y, colour)
                continue
            drawing.draw_polyline(painter, x, y, colour)
            if heart is not Heart.MATERNAL and len(x) < rect.width() / 12:
                drawing.draw_points(painter, x, y, colour)
            if self._show_heart_labels and page.lanes and len(finite_y := y[np.isfinite(y)]):
                drawing.set_text_style(painter, colour, 10)
                # The maternal label is below its curve, to avoid a fetal curve that decelerates
                # towards it.
                leading_y = finite_y[: len(finite_y) // 10 + 2]
                top = float(
                    leading_y.max() + 2 if heart is Heart.MATERNAL else leading_y.min() - 14
                )
                top = min(max(top, rect.top()), rect.bottom() - 13)
                left = max(x[np.isfinite(y)][0], rect.left() + 5)
                painter.drawText(QRectF(left, top, 90, 12), heart.caption)


def _get_page_slice(times_s: Floats, page: Page) -> slice:
    start_index, stop_index = np.searchsorted(times_s, (page.start_s, page.stop_s))
    return slice(max(start_index - 1, 0), stop_index + 1)


def _choose_rate_range(series: _Series, page: Page) -> tuple[float, float]:
    """Return the CTG paper range in bpm, extended if the page contains tachycardia."""
    page_rates = (bpm[_get_page_slice(times_s, page)] for times_s, bpm in series.values())
    has_tachycardia = any(
        np.count_nonzero(bpm > 210) > max(3, len(bpm) // 100) for bpm in page_rates
    )
    return (40.0, 310.0) if has_tachycardia else (40.0, 210.0)


def _value_to_y(values: Floats, rect: QRectF, min_value: float, max_value: float) -> Floats:
    fraction = np.clip((values - min_value) / (max_value - min_value), 0, 1)
    return rect.bottom() - 2 - fraction * (rect.height() - 4)


def _paint_contractions(painter: QPainter, page: Page, rect: QRectF, pyramid: Pyramid) -> None:
    times_s, minima, maxima = pyramid.compute_envelope(page.start_s, page.stop_s, int(rect.width()))
    value_range = np.fmin.reduce(minima, initial=np.inf), np.fmax.reduce(maxima, initial=-np.inf)
    limits = scales.choose_trend_range(pyramid.channel, *value_range)
    y_positions = _value_to_y(minima, rect, *limits), _value_to_y(maxima, rect, *limits)
    drawing.draw_horizontal_lines(painter, [rect.top()], rect.left(), rect.right(), page.theme.grid)
    drawing.draw_envelope(painter, page.time_to_x(times_s), *y_positions, page.theme.uterine)
