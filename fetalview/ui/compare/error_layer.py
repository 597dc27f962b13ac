"""Reference, missed and false beats on the traces, and navigation between the errors."""

from typing import Literal, override

import numpy as np
from PySide6.QtGui import QPainter

from fetalview.chains.result import Result
from fetalview.core import Floats, Reference
from fetalview.core.intervals import flag_contained_times, subtract_intervals
from fetalview.evaluation.evaluation import evaluate_beats
from fetalview.measures.scoring import BeatScore
from fetalview.ui.services.jobs import Job
from fetalview.ui.traces.context import TraceContext
from fetalview.ui.traces.legend import Symbol
from fetalview.ui.traces.page import Layer, MarkerRow, Page, Pointer
from fetalview.ui.widgets import drawing
from fetalview.ui.widgets.text import format_time

type BeatErrorKind = Literal["missed", "false", "any"]
_HIT_RADIUS_PX = 6
_MIN_BAND_HALF_WIDTH_S = 0.03


class ErrorLayer(Layer):
    """Displays the errors of the current chain, or of the candidate `candidate_name`."""

    def __init__(self, context: TraceContext) -> None:
        self._context, self._scoring = context, context.session.scoring
        self.is_visible = True
        self.candidate_name = ""
        self.score: BeatScore | None = None
        self._current_error_s: float | None = None
        self._scored_inputs: tuple[object, object] = (None, None)
        self._job = Job(context.frame)
        self._pending_jump: tuple[BeatErrorKind, int] | None = None
        for signal in (self._scoring.reference_changed, context.results.changed):
            signal.connect(self._update_score)
        context.frame.workspace_changed.connect(context.traces.refresh)

    def toggle_visibility(self) -> None:
        self.is_visible = not self.is_visible
        self._context.traces.refresh()

    def go_to_error(
        self, kind: BeatErrorKind = "any", direction: int = 1, candidate_name: str | None = None
    ) -> None:
        """Go to the next error of `kind` in `direction` within the scope, wrapping at the ends."""
        if candidate_name is not None and candidate_name != self.candidate_name:
            self.candidate_name, self._current_error_s = candidate_name, None
            self._update_score()
        if self._job.is_busy:
            self._pending_jump = (kind, direction)
            return
        times_s = self._get_error_times_s(kind)
        if scope := self._scoring.scope:
            times_s = times_s[flag_contained_times([scope], times_s)]
        error_name = "missed or false" if kind == "any" else kind
        if self.score is None or not len(times_s):
            self._context.frame.show_status(
                f"No {error_name} beats" if self.score else "No reference beats to score against"
            )
            return
        viewport = self._context.viewport
        from_s = self._current_error_s
        if from_s is None or not viewport.start_s <= from_s <= viewport.stop_s:
            from_s = viewport.start_s - 1e-9 if direction > 0 else viewport.stop_s
        insertion_index = np.searchsorted(
            times_s, from_s, side="right" if direction > 0 else "left"
        )
        index = int(insertion_index - (direction < 0)) % len(times_s)
        self._current_error_s, self.is_visible = float(times_s[index]), True
        # Scrolling would change a page scope.
        if self._scoring.scope_kind != "page":
            viewport.centre_on(self._current_error_s)
        error_kind = "missed" if self._current_error_s in self.score.missed_s else "false"
        chain_name = self.candidate_name or "Current chain"
        self._context.frame.show_status(
            f"{chain_name}: {error_kind} beat at "
            f"{format_time(self._current_error_s, 3, self._context.traces.page_layout.origin)} "
            f"({index + 1} of {len(times_s)})"
        )
        self._context.traces.refresh()

    @override
    def get_rows(self, page: Page) -> list[MarkerRow]:
        if (reference := self._reference) is None:
            return []
        name = f"Reference: {reference.rater}" if reference.rater else "Reference"
        symbols = tuple(symbol for symbol, _ in self._list_beats(page, reference))
        if symbols and len(self._find_unscored_intervals(page)):
            symbols += (Symbol("Not scored", "band", colour=page.theme.signal_loss),)
        return [MarkerRow(name, not symbols, symbols, is_continuous=True)]

    @override
    def paint_background(self, painter: QPainter, page: Page) -> None:
        if not self._reference:
            return
        times_s = _select_on_page(page, self._get_error_times_s("any"))
        half_width_s = max(
            _MIN_BAND_HALF_WIDTH_S, page.x_to_time(page.plot_rect.left() + 0.5) - page.start_s
        )
        colour, edges_s = page.theme.error, np.add.outer((-half_width_s, half_width_s), times_s)
        drawing.draw_bands(painter, page, page.plot_rect, edges_s[0], edges_s[1], colour, 0.13)
        if self._current_error_s is not None:
            edges = page.time_to_x(edges_s[:, times_s == self._current_error_s].ravel())
            drawing.draw_vertical_lines(
                painter, edges, page.plot_rect.top(), page.plot_rect.bottom(), colour
            )

    @override
    def paint(self, painter: QPainter, page: Page) -> None:
        reference, rows = self._reference, page.get_row_rects(self)
        if reference is None or not rows:
            return
        starts_s, stops_s = self._find_unscored_intervals(page).T
        drawing.draw_bands(painter, page, rows[0], starts_s, stops_s, page.theme.signal_loss, 0.25)
        for (_, style, heart, colour), times_s in self._list_beats(page, reference):
            y = rows[0].center().y()
            drawing.draw_beat_marks(painter, page, y, times_s, heart, colour, style)

    @override
    def paint_overview(self, painter: QPainter, page: Page) -> None:
        if self._reference:
            x = np.unique(np.rint(page.time_to_x(self._get_error_times_s("any"))))
            area = page.plot_rect
            drawing.draw_vertical_lines(painter, x, area.top(), area.top() + 6, page.theme.error)

    @override
    def get_tooltip(self, pointer: Pointer) -> str:
        if self._reference is None or pointer.row is None or pointer.row[0] is not self:
            return ""
        radius_s = pointer.page.x_to_time(pointer.x + _HIT_RADIUS_PX) - pointer.time_s
        chain_name = self.candidate_name or "the current chain"
        for kind, text in (
            ("missed", f"Missed by {chain_name}"),
            ("false", f"False beat of {chain_name}"),
        ):
            times_s = self._get_error_times_s(kind)
            if len(nearby_s := times_s[np.abs(times_s - pointer.time_s) <= radius_s]):
                return f"{text}, at {format_time(nearby_s[0], 3, pointer.page.origin)}"
        return f"Reference: {self._reference.heart} beats, {self._reference.description}"

    @property
    def _reference(self) -> Reference | None:
        ground_truth = self._scoring.resolved_reference.ground_truth
        reference = ground_truth.reference if ground_truth and self.is_visible else None
        # A rater's beats already have a marker row, so only a comparison shows them here too.
        is_comparing = (
            self._context.frame.workspace == "Methods" or self._current_error_s is not None
        )
        return reference if reference and (is_comparing or not reference.rater) else None

    def _list_beats(self, page: Page, reference: Reference) -> list[tuple[Symbol, Floats]]:
        """Return the symbol and times of the matched, missed and false beats on `page`, if any."""
        beats_s, missed_s, false_s = (
            _select_on_page(page, times_s)
            for times_s in (
                reference.beats.times_s,
                *map(self._get_error_times_s, ("missed", "false")),
            )
        )
        matched_s = np.setdiff1d(beats_s, missed_s, assume_unique=True)
        series = (
            (Symbol("Reference beat", "plain", reference.heart, page.theme.reference), matched_s),
            (Symbol("Missed", "ring", reference.heart, page.theme.error), missed_s),
            (Symbol("False", "cross", reference.heart, page.theme.error), false_s),
        )
        return [(symbol, times_s) for symbol, times_s in series if len(times_s)]

    def _find_unscored_intervals(self, page: Page) -> Floats:
        """Return a (start, stop) row for each interval on `page` that is not scored."""
        ground_truth = self._scoring.resolved_reference.ground_truth
        assert ground_truth
        assert ground_truth.reference
        scored_intervals = subtract_intervals(ground_truth.reference.valid, ground_truth.exclude)
        return np.reshape(
            subtract_intervals([(page.start_s, page.stop_s)], scored_intervals), (-1, 2)
        )

    def _get_error_times_s(self, kind: str) -> Floats:
        if self.score is None:
            return np.empty(0)
        if kind == "any":
            return np.sort(np.concatenate((self.score.missed_s, self.score.false_s)))
        return self.score.missed_s if kind == "missed" else self.score.false_s

    def _get_result(self) -> Result | None:
        for candidate in self._context.tuning.candidates:
            if candidate.name == self.candidate_name:
                return self._context.results.get_full_run(candidate.chain).result
        self.candidate_name = ""
        return self._context.results.current_run.result

    def _update_score(self) -> None:
        result, ground_truth = self._get_result(), self._scoring.resolved_reference.ground_truth
        if ground_truth is None or self._scored_inputs == (result, ground_truth):
            return
        if ground_truth.reference is None and self._scored_inputs[1] is ground_truth:
            return  # Nothing to score; keep prerendered pages.
        self._scored_inputs = (result, ground_truth)
        self._job.start(
            lambda _: result and evaluate_beats(result, ground_truth).score, self._on_scored
        )

    def _on_scored(self, score: BeatScore | None) -> None:
        self.score = score
        if not self._context.results.is_stale:  # A stale page is redrawn anyway.
            self._context.traces.refresh()
        pending_jump, self._pending_jump = self._pending_jump, None
        if pending_jump:
            self.go_to_error(*pending_jump)


def _select_on_page(page: Page, times_s: Floats) -> Floats:
    return times_s[slice(*np.searchsorted(times_s, (page.start_s, page.stop_s)))]
