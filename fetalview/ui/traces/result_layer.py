"""Layers for the results of the current and pinned chains, and for the file's annotations."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import override

import numpy as np
from PySide6.QtCore import QRectF
from PySide6.QtGui import QPainter

from fetalview.analysis.newborn import format_beats_name, is_neonatal
from fetalview.chains.result import Result
from fetalview.core import LOST_LABELS, NO_FETAL_SIGNAL, Beats, Floats, Heart, Recording, Span
from fetalview.core.marks import DOUBTFUL
from fetalview.ui.traces.event_rows import assign_rows
from fetalview.ui.traces.legend import Symbol
from fetalview.ui.traces.page import Layer, MarkerRow, Page, Pointer
from fetalview.ui.traces.painting import STALE_OPACITY
from fetalview.ui.widgets import drawing
from fetalview.ui.widgets.text import format_time
from fetalview.ui.widgets.theme import with_alpha

LOW_CONFIDENCE_THRESHOLD = 0.5
_MAX_LABEL_COUNT = 40
# Below this, QRS complexes are too dense for beat symbols above the extracted fetal ECG.
_MIN_LANE_BEATS_PX_PER_S = 30


@dataclass(frozen=True)
class ResultRow:
    """A result and the name of its row. If `colour` is None, each heart's theme colour is used."""

    display_name: str
    result: Result
    colour: str | None = None
    is_stale: bool = False

    @property
    def series(self) -> list[Beats]:
        """The beats to draw; a pinned chain's maternal beats are omitted."""
        return [
            beats
            for heart, beats in self.result.beats.items()
            if self.colour is None or heart is not Heart.MATERNAL
        ]


class ResultLayer(Layer):
    """Beats and signal loss of `get_results()`. The current chain's row has no `colour`."""

    def __init__(
        self,
        get_results: Callable[[], list[ResultRow]],
        get_full_result: Callable[[], Result | None],
        get_recording: Callable[[], Recording],
    ) -> None:
        self._get_results = get_results
        self._get_full_result = get_full_result
        self._get_recording = get_recording

    def _get_beat_rows(self) -> list[ResultRow]:
        return [result_row for result_row in self._get_results() if result_row.result.beats]

    @override
    def get_rows(self, page: Page) -> list[MarkerRow]:
        rows = []
        for result_row in self._get_beat_rows():
            series = [s for beats in result_row.series for s in _split_by_confidence(beats, page)]
            symbols = tuple(
                create_beat_symbol(heart, self._get_recording())
                if style == "plain"
                else Symbol("Low confidence", style, heart)
                for heart, style, _ in series
            )
            rows.append(MarkerRow(result_row.display_name, not symbols, symbols, True))
        return rows

    @override
    def paint_background(self, painter: QPainter, page: Page) -> None:
        for result_row in self._get_results():
            if result_row.colour is None:
                _paint_signal_loss(
                    painter, page, self._find_signal_loss(result_row.result, page), show_labels=True
                )

    @override
    def paint(self, painter: QPainter, page: Page) -> None:
        for result_row, row in zip(self._get_beat_rows(), page.get_row_rects(self), strict=False):
            painter.setOpacity(STALE_OPACITY if result_row.is_stale else 1.0)
            y_positions = [row.center().y()]
            if result_row.colour is None and page.px_per_s >= _MIN_LANE_BEATS_PX_PER_S:
                y_positions += [box.rect.top() + 8 for box in page.lanes if box.lane.is_extracted]
            for beats in result_row.series:
                for (heart, style, times_s), y in product(
                    _split_by_confidence(beats, page), y_positions
                ):
                    drawing.draw_beat_marks(
                        painter, page, y, times_s, heart, result_row.colour, style
                    )

    @override
    def paint_overview(self, painter: QPainter, page: Page) -> None:
        if result := self._get_full_result():
            _paint_signal_loss(
                painter, page, self._find_signal_loss(result, page), show_labels=False
            )

    def _find_signal_loss(self, result: Result, page: Page) -> list[Span]:
        """Return the signal loss on `page`; `NO_FETAL_SIGNAL` does not apply to a neonate."""
        visible_spans = (
            s for s in result.spans if s.onset_s < page.stop_s and s.stop_s > page.start_s
        )
        loss_spans = [span for span in visible_spans if span.label in LOST_LABELS]
        if loss_spans and is_neonatal(self._get_recording()):
            return [span for span in loss_spans if span.label != NO_FETAL_SIGNAL]
        return loss_spans

    @override
    def get_tooltip(self, pointer: Pointer) -> str:
        if not (row := pointer.row) or row[0] is not self or row[1] >= len(self._get_beat_rows()):
            return ""
        tolerance_s = 6 / pointer.page.px_per_s
        lines, recording = [], self._get_recording()
        for heart, beats in self._get_beat_rows()[row[1]].result.beats.items():
            nearby_beats = beats.between(pointer.time_s - tolerance_s, pointer.time_s + tolerance_s)
            if len(nearby_beats) == 1:
                confidence_text = (
                    ""
                    if nearby_beats.confidence is None
                    else f", confidence {nearby_beats.confidence[0]:.2f}"
                )
                time_text = format_time(nearby_beats.times_s[0], 3, pointer.page.origin)
                beat_name = create_beat_symbol(heart, recording).name
                lines.append(f"{beat_name} at {time_text}{confidence_text}")
        return "\n".join(lines)


