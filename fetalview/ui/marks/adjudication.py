"""Adjudication of inter-rater disagreements, which builds the consensus layer."""

from collections.abc import Sequence
from datetime import datetime

from fetalview.annotations.disagreements.comparison import RaterComparison
from fetalview.annotations.disagreements.disagreement import (
    Disagreement,
    DisagreementKind,
    Tolerances,
)
from fetalview.annotations.edits import consensus
from fetalview.annotations.marks.document import MARK_TRACKS, SPANS, format_mark_name
from fetalview.annotations.marks.layer import CONSENSUS, is_consensus
from fetalview.annotations.marks.table import Mark
from fetalview.core import FetalviewError
from fetalview.core.marks import format_beat_type
from fetalview.ui.marks.marking import Marking
from fetalview.ui.settings import load_setting, save_setting
from fetalview.ui.widgets.text import format_time

# At this page length, 10 ms is about five pixels.
_TIMING_PAGE_S = 2.0


class Adjudication:
    """Navigation through the unresolved disagreements, while the consensus layer is active."""

    def __init__(self, marking: Marking) -> None:
        self._marking, self._annotated = marking, marking.annotated
        self._comparison_cache: tuple[Sequence[object], object, RaterComparison] | None = None
        self._unresolved_cache: tuple[object, list[Disagreement]] = (None, [])
        # Distinguishes between the two disagreements (type and time) that one beat can have.
        self._last_visited: Disagreement | None = None
        # The user's page length, saved while a timing disagreement is displayed on a shorter page.
        self._saved_page_s: float | None = None

    @property
    def is_active(self) -> bool:
        return self._marking.rater == CONSENSUS and self._marking.can_compare_raters

    @property
    def rater_names(self) -> list[str]:
        """Rater names, ordered by option number."""
        return [layer.rater for layer in consensus.get_member_layers(self._annotated)]

    @property
    def tolerances(self) -> Tolerances:
        """Tolerances of the current consensus, or else the defaults saved in the user settings."""
        defaults = Tolerances()
        return consensus.get_tolerances(self._annotated) or Tolerances(
            load_setting("consensus/beat_s", defaults.beat_s),
            load_setting("consensus/edge_s", defaults.edge_s),
        )

    @property
    def unresolved(self) -> list[Disagreement]:
        if not self.is_active:
            return []
        if self._unresolved_cache[0] is not (document := self._annotated.document):
            disagreements = self._get_comparison().disagreements
            self._unresolved_cache = (
                document,
                consensus.find_unresolved(self._annotated, disagreements),
            )
        return self._unresolved_cache[1]

    @property
    def current_disagreement(self) -> Disagreement | None:
        """The unresolved disagreement at the cursor on the active track, or None."""
        cursor_s, track = self._marking.cursor_s, self._marking.track
        if cursor_s is None:
            return None
        candidates = [
            d
            for d in self.unresolved
            if d.track == track and d.interval[0] <= cursor_s <= d.interval[1]
        ]
        return (
            self._last_visited if self._last_visited in candidates else next(iter(candidates), None)
        )

    @property
    def similar_disagreements(self) -> list[Disagreement]:
        """Unresolved disagreements with the same pattern as `current_disagreement`.

        Restricted to the viewport selection if it contains `current_disagreement`.
        """
        if (current := self.current_disagreement) is None:
            return []
        similar = [item for item in self.unresolved if item.pattern == current.pattern]
        start_s, stop_s = self._marking.viewport.selection or (0.0, -1.0)
        selected = [item for item in similar if start_s <= item.midpoint_s <= stop_s]
        return selected if current in selected else similar

    @property
    def outcome_text(self) -> str:
        """Status message for when no disagreement is unresolved."""
        status = consensus.get_consensus_status(self._annotated, self._get_comparison())
        if status and status.is_complete:
            return "The consensus is complete"
        if status and status.is_outdated:
            return "A rater's annotations have changed. Ctrl+Shift+C updates the consensus"
        if self._get_comparison().is_partial:
            return "No disagreement is open, but a rater has not finished reviewing"
        return "No disagreement is open. Ctrl+Shift+R marks the consensus as reviewed"

    def start(self) -> None:
        blinding = self._marking.blinding
        self._annotated.store.refresh()
        if len(rater_names := self.rater_names) < 2:
            visible_raters = {layer.rater for layer in blinding.visible_layers if layer.is_started}
            rater_names = [
                name
                for name in self._annotated.raters
                if name in visible_raters and not is_consensus(name)
            ]
        consensus.start_consensus(self._annotated, rater_names, self.tolerances)
        blinding.edit_layer(CONSENSUS)
        self._marking.actions.trigger("workspace.Annotate")
        self._go_to_disagreement(0)

    def set_tolerances(self, tolerances: Tolerances) -> None:
        """Set the tolerances of this consensus and save them as the default for new ones."""
        consensus.start_consensus(self._annotated, self.rater_names, tolerances)
        save_setting("consensus/beat_s", tolerances.beat_s)
        save_setting("consensus/edge_s", tolerances.edge_s)
        self._go_to_disagreement(0)

    def jump_to_disagreement(self, direction: int) -> None:
        if current_disagreement := self.current_disagreement:
            self._go_to_disagreement(self.unresolved.index(current_disagreement) + direction)
        else:
            from_s = self._marking.cursor_s or self._marking.viewport.start_s
            self._go_to_disagreement(
                sum(d.interval[0] < from_s for d in self.unresolved) - (direction < 0)
            )

    def apply_option(self, option_number: int, apply_to_similar: bool = False) -> None:
        """Apply the version of rater `option_number` (1-based); 0 applies no rater's version."""
        if (current_disagreement := self.current_disagreement) is None:
            raise FetalviewError("N goes to the next disagreement")
        if option_number > len(current_disagreement.versions):
            return
        displayed_disagreements = self._get_comparison().disagreements
        targets = self.similar_disagreements if apply_to_similar else [current_disagreement]
        consensus.start_consensus(self._annotated, self.rater_names)
        disagreements = self._get_comparison().disagreements
        if disagreements is not displayed_disagreements and not {d.key for d in targets} <= {
            d.key for d in self.unresolved
        }:
            raise FetalviewError("Another window has just changed these annotations; check again")
        version = option_number - 1 if option_number else None
        user = self._marking.blinding.user_name
        consensus.resolve_disagreements(self._annotated, targets, version, disagreements, user)
        earlier_count = sum(d.interval < current_disagreement.interval for d in self.unresolved)
        self._go_to_disagreement(earlier_count)

    def format_options(self, disagreement: Disagreement) -> list[str]:
        """Return a description of each option's result, indexed by option number from 0."""
        marks = self._marking.layer.get_table(disagreement.track).select_overlapping(
            *disagreement.interval
        )
        current_text = (
            "none of these"
            if disagreement.track == SPANS
            else _format_version(disagreement, list(marks), self._marking.clock_origin)
        )
        return [
            f"Keep current: {current_text}",
            *(
                f"{name}: {_format_version(disagreement, version, self._marking.clock_origin)}"
                for name, version in zip(self.rater_names, disagreement.versions, strict=True)
            ),
        ]

    def _get_comparison(self) -> RaterComparison:
        layers = consensus.get_member_layers(self._annotated)
        tables = [layer.get_table(track) for layer in layers for track in MARK_TRACKS]
        scopes = [layer.get_reviewed_intervals(track) for layer in layers for track in MARK_TRACKS]
        cache_key = (list(map(id, tables)), scopes, consensus.get_tolerances(self._annotated))
        if self._comparison_cache is None or self._comparison_cache[1] != cache_key:
            self._comparison_cache = (tables, cache_key, consensus.compare_members(self._annotated))
        return self._comparison_cache[2]

    def _set_timing_zoom(self, is_zoomed_in: bool) -> None:
        viewport = self._marking.viewport
        if is_zoomed_in and viewport.page_s > _TIMING_PAGE_S:
            self._saved_page_s = viewport.page_s
            viewport.zoom(_TIMING_PAGE_S / viewport.page_s)
        elif not is_zoomed_in and self._saved_page_s:
            viewport.zoom(self._saved_page_s / viewport.page_s)
            self._saved_page_s = None

    def _go_to_disagreement(self, index: int) -> None:
        marking = self._marking
        disagreement = self.unresolved[index % len(self.unresolved)] if self.unresolved else None
        self._set_timing_zoom(
            disagreement is not None and disagreement.kind is DisagreementKind.TIME
        )
        if disagreement is None:
            marking.select_marks(marking.track)
            marking.frame.show_status(self.outcome_text)
            return
        self._last_visited = disagreement
        marking.viewport.ensure_visible(disagreement.midpoint_s)
        marking.select_marks(disagreement.track, cursor_s=disagreement.midpoint_s)
        marking.update_state(disputed=disagreement.interval)
        marking.activate_tool()
        option_texts = [f"{n} {text}" for n, text in enumerate(self.format_options(disagreement))]
        marking.frame.show_status("   ".join((*option_texts[1:], option_texts[0])))


def _format_version(
    disagreement: Disagreement, marks: Sequence[Mark], origin: datetime | None
) -> str:
    def format_mark(mark: Mark) -> str:
        if disagreement.track == SPANS:
            channel = f" on {mark.tag.channel}" if mark.tag.channel else ""
            stop_text = f"–{format_time(mark.stop_s, 1, origin)}" if mark.duration_s else ""
            return f"{mark.tag.label}{channel}, {format_time(mark.time_s, 1, origin)}{stop_text}"
        if disagreement.kind is DisagreementKind.PRESENCE:
            return format_mark_name(disagreement.track, mark.tag).lower()
        return (
            format_beat_type(mark.tag.label)
            if disagreement.kind is DisagreementKind.TYPE
            else format_time(mark.time_s, 3, origin)
        )

    if marks:
        return "; ".join(map(format_mark, marks[:3]))
    if disagreement.kind is DisagreementKind.EDGE:
        return "shorter"
    return "no event" if disagreement.track == SPANS else "no beat"
