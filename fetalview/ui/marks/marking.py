"""Cursor and selection state shared by the marking tools, keys, dock and layers."""

from collections.abc import Callable
from dataclasses import replace
from datetime import datetime

import numpy as np
from numpy.typing import ArrayLike
from PySide6.QtCore import QObject, Signal

from fetalview.analysis.ctg_marks import get_suggestion_source
from fetalview.analysis.event_listing import find_span_indices
from fetalview.analysis.events import EventList
from fetalview.analysis.newborn import format_beats_name
from fetalview.annotations.edits.editor import Editor
from fetalview.annotations.marks.agreement import get_rater_scope
from fetalview.annotations.marks.beat_findings import BeatFindings
from fetalview.annotations.marks.document import SPANS
from fetalview.annotations.marks.layer import RaterLayer
from fetalview.annotations.marks.review_flags import ComparisonBeats, ReviewFlag, ReviewFlagFinder
from fetalview.annotations.marks.table import NO_MARKS, Mark, MarkTable
from fetalview.annotations.storage.lock import LockTimeoutError
from fetalview.chains.result import Result
from fetalview.core import FetalviewError, Floats, Heart, Role, Span, Stretch
from fetalview.core.intervals import subtract_intervals
from fetalview.session.lanes import Placement
from fetalview.ui.marks.beat_checker import BeatChecker
from fetalview.ui.marks.event_model import EventModel
from fetalview.ui.services.jobs import Job
from fetalview.ui.traces.context import TraceContext
from fetalview.ui.widgets.text import format_time

BEAT_TOOL, SPAN_TOOL = "beats", "spans"
_ECG_ROLES = {Role.ABDOMINAL, Role.THORACIC, Role.FETAL_ECG}


