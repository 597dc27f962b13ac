"""The EEG of a recording in one montage, with its spans: the input of all EEG metrics."""

from bisect import bisect_left, bisect_right
from collections import ChainMap
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from operator import itemgetter
from typing import cast

import numpy as np

from fetalview.core import MICROVOLT, Channel, Floats, Progress, Span, Stretch, no_progress
from fetalview.core.decisions import HEART_OR_BRAIN
from fetalview.core.derivation import AVERAGE, Derivation
from fetalview.core.exclusions import Exclusion, ExclusionReason, select_excluded_intervals
from fetalview.core.intervals import flag_overlaps, merge_intervals, subtract_intervals
from fetalview.core.marks import includes_channel
from fetalview.measures.eeg.activity import Activity, MontageActivity, SeizureActivity
from fetalview.measures.eeg.activity_blocks import GRID_HZ, BlockSettings, Cache, measure_blocks
from fetalview.measures.eeg.derivations import (
    derive_channel,
    get_montage_title,
    parse_scalp_sites,
    resolve_derivations,
)
from fetalview.measures.eeg.limits import EegLimits
from fetalview.measures.eeg.scale_check import describe_scale_error
from fetalview.measures.eeg.seizure_detection import select_polygraphic_leads
from fetalview.measures.eeg.seizure_model import SeizureModel
from fetalview.measures.eeg.seizures import (
    BRIEF_DISCHARGE,
    Discharge,
    RhythmicEvent,
    describe_discharge,
)
from fetalview.measures.eeg.signal_loss import mask_channel_intervals
from fetalview.measures.eeg.spectra import get_passband_warning
from fetalview.measures.signal_damage import list_damage_exclusions
from fetalview.runtime.jobs import JobExecutor, run_sequentially

PERSISTENT_SLOT = "persistent"
"""The first item of each cache slot whose value is small and slow to compute."""
# Margin masked around a seizure, equal to the 2 s window of the background voltage.
_SEIZURE_MARGIN_S = 2.0
_HEART_RATE_REASONS = (ExclusionReason.NO_HEART_RATE, ExclusionReason.MATERNAL_RATE)


