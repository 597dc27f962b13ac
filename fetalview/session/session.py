"""The session model: the single owner of the state of a user's view of a recording."""

from psygnal import Signal

from fetalview.analysis.exclusions import collect_rejected_file_spans
from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.annotations.edits.editor import Editor
from fetalview.annotations.marks.heart_brain_decisions import collect_decisions
from fetalview.chains.chain import Chain
from fetalview.chains.runner import Inputs
from fetalview.core import Recording, Span
from fetalview.core.derivation import Derivation
from fetalview.session.active_beats import ActiveBeats
from fetalview.session.blinding import Blinding
from fetalview.session.montage import Montage
from fetalview.session.run_results import Results
from fetalview.session.scoring import Scoring
from fetalview.session.tuning import Tuning
from fetalview.session.viewport import Viewport


class Session:
    """Views read marks through `blinding` and results through `results`, never `annotated`."""

    montage_changed = Signal()
    ctg_suggestions_changed = Signal()
    # Emitted when the chain, or a field of its `Inputs`, requires a rerun.
    inputs_changed = Signal()

    def __init__(self, annotated: AnnotatedRecording, chain: Chain | None = None) -> None:
        duration_s = annotated.recording.duration_s
        self.annotated = annotated
        self.viewport = Viewport(duration_s, page_s=min(10.0, duration_s) or 10.0)
        self.montage = Montage.from_recording(annotated.recording)
        self.blinding = Blinding(annotated)
        self.tuning = Tuning(annotated, chain)
        self.beats = ActiveBeats(annotated, self.blinding, self.tuning)
        self.scoring = Scoring(annotated, self.viewport, self.blinding, self.beats)
        self.results = Results(self.get_inputs, self.tuning, self.blinding)
        # Events detected in the active rate. Computed by a worker, so they lag slightly.
        self.ctg_suggestions: tuple[Span, ...] = ()
        self._decisions = collect_decisions(self.blinding.rater, self.blinding.layers)
        self._rejected_spans = collect_rejected_file_spans(self.blinding.layers)
        self._derivations: tuple[Derivation, ...] = ()
        self._inputs = self.get_inputs()
        self.tuning.chain_changed.connect(self._invalidate)
        for signal in (annotated.recording_changed, self.beats.changed):
            signal.connect(self._check_inputs)

    @property
    def recording(self) -> Recording:
        return self.blinding.recording

    @property
    def editor(self) -> Editor:
        return self.blinding.editor

    def get_inputs(self) -> Inputs:
        return Inputs(
            self.annotated.recording,
            self.beats.supplied_beats,
            self._decisions,
            self._derivations,
            self._rejected_spans,
        )

    def set_montage(self, montage: Montage) -> None:
        self.montage = montage
        self.montage_changed.emit()
        self._check_inputs()

    def set_ctg_suggestions(self, spans: tuple[Span, ...]) -> None:
        if spans != self.ctg_suggestions:
            self.ctg_suggestions = spans
            self.ctg_suggestions_changed.emit()

    def save(self) -> None:
        self.annotated.store.save()
        self.tuning.save()

    def close(self) -> None:
        self.save()
        self.annotated.store.close()

    def _check_inputs(self) -> None:
        self._decisions = collect_decisions(self.blinding.rater, self.blinding.layers)
        self._rejected_spans = collect_rejected_file_spans(self.blinding.layers)
        self._derivations = self.montage.get_eeg_derivations(self.annotated.recording)
        if self._inputs != self.get_inputs():
            self._inputs = self.get_inputs()
            self._invalidate()

    def _invalidate(self) -> None:
        self.inputs_changed.emit()
        self.results.check_staleness()
