"""Intervals of invalid data, by channel and with a reason. No metric uses their samples."""

from collections.abc import Container, Iterable
from dataclasses import dataclass
from enum import StrEnum
from functools import lru_cache

from fetalview.core.intervals import Stretch, merge_intervals, subtract_intervals
from fetalview.core.marks import NO_FETAL_SIGNAL, SIGNAL_LOST, Span

ARTEFACT = "Artefact"
BAD_CHANNEL = "BAD_channel"
"""Label of the span with which a reader reports a channel that its file lists as bad."""
LOOSE_ELECTRODE, FLAT_ELECTRODE = "Loose electrode", "Flat electrode"
BRIDGED_ELECTRODES = "Bridged electrodes"
ELECTRODE_FAULT_LABELS = (LOOSE_ELECTRODE, FLAT_ELECTRODE, BRIDGED_ELECTRODES)
BOUNDARY = "boundary"
"""Label of an instant at which the file joins two segments that were not contiguous."""


class ExclusionReason(StrEnum):
    GAP = "gap"
    SIGNAL_LOSS = "signal loss"
    CLIPPING = "clipping"
    BAD_CHANNEL = "bad channel"
    ARTEFACT = "artefact"
    BAD_ANNOTATION = "BAD annotation"
    # These two apply to the heart rate only.
    NO_HEART_RATE = "no heart rate"
    MATERNAL_RATE = "maternal rate"
    # Applies to EEG only.
    RESIDUAL_ECG = "residual ECG"


@dataclass(frozen=True, slots=True)
class Exclusion:
    """Invalid data on one channel, or on all (None).

    Zero duration denotes a discontinuity: no sample is invalid, but no interval may cross it.
    """

    start_s: float
    stop_s: float
    reason: ExclusionReason
    channel: str | None = None

    @property
    def interval(self) -> Stretch:
        # Interval arithmetic drops an empty interval, so a discontinuity lasts 10 µs.
        return self.start_s, max(self.stop_s, self.start_s + 1e-5)

    @property
    def invalidates_samples(self) -> bool:
        """Whether the samples are invalid, rather than one source's beats or the cleaned EEG.

        Signal loss on all channels concerns the beats: a rater can add some where a chain has none.
        """
        if self.reason is ExclusionReason.SIGNAL_LOSS:
            return self.channel is not None
        return self.reason not in (ExclusionReason.NO_HEART_RATE, ExclusionReason.RESIDUAL_ECG)


_REASONS_BY_LABEL = {
    SIGNAL_LOST: ExclusionReason.SIGNAL_LOSS,
    NO_FETAL_SIGNAL: ExclusionReason.NO_HEART_RATE,
    **dict.fromkeys(("artefact", "artifact"), ExclusionReason.ARTEFACT),
    **dict.fromkeys(
        (BOUNDARY, "edge boundary", "bad boundary", "new segment", "new segment/"),
        ExclusionReason.GAP,
    ),
    **dict.fromkeys(
        map(str.casefold, (BAD_CHANNEL, *ELECTRODE_FAULT_LABELS)), ExclusionReason.BAD_CHANNEL
    ),
    "residual ecg": ExclusionReason.RESIDUAL_ECG,
}


@lru_cache(maxsize=1024)
def get_exclusion_reason(label: str) -> ExclusionReason | None:
    """Return the exclusion reason for `label`, or None if it does not mark invalid data.

    As in MNE, every label that starts with "BAD", in any case, marks invalid data.
    """
    key = label.strip().casefold()
    default_reason = ExclusionReason.BAD_ANNOTATION if key.startswith("bad") else None
    return _REASONS_BY_LABEL.get(key, default_reason)


def build_exclusions(spans: Iterable[Span], rejected_spans: Iterable[Span] = ()) -> list[Exclusion]:
    """Return one exclusion per channel of each span that marks invalid data.

    A rejected span cancels those of the same reason and channel.
    """
    rejected_intervals: dict[tuple[ExclusionReason, str | None], list[Stretch]] = {}
    for item in build_exclusions(rejected_spans) if rejected_spans else ():
        rejected_intervals.setdefault((item.reason, item.channel), []).append(item.interval)
    exclusions = []
    for span in spans:
        # A zero-duration span at time 0 is not a discontinuity.
        if (reason := get_exclusion_reason(span.label)) is None or span.stop_s <= 0:
            continue
        for channel in span.channels or (None,):
            item = Exclusion(span.onset_s, span.stop_s, reason, channel)
            rejections = [
                i for c in {channel, None} for i in rejected_intervals.get((reason, c), ())
            ]
            remainder = subtract_intervals([item.interval], rejections)
            exclusions += (
                [item]
                if remainder == (item.interval,)
                else [Exclusion(*interval, reason, channel) for interval in remainder]
            )
    return exclusions


def select_excluded_intervals(
    exclusions: Iterable[Exclusion], channel_labels: Container[str] = ()
) -> tuple[Stretch, ...]:
    """Return the merged intervals excluded on all channels or on any of `channel_labels`."""
    return merge_intervals(
        exclusion.interval
        for exclusion in exclusions
        if exclusion.channel is None or exclusion.channel in channel_labels
    )
