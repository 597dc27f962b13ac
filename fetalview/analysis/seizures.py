"""The seizure table, and the head's trends."""

from dataclasses import dataclass
from functools import cached_property
from math import isfinite
from typing import Any, NamedTuple

import numpy as np

from fetalview.analysis.events import EventList
from fetalview.core import Progress, Stretch
from fetalview.core.intervals import intersect_intervals, sum_durations_s
from fetalview.measures.eeg.activity import GRID_HZ, MontageActivity
from fetalview.measures.eeg.continuity import Continuity
from fetalview.measures.eeg.derived import PERSISTENT_SLOT, DerivedEeg
from fetalview.measures.eeg.seizures import (
    BRIEF_DISCHARGE,
    SEIZURE,
    SEIZURE_LABELS,
    Discharge,
    RhythmicEvent,
    compute_worst_hour,
)
from fetalview.measures.eeg.trends import Series


@dataclass(frozen=True, eq=False)
class SeizureTable:
    """The unrejected seizures, whether suggested, marked or in the file, outside the exclusions."""

    eeg: DerivedEeg
    activity: MontageActivity

    @cached_property
    def seizures(self) -> list[Discharge]:
        return [self.describe_event(item, SEIZURE) for item in self.eeg.seizure_intervals]

    @cached_property
    def brief_discharges(self) -> list[Discharge]:
        intervals = self.eeg.brief_discharge_intervals
        return [self.describe_event(item, BRIEF_DISCHARGE) for item in intervals]

    @cached_property
    def monitored_s(self) -> float:
        """The time with valid EEG in at least one channel."""
        return float(np.isfinite(self.activity.seizures.probability).sum() / GRID_HZ)

    @cached_property
    def valid_intervals(self) -> tuple[Stretch, ...]:
        """The seizure intervals minus the head's exclusions."""
        return self.eeg.subtract_head_exclusions(self.eeg.seizure_intervals)

    @property
    def total_min(self) -> float:
        return sum_durations_s(self.valid_intervals) / 60

    @cached_property
    def worst_hour(self) -> tuple[float, float]:
        """(onset in seconds, seizure minutes) of the hour with the highest seizure burden."""
        return compute_worst_hour(self.valid_intervals, self.eeg.interval)

    def to_json(self) -> dict[str, Any]:
        return {
            "seizures": [_discharge_to_json(item) for item in self.seizures],
            "brief_discharges": [_discharge_to_json(item) for item in self.brief_discharges],
        }

    def select_events(self, discharge: Discharge, events: EventList) -> EventList:
        """Return the unrejected `events` that make up `discharge`, without other raters' marks."""
        labels = SEIZURE_LABELS if discharge.label == SEIZURE else (BRIEF_DISCHARGE,)
        events, (start_s, stop_s) = events.unrejected.select_events(labels), discharge.interval
        is_counted = events.match_attributes(lambda item: item.rater in ("", self.eeg.rater))
        return events.take(is_counted & (events.onsets_s < stop_s) & (events.stops_s > start_s))

    def describe_event(self, interval: Stretch, label: str) -> Discharge:
        """Measure the event in `interval`, on the electrodes of its spans if all name some."""
        spans = [
            s for s in self.eeg.discharge_spans if intersect_intervals([s.stretch], [interval])
        ]
        is_located = all(span.channels for span in spans)
        electrodes = {electrode for span in spans for electrode in span.channels if is_located}
        eeg = self.eeg
        return eeg.memoise(
            (PERSISTENT_SLOT, label, interval),
            (electrodes, eeg.interval, eeg.seizure_derivations, eeg.sample_exclusions, eeg.limits),
            lambda: eeg.describe_rhythm(self.activity, RhythmicEvent(interval, label), electrodes),
        )


class ListedDischarge(NamedTuple):
    discharge: Discharge
    events: EventList


def list_discharges(
    eeg: DerivedEeg, events: EventList, progress: Progress
) -> list[ListedDischarge]:
    """Return the seizures, then the brief discharges, each with its part of `events`."""
    if not eeg.discharge_spans or (activity := eeg.compute_activity(progress)) is None:
        return []
    table = SeizureTable(eeg, activity)
    discharges = (*table.seizures, *table.brief_discharges)
    return [ListedDischarge(item, table.select_events(item, events)) for item in discharges]


@dataclass(frozen=True, eq=False)
class HeadTrends:
    """Trends of the whole head; None without valid EEG."""

    # Maximum over channels, from 0 to 1.
    seizure_probability: Series | None = None
    # (Left − right) / (left + right) over a moving minute; 1/3 is 2:1.
    asymmetry: Series | None = None
    # The duration of the interburst interval in progress; 0 in bursts and continuous EEG.
    interburst_s: Series | None = None

    @classmethod
    def from_activity(
        cls, activity: MontageActivity | None, continuity: Continuity | None
    ) -> HeadTrends:
        if activity is None or continuity is None:
            return cls()
        start_s = continuity.activity.start_s
        interburst_s = np.where(np.isfinite(continuity.activity.voltage_uv), 0.0, np.nan)
        for item in continuity.interburst_intervals:
            start, stop = (round((time_s - start_s) * GRID_HZ) for time_s in item.interval)
            interburst_s[start:stop] = item.duration_s
        return cls(
            *(
                Series(start_s, 1 / GRID_HZ, values.astype(np.float32))
                if np.isfinite(values).any()
                else None
                for values in (activity.seizures.probability, activity.asymmetry, interburst_s)
            )
        )


def _discharge_to_json(discharge: Discharge) -> dict[str, Any]:
    rates_hz = {
        "frequency_hz": discharge.rate_hz,
        "first_frequency_hz": discharge.first_rate_hz,
        "last_frequency_hz": discharge.last_rate_hz,
    }
    return {
        "onset_s": discharge.interval[0],
        "duration_s": discharge.duration_s,
        "onset_channel": discharge.spread[0],
        "spread": list(discharge.spread[1:]),
        **{key: rate_hz if isfinite(rate_hz) else None for key, rate_hz in rates_hz.items()},
        "amplitude_uv": discharge.amplitude_uv,
    }
