"""Export of the EEG feature table."""

from pathlib import Path

from PySide6.QtWidgets import QInputDialog

from fetalview.analysis.eeg_epochs import (
    DEFAULT_EPOCH_S,
    FEATURES_HEADER,
    MAX_EPOCH_S,
    MIN_EPOCH_S,
    EpochScope,
)
from fetalview.core import FetalviewError, Progress
from fetalview.formats.shared.csv_writer import write_table
from fetalview.session.current_eeg import get_current_eeg
from fetalview.ui.services.context import Context
from fetalview.ui.services.jobs import Job, JobProgressBar
from fetalview.ui.widgets.dialogs import ask_save_path

_TITLE = "Export EEG features"
_UNFINISHED_MESSAGE = "The chain is still processing the recording. Export when it has finished."


def prompt_feature_export(context: Context) -> None:
    if get_current_eeg(context.session) is None:
        raise FetalviewError(_UNFINISHED_MESSAGE)
    prompt, limits_s = "Epoch duration (s):", (MIN_EPOCH_S, MAX_EPOCH_S)
    epoch_s, is_accepted = QInputDialog.getDouble(
        context.frame, _TITLE, prompt, DEFAULT_EPOCH_S, *limits_s, 0
    )
    name = f"{context.recording.name}.features.csv"
    if is_accepted and (path := ask_save_path(context.frame, _TITLE, name, "CSV (*.csv)")):
        export_features(context, path, epoch_s)


def export_features(context: Context, path: Path, epoch_s: float) -> None:
    recording, eeg = context.recording, get_current_eeg(context.session)
    if recording.path and path.exists() and path.samefile(recording.path):
        raise FetalviewError(f"{path} is the recording's own file; choose another name")
    if eeg is None:
        raise FetalviewError(_UNFINISHED_MESSAGE)
    result = context.results.full_result
    scope = EpochScope(eeg, recording, result, context.session.beats.get_source(result))

    def write_features(progress: Progress) -> None:
        write_table(path, FEATURES_HEADER, scope.iter_feature_rows(epoch_s, progress))

    job = Job(context.frame)
    context.frame.add_status_widget(JobProgressBar(job, "EEG features"))
    job.start(write_features, lambda _: context.frame.show_status(f"Saved {path.name}"))
