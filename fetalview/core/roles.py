"""Channel roles (signal types). Steps select their inputs by role."""

from enum import StrEnum

from fetalview.core.errors import UsageError


class Role(StrEnum):
    ABDOMINAL = "abdominal"
    THORACIC = "thoracic"
    FETAL_ECG = "fetal-ecg"
    EEG = "eeg"
    UTERINE = "uterine"
    HEART_RATE = "heart-rate"
    OTHER = "other"

    @property
    def caption(self) -> str:
        return _DISPLAY_NAMES[self]

    @classmethod
    def parse(cls, text: str) -> Role:
        try:
            return cls(text.strip().lower())
        except ValueError:
            raise UsageError(f"{text!r} is not a role; use one of {', '.join(cls)}") from None


_DISPLAY_NAMES = {
    Role.ABDOMINAL: "Abdominal",
    Role.THORACIC: "Thoracic",
    Role.FETAL_ECG: "Fetal ECG",
    Role.EEG: "Scalp EEG",
    Role.UTERINE: "Uterine activity",
    Role.HEART_RATE: "Heart rate",
    Role.OTHER: "Other",
}
