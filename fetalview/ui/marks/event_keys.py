"""Commands that move through the filtered event list, and accept or reject its events."""

from dataclasses import replace

from fetalview.analysis.eeg_summary import NAMED_PATTERNS
from fetalview.analysis.event_listing import find_adjacent_index, set_event_status
from fetalview.analysis.events import Event, EventList, Status
from fetalview.annotations.marks.document import SPANS
from fetalview.core import FetalviewError
from fetalview.ui.marks.marking import Marking


def go_to_event(marking: Marking, event: Event) -> None:
    """Reveal and select `event`; one that the rater cannot edit is only outlined."""
    time_s = min(max(event.onset_s, 0.0), marking.session.recording.duration_s)
    marking.viewport.ensure_visible(time_s)
    is_editable = event.rater == marking.rater and event.status is Status.ACCEPTED
    marking.select_marks(SPANS, (event.mark_id or ()) if is_editable else (), time_s)
    if event.status is Status.SUGGESTED:
        marking.update_state(suggestion=replace(event.span, note=event.description))
        text = f"Suggested: {event.label}. Enter accepts, Delete rejects, 1-9 relabel"
    else:
        marking.update_state(outlined_span=None if is_editable else event.span)
        text = f"{event.label}, {event.status} ({event.rater or event.source})"
    marking.frame.show_status(f"{text}. {event.note or event.description}")


def jump_to_event(marking: Marking, direction: int) -> None:
    """Go to the next event of the filtered list in `direction` from the current position."""
    events = marking.events.filtered_events
    index = find_adjacent_index(events, direction, _get_position_s(marking), marking.current_span)
    if index is None:
        raise FetalviewError(f"The list has no {'later' if direction > 0 else 'earlier'} event")
    go_to_event(marking, events[index])


def go_to_next_suggestion(marking: Marking) -> None:
    """Go to the next suggestion that matches the filter, wrapping to the first.

    While suggestions with a label in `NAMED_PATTERNS` or the label set are pending, others (such as
    single bursts) are skipped, unless the current suggestion is one of those others.
    """
    events = marking.events.filter.apply(marking.events.suggestions)
    names = {*NAMED_PATTERNS, *(label.name for label in marking.annotated.labels.labels)}
    patterns = events.select_events(names)
    if len(patterns) and (marking.suggestion is None or marking.suggestion.label in names):
        events = patterns
    if not len(events):
        marking.update_state(suggestion=None)
        raise FetalviewError("No listed suggestions remain")
    go_to_event(marking, events[find_adjacent_index(events, 1, _get_position_s(marking)) or 0])


def decide_events(marking: Marking, events: EventList, status: Status) -> None:
    count = set_event_status(marking.editor, events, status)
    marking.select_marks(SPANS, cursor_s=marking.cursor_s)
    marking.frame.show_status(f"{status.capitalize()} {count:,} event{'s' * (count != 1)}")


def accept_listed_suggestions(marking: Marking) -> None:
    decide_events(marking, marking.events.filter.apply(marking.events.suggestions), Status.ACCEPTED)


def _get_position_s(marking: Marking) -> float:
    return marking.viewport.start_s if marking.cursor_s is None else marking.cursor_s
