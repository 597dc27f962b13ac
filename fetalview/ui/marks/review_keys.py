"""Keyboard commands common to beats and spans: mark navigation and review status."""

import numpy as np

from fetalview.annotations.edits import reviewed_intervals
from fetalview.core import FetalviewError, Stretch
from fetalview.ui.marks.marking import Marking


def step_mark(marking: Marking, direction: int) -> None:
    """Select the next mark in `direction`; overlapping spans are visited in sequence."""
    table = marking.layer.get_table(marking.track)
    if marking.single_selection:
        index = int(np.flatnonzero(table.ids == marking.single_selection.id)[0]) + direction
    else:
        edge_s = marking.viewport.interval[direction < 0]
        from_s = edge_s if marking.cursor_s is None else marking.cursor_s
        index = int(np.searchsorted(table.times_s, from_s)) - (direction < 0)
    if not 0 <= index < len(table):
        raise FetalviewError(f"There is no {'later' if direction > 0 else 'earlier'} annotation")
    marking.viewport.ensure_visible(table[index].time_s)
    marking.select_marks(marking.track, table[index].id)


def review_page(marking: Marking, is_reviewed: bool = True) -> None:
    """Set `is_reviewed` on the selected interval, or else on the page.

    A page that is marked as reviewed is then advanced by one.
    """
    selection = marking.viewport.selection
    _set_reviewed(marking, selection or marking.viewport.interval, is_reviewed)
    if selection:
        marking.viewport.set_selection(None)
    elif is_reviewed:
        marking.viewport.scroll_pages(1)


def review_to_page_end(marking: Marking) -> None:
    _set_reviewed(marking, (0.0, marking.viewport.stop_s), True)


def review_all(marking: Marking) -> None:
    _set_reviewed(marking, (0.0, marking.session.recording.duration_s), True)


def go_to_unreviewed(marking: Marking) -> None:
    unreviewed_intervals = reviewed_intervals.find_unreviewed_intervals(
        marking.layer, marking.track, marking.session.recording
    )
    if not unreviewed_intervals:
        raise FetalviewError("The whole recording is reviewed")
    page_start_s = marking.viewport.start_s
    later_starts_s = (s for s, _ in unreviewed_intervals if s > page_start_s + 1e-6)
    marking.viewport.move_to(next(later_starts_s, unreviewed_intervals[0][0]))


def _set_reviewed(marking: Marking, interval: Stretch, is_reviewed: bool) -> None:
    if marking.on_spans:
        pending_count = len(marking.events.suggestion_table.select_overlapping(*interval))
        pending_text = f"; {pending_count:,} open suggestions there still count"
    else:
        pending_count = len(marking.build_review_flags().find_between(*interval))
        pending_text = f"; {pending_count:,} review flags there were closed without changes"
    reviewed_intervals.set_reviewed(marking.editor, marking.track, interval, is_reviewed)
    reviewed_fraction = reviewed_intervals.compute_reviewed_fraction(
        marking.layer, marking.track, marking.session.recording
    )
    pending_text = pending_text if is_reviewed and pending_count else ""
    marking.frame.show_status(f"{int(100 * reviewed_fraction + 1e-6)} % reviewed{pending_text}")
