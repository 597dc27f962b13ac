"""One heart over one interval: the input of the heart metrics, and the data of their plots."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from fetalview.analysis.fetal_ecg import FetalEcg
from fetalview.analysis.heart_sources import HeartSource
from fetalview.annotations.marks.layer import RaterLayer
from fetalview.chains.result import Result
from fetalview.core import Beats, Floats, Recording, Stretch
from fetalview.core.intervals import flag_contained_times, intersect_intervals, sum_durations_s
from fetalview.dsp.missing import interpolate_missing, zero_missing
from fetalview.measures.ctg.episodes import BaselineChange, Episode
from fetalview.measures.ctg.events import DECELERATION, CtgEvent
from fetalview.measures.ctg.trace import RateTrace
from fetalview.measures.ctg.variability import (
    OxfordVariation,
    compute_minute_bandwidths,
    compute_oxford_variation,
    find_fragments,
)
from fetalview.measures.heart import variability
from fetalview.measures.heart.coincidence import compute_beat_coincidence
from fetalview.measures.heart.heart_analysis import HeartAnalysis
from fetalview.measures.heart.rate import RrIntervals
from fetalview.measures.heart.rhythm_events import EctopicGroups, RhythmEvent
from fetalview.measures.heart.variability import HF_HZ, LF_HZ, BeatVariability, RrSpectrum

# Re-exported types and constants for views, which must not import the measurement functions.
__all__ = [
    "HF_HZ",
    "LF_HZ",
    "BeatVariability",
    "HeartAnalysis",
    "HeartScope",
    "RhythmEvent",
    "RrSpectrum",
]

_NO_INTERVALS = RrIntervals(np.empty(0), np.empty(0))


@dataclass(frozen=True, eq=False)
class HeartScope:
    """Input of the heart metrics: the full-length analysis `reading`, cropped to `interval`."""

    reading: HeartAnalysis
    interval: Stretch
    source: HeartSource | None = None
    # The next three fields supply the leads of the signal-averaged ECG and its marker corrections.
    recording: Recording | None = None
    result: Result | None = None
    marker_layer: RaterLayer | None = None

    @cached_property
    def rate(self) -> RateTrace:
        return self.reading.rate.crop(*self.interval)

    @cached_property
    def normal_rate(self) -> RateTrace:
        return self.reading.normal_rate.crop(*self.interval)

    @cached_property
    def intervals(self) -> RrIntervals:
        """The RR intervals; empty for a recorded rate."""
        return (self.reading.intervals or _NO_INTERVALS).crop(*self.interval)

    @cached_property
    def nn_intervals(self) -> RrIntervals:
        return (self.reading.nn_intervals or _NO_INTERVALS).crop(*self.interval)

    @property
    def has_beats(self) -> bool:
        return self.reading.beats is not None

    @cached_property
    def rates_bpm(self) -> Floats:
        """One rate per valid RR interval, or the valid samples of a recorded rate."""
        return 60 / self.intervals.valid_s if self.has_beats else self.rate.valid_values

    @property
    def median_bpm(self) -> float:
        return float(np.median(self.rate.valid_values))

    @cached_property
    def baseline_bpm(self) -> Floats:
        """The baseline where both it and the rate are valid."""
        baseline_bpm = self.reading.baseline.crop(*self.interval).values
        return baseline_bpm[np.isfinite(baseline_bpm + self.rate.values)]

    @cached_property
    def events(self) -> tuple[CtgEvent, ...]:
        return self.reading.select_events(self.interval)

    @cached_property
    def beats(self) -> Beats:
        """The beats with their types, subtypes included."""
        return (self.reading.beats_with_subtypes or Beats(types=())).between(*self.interval)

    @cached_property
    def beat_count(self) -> int:
        return int(np.count_nonzero(self._counted_mask))

    @cached_property
    def groups(self) -> EctopicGroups:
        """The groups of consecutive premature beats."""
        return self.reading.typed_beats.take(self._counted_mask).find_groups()

    @cached_property
    def rhythm_events(self) -> tuple[RhythmEvent, ...]:
        """The unrejected rhythm events that overlap `interval`, at their full length."""
        start_s, stop_s = self.interval
        return tuple(
            e for e in self.reading.rhythm_events if e.onset_s < stop_s and e.stop_s > start_s
        )

    @cached_property
    def _counted_mask(self) -> NDArray[np.bool_]:
        """Mask of the beats in `interval` that start or end a valid RR interval."""
        beats = self.reading.typed_beats
        valid_mask = np.isfinite(beats.rr_s)
        scope_mask = flag_contained_times([self.interval], beats.times_s)
        return (valid_mask | np.roll(valid_mask, -1)) & scope_mask

    @cached_property
    def loss_s(self) -> float:
        return self.rate.duration_s - self.rate.valid_s

    @property
    def false_signal_s(self) -> float:
        """The part of `loss_s` in which a rate was recorded, but is excluded as not fetal."""
        return self.reading.false_rate.crop(*self.interval).valid_s

    @property
    def loss_fraction(self) -> float:
        return self.loss_s / self.rate.duration_s if self.rate.duration_s else 1.0

    @cached_property
    def irregular_fraction(self) -> float:
        """The fraction of the valid signal that is not normal-to-normal."""
        normal_amount, valid_amount = self.normal_rate.valid_s, self.rate.valid_s
        if self.has_beats:
            normal_amount = len(self.nn_intervals.valid_s)
            valid_amount = len(self.intervals.valid_s)
        return 1 - normal_amount / valid_amount if valid_amount else 0.0

    @cached_property
    def beat_variability(self) -> BeatVariability | None:
        return variability.compute_beat_variability(self.nn_intervals)

    @cached_property
    def spectrum(self) -> RrSpectrum | None:
        return variability.compute_rr_spectrum(self.nn_intervals, self.intervals)

    @cached_property
    def oxford(self) -> OxfordVariation:
        decelerations = (e.interval for e in self.reading.events if e.label == DECELERATION)
        return compute_oxford_variation(self.normal_rate, decelerations)

    @property
    def stv_by_minute(self) -> tuple[Floats, Floats]:
        return self.oxford.minute_centres_s, self.oxford.minute_stv_ms

    @cached_property
    def bandwidths_bpm(self) -> Floats:
        """The bandwidth about the baseline of each minute of continuous signal outside events."""
        event_intervals = (event.interval for event in self.reading.events)
        rate = self.normal_rate.mask_intervals((*event_intervals, *find_fragments(self.rate)))
        baseline_bpm = interpolate_missing(self.reading.baseline.crop(*self.interval).values)
        return compute_minute_bandwidths(RateTrace(rate.values - zero_missing(baseline_bpm)))[1]

    @cached_property
    def episodes(self) -> tuple[Episode, ...]:
        """The episodes that overlap `interval`, at their full length."""
        return tuple(e for e in self.reading.episodes if self.sum_overlap_s((e.interval,)))

    @cached_property
    def baseline_changes(self) -> tuple[BaselineChange, ...]:
        start_s, stop_s = self.interval
        return tuple(c for c in self.reading.baseline_changes if start_s <= c.time_s < stop_s)

    @cached_property
    def ecg(self) -> FetalEcg:
        exclusions = self.source.exclusions if self.source else ()
        return FetalEcg(
            self.recording, self.result, self.reading, self.interval, exclusions, self.marker_layer
        )

    def crop(self, interval: Stretch) -> HeartScope:
        return replace(self, interval=interval)

    def sum_overlap_s(self, intervals: tuple[Stretch, ...]) -> float:
        return sum_durations_s(intersect_intervals(intervals, [self.interval]))

    def sum_episodes_s(self, label: str) -> float:
        return self.sum_overlap_s(tuple(e.interval for e in self.episodes if e.label == label))

    def count_types_by_author(self, *beat_types: str) -> Counter[str]:
        """Count the beats of `beat_types` per classifying author; the key "" counts suggestions."""
        beats, rhythm = self.reading.beats, self.reading.rhythm
        if beats is None or rhythm is None:
            return Counter()
        authors = np.full(len(beats), "the file", dtype=object)
        for part in self.source.parts if self.source else ():
            authors[flag_contained_times(part.intervals, beats.times_s)] = part.layer.rater
        authors[slice(None) if beats.types is None else beats.types == ""] = ""
        return Counter(authors[self._counted_mask & np.isin(rhythm.types, beat_types)])

    def describe_types(self, *beat_types: str) -> str:
        """Format the counts of `beat_types` per author, as in "1 typed by Ann, 170 suggested"."""
        counts = self.count_types_by_author(*beat_types)
        parts = [f"{count} typed by {author}" for author, count in counts.items() if author]
        # A named rater must not be credited with the suggested types.
        if counts[""] and (parts or (self.source and self.source.parts)):
            parts.append(f"{counts['']} suggested")
        return ", ".join(parts)

    @property
    def exclusion_text(self) -> str:
        """A paragraph that states which data the metrics exclude."""
        cause = "signal lost or possibly maternal" if self.false_signal_s else "signal lost"
        text = (
            f"Excluded from every heart measurement: {self.loss_s:.1f} s without a valid rate "
            f"({100 * self.loss_fraction:.1f} %: {cause})."
            if self.loss_s
            else "No signal was lost."
        )
        if not self.has_beats:
            return text
        valid_count = len(self.intervals.valid_s)
        if not (excluded_count := valid_count - len(self.nn_intervals.valid_s)):
            return f"{text} No RR interval was excluded from variability."
        return (
            f"{text} Excluded from variability: {excluded_count:,} of {valid_count:,} RR "
            "intervals, at premature or unclassified beats, in pauses or in irregular rhythm."
        )

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """Warnings that the rate may be maternal."""
        reading, warnings = self.reading, []
        if maternal_s := self.sum_overlap_s(reading.possibly_maternal):
            warnings.append(
                f"{maternal_s:.0f} s excluded as possibly maternal, or as a halved or doubled rate."
            )
        if reading.beats is not None and reading.maternal_beats is not None:
            times_s = reading.beats.between(*self.interval).times_s
            times_s = times_s[~flag_contained_times(reading.possibly_maternal, times_s)]
            coincidence = compute_beat_coincidence(times_s, reading.maternal_beats.times_s)
            if coincidence and coincidence.is_significant:
                warnings.append(
                    f"{100 * coincidence.fraction:.0f} % of the fetal beats coincide with a "
                    f"maternal beat ({100 * coincidence.chance_fraction:.0f} % expected by "
                    "chance): some may be maternal."
                )
        return tuple(warnings)
