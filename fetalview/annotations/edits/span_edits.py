"""Rater edits of spans and events. Each function creates one undo entry."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fetalview.annotations.edits.editor import Editor
from fetalview.annotations.edits.reviewed_intervals import build_review_splice
from fetalview.annotations.marks.document import REJECTED, SPANS, Splice
from fetalview.annotations.marks.layer import RaterLayer
from fetalview.annotations.marks.table import Mark, MarkTable, Origin, Tag
from fetalview.core import FetalviewError, Span, Stretch
from fetalview.core.decisions import DECISION_LABELS, TRAIN_SOURCE, format_decision_source
from fetalview.core.intervals import subtract_intervals
from fetalview.core.marks import includes_channel, split_channels

PAGE_SCORE = "page scoring"
_EPSILON_S = 1e-6


def build_span_table(
    spans: Sequence[Span], author: str, origin: Origin = Origin.PLACED, source: str = ""
) -> MarkTable:
    tags = [Tag(span.label, span.channel, span.note, author, origin, source) for span in spans]
    return MarkTable.from_times([s.onset_s for s in spans], tags, [s.duration_s for s in spans])


def add_span(editor: Editor, span: Span, adjusted_from: str = "") -> int:
    """Add `span` and return its id. Spans may overlap and are never merged automatically.

    `adjusted_from` names the method whose suggestion the rater modified.
    """
    layer = editor.get_editable_layer()
    origin = Origin.ADJUSTED if adjusted_from else Origin.PLACED
    table = build_span_table([_clip_to_recording(editor, span)], layer.rater, origin, adjusted_from)
    editor.commit("Add event", [Splice(layer.rater, SPANS, add=table)])
    return table[0].id


def update_span(editor: Editor, mark_id: int, span: Span, gesture: object = None) -> None:
    """Replace the times, label, channel and note of mark `mark_id` with those of `span`."""
    layer = editor.get_editable_layer()
    old_mark, span = layer.get_table(SPANS).find_mark(mark_id), _clip_to_recording(editor, span)
    if old_mark and old_mark.span != span:
        new_marks = _derive_marks(old_mark, [span], layer.rater).with_changes(id=mark_id)
        editor.commit("Change event", [Splice(layer.rater, SPANS, [mark_id], new_marks)], gesture)


def delete_spans(editor: Editor, ids: ArrayLike) -> None:
    layer = editor.get_editable_layer()
    count = np.size(ids)
    title = "Delete event" if count == 1 else f"Delete {count} events"
    editor.commit(title, [Splice(layer.rater, SPANS, ids)])


def split_span(editor: Editor, mark_id: int, time_s: float) -> int:
    """Split mark `mark_id` at `time_s`, and return the id of the later part."""
    layer = editor.get_editable_layer()
    old_mark = layer.get_table(SPANS).find_mark(mark_id)
    if not old_mark or not old_mark.time_s < time_s < old_mark.stop_s:
        raise FetalviewError("Move the cursor inside the event to split it")
    parts = [
        _with_interval(old_mark.span, part)
        for part in ((old_mark.time_s, time_s), (time_s, old_mark.stop_s))
    ]
    new_marks = _derive_marks(old_mark, parts, layer.rater)
    editor.commit("Split event", [Splice(layer.rater, SPANS, [mark_id], new_marks)])
    return new_marks[1].id


def merge_spans(editor: Editor, ids: ArrayLike) -> int:
    """Merge `ids` into one span from the first onset to the last end, and return its id.

    A single id is merged with the next span of the same label and channel.
    """
    layer = editor.get_editable_layer()
    table = layer.get_table(SPANS)
    marks = list(table.select_ids(ids))
    if len(marks) == 1:
        category_mask = table.match_tags(
            lambda tag: _get_category(tag) == _get_category(marks[0].tag)
        )
        later_marks = table.take(category_mask & (table.times_s >= marks[0].time_s)).drop_ids(
            marks[0].id
        )
        marks += later_marks.take(slice(1))
    if len(marks) < 2 or len({_get_category(mark.tag) for mark in marks}) > 1:
        raise FetalviewError("Only events with the same label and channels can be merged")
    note = "; ".join(dict.fromkeys(mark.tag.note for mark in marks if mark.tag.note))
    merged_span = _with_interval(
        marks[0].span, (marks[0].time_s, max(mark.stop_s for mark in marks))
    )
    new_marks = _derive_marks(marks[0], [replace(merged_span, note=note)], layer.rater)
    editor.commit("Merge events", [Splice(layer.rater, SPANS, [m.id for m in marks], new_marks)])
    return new_marks[0].id


def score_page(editor: Editor, page: Stretch, label: str | None) -> None:
    """Label `page`, replacing any earlier page score, and mark it as reviewed."""
    layer = editor.get_editable_layer()
    page_span = _clip_to_recording(editor, Span(page[0], page[1] - page[0], label or ""))
    previous_scores = layer.get_table(SPANS).select_overlapping(
        page_span.onset_s + _EPSILON_S, page_span.stop_s - _EPSILON_S
    )
    previous_scores = previous_scores.take(
        previous_scores.match_tags(lambda tag: tag.source == PAGE_SCORE)
    )
    new_marks = build_span_table([page_span] if label else [], layer.rater, source=PAGE_SCORE)
    for mark in previous_scores:
        remainder = subtract_intervals([mark.span.stretch], [page_span.stretch])
        parts = [
            _with_interval(mark.span, part) for part in remainder if part[1] - part[0] > _EPSILON_S
        ]
        new_marks = new_marks.merge_table(_derive_marks(mark, parts, layer.rater))
    reviewed_splice = build_review_splice(layer, SPANS, page_span.stretch, True)
    editor.commit(
        "Score page", [Splice(layer.rater, SPANS, previous_scores.ids, new_marks), reviewed_splice]
    )


def accept_spans(editor: Editor, spans: Iterable[Span], chain: str | None, source: str = "") -> int:
    """Add the suggestions of `chain`, or the spans of file `source`; return the count added."""
    layer = editor.get_editable_layer()
    origin = Origin.IMPORTED if chain is None else Origin.ACCEPTED
    spans, marks = list(dict.fromkeys(spans)), layer.get_table(SPANS)
    simultaneous_marks = marks.take(np.isin(marks.times_s, [span.onset_s for span in spans]))
    existing_spans = {mark.span for mark in simultaneous_marks}
    new_spans = [span for span in spans if span not in existing_spans]
    table = build_span_table(new_spans, layer.rater, origin, chain or source)
    editor.commit("Accept events", [Splice(layer.rater, SPANS, add=table)])
    return len(table)


def reject_suggestions(editor: Editor, spans: Iterable[Span], chain: str) -> None:
    layer = editor.get_editable_layer()
    table = build_span_table(list(spans), layer.rater, source=chain)
    editor.commit("Reject suggestion", [Splice(layer.rater, REJECTED, add=table)])


def relabel_suggestion(editor: Editor, span: Span, label: str, chain: str) -> None:
    """Accept a suggestion under `label`, and reject it under its original label."""
    if label == span.label:
        accept_spans(editor, [span], chain)
        return
    rater = editor.get_editable_layer().rater
    accepted_marks = build_span_table([replace(span, label=label)], rater, Origin.ADJUSTED, chain)
    rejected_marks = build_span_table([span], rater, source=chain)
    splices = [
        Splice(rater, SPANS, add=accepted_marks),
        Splice(rater, REJECTED, add=rejected_marks),
    ]
    editor.commit("Change suggestion", splices)


def select_open_suggestions(layer: RaterLayer, spans: Iterable[Span]) -> list[Span]:
    """Return the open `spans`, sorted by time: see `flag_open_suggestions`."""
    table = build_span_table(list(spans), "")
    open_marks = table.take(flag_open_suggestions(layer, table))
    return sorted((mark.span for mark in open_marks), key=lambda span: span.stretch)


def flag_open_suggestions(layer: RaterLayer, suggestions: MarkTable) -> NDArray[np.bool_]:
    """Return a mask of the `suggestions` that are less than half covered by decisions.

    A decision is a mark or a rejection with the same label, on a shared channel or on all.
    """
    decisions = layer.get_table(SPANS).merge_table(layer.get_table(REJECTED))
    decided_labels = {tag.label.casefold() for tag in decisions.used_tags}
    codes_by_category: dict[tuple[str, str | None], list[int]] = {}
    groups, group_codes = suggestions.tags.groups
    for code, tag in enumerate(groups):
        if (label := tag.label.casefold()) in decided_labels:
            codes_by_category.setdefault((label, tag.channel), []).append(code)
    open_mask = np.ones(len(suggestions), dtype=bool)
    for (label, channel), codes in codes_by_category.items():
        decided_intervals = _get_decided_intervals(decisions, label, channel)
        category_mask = np.isin(group_codes[suggestions.rows["tag"]], codes)
        starts, stops = suggestions.times_s[category_mask], suggestions.stops_s[category_mask]
        stops = np.maximum(stops, starts + _EPSILON_S)
        edges = np.reshape(decided_intervals, (-1, 2))
        lengths = edges[:, 1] - edges[:, 0]
        # Cumulative decided time at each edge, so that any interval's coverage is a difference.
        totals = np.column_stack((np.cumsum(lengths) - lengths, np.cumsum(lengths)))
        cumulative_s = [
            np.interp(t, np.r_[-1e12, edges.ravel()], np.r_[0, totals.ravel()])
            for t in (starts, stops)
        ]
        open_mask[category_mask] = cumulative_s[1] - cumulative_s[0] < (stops - starts) / 2
    return open_mask


def _get_decided_intervals(
    decisions: MarkTable, label: str, channel: str | None
) -> tuple[Stretch, ...]:
    def is_match(tag: Tag) -> bool:
        return tag.label.casefold() == label and (
            not tag.channel
            or any(includes_channel(tag.channel, c) for c in split_channels(channel))
        )

    table = decisions.take(decisions.match_tags(is_match))
    return table.with_changes(duration_s=np.maximum(table.rows["duration_s"], _EPSILON_S)).intervals


def _get_category(tag: Tag) -> tuple[str, str | None]:
    return tag.label, tag.channel


def _with_interval(span: Span, interval: Stretch) -> Span:
    return replace(span, onset_s=interval[0], duration_s=interval[1] - interval[0])


def _derive_marks(old_mark: Mark, spans: Sequence[Span], rater: str) -> MarkTable:
    """Build marks for `spans` from `old_mark`, preserving its origin if only the note differs."""
    origin = old_mark.tag.origin
    if [replace(span, note=old_mark.tag.note) for span in spans] != [old_mark.span]:
        origin = {Origin.ACCEPTED: Origin.ADJUSTED, Origin.IMPORTED: Origin.PLACED}.get(
            origin, origin
        )
    source = old_mark.tag.source
    if old_mark.tag.label in DECISION_LABELS and not source.startswith(TRAIN_SOURCE):
        # Version 1 stored a decision's train in its note, which this edit may change.
        source = format_decision_source(old_mark.tag.note)
    return build_span_table(spans, rater, origin, source)


def _clip_to_recording(editor: Editor, span: Span) -> Span:
    end_s = editor.recording.duration_s
    if not (span.duration_s >= 0 and span.stop_s >= 0 and span.onset_s <= end_s):
        raise FetalviewError(f"{span.onset_s:g} to {span.stop_s:g} s is outside the recording")
    if span.onset_s >= 0 and span.stop_s <= end_s:
        return span
    return _with_interval(span, (max(span.onset_s, 0.0), min(span.stop_s, end_s)))
