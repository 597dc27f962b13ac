"""Background validation of the rater's beats against the signal."""

from PySide6.QtCore import QObject, Signal

from fetalview.analysis.beat_leads import select_heart_leads
from fetalview.annotations.marks.beat_findings import BeatFindings, compute_beat_findings
from fetalview.core import Floats, Heart
from fetalview.measures.heart.beat_check import BeatVerifier
from fetalview.session.session import Session
from fetalview.ui.services.jobs import Job


class BeatChecker(QObject):
    # Emitted when `findings` matches the current beats.
    findings_changed = Signal()

    def __init__(self, parent: QObject, session: Session) -> None:
        super().__init__(parent)
        self._session, self._job = session, Job(self)
        self.findings = BeatFindings()
        # None if no lead contains this heart's isolated ECG.
        self.check: BeatVerifier | None = None
        self._rater_and_heart: tuple[str, Heart] | None = None

    def start_check(self, heart: Heart, maternal_s: Floats) -> None:
        """Validate the beats of `heart` in a worker thread.

        Previous findings for the same rater and heart are retained until the job finishes.
        """
        session, layer = self._session, self._session.editor.layer
        if self._rater_and_heart != (layer.rater, heart) or not len(layer.get_table(heart)):
            self._rater_and_heart, self.findings = (layer.rater, heart), BeatFindings()
        leads = tuple(select_heart_leads(heart, session.recording, session.results.full_result))
        if leads != (self.check.leads if self.check else ()):
            self.check = BeatVerifier(leads) if leads else None
        self._job.cancel()
        if len(layer.get_table(heart)):
            arguments = (layer, heart, session.recording.gaps, self.check, maternal_s)
            self._job.start(
                lambda progress: compute_beat_findings(*arguments, progress), self._store_findings
            )

    def _store_findings(self, findings: BeatFindings) -> None:
        self.findings = findings
        self.findings_changed.emit()
