"""Analysis inputs of the open recording, filtered by the session's blinding."""

from fetalview.analysis.eeg import build_derived_eeg
from fetalview.analysis.model import Annotations
from fetalview.measures.eeg.derived import DerivedEeg
from fetalview.session.session import Session


def get_current_eeg(session: Session) -> DerivedEeg | None:
    """Return the EEG, or None until the chain has a full result for the current inputs."""
    run = session.results.get_full_run(session.tuning.chain)
    if session.tuning.chain and not (run.result or run.failure):
        return None
    return build_derived_eeg(
        session.recording, run.result, session.blinding.layers, session.get_inputs().montage
    )


def get_visible_annotations(session: Session) -> Annotations:
    return Annotations(tuple(session.blinding.layers), tuple(session.beats.file_beats))
