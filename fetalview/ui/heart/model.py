"""Measurements of the active beat source, shared by the tabs, the CTG layer and the T/QRS strip."""

from dataclasses import dataclass

from PySide6.QtCore import QObject, Signal

from fetalview.analysis.ctg_marks import RHYTHM_ANALYSIS, group_suggestions
from fetalview.analysis.fetal_ecg import TqrsTrend
from fetalview.analysis.heart_scope import HeartAnalysis
from fetalview.analysis.heart_sources import HeartSource
from fetalview.analysis.heart_summary import HeartSummary
from fetalview.analysis.model import AnalysisOptions, analyse_recording
from fetalview.annotations.marks.document import ECG_MARKERS
from fetalview.core import Progress, Role
from fetalview.session.current_eeg import get_visible_annotations
from fetalview.ui.services.context import Context
from fetalview.ui.services.jobs import DebounceTimer, Job

_DEBOUNCE_MS = 150


@dataclass(frozen=True, eq=False)
class HeartState:
    heart: HeartSummary | None = None
    t_qrs: TqrsTrend | None = None
    # False until computing `t_qrs` has been attempted.
    is_t_qrs_computed: bool = False

    @property
    def source(self) -> HeartSource | None:
        return self.heart.scope.source if self.heart else None

    @property
    def reading(self) -> HeartAnalysis | None:
        return self.heart.scope.reading if self.heart else None


class HeartModel(QObject):
    """Holds the `HeartState`. CTG events are updated eagerly, other results on `request_state`."""

    changed = Signal()
    # Emitted when the inputs of `state` change.
    invalidated = Signal()

    def __init__(self, context: Context) -> None:
        super().__init__(context.frame)
        self.state = HeartState()
        self._session, self._job = context.session, Job(self)
        self._result = context.results.full_result
        # Whether the request includes the T/QRS trend; None before the first request.
        self._requested_with_t_qrs: bool | None = None
        self._debounce = DebounceTimer(self, _DEBOUNCE_MS, self._invalidate_state)
        context.session.beats.changed.connect(self._debounce.restart)
        context.session.blinding.changed.connect(self._reset_state)
        context.results.changed.connect(self._on_results_changed)
        context.session.annotated.recording_changed.connect(self._debounce.restart)
        self._marker_tables = self._list_marker_tables()
        context.session.annotated.marks_changed.connect(self._on_marks_changed)
        self._invalidate_state()

    @property
    def is_busy(self) -> bool:
        return self._job.is_busy or self._debounce.isActive()

    @property
    def shows_events(self) -> bool:
        """Whether CTG events appear on the traces and as suggestions.

        For a recording with EEG, only if the label set includes decelerations. Rhythm events
        are always suggested.
        """
        annotated = self._session.annotated
        is_enabled = Role.EEG not in annotated.recording.roles or annotated.labels.has_decelerations
        return is_enabled and not self._session.blinding.to_chain

    def request_state(self, include_t_qrs: bool = False) -> None:
        if self._requested_with_t_qrs is not None and self._requested_with_t_qrs >= include_t_qrs:
            return
        self._requested_with_t_qrs = include_t_qrs
        recording, result = self._session.recording, self._result
        source = self._session.beats.get_source(result)
        annotations = get_visible_annotations(self._session)

        def compute_state(progress: Progress) -> HeartState:
            options = AnalysisOptions(source.key if source else "", include_eeg=False)
            heart = (
                analyse_recording(recording, annotations, result, options).heart if source else None
            )
            if heart is None or not include_t_qrs:
                return HeartState(heart, is_t_qrs_computed=heart is None)
            return HeartState(heart, heart.scope.ecg.compute_t_qrs_trend(progress=progress), True)

        self._job.start(compute_state, self._set_state)

    def _list_marker_tables(self) -> list[object]:
        layers = self._session.blinding.layers
        return [(item.rater, table) for item in layers if len(table := item.get_table(ECG_MARKERS))]

    def _on_marks_changed(self) -> None:
        if (tables := self._list_marker_tables()) != self._marker_tables:
            self._marker_tables = tables
            self._invalidate_state()

    def _on_results_changed(self) -> None:
        if self._session.results.full_result is not self._result:
            self._result = self._session.results.full_result
            self._invalidate_state()

    def _set_state(self, state: HeartState) -> None:
        self.state = state
        spans = state.reading.suggestions if state.reading else ()
        if self._session.blinding.to_chain:
            spans = ()
        elif not self.shows_events:
            spans = tuple(group_suggestions(spans)[RHYTHM_ANALYSIS])
        self._session.set_ctg_suggestions(spans)
        self.changed.emit()

    def _invalidate_state(self) -> None:
        self._requested_with_t_qrs = None
        self.invalidated.emit()
        if not self._session.blinding.to_chain:
            self.request_state()

    def _reset_state(self) -> None:
        self._job.cancel()
        self._marker_tables = self._list_marker_tables()
        self._result = self._session.results.full_result
        self._set_state(HeartState())
        self._invalidate_state()
