"""Beats and spans, the annotations that a file, a rater or a method supplies."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import TYPE_CHECKING, Any, override

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fetalview.core.channel import Floats
from fetalview.core.intervals import Stretch

if TYPE_CHECKING:
    import pandas

# An alias is evaluated lazily, so `inspect.signature` works without importing pandas.
type PandasFrame = pandas.DataFrame

NO_FETAL_SIGNAL = "no fetal signal"
SIGNAL_LOST = "signal lost"
LOST_LABELS = (NO_FETAL_SIGNAL, SIGNAL_LOST)
"""Labels of the spans that no fetal RR interval may cross."""
BEAT_TYPES = ("normal", "premature", "doubtful", "after a pause")
NORMAL, PREMATURE, DOUBTFUL, AFTER_PAUSE = BEAT_TYPES
# A blocked atrial beat has no QRS complex, so the beat that ends its pause carries the type.
ATRIAL, VENTRICULAR = "premature atrial", "premature ventricular"
AFTER_BLOCKED = "after a blocked beat"
BEAT_LETTERS = {
    PREMATURE: "E",
    ATRIAL: "A",
    VENTRICULAR: "V",
    AFTER_PAUSE: "P",
    AFTER_BLOCKED: "B",
    DOUBTFUL: "?",
}
"""The letter drawn for each abnormal type; E stands for ectopic."""
SELECTABLE_BEAT_TYPES = (NORMAL, *BEAT_LETTERS)


def format_beat_type(label: str) -> str:
    """Return the lower-case display name of the stored beat type `label`."""
    return label.replace(DOUBTFUL, "unclassified")


def get_base_beat_type(label: str) -> str:
    """Return the `BEAT_TYPES` entry for a detailed `label` such as "premature atrial"."""
    if label == AFTER_BLOCKED:
        return AFTER_PAUSE
    base_type = label if label in BEAT_TYPES else label.partition(" ")[0]
    return base_type if base_type in BEAT_TYPES or not label else NORMAL


def get_selectable_beat_type(label: str, note: str = "") -> str:
    """Return the `SELECTABLE_BEAT_TYPES` entry of a beat. An import stores a subtype as `note`."""
    if label in BEAT_TYPES and get_base_beat_type(subtype := note.partition("; ")[0]) == label:
        label = subtype if subtype in BEAT_LETTERS else label
    return label if label in BEAT_LETTERS else get_base_beat_type(label)


class Heart(StrEnum):
    FETAL = "fetal"
    MATERNAL = "maternal"
    FETAL2 = "fetal2"

    @property
    def caption(self) -> str:
        return "Second fetus" if self is Heart.FETAL2 else self.capitalize()


@dataclass(frozen=True, eq=False, init=False)
class Beats:
    """The R-peaks of one heart, sorted by time.

    `heart` is None if the file only labels them "QRS". `confidence` is in 0..1, or None if no
    method has scored the beats. `source` describes their origin. `types` holds a label per beat,
    such as "premature", or "" if unlabelled.
    """

    times_s: Floats
    heart: Heart | None
    confidence: Floats | None
    source: str
    types: NDArray[np.object_] | None

    def __init__(
        self,
        times_s: ArrayLike = (),
        heart: Heart | None = None,
        confidence: ArrayLike | None = None,
        source: str = "",
        types: ArrayLike | None = None,
    ) -> None:
        unsorted_times_s = np.asarray(times_s, dtype=np.float64).reshape(-1)
        order = np.argsort(unsorted_times_s, kind="stable")

        def to_sorted_array(values: ArrayLike, dtype: type = np.float64) -> NDArray[Any]:
            result: NDArray[Any] = np.broadcast_to(np.asarray(values, dtype), order.shape)[order]
            result.flags.writeable = False
            return result

        vars(self).update(
            times_s=to_sorted_array(unsorted_times_s),
            heart=heart,
            confidence=None if confidence is None else to_sorted_array(confidence),
            source=source,
            types=None if types is None else to_sorted_array(types, object),
        )

    def __len__(self) -> int:
        return len(self.times_s)

    @override
    def __repr__(self) -> str:
        extent = f", {self.times_s[0]:g} to {self.times_s[-1]:g} s" if len(self) else ""
        return f"<Beats: {len(self)} {self.heart or 'QRS'}{extent}>"

    def to_data_frame(self) -> PandasFrame:
        """Return one row per beat: `time_s`, `heart`, `confidence` (NaN if unscored), `type`."""
        from pandas import DataFrame

        return DataFrame(
            {
                "time_s": self.times_s,
                "heart": str(self.heart or ""),
                "confidence": np.nan if self.confidence is None else self.confidence,
                "type": "" if self.types is None else self.types,
            }
        )

    def take(self, selector: slice | NDArray[np.bool_] | NDArray[np.intp]) -> Beats:
        confidence = None if self.confidence is None else self.confidence[selector]
        types = None if self.types is None else self.types[selector]
        return replace(self, times_s=self.times_s[selector], confidence=confidence, types=types)

    def between(self, start_s: float, stop_s: float) -> Beats:
        """Return the beats in [`start_s`, `stop_s`)."""
        return self.take(slice(*np.searchsorted(self.times_s, (start_s, stop_s))))


CHANNEL_DELIMITER = " | "


def join_channels(labels: Iterable[str]) -> str | None:
    """Return the `channel` field for the channels `labels`; None, meaning all, if it is empty."""
    return CHANNEL_DELIMITER.join(dict.fromkeys(labels)) or None


def split_channels(channel: str | None) -> tuple[str, ...]:
    """Return the labels in the `channel` field; the inverse of `join_channels`."""
    return tuple(channel.split(CHANNEL_DELIMITER)) if channel else ()


def includes_channel(channel: str | None, label: str) -> bool:
    """Return whether the `channel` field of a span applies to the channel `label`."""
    return not channel or f"{CHANNEL_DELIMITER}{label}{CHANNEL_DELIMITER}" in (
        f"{CHANNEL_DELIMITER}{channel}{CHANNEL_DELIMITER}"
    )


@dataclass(frozen=True, slots=True)
class Span:
    """A labelled interval, or an instant if `duration_s` is 0.

    `channel` is None for all channels, one label, or several from `join_channels`.
    """

    onset_s: float
    duration_s: float
    label: str
    channel: str | None = None
    note: str = ""

    @property
    def channels(self) -> tuple[str, ...]:
        """The labels of the span's channels; empty if it applies to all."""
        return split_channels(self.channel)

    @property
    def stop_s(self) -> float:
        return self.onset_s + self.duration_s

    @property
    def stretch(self) -> Stretch:
        return (self.onset_s, self.stop_s)

    def between(self, start_s: float, stop_s: float) -> Span | None:
        """Return the span clipped to [`start_s`, `stop_s`), or None if it is outside."""
        if start_s <= self.onset_s < stop_s and self.stop_s <= stop_s:
            return self
        onset_s, end_s = max(self.onset_s, start_s), min(self.stop_s, stop_s)
        return (
            replace(self, onset_s=onset_s, duration_s=end_s - onset_s) if end_s > onset_s else None
        )
