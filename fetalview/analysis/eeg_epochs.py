"""Per-epoch EEG features: feature table, event-locked average and classification.

The epochs come from a `DerivedEeg`, so they are free of its exclusions.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from fetalview.analysis.eeg import analyse_labour, find_event_intervals, is_st_event
from fetalview.analysis.eeg_features import (
    DEFAULT_EPOCH_S,
    FEATURES_HEADER,
    Cell,
    iter_feature_rows,
)
from fetalview.analysis.heart_sources import HeartSource
from fetalview.chains.result import Result
from fetalview.core import Progress, Recording, no_progress
from fetalview.measures.eeg.classifier import DEFAULT_SHIFT_COUNT, Classification, classify_epochs
from fetalview.measures.eeg.derived import DerivedEeg
from fetalview.measures.eeg.epochs import (
    EVENT_EPOCH_S,
    HEAD_FEATURES,
    MAX_EPOCH_S,
    MIN_EPOCH_S,
    compute_head_epochs,
)
from fetalview.measures.eeg.event_average import EventAverage, LabelledEpochs, compute_event_average

__all__ = [
    "DEFAULT_EPOCH_S",
    "DEFAULT_SHIFT_COUNT",
    "EVENT_EPOCH_S",
    "FEATURES_HEADER",
    "HEAD_FEATURES",
    "MAX_EPOCH_S",
    "MIN_EPOCH_S",
    "Classification",
    "EpochCohort",
    "EpochScope",
    "EventAverage",
]


@dataclass(frozen=True, eq=False)
class EpochScope:
    """The EEG of one recording, with the inputs from which its events are found."""

    eeg: DerivedEeg
    recording: Recording
    result: Result | None
    source: HeartSource | None

    def iter_feature_rows(
        self, epoch_s: float, progress: Progress = no_progress
    ) -> Iterator[list[Cell]]:
        """Yield one `FEATURES_HEADER` row per channel and complete epoch."""
        heart = analyse_labour(self.recording, self.source)
        return iter_feature_rows(self.eeg, epoch_s, heart, progress)

    def label_epochs(
        self, label: str, epoch_s: float = EVENT_EPOCH_S, progress: Progress = no_progress
    ) -> tuple[LabelledEpochs, str]:
        """Return the head's epochs with the events of `label`, and the events' source."""
        eeg, is_st_label = self.eeg, is_st_event(label)
        events, origin = find_event_intervals(label, eeg, self.recording, self.result, self.source)
        epochs = eeg.memoise(
            ("head epochs", epoch_s, is_st_label),
            (tuple(eeg.sources), list(map(eeg.get_cache_key, eeg.derivations))),
            lambda: compute_head_epochs(eeg, epoch_s, progress, interpolate_t_waves=is_st_label),
        )
        return LabelledEpochs(epochs, events), origin


@dataclass(frozen=True, eq=False)
class EpochCohort:
    """The labelled epochs of one or more recordings."""

    recordings: list[LabelledEpochs]

    def compute_average(self) -> EventAverage | None:
        """Return the event-locked average; None unless two events have EEG in and around them."""
        return compute_event_average(self.recordings)

    def classify_epochs(
        self, shift_count: int, progress: Progress = no_progress
    ) -> Classification | None:
        """Classify the epochs, with `shift_count` label shifts; None if `recordings` is empty."""
        return classify_epochs(self.recordings, shift_count, progress) if self.recordings else None
