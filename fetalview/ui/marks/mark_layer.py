"""Rendering of the raters' marks on the traces and the overview."""

from datetime import datetime
from typing import NamedTuple, override

import numpy as np
from PySide6.QtCore import QPointF, QRectF, Qt
from PySide6.QtGui import QColor, QPainter, QPen

from fetalview.analysis.eeg import is_background_label
from fetalview.analysis.event_listing import select_important_events
from fetalview.analysis.events import EventList
from fetalview.annotations.marks.document import SPANS, format_mark_name, get_reviewed_track
from fetalview.annotations.marks.labels import LabelSet
from fetalview.annotations.marks.layer import RaterLayer
from fetalview.annotations.marks.table import NO_CONFIDENCE, NO_MARKS, Mark, MarkTable
from fetalview.core import Heart
from fetalview.core.marks import BEAT_LETTERS, format_beat_type
from fetalview.ui.marks.marking import BEAT_TOOL, SPAN_TOOL, Marking
from fetalview.ui.traces.event_rows import assign_rows
from fetalview.ui.traces.legend import Symbol
from fetalview.ui.traces.page import Layer, MarkerRow, Page, Pointer
from fetalview.ui.traces.result_layer import create_beat_symbol
from fetalview.ui.widgets import drawing
from fetalview.ui.widgets.text import format_number
from fetalview.ui.widgets.theme import with_alpha

HIT_RADIUS_PX = 6
# With more spans than this on a page, they are drawn as unlabelled bands.
_MAX_LABELLED_SPANS = 80
_MIN_GUIDE_SPACING_PX = 14
_MIN_OVERVIEW_WIDTH_PX = 3


class _Row(NamedTuple):
    """A rater's beat row, or a row of non-overlapping `spans`; `rater` is empty for suggestions."""

    rater: str
    spans: MarkTable | None = None
    is_first: bool = True