def create_beat_symbol(heart: Heart | None, recording: Recording) -> Symbol:
    return Symbol(format_beats_name(heart, recording).removesuffix("s"), heart=heart)


def _split_by_confidence(beats: Beats, page: Page) -> list[tuple[Heart | None, str, Floats]]:
    """Return (heart, drawing style, times) of the confident and other beats on `page`, if any."""
    page_slice = slice(*np.searchsorted(beats.times_s, (page.start_s, page.stop_s)))
    times_s = beats.times_s[page_slice]
    groups = {"plain": times_s}
    if beats.confidence is not None and beats.heart is not Heart.MATERNAL:
        low_mask = beats.confidence[page_slice] < LOW_CONFIDENCE_THRESHOLD
        groups = {"plain": times_s[~low_mask], DOUBTFUL: times_s[low_mask]}
    return [(beats.heart, style, times_s) for style, times_s in groups.items() if len(times_s)]


def _paint_signal_loss(
    painter: QPainter, page: Page, loss_spans: Sequence[Span], show_labels: bool
) -> None:
    for channel in {span.channel for span in loss_spans}:
        spans = [span for span in loss_spans if span.channel == channel]
        rects = (
            [box.rect for box in page.get_channel_lanes(channel)] if channel else [page.plot_rect]
        )
        starts_s, stops_s = np.array([span.stretch for span in spans]).T
        for rect in rects:
            drawing.draw_bands(painter, page, rect, starts_s, stops_s, page.theme.signal_loss, 0.2)
            if show_labels:
                _paint_span_labels(painter, page, rect.bottom() - 16, spans, must_fit_span=True)


def _paint_span_labels(
    painter: QPainter, page: Page, top: float, spans: Sequence[Span], must_fit_span: bool
) -> None:
    drawing.set_text_style(painter, page.theme.foreground)
    next_free_x = page.plot_rect.left()
    for span in spans[:_MAX_LABEL_COUNT]:
        left = max(page.time_to_x(span.onset_s), page.plot_rect.left()) + 2
        width = min(painter.fontMetrics().horizontalAdvance(span.label) + 6, 220)
        if left >= next_free_x and (
            not must_fit_span or left + width <= page.time_to_x(span.stop_s)
        ):
            label_rect = QRectF(left, top, width, 14)
            painter.fillRect(label_rect, with_alpha(page.theme.background, 0.8))
            drawing.draw_elided_text(painter, label_rect.adjusted(2, 0, 0, 0), span.label)
            next_free_x = left + width


class FileNotesLayer(Layer):
    """Rows of read-only spans: by default the annotations in the recording's file."""

    def __init__(self, spans: Sequence[Span], display_name: str = "File annotations") -> None:
        self._display_name = display_name
        self._spans = sorted(spans, key=lambda span: span.onset_s)
        self._starts_s = np.array([span.onset_s for span in self._spans])
        self._stops_s = np.array([span.stop_s for span in self._spans])
        self._row_indices = assign_rows(self._starts_s, self._stops_s)
        self.row_count = int(self._row_indices.max(initial=-1)) + 1

    @override
    def get_rows(self, page: Page) -> list[MarkerRow]:
        return [
            MarkerRow(
                self._display_name,
                not len(self._find_overlapping(index, page.start_s, page.stop_s)),
            )
            for index in range(self.row_count)
        ]

    def _find_overlapping(self, row_index: int, start_s: float, stop_s: float) -> np.ndarray:
        indices = np.flatnonzero((self._stops_s >= start_s) & (self._starts_s <= stop_s))
        return indices[self._row_indices[indices] == row_index]

    @override
    def paint(self, painter: QPainter, page: Page) -> None:
        for row_index, row in enumerate(page.get_row_rects(self)):
            visible_indices = self._find_overlapping(row_index, page.start_s, page.stop_s)
            starts_s, colour = self._starts_s[visible_indices], page.theme.reference
            drawing.draw_bands(
                painter, page, row, starts_s, self._stops_s[visible_indices], colour, 0.12
            )
            drawing.draw_bands(painter, page, row, starts_s, starts_s, colour, 0.9)
            if len(visible_indices) <= _MAX_LABEL_COUNT:
                spans = [self._spans[index] for index in visible_indices]
                _paint_span_labels(painter, page, row.top(), spans, must_fit_span=False)

    @override
    def paint_overview(self, painter: QPainter, page: Page) -> None:
        if self.row_count:
            edge_rect = QRectF(
                page.plot_rect.left(), page.plot_rect.top(), page.plot_rect.width(), 4
            )
            drawing.draw_bands(
                painter, page, edge_rect, self._starts_s, self._starts_s, page.theme.reference, 0.7
            )

    @override
    def get_tooltip(self, pointer: Pointer) -> str:
        if not pointer.row or pointer.row[0] is not self:
            return ""
        tolerance_s = 6 / pointer.page.px_per_s
        nearby_indices = self._find_overlapping(
            pointer.row[1], pointer.time_s - tolerance_s, pointer.time_s + tolerance_s
        )[:8]
        spans = (self._spans[index] for index in nearby_indices)
        return "\n".join(
            f"{format_time(s.onset_s, 3, pointer.page.origin)}  {s.label} {s.note}" for s in spans
        )
