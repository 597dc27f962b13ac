"""Keyboard commands for marking spans, scoring pages and reviewing a chain's suggestions."""

from dataclasses import replace

from fetalview.analysis.events import Status
from fetalview.annotations.edits import span_edits
from fetalview.annotations.marks.document import SPANS, get_reviewed_track
from fetalview.annotations.marks.table import Mark
from fetalview.core import FetalviewError, Span, Stretch
from fetalview.ui.marks.event_keys import decide_events, go_to_next_suggestion
from fetalview.ui.marks.leads import get_active_lead
from fetalview.ui.marks.marking import Marking
from fetalview.ui.widgets.text import format_number

_NO_SELECTION_MESSAGE = "No event is selected. Click one, or press the comma or full stop key"


def apply_label(marking: Marking, name: str | None) -> None:
    """Apply label `name` to the scored page, selected interval, suggestion or selected span.

    If there is none, only set the active label.
    """
    marking.update_state(on_spans=True, label=name or marking.label)
    if marking.scoring_pages:
        page = marking.viewport.interval
        span_edits.score_page(marking.editor, _get_unscored_interval(marking, page), name)
        marking.viewport.scroll_pages(1)
        is_last_page = marking.viewport.interval == page
        marking.frame.show_status(
            f"Page scored: {name or 'no label'}"
            + (". This is the last page" if is_last_page else "")
        )
    elif name and marking.viewport.selection:
        add_span(marking, marking.viewport.selection, _get_target_channel(marking))
        marking.viewport.set_selection(None)
    elif name and (event := marking.suggestion) in marking.session.ctg_suggestions and event:
        accept_modified(marking, event, replace(event, label=name))
    elif name and (suggestion := marking.suggestion):
        stored_span, source = marking.get_stored_form(suggestion)
        span_edits.relabel_suggestion(marking.editor, stored_span, name, source)
        go_to_next_suggestion(marking)
    elif name and (span := marking.single_selection):
        span_edits.update_span(marking.editor, span.id, replace(span.span, label=name))
    else:
        marking.frame.show_status(f"Label: {marking.label}")


def apply_numbered_label(marking: Marking, number: int) -> None:
    """Apply label `number`; 0 is the tenth label, or no label during page scoring."""
    labels, number = marking.annotated.labels.labels, number or 10 * (not marking.scoring_pages)
    if number <= len(labels):
        apply_label(marking, labels[number - 1].name if number else None)


def toggle_page_scoring(marking: Marking) -> None:
    marking.update_state(scoring_pages=not marking.scoring_pages, on_spans=True)
    marking.activate_tool()
    if marking.scoring_pages:
        marking.frame.show_status("Keys 1-9 label the page and go to the next; 0 gives no label")


def add_span(marking: Marking, interval: Stretch, channel: str | None) -> None:
    """Add a span over `interval` on `channel` with the active label.

    It is left unselected, so that the next digit key sets the next span's label.
    """
    start_s, stop_s = sorted(interval)
    span_edits.add_span(marking.editor, Span(start_s, stop_s - start_s, marking.label, channel))
    marking.select_marks(
        SPANS, cursor_s=min(max(interval[1], 0), marking.session.recording.duration_s)
    )
    duration_text = f"{format_number(stop_s - start_s)} s" if stop_s > start_s else "point event"
    marking.frame.show_status(
        f"Added {marking.label}, {duration_text}, on {channel or 'all channels'}"
    )


def begin_or_end_span(marking: Marking) -> None:
    if marking.anchor_s is None:
        marking.select_marks(SPANS, cursor_s=marking.position_s)
        marking.update_state(anchor_s=marking.position_s)
        marking.frame.show_status(
            "Move the cursor with Ctrl+← and Ctrl+→, then press A to end the event"
        )
    else:
        anchor_s, marking.anchor_s = marking.anchor_s, None
        add_span(marking, (anchor_s, marking.position_s), _get_target_channel(marking))


def add_event(marking: Marking) -> None:
    add_span(marking, (marking.position_s, marking.position_s), _get_target_channel(marking))