class Marking(QObject):
    # Emitted when the cursor, the selection or a setting such as the heart or label changes.
    changed = Signal()
    # Emitted when page content changes: the marks, the visible raters or the review flags.
    redrawn = Signal()
    # Like `redrawn`, but not emitted for a chain result, which repaints the traces anyway.
    page_changed = Signal()

    def __init__(self, context: TraceContext) -> None:
        super().__init__(context.frame)
        self.context = context
        self.session = context.session
        self.annotated = context.session.annotated
        self.frame, self.traces, self.actions = context.frame, context.traces, context.actions
        self.viewport, self.blinding = context.viewport, context.session.blinding
        self.heart = Heart.FETAL
        self.label = self.annotated.labels.labels[0].name
        self.on_spans = Role.EEG in context.recording.roles or not self.has_beats
        self.all_channels = True
        self.scoring_pages = False
        self.compare_with_others = True
        # Lead used for keyboard snapping and for single-channel spans.
        self.lead = ""
        self.cursor_s: float | None = None
        # Start time of a span begun from the keyboard.
        self.anchor_s: float | None = None
        self.suggestion: Span | None = None
        # A selected event that the rater cannot edit: the file's, another rater's, a rejected one.
        self.outlined_span: Span | None = None
        # The events of a multi-row selection in the list.
        self.selected_events: EventList | None = None
        self.events = EventModel(self, self.session, lambda: self.result)
        # Interval of the disagreement being adjudicated.
        self.disputed: Stretch | None = None
        self.selected_marks = NO_MARKS
        self.selected_track: str = SPANS
        # IDs of the beats last selected by lasso or by morphology.
        self._bulk_selection_ids: bytes | None = None
        # Review flags, most probable error first, and the times of all their occurrences.
        self.review_flags: list[ReviewFlag] = []
        self.flag_times_s: Floats = np.empty(0)
        self._rater = self.rater
        self._ranking_job, self.search_job = Job(self, finish_running=True), Job(self)
        self.checker = BeatChecker(self, self.session)
        self.checker.findings_changed.connect(self._on_beats_checked)
        context.session.annotated.marks_changed.connect(self._on_marks_changed)
        context.viewport.changed.connect(self._on_view_changed)

        self.page_changed.connect(self.redrawn)
        context.results.changed.connect(self._on_results_changed)
        self.session.ctg_suggestions_changed.connect(self._on_ctg_events_changed)
        self.events.file_events_loaded.connect(self.page_changed)
        self.traces.clock_changed.connect(self.redrawn)
        self.blinding.changed.connect(self._on_raters_changed)
        self.annotated.edit_replayed.connect(self._on_edit_replayed)
        self._last_results: object = None
        self.recheck_beats()

    def format_beats_name(self, heart: Heart | None = None) -> str:
        """Return the lower-case name of the beats of `heart`, by default the one being marked."""
        return format_beats_name(heart or self.heart, self.session.recording).lower()

    @property
    def rater(self) -> str:
        return self.blinding.rater

    @property
    def editor(self) -> Editor:
        return self.session.editor

    @property
    def layer(self) -> RaterLayer:
        return self.editor.layer

    @property
    def track(self) -> str:
        return SPANS if self.on_spans else self.heart

    @property
    def single_selection(self) -> Mark | None:
        """The selected mark if exactly one is selected, else None."""
        return self.selected_marks[0] if len(self.selected_marks) == 1 else None

    @property
    def current_span(self) -> Span | None:
        """The selected suggestion, outlined span or span mark, in that order; otherwise None."""
        mark = self.single_selection if self.selected_track == SPANS else None
        return self.suggestion or self.outlined_span or (mark.span if mark else None)

    @property
    def clock_origin(self) -> datetime | None:
        return self.traces.page_layout.origin

    def format_time(self, time_s: float, decimals: int = 0) -> str:
        """Format `time_s` as elapsed time, or as clock time if the time axis displays that."""
        return format_time(time_s, decimals, self.clock_origin)

    @property
    def has_beats(self) -> bool:
        """Whether beat annotation applies: false for a CTG, and for EEG without an ECG."""
        roles = self.annotated.recording.roles
        return (
            bool(roles & _ECG_ROLES)
            or roles == {Role.OTHER}
            or self.session.results.has_detected_beats
            or any(track in Heart for _, track in self.annotated.document.tables)
        )

    @property
    def can_compare_raters(self) -> bool:
        return len(self.blinding.layers) > 1

    @property
    def position_s(self) -> float:
        """Cursor time, or the page centre if there is no cursor."""
        if self.cursor_s is not None:
            return self.cursor_s
        start_s, stop_s = self.viewport.interval
        return (start_s + min(stop_s, self.annotated.recording.duration_s)) / 2

    def update_state(self, **attributes: object) -> None:
        """Set `attributes` by name and emit `changed`."""
        previous_state = (self.heart, self.compare_with_others, self.on_spans)
        for name, value in attributes.items():
            setattr(self, name, value)
        if self.selected_track != self.track:
            self.selected_marks = NO_MARKS
        if previous_state != (self.heart, self.compare_with_others, self.on_spans):
            self.anchor_s = None
            self._clear_event_selection()
            if self.on_spans != previous_state[2]:
                self.activate_tool()
            self.recheck_beats()
            self.page_changed.emit()
        self.changed.emit()

    def select_marks(self, track: str, ids: ArrayLike = (), cursor_s: float | None = None) -> None:
        """Select the marks `ids` on `track`. `cursor_s` defaults to a single mark's time."""
        self.selected_marks = self.layer.get_table(track).select_ids(ids)
        self.selected_track = track
        if cursor_s is None and self.single_selection:
            cursor_s = self.single_selection.time_s
        self.cursor_s, self.disputed = cursor_s, None
        self._clear_event_selection()
        self.update_state(
            on_spans=track == SPANS, heart=self.heart if track == SPANS else Heart(track)
        )

    def select_beats(self, times_s: Floats) -> None:
        """Select the beats at `times_s` on any page and show their count in the status bar."""
        table = self.layer.get_table(self.heart)
        beats = table.take(np.isin(table.times_s, times_s))
        if len(beats) and not len(beats.select_overlapping(*self.viewport.interval)):
            self.viewport.ensure_visible(beats[0].time_s)
        self.select_marks(self.heart, beats.ids)
        self._bulk_selection_ids = beats.ids.tobytes() if len(beats) > 1 else None
        self.activate_tool()
        self.frame.show_status(f"{len(beats):,} of {len(table):,} beats selected")

    def go_to_time(self, time_s: float, tolerance_s: float = 1e-6) -> None:
        """Reveal `time_s` and move the cursor there, selecting a beat within `tolerance_s`."""
        time_s = min(max(time_s, 0.0), self.annotated.recording.duration_s)
        self.viewport.ensure_visible(time_s)
        beat = None if self.on_spans else self.layer.get_table(self.heart).find_nearest(time_s)
        if beat and abs(beat.time_s - time_s) <= tolerance_s:
            self.select_marks(self.track, beat.id)
        else:
            self.select_marks(self.track, cursor_s=time_s)

    def activate_tool(self) -> None:
        """Activate the span tool or the beat tool, according to `on_spans`."""
        tool_id = SPAN_TOOL if self.on_spans else BEAT_TOOL
        if self.traces.tool.id != tool_id:
            self.traces.set_tool(tool_id)

    def try_edit(self, edit: Callable[[], object]) -> None:
        """Run `edit`; report errors in the status bar, or in a dialog if the layer is read-only."""
        try:
            edit()
        except FetalviewError as error:
            is_blocked = isinstance(error, LockTimeoutError) or self.layer.is_locked
            (self.frame.show_error if is_blocked else self.frame.show_status)(str(error))

    # Results of methods and other raters

    @property
    def result(self) -> Result | None:
        """The chain's result for the full recording, or None if unavailable."""
        return self.session.results.full_result

    def get_stored_form(self, suggestion: Span) -> tuple[Span, str]:
        """Return `suggestion` without its derived description, and the name of its source."""
        is_ctg_event = suggestion in self.session.ctg_suggestions
        source = (
            self.result.chain.name
            if self.result and not is_ctg_event
            else get_suggestion_source(suggestion)
        )
        return replace(suggestion, note=""), source

    @property
    def findings(self) -> BeatFindings:
        return self.checker.findings

    def build_review_flags(self) -> ReviewFlagFinder:
        duration_s, gaps = self.annotated.recording.duration_s, self.annotated.recording.gaps
        comparison_beats = self._collect_comparison_beats() if self.compare_with_others else {}
        return ReviewFlagFinder(
            self.layer,
            self.heart,
            duration_s,
            gaps,
            comparison_beats,
            self._get_maternal_times_s(),
            self.findings,
        )

    def recheck_beats(self) -> None:
        self.checker.start_check(self.heart, self._get_maternal_times_s())
        self._rank_flags()

    def _rank_flags(self) -> None:
        if len(self.layer.get_table(self.heart)) or self.review_flags:
            flag_finder = self.build_review_flags()
            self._ranking_job.start(
                lambda progress: flag_finder.rank_flags(), self._on_flags_ranked
            )

    def _on_beats_checked(self) -> None:
        self._rank_flags()
        self.page_changed.emit()

    def _get_maternal_times_s(self) -> Floats:
        marked_times_s = self.layer.get_table(Heart.MATERNAL).times_s
        detected_beats = self.result.beats.get(Heart.MATERNAL) if self.result else None
        return (
            detected_beats.times_s if detected_beats and not len(marked_times_s) else marked_times_s
        )

    def _collect_comparison_beats(self) -> dict[str, ComparisonBeats]:
        comparison_beats = {}
        for layer in self.blinding.visible_layers[1:]:
            if valid_intervals := get_rater_scope(layer, self.heart, self.annotated.recording):
                comparison_beats[layer.rater] = ComparisonBeats(
                    layer.get_table(self.heart).times_s, valid_intervals
                )
        candidates = self.session.results.candidates
        results = {
            c.name: result for c, result in candidates if c.placement is not Placement.HIDDEN
        }
        if self.result:
            results[self.result.chain.name] = self.result
        for name, result in results.items():
            if self.heart in result.beats and self.heart not in result.supplied_hearts:
                valid_intervals = subtract_intervals([result.interval], result.signal_loss)
                comparison_beats.setdefault(
                    name, ComparisonBeats(result.beats[self.heart].times_s, valid_intervals)
                )
        return comparison_beats

    def _on_flags_ranked(self, review_flags: list[ReviewFlag]) -> None:
        if review_flags != self.review_flags:
            self.review_flags = review_flags
            self.flag_times_s = np.sort(
                [time_s for review_flag in review_flags for time_s in review_flag.times_s]
            )
            self.page_changed.emit()

    def _clear_event_selection(self) -> None:
        self.suggestion = self.outlined_span = self.selected_events = None

    def _on_results_changed(self) -> None:
        if (results := (self.result, self.session.results.candidates)) != self._last_results:
            self._last_results = results
            self._clear_event_selection()
            self.recheck_beats()
            self.redrawn.emit()

    def _on_ctg_events_changed(self) -> None:
        if self.suggestion and not find_span_indices(self.events.suggestions, self.suggestion):
            self.suggestion = None
        self.page_changed.emit()
        self.changed.emit()

    def _on_marks_changed(self) -> None:
        is_same_rater, self._rater = self._rater == self.rater, self.rater
        table: MarkTable = self.layer.get_table(self.selected_track)
        keep_selection = is_same_rater and len(self.selected_marks)
        self.selected_marks = (
            table.select_ids(self.selected_marks.ids) if keep_selection else NO_MARKS
        )
        names = [label.name for label in self.annotated.labels.labels]
        self.label = self.label if self.label in names else names[0]
        self.recheck_beats()
        self.page_changed.emit()
        self.changed.emit()

    def _on_raters_changed(self) -> None:
        self.frame.show_status("")  # The message may describe another rater's layer.
        self._ranking_job.cancel()
        self.review_flags, self.flag_times_s = [], np.empty(0)
        self._clear_event_selection()
        self._on_marks_changed()

    def _on_view_changed(self) -> None:
        """Clear an off-page cursor or selection so that keys cannot edit it.

        A multi-page bulk selection of beats is retained.
        """
        start_s, stop_s = self.viewport.interval
        is_cursor_off_page = self.cursor_s is not None and not start_s <= self.cursor_s <= stop_s
        is_bulk_selection = self.selected_marks.ids.tobytes() == self._bulk_selection_ids
        visible_count = len(self.selected_marks.select_overlapping(start_s, stop_s))
        is_selection_off_page = (
            len(self.selected_marks) and not visible_count and not is_bulk_selection
        )
        if is_cursor_off_page or is_selection_off_page:
            self.selected_marks = NO_MARKS if is_selection_off_page else self.selected_marks
            self.cursor_s = None if is_cursor_off_page else self.cursor_s
            self._clear_event_selection()
            self.changed.emit()

    def _on_edit_replayed(self, time_s: float) -> None:
        self.go_to_time(time_s, 0.02)
