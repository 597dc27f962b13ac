"""Classification of a recording by its channel roles, which determines the window's arrangement."""

from enum import StrEnum

from fetalview.analysis.newborn import is_neonatal
from fetalview.core import Recording, Role

_MIN_TREND_DURATION_S = 600.0


class RecordingKind(StrEnum):
    """The values are part of stored settings keys."""

    ECG = "ecg"
    CTG = "ctg"
    SCALP_EEG = "scalp-eeg"
    NEONATAL_EEG = "neonatal-eeg"
    UNASSIGNED = "unassigned"


def has_default_trends(recording: Recording) -> bool:
    """Return whether the EEG trends are shown before the user enables them."""
    return Role.EEG in recording.roles and recording.duration_s >= _MIN_TREND_DURATION_S


def classify_recording(recording: Recording) -> RecordingKind:
    roles = recording.roles
    if Role.EEG in roles:
        return RecordingKind.NEONATAL_EEG if is_neonatal(recording) else RecordingKind.SCALP_EEG
    if roles & {Role.ABDOMINAL, Role.THORACIC, Role.FETAL_ECG}:
        return RecordingKind.ECG
    return RecordingKind.CTG if Role.HEART_RATE in roles else RecordingKind.UNASSIGNED