def delete_span(marking: Marking) -> None:
    if marking.selected_events:
        decide_events(marking, marking.selected_events, Status.REJECTED)
    elif marking.suggestion:
        span, source = marking.get_stored_form(marking.suggestion)
        span_edits.reject_suggestions(marking.editor, [span], source)
        go_to_next_suggestion(marking)
    elif len(marking.selected_marks):
        span_edits.delete_spans(marking.editor, marking.selected_marks.ids)
    else:
        raise FetalviewError(_NO_SELECTION_MESSAGE)


def accept_suggestion(marking: Marking) -> None:
    if marking.selected_events:
        return decide_events(marking, marking.selected_events, Status.ACCEPTED)
    if marking.suggestion:
        span, source = marking.get_stored_form(marking.suggestion)
        span_edits.accept_spans(marking.editor, [span], source)
    go_to_next_suggestion(marking)


def accept_modified(marking: Marking, suggestion: Span, modified_span: Span) -> None:
    """Accept a suggestion with modified edges or label, and select it."""
    span, source = replace(modified_span, note=""), marking.get_stored_form(suggestion)[1]
    marking.select_marks(SPANS, span_edits.add_span(marking.editor, span, adjusted_from=source))


def nudge_span(marking: Marking, step_count: int, end_only: bool = False) -> None:
    step_s = step_count * marking.viewport.page_s / 200
    if (mark := marking.single_selection) is None:
        marking.go_to_time(marking.position_s + step_s)
        return
    span = replace(mark.span, duration_s=max(mark.duration_s + step_s, 0.0))
    if not end_only:
        span = shift_span(marking, mark.span, step_s)
    span_edits.update_span(marking.editor, mark.id, span, ("nudge", mark.id))
    marking.select_marks(SPANS, mark.id)


def shift_span(marking: Marking, span: Span, offset_s: float) -> Span:
    """Return `span` shifted by `offset_s`, clamped to the recording with its duration unchanged."""
    max_onset_s = marking.session.recording.duration_s - span.duration_s
    return replace(span, onset_s=max(min(span.onset_s + offset_s, max_onset_s), 0.0))


def split_span(marking: Marking) -> None:
    time_s = marking.position_s
    marking.select_marks(
        SPANS, span_edits.split_span(marking.editor, get_target_span(marking).id, time_s)
    )


def merge_spans(marking: Marking) -> None:
    ids = (
        marking.selected_marks.ids
        if len(marking.selected_marks) > 1
        else [get_target_span(marking).id]
    )
    marking.select_marks(SPANS, span_edits.merge_spans(marking.editor, ids), marking.cursor_s)


def get_target_span(marking: Marking) -> Mark:
    """Return the selected span, or else the shortest span at the cursor."""
    spans_at_cursor = marking.layer.get_table(SPANS).select_overlapping(
        marking.position_s - 1e-6, marking.position_s + 1e-6
    )
    span = marking.single_selection or min(
        spans_at_cursor, key=lambda mark: mark.duration_s, default=None
    )
    if span is None:
        suggestion_message = "Accept this suggestion before editing it"
        raise FetalviewError(suggestion_message if marking.suggestion else _NO_SELECTION_MESSAGE)
    return span


def _get_target_channel(marking: Marking) -> str | None:
    return None if marking.all_channels else get_active_lead(marking).label


def _get_unscored_interval(marking: Marking, page: Stretch) -> Stretch:
    """Return `page`, excluding any overlap of the final page with the previously scored page."""
    if page[0] <= 0 or page[1] < marking.session.recording.duration_s - 1e-6:
        return page
    scored_intervals = marking.layer.get_table(get_reviewed_track(SPANS)).select_overlapping(*page)
    earlier_stops_s = scored_intervals.stops_s[
        (scored_intervals.times_s < page[0] - 1e-6) & (scored_intervals.stops_s < page[1] - 1e-6)
    ]
    return (float(earlier_stops_s.max(initial=page[0])), page[1])
