"""Span labels for ambiguous rhythmic activity in ECG removal, and for the user's decisions."""

import re
from typing import NamedTuple, override

HEART_OR_BRAIN = "Rhythmic activity: heart or brain?"
IS_HEART = "Rhythmic activity: heart"
IS_BRAIN = "Rhythmic activity: brain"
DECISION_LABELS = (IS_HEART, IS_BRAIN)
VALID_ELECTRODE = "Valid electrode"
"""Label of the decision that a rater makes by rejecting a bad-electrode suggestion."""
DECISION_IGNORED_WARNING = (
    "Activity confirmed as cardiac was not removed: the chain removes at most two ECG sources, "
    "and two others take precedence."
)
TRAIN_SOURCE = "spike train"
"""Prefix of a decision's source. The train's signature follows it, unless it was drawn by hand."""
_SIGNATURE_PATTERN = re.compile(r"([1-9]\d*) a minute, (\d+\.?\d*)")


class TrainSignature(NamedTuple):
    """Identifies a spike train among several that overlap. `amplitude` is in the channel's unit."""

    rate_bpm: float
    amplitude: float

    @override
    def __str__(self) -> str:
        return f"{self.rate_bpm:.0f} a minute, {self.amplitude:.1f}"

    @classmethod
    def from_text(cls, text: str) -> TrainSignature | None:
        """Parse the start of `text`, as written by `str`; None if it holds no signature."""
        match = _SIGNATURE_PATTERN.match(text)
        return cls(float(match[1]), float(match[2])) if match else None


def format_decision_source(description: str) -> str:
    """Return the source of a decision on the train that a review span's `description` names."""
    signature = TrainSignature.from_text(description)
    return f"{TRAIN_SOURCE} of {signature}" if signature else TRAIN_SOURCE


def get_decision_signature(source: str, note: str) -> TrainSignature | None:
    """Return the train of a stored decision. Version 1 stored it in the note, with no source."""
    if source.startswith(TRAIN_SOURCE):
        return TrainSignature.from_text(source.removeprefix(f"{TRAIN_SOURCE} of "))
    return TrainSignature.from_text(note)