class MarkLayer(Layer):
    """Each rater's beat row and span rows; the active rater's marks also overlay the lanes."""

    def __init__(self, marking: Marking) -> None:
        self._marking, self._annotated = marking, marking.annotated
        # Each rater's span table, with the rows that it was split into.
        self._span_row_cache: dict[str, tuple[MarkTable, list[_Row]]] = {}

    @override
    def get_rows(self, page: Page) -> list[MarkerRow]:
        return [self._describe_row(row, page) for row in self._get_rows()]

    def _describe_row(self, row: _Row, page: Page) -> MarkerRow:
        is_beat_row, symbols = row.spans is None, []
        has_events = bool(row.spans and row.spans.select_overlapping(page.start_s, page.stop_s))
        if not row.rater:
            return MarkerRow("Suggested events", not has_events)
        for heart in Heart if is_beat_row else ():
            table = self._get_layer(row.rater).get_table(heart)
            types = set(table.select_overlapping(page.start_s, page.stop_s).selectable_types)
            if types - BEAT_LETTERS.keys():
                symbols.append(create_beat_symbol(heart, self._annotated.recording))
            symbols += (
                Symbol(format_beat_type(name).capitalize(), name, heart)
                for name in BEAT_LETTERS
                if name in types
            )
        if self._get_reviewed_intervals(row).select_overlapping(page.start_s, page.stop_s):
            symbols.append(Symbol("Reviewed", "band", colour=page.theme.success))
        # The row that the active tool edits stays, so that an edit does not move the traces.
        is_edited = (row.rater, row.is_first) == (self._marking.rater, True) and self._tool_id == (
            BEAT_TOOL if is_beat_row else SPAN_TOOL
        )
        name = f"{row.rater}: {'beats' if is_beat_row else 'events'}"
        is_empty = not (has_events or symbols or is_edited)
        return MarkerRow(name, is_empty, tuple(symbols), is_beat_row or is_edited)

    def _get_reviewed_intervals(self, row: _Row) -> MarkTable:
        if not (row.rater and row.is_first):
            return NO_MARKS
        track = self._marking.heart if row.spans is None else SPANS
        return self._get_layer(row.rater).get_table(get_reviewed_track(track))

    def get_source_at(self, pointer: Pointer) -> tuple[str, bool] | None:
        """Return `(rater, is_spans)` for the row at `pointer`."""
        row = self._find_row_at(pointer)
        return (row.rater, row.spans is not None) if row else None

    def find_spans_at(self, pointer: Pointer) -> list[Mark]:
        """Return the spans in the row at `pointer`, or the active rater's spans in its lane."""
        if row := self._find_row_at(pointer):
            return find_marks_at(row.spans or NO_MARKS, pointer)
        return find_marks_at(self._marking.layer.get_table(SPANS), pointer)

    def _find_row_at(self, pointer: Pointer) -> _Row | None:
        row, rows = pointer.row, self._get_rows()
        return rows[row[1]] if row and row[0] is self and row[1] < len(rows) else None

    def _get_rows(self) -> list[_Row]:
        suggestions, tool_id = self._marking.events.suggestion_table, self._tool_id
        rows = [*self._get_span_rows("", suggestions)] if len(suggestions) else []
        for layer in self._marking.blinding.visible_layers:
            rater, is_active_rater = layer.rater, layer.rater == self._marking.rater
            if (is_active_rater and tool_id == BEAT_TOOL) or any(
                len(layer.get_table(heart)) for heart in Heart
            ):
                rows.append(_Row(rater))
            if (is_active_rater and tool_id == SPAN_TOOL) or len(layer.get_table(SPANS)):
                rows += self._get_span_rows(rater, layer.get_table(SPANS))
        return rows

    def _get_span_rows(self, rater: str, spans: MarkTable) -> list[_Row]:
        if self._span_row_cache.get(rater, (None,))[0] is not spans:
            row_indices = assign_rows(spans.times_s, spans.stops_s)
            rows = [
                _Row(rater, spans.take(row_indices == index), index == 0)
                for index in range(row_indices.max(initial=0) + 1)
            ]
            self._span_row_cache[rater] = (spans, rows)
        return self._span_row_cache[rater][1]

    @override
    def paint_background(self, painter: QPainter, page: Page) -> None:
        marking = self._marking
        _paint_span_bands(
            painter, page, self._get_lane_spans(page), self._annotated.labels, None, 0.14
        )
        if self._tool_id == BEAT_TOOL:
            beats = marking.layer.get_table(marking.heart).select_overlapping(
                page.start_s, page.stop_s
            )
            if len(beats) * _MIN_GUIDE_SPACING_PX < page.plot_rect.width():
                colour = with_alpha(page.theme.get_heart_colour(marking.heart), 0.3)
                x = page.time_to_x(beats.times_s)
                drawing.draw_vertical_lines(
                    painter, x, page.plot_rect.top(), page.plot_rect.bottom(), colour
                )
            flag_times_s = self._get_flag_times_s(page)
            pad_s = page.x_to_time(7) - page.x_to_time(0)
            edges_s = flag_times_s - pad_s, flag_times_s + pad_s
            drawing.draw_bands(painter, page, page.plot_rect, *edges_s, page.theme.warning, 0.16)

    @override
    def paint(self, painter: QPainter, page: Page) -> None:
        for row, rect in zip(self._get_rows(), page.get_row_rects(self), strict=False):
            if rect.isEmpty():
                continue
            _paint_reviewed_line(painter, page, self._get_reviewed_intervals(row), rect, 2)
            if row.spans is None:
                _paint_beats(painter, page, self._get_layer(row.rater), rect)
            else:
                self._paint_row(painter, page, row.spans, rect, 0.5 if row.rater else 0.25)
        spans = self._get_lane_spans(page)
        if len(spans) <= _MAX_LABELLED_SPANS:
            _paint_span_names(painter, page, spans, self._annotated.labels)
        self._paint_medication(painter, page, show_names=True)

    @override
    def paint_overview(self, painter: QPainter, page: Page) -> None:
        marking, plot_rect = self._marking, page.plot_rect
        band_rect = QRectF(plot_rect.left(), plot_rect.top(), plot_rect.width(), 5)
        _paint_span_bands(
            painter, page, marking.layer.get_table(SPANS), self._annotated.labels, band_rect, 0.9
        )
        _paint_important_events(painter, page, select_important_events(marking.events.all_events))
        reviewed_intervals = marking.layer.get_table(get_reviewed_track(marking.track))
        _paint_reviewed_line(painter, page, reviewed_intervals, plot_rect, 4)
        x = np.unique(np.round(page.time_to_x(marking.flag_times_s)))
        drawing.draw_vertical_lines(
            painter, x, plot_rect.bottom() - 9, plot_rect.bottom(), page.theme.warning
        )
        self._paint_medication(painter, page, show_names=False)

    @override
    def get_tooltip(self, pointer: Pointer) -> str:
        row = self._find_row_at(pointer)
        if row and not row.rater:
            suggestions = self.find_spans_at(pointer)[:3]
            return "\n".join(f"Suggested: {m.tag.label}. {m.tag.note}" for m in suggestions)
        hits: list[tuple[str, Mark]] = []
        if row and row.spans is None:
            get_table = self._get_layer(row.rater).get_table
            hits += [(h, mark) for h in Heart for mark in find_marks_at(get_table(h), pointer)]
        elif row or pointer.lane:
            hits += [(SPANS, mark) for mark in self.find_spans_at(pointer)]
        return "\n\n".join(describe_mark(self._marking, track, mark) for track, mark in hits[:3])

    @property
    def _tool_id(self) -> str:
        return self._marking.traces.tool.id

    def _get_lane_spans(self, page: Page) -> MarkTable:
        """Return the active rater's spans on `page`, excluding background labels."""
        spans = self._marking.layer.get_table(SPANS).select_overlapping(page.start_s, page.stop_s)
        return spans.take(spans.match_tags(lambda tag: not is_background_label(tag.label)))

    def _get_layer(self, rater: str) -> RaterLayer:
        return next(
            layer for layer in self._marking.blinding.visible_layers if layer.rater == rater
        )

    def _paint_row(
        self, painter: QPainter, page: Page, spans: MarkTable, row: QRectF, alpha: float
    ) -> None:
        spans, row = spans.select_overlapping(page.start_s, page.stop_s), row.adjusted(0, 0, 0, -2)
        _paint_span_bands(painter, page, spans, self._annotated.labels, row, alpha)
        drawing.set_text_style(painter, page.theme.foreground, 10)
        text_right = -np.inf
        for mark in spans if len(spans) <= _MAX_LABELLED_SPANS else ():
            left = max(page.time_to_x(mark.time_s), row.left()) + 4
            right = min(page.time_to_x(mark.stop_s), row.right())
            if right - left > 40 and left > text_right:
                metrics, width = painter.fontMetrics(), int(right - left)
                text = metrics.elidedText(mark.tag.label, Qt.TextElideMode.ElideRight, width)
                painter.drawText(
                    QRectF(left, row.top(), width, row.height()), drawing.ALIGN_LEFT, text
                )
                text_right = left + metrics.horizontalAdvance(text)

    def _get_flag_times_s(self, page: Page) -> np.ndarray:
        times_s = self._marking.flag_times_s
        return times_s[slice(*np.searchsorted(times_s, (page.start_s, page.stop_s)))]

    def _paint_medication(self, painter: QPainter, page: Page, show_names: bool) -> None:
        if "case" not in self._annotated.document.settings:
            return
        plot_rect = page.plot_rect
        for medication in self._annotated.case.medications:
            if page.start_s <= medication.time_s <= page.stop_s:
                x = float(page.time_to_x(medication.time_s))
                painter.setPen(QPen(QColor(page.theme.removed), 1, Qt.PenStyle.DashLine))
                painter.drawLine(QPointF(x, plot_rect.top()), QPointF(x, plot_rect.bottom()))
                if show_names:
                    text = f"{medication.drug} {medication.dose}".strip()
                    paint_flag(painter, page, x, plot_rect.bottom() - 18, text, page.theme.removed)