@dataclass(frozen=True, eq=False)
class DerivedEeg:
    """EEG in one montage. `sources` are the recording's channels, after any chain's cleaning."""

    sources: Sequence[Channel]
    # A montage name or derivations; the default montage if empty.
    montage: str | Sequence[Derivation] = ()
    limits: EegLimits = field(default_factory=EegLimits)
    # The chain's spans, the rater's spans, and the suggestions that the rater rejected.
    suggested_spans: Sequence[Span] = ()
    marked_spans: Sequence[Span] = ()
    rejected_spans: Sequence[Span] = ()
    # Beat times of each known heart, the patient's own first.
    beat_series_s: Sequence[Floats] = ()
    rater: str = ""
    exclusions: Sequence[Exclusion] = ()
    # The sources before any chain, in which clipping, fill values and dead leads are detected.
    recorded_sources: Sequence[Channel] = ()
    # All recorded channels; the ECG and respiration leads are used to detect rhythmic artefacts.
    other_channels: Sequence[Channel] = ()
    # The unrejected seizures and brief discharges of the chain, the file and the rater. None if
    # there are none and no detector has run.
    rated_discharges: Sequence[Span] | None = None
    # Intermediate results. Instances that differ only in spans and exclusions can share it.
    cache: Cache = field(default_factory=dict)
    seizure_model: SeizureModel = field(default_factory=SeizureModel)

    @cached_property
    def derivations(self) -> tuple[Derivation, ...]:
        return resolve_derivations(self.sources, self.montage)

    @cached_property
    def seizure_derivations(self) -> tuple[Derivation, ...]:
        """The derivations in which seizures are sought: the default montage, whatever is viewed.

        The model and its amplitude limit were set on bipolar channels. An electrode that the
        default montage lacks is read as `derivations` have it.
        """
        default_derivations = resolve_derivations(self.sources)
        labels = {label for item in default_derivations for label in item}
        return *default_derivations, *(d for d in self.derivations if d.label not in labels)

    @property
    def title(self) -> str:
        return get_montage_title(self.sources, self.derivations)

    @property
    def interval(self) -> Stretch:
        return min(c.start_s for c in self.sources), max(c.stop_s for c in self.sources)

    @cached_property
    def discharge_spans(self) -> list[Span]:
        """The `rated_discharges` that are not entirely excluded on their channels."""
        return [
            span
            for span in self.rated_discharges or ()
            if any(
                subtract_intervals(
                    [span.stretch], select_excluded_intervals(self.sample_exclusions, {label})
                )
                for label in span.channels or [channel.label for channel in self.sources]
            )
        ]

    @cached_property
    def seizure_intervals(self) -> tuple[Stretch, ...]:
        spans = (
            s for s in self.discharge_spans if s.label.casefold() != BRIEF_DISCHARGE.casefold()
        )
        return merge_intervals(span.stretch for span in spans)

    @property
    def brief_discharge_intervals(self) -> tuple[Stretch, ...]:
        intervals = (span.stretch for span in self.discharge_spans)
        return subtract_intervals(intervals, self.seizure_intervals)

    def subtract_head_exclusions(self, intervals: Iterable[Stretch]) -> tuple[Stretch, ...]:
        """Return `intervals` without the exclusions that apply to all channels."""
        return subtract_intervals(intervals, select_excluded_intervals(self.sample_exclusions))

    def with_cache(self, cache: Cache) -> DerivedEeg:
        """Return a copy that stores new intermediate results in `cache`."""
        return replace(self, cache=ChainMap(cache, self.cache))

    def crop(self, start_s: float, stop_s: float) -> DerivedEeg:
        def crop_spans(spans: Sequence[Span]) -> list[Span]:
            return [
                cropped_span for span in spans if (cropped_span := span.between(start_s, stop_s))
            ]

        return replace(
            self,
            sources=[channel.between(start_s, stop_s) for channel in self.sources],
            suggested_spans=crop_spans(self.suggested_spans),
            marked_spans=crop_spans(self.marked_spans),
            rejected_spans=crop_spans(self.rejected_spans),
            rated_discharges=self.rated_discharges and crop_spans(self.rated_discharges),
            cache=ChainMap({}, self.cache),
        )

    @cached_property
    def sample_exclusions(self) -> tuple[Exclusion, ...]:
        """The exclusions masked before filtering, re-referencing and detection.

        Residual ECG is masked afterwards, since a discharge can be misclassified as it.
        """
        skipped_reasons = (*_HEART_RATE_REASONS, ExclusionReason.RESIDUAL_ECG)
        return tuple(item for item in self.exclusions if item.reason not in skipped_reasons)

    @cached_property
    def damage(self) -> tuple[Exclusion, ...]:
        """The exclusions for clipping, fill values, flat leads and `scale_errors`."""
        return tuple(item for c in self.recorded_sources for item in self._list_damage(c))

    @cached_property
    def scale_errors(self) -> dict[str, str]:
        """The reason, by label, for each source whose amplitude is impossible for EEG."""
        notes = {c.label: self._inspect(describe_scale_error, c) for c in self.recorded_sources}
        return {label: note for label, note in notes.items() if note}

    @cached_property
    def masked_sources(self) -> list[Channel]:
        """The sources with NaN in their `sample_exclusions` and `damage`."""
        intervals = {label: [*items] for label, items in self._invalid_intervals.items()}
        for item in self.damage:
            intervals.get(item.channel or "", []).append(item.interval)
        return [mask_channel_intervals(c, intervals[c.label]) for c in self.sources]

    def memoise[T](self, slot: object, key: object, compute: Callable[[], T]) -> T:
        """Return the value cached in `slot` under `key`, or else compute and cache it."""
        entry = self.cache.get(slot)
        if entry is None or entry[0] != key:
            entry = self.cache[slot] = key, compute()
        return cast(T, entry[1])

    def derive_channels(
        self, derivations: Iterable[Derivation] = ()
    ) -> Mapping[Derivation, Channel]:
        """Return the channels of `derivations`, by default the montage's, NaN where invalid."""
        return {item: self._channels[item] for item in derivations or self.derivations}

    def get_excluded_intervals(self, derivation: Derivation) -> tuple[Stretch, ...]:
        """Return the intervals excluded on either electrode of `derivation`."""
        exclusions = (item for item in self.exclusions if item.reason not in _HEART_RATE_REASONS)
        return select_excluded_intervals(exclusions, derivation)

    def get_cache_key(self, derivation: Derivation) -> object:
        """Return a value that changes whenever the exclusions change `derivation`'s samples."""
        signal_key = self._get_signal_key(derivation, self.interval)
        return signal_key, self.get_excluded_intervals(derivation)

    def derive_masked_channels(self) -> Mapping[Derivation, Channel]:
        """Return the derived channels with NaN in their excluded intervals."""
        return {
            derivation: mask_channel_intervals(c, self.get_excluded_intervals(derivation))
            for derivation, c in self.derive_channels().items()
        }

    def get_unrejected_intervals(self, label: str) -> tuple[Stretch, ...]:
        """Return the intervals suggested with `label` that the rater has not rejected."""
        suggested_intervals, rejected_intervals = (
            [span.stretch for span in spans if span.label == label]
            for spans in (self.suggested_spans, self.rejected_spans)
        )
        return subtract_intervals(suggested_intervals, rejected_intervals)

    def compute_activity(
        self, progress: Progress = no_progress, compute: JobExecutor | None = None
    ) -> MontageActivity | None:
        """Return the activity of the calibrated channels, or None if there are none.

        The background is NaN during seizures. A supplied `compute` reports its own progress.
        """
        channels = {d: c for d, c in self._channels.items() if c.unit == MICROVOLT and c.n_samples}
        viewed_channels = {d: channels[d] for d in self.derivations if d in channels}
        if not viewed_channels:
            return None
        start_s, stop_s = self.interval
        times_s = start_s + (np.arange(max(int((stop_s - start_s) * GRID_HZ), 1)) + 0.5) / GRID_HZ
        derivations = {channel: derivation for derivation, channel in channels.items()}
        blocks = measure_blocks(
            {c: derivation in self.seizure_derivations for derivation, c in channels.items()},
            times_s,
            BlockSettings(
                self.limits,
                self.seizure_model,
                self.beat_series_s,
                self._select_polygraphic_leads(),
            ),
            compute or partial(run_sequentially, progress=progress),
            self.cache,
            lambda channel, interval: self._get_signal_key(derivations[channel], interval),
        )
        labels = [channels[item].label for item in self.seizure_derivations if item in channels]
        seizures = SeizureActivity.from_blocks(
            {label: blocks[label] for label in labels}, times_s, self.limits
        )
        non_background_intervals = self._list_non_background_intervals(seizures)
        activities, warnings = {}, list[str]()
        for derivation, channel in viewed_channels.items():
            activities[channel.label] = Activity.from_blocks(
                blocks[channel.label], times_s
            ).mask_intervals([*self.get_excluded_intervals(derivation), *non_background_intervals])
            spectra = [block.spectrum for block in blocks[channel.label]]
            warnings += filter(None, [get_passband_warning(channel, spectra)])
        passband_warning = warnings[0] if 2 * len(warnings) >= len(activities) else ""
        return MontageActivity(activities, seizures, passband_warning)

    def describe_rhythm(
        self, activity: MontageActivity, rhythm: RhythmicEvent, electrodes: Iterable[str] = ()
    ) -> Discharge:
        """Measure `rhythm` in the detector's channels: those with one of `electrodes`, if any."""
        detections, electrodes = activity.seizures.detections, set(electrodes)
        channels = {d: c for d, c in self._channels.items() if c.label in detections}
        event_channels = [c for item, c in channels.items() if electrodes.intersection(item)]
        return describe_discharge(
            *rhythm, detections, {c.label: c for c in event_channels or channels.values()}
        )

    def _list_non_background_intervals(self, seizures: SeizureActivity) -> list[Stretch]:
        """Return the seizures, and the possible ECG that the detector has not classified."""
        ambiguous_intervals = [
            item
            for item in self.get_unrejected_intervals(HEART_OR_BRAIN)
            if not flag_overlaps(*item, (rhythm.interval for rhythm in seizures.rhythms))
        ]
        seizure_intervals = [
            (start_s - _SEIZURE_MARGIN_S, stop_s + _SEIZURE_MARGIN_S)
            for start_s, stop_s in (
                seizures.discharge_intervals
                if self.rated_discharges is None
                else self.seizure_intervals
            )
        ]
        return [*ambiguous_intervals, *seizure_intervals]

    def _select_polygraphic_leads(self) -> list[Channel]:
        """Return no lead without 10-20 electrodes: a fetal scalp ECG lead also contains the EEG."""
        if not any(parse_scalp_sites(channel.label) for channel in self.sources):
            return []
        return select_polygraphic_leads(self.other_channels, self.beat_series_s)

    def _inspect[T](self, function: Callable[[Channel], T], recorded_source: Channel) -> T:
        slot = function.__name__, recorded_source.label
        key = recorded_source.start_s, recorded_source.n_samples
        return self.memoise(slot, key, partial(function, recorded_source))

    def _list_damage(self, source: Channel) -> tuple[Exclusion, ...]:
        if self._inspect(describe_scale_error, source):
            return (
                Exclusion(source.start_s, source.stop_s, ExclusionReason.ARTEFACT, source.label),
            )
        return self._inspect(list_damage_exclusions, source)

    @cached_property
    def _channels(self) -> dict[Derivation, Channel]:
        """The channels of the montage and of the seizure detector, with unique labels."""
        channels: dict[Derivation, Channel] = {}
        for derivation in dict.fromkeys((*self.seizure_derivations, *self.derivations)):
            channel = derive_channel(self.masked_sources, derivation)
            if channel.label in (other.label for other in channels.values()):
                channel = replace(channel, label=f"{derivation.label} − {derivation.minus}")
            channels[derivation] = channel
        return channels

    @cached_property
    def _invalid_intervals(self) -> dict[str, tuple[Stretch, ...]]:
        exclusions = self.sample_exclusions
        return {c.label: select_excluded_intervals(exclusions, {c.label}) for c in self.sources}

    def _get_signal_key(self, derivation: Derivation, interval: Stretch) -> object:
        """Return a value that identifies the masked samples of `derivation` in `interval`."""
        masks = {}
        for label, items in self._invalid_intervals.items():
            if label in derivation or derivation.minus == AVERAGE:
                start = bisect_left(items, interval[0], key=itemgetter(1))
                masks[label] = items[start : bisect_right(items, interval[1], key=itemgetter(0))]
        return derivation, interval, masks


def select_derivation_spans(derivation: Derivation, spans: Iterable[Span]) -> list[Span]:
    """Return the spans that apply to all channels or to either electrode of `derivation`."""
    return [span for span in spans if any(includes_channel(span.channel, c) for c in derivation)]
