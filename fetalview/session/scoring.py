"""The reference and the interval for scoring the open recording's chains."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from psygnal import Signal

from fetalview.analysis.heart_sources import TWIN_SUFFIX
from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.annotations.references import (
    RATER_SOURCE_PREFIX,
    collect_file_beats,
    list_reference_sources,
)
from fetalview.core import Beats, FetalviewError, Stretch
from fetalview.evaluation.ground_truth import GroundTruth
from fetalview.evaluation.scoring_case import ScoringCase, ScoringExclusion, ScoringProtocol
from fetalview.session.active_beats import ActiveBeats
from fetalview.session.blinding import Blinding
from fetalview.session.viewport import Viewport

type Scope = Literal["whole", "page", "selection"]


@dataclass(frozen=True, eq=False)
class ResolvedReference:
    """The result of a reference lookup.

    `ground_truth` covers the full recording; `sources` maps keys to display names.
    """

    ground_truth: GroundTruth | None = None
    sources: dict[str, str] = field(default_factory=dict)
    problem: str = ""
    file_beats: tuple[Beats, ...] = ()


class Scoring:
    # Emitted when the user's choices require a new reference lookup.
    choices_changed = Signal()
    reference_changed = Signal()
    scope_changed = Signal()

    def __init__(
        self,
        annotated: AnnotatedRecording,
        viewport: Viewport,
        blinding: Blinding,
        beats: ActiveBeats,
    ) -> None:
        self._annotated = annotated
        self._viewport = viewport
        self._blinding = blinding
        self._beats = beats
        self.scope_kind: Scope = "whole"
        self._choices = ScoringProtocol()
        self._rater_id = ""
        self._resolved_reference = ResolvedReference()
        viewport.changed.connect(self._on_page_changed)
        viewport.selection_changed.connect(self._on_selection_changed)
        blinding.changed.connect(lambda: self.reference_changed.emit())

    @property
    def resolved_reference(self) -> ResolvedReference:
        """The resolved reference; empty until the lookup finishes, or while blinding is on."""
        return self._resolved_reference if self._blinding.is_off else ResolvedReference()

    @property
    def scope(self) -> Stretch | None:
        """The scored interval, rounded to milliseconds as in a copied command."""
        viewport = self._viewport
        interval = {"page": viewport.interval, "selection": viewport.selection}.get(self.scope_kind)
        return interval and (round(interval[0], 3), round(interval[1], 3))

    @property
    def protocol(self) -> ScoringProtocol:
        """The protocol that reproduces the window's scoring on the command line."""
        annotated, rater = self._annotated, self._annotated.get_rater_name(self._rater_id)
        return replace(
            self._choices,
            read_options=annotated.options,
            beats=self._beats.key.removesuffix(TWIN_SUFFIX) if self._beats.supplied_beats else None,
            reference=RATER_SOURCE_PREFIX + rater if rater else self._choices.reference,
            heart=annotated.reference_heart,
            scope=self.scope,
        )

    def update_protocol(self, **choices: Any) -> None:
        """Change fields of the `ScoringProtocol`."""
        self._choices = replace(self._choices, **choices)
        if "reference" in choices:
            matching_raters = (
                r for r in self._annotated.raters if choices["reference"] == RATER_SOURCE_PREFIX + r
            )
            self._rater_id = next(map(self._annotated.get_rater_id, matching_raters), "")
        self.choices_changed.emit()

    def set_scope(self, kind: Scope) -> None:
        self.scope_kind = kind
        self.scope_changed.emit()

    def exclude_interval(self, interval: Stretch) -> None:
        exclusion = ScoringExclusion((round(interval[0], 3), round(interval[1], 3)))
        self.update_protocol(exclude=(*self._choices.exclude, exclusion))

    def build_scoring_case(self) -> ScoringCase:
        """Return a snapshot with every rater's marks; raise if the rater is blinded."""
        if not self._blinding.is_off:
            raise FetalviewError("Scoring is unavailable while you are blinded; turn blinding off")
        return ScoringCase.from_annotated(self._annotated, self.protocol, self._blinding.rater)

    def build_reference_search(self) -> Callable[[], ResolvedReference]:
        """Return the reference lookup, to run on a worker; pass its result to `store_reference`."""
        case = ScoringCase.from_annotated(self._annotated, self.protocol)

        def resolve_reference() -> ResolvedReference:
            resolved_reference = ResolvedReference(
                GroundTruth(),
                file_beats=tuple(collect_file_beats(case.full_recording, case.marks.heart)),
            )
            try:
                resolved_reference = replace(
                    resolved_reference,
                    sources=list_reference_sources(case.full_recording, case.marks),
                )
                return replace(
                    resolved_reference, ground_truth=replace(case.ground_truth, scope=None)
                )
            except FetalviewError as error:
                return replace(resolved_reference, problem=str(error))

        return resolve_reference

    def store_reference(self, resolved_reference: ResolvedReference) -> None:
        self._resolved_reference = resolved_reference
        self._beats.set_file_beats(resolved_reference.file_beats)
        self.reference_changed.emit()

    def _on_page_changed(self) -> None:
        if self.scope_kind == "page":
            self.scope_changed.emit()

    def _on_selection_changed(self) -> None:
        if self.scope_kind == "selection":
            self.set_scope("selection" if self._viewport.selection else "whole")