def find_marks_at(table: MarkTable, pointer: Pointer) -> list[Mark]:
    """Return the marks within `HIT_RADIUS_PX` of `pointer` in its lane, shortest first."""
    radius_s = pointer.page.x_to_time(pointer.x + HIT_RADIUS_PX) - pointer.time_s
    nearby_marks = table.select_overlapping(
        pointer.time_s - radius_s, pointer.time_s + radius_s
    ).take(slice(200))
    visible_marks = (
        m for m in nearby_marks if not pointer.lane or pointer.lane.shows_channel(m.tag.channel)
    )
    return sorted(
        visible_marks, key=lambda mark: (mark.duration_s, abs(mark.time_s - pointer.time_s))
    )


def describe_mark(marking: Marking, track: str, mark: Mark) -> str:
    tag, created_at = mark.tag, datetime.fromtimestamp(mark.made)
    duration_text = f" for {format_number(mark.duration_s)} s" if mark.duration_s else ""
    confidence_text = (
        f", confidence {mark.confidence:.2f}" if mark.confidence != NO_CONFIDENCE else ""
    )
    time_text, labels = marking.format_time(mark.time_s, 3), marking.annotated.labels
    lines = (
        f"{format_mark_name(track, tag)} at {time_text}{duration_text}",
        labels.get_label(tag.label).definition if track == SPANS else "",
        tag.note,
        f"{tag.author}, {created_at:%Y-%m-%d %H:%M}: {tag.provenance}{confidence_text}",
    )
    return "\n".join(filter(None, lines))


def get_span_rects(page: Page, channel: str | None) -> list[QRectF]:
    """Return the rectangles in which a span on `channel` is drawn."""
    return (
        [page.plot_rect]
        if channel is None
        else [lane.rect for lane in page.get_channel_lanes(channel)]
    )


def paint_flag(painter: QPainter, page: Page, x: float, y: float, text: str, colour: str) -> float:
    """Draw a boxed label to the right of `x` and return the x of its right edge."""
    drawing.set_text_style(painter, page.theme.foreground)
    metrics = painter.fontMetrics()
    text = metrics.elidedText(" ".join(text.split()), Qt.TextElideMode.ElideRight, 320)
    label_rect = QRectF(x, y, metrics.horizontalAdvance(text) + 11, metrics.height() + 1)
    label_rect.moveRight(min(label_rect.right(), page.plot_rect.right()))
    painter.fillRect(label_rect, with_alpha(page.theme.background, 0.88))
    painter.fillRect(QRectF(label_rect.left(), y, 3, label_rect.height()), QColor(colour))
    painter.drawText(label_rect.adjusted(7, 0, 0, 0), Qt.AlignmentFlag.AlignVCenter, text)
    return label_rect.right()


def _paint_beats(painter: QPainter, page: Page, layer: RaterLayer, rect: QRectF) -> None:
    for heart in Heart:
        beats = layer.get_table(heart).select_overlapping(page.start_s, page.stop_s)
        if not len(beats):
            continue
        drawing.draw_typed_beats(
            painter, page, rect.center().y(), beats.times_s, beats.selectable_types, heart
        )


def _paint_important_events(painter: QPainter, page: Page, events: EventList) -> None:
    """Draw `events` as full-height overview bands, at least `_MIN_OVERVIEW_WIDTH_PX` wide."""
    margin_s = np.maximum(_MIN_OVERVIEW_WIDTH_PX / page.px_per_s - events.rows["duration_s"], 0) / 2
    starts_s, stops_s = events.onsets_s - margin_s, events.stops_s + margin_s
    drawing.draw_bands(painter, page, page.plot_rect, starts_s, stops_s, page.theme.error, 0.45)


def _paint_reviewed_line(
    painter: QPainter, page: Page, intervals: MarkTable, rect: QRectF, height: int
) -> None:
    line_rect = QRectF(rect.left(), rect.bottom() - height, rect.width(), height)
    starts_s, stops_s = intervals.times_s, intervals.stops_s
    drawing.draw_bands(painter, page, line_rect, starts_s, stops_s, page.theme.success, 1.0)


def _paint_span_bands(
    painter: QPainter,
    page: Page,
    spans: MarkTable,
    labels: LabelSet,
    row: QRectF | None,
    alpha: float,
) -> None:
    """Draw `spans` as bands in `row`, or in the lanes if `row` is None."""
    if not len(spans):
        return
    spans = spans.compact()
    group_keys = [(tag.label, None if row else tag.channel) for tag in spans.tags]
    group_indices = {
        group_key: group_index for group_index, group_key in enumerate(dict.fromkeys(group_keys))
    }
    span_groups = np.array([group_indices[group_key] for group_key in group_keys])[
        spans.rows["tag"]
    ]
    for (label, channel), group_index in group_indices.items():
        starts_s, stops_s = (
            spans.times_s[span_groups == group_index],
            spans.stops_s[span_groups == group_index],
        )
        colour = labels.get_label(label).colour
        for rect in [row] if row else get_span_rects(page, channel):
            drawing.draw_bands(painter, page, rect, starts_s, stops_s, colour, alpha)
            if len(spans) <= _MAX_LABELLED_SPANS and not row:
                edges = page.time_to_x(np.concatenate((starts_s, stops_s)))
                edges = edges[(edges >= page.plot_rect.left()) & (edges <= page.plot_rect.right())]
                drawing.draw_vertical_lines(painter, edges, rect.top(), rect.bottom(), colour)


def _paint_span_names(painter: QPainter, page: Page, spans: MarkTable, labels: LabelSet) -> None:
    """Draw span labels, moving a label down one line if it would overlap another."""
    right_edges: dict[float, float] = {}
    line_height_px = 17
    for mark in spans:
        x = max(float(page.time_to_x(mark.time_s)), page.plot_rect.left())
        text = f"{mark.tag.label}: {mark.tag.note}" if mark.tag.note else mark.tag.label
        for rect in get_span_rects(page, mark.tag.channel)[:1]:
            free_tops = (
                y
                for n in range(3)
                if right_edges.get(y := rect.top() + 1 + n * line_height_px, -1) < x
            )
            if (top := next(free_tops, None)) is not None:
                right_edges[top] = paint_flag(
                    painter, page, x, top, text, labels.get_label(mark.tag.label).colour
                )
