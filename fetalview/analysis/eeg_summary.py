"""The evaluated EEG metrics, for the head and for each montage channel."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import partial
from typing import Any

from fetalview.analysis.eeg_metrics import EEG_METRICS, SEIZURE_METRICS, ChannelSignal, EegScope
from fetalview.analysis.metrics import MetricValue, MetricValues, evaluate_metrics, metrics_to_json
from fetalview.analysis.seizures import HeadTrends, SeizureTable
from fetalview.core import MICROVOLT, Channel, Progress, Span, Stretch, no_progress
from fetalview.core.exclusions import ExclusionReason, select_excluded_intervals
from fetalview.core.intervals import (
    flag_contained_times,
    subtract_intervals,
    sum_durations_s,
)
from fetalview.core.progress import scale_progress, split_progress
from fetalview.measures.eeg.activity import Activity, MontageActivity
from fetalview.measures.eeg.aeeg import Aeeg
from fetalview.measures.eeg.asymmetry import AsymmetricEpisode, find_mirror_pairs
from fetalview.measures.eeg.continuity import Attenuation, Continuity, measure_continuity
from fetalview.measures.eeg.derived import PERSISTENT_SLOT, DerivedEeg, select_derivation_spans
from fetalview.measures.eeg.patterns import BURST, PATTERNS, describe_pattern
from fetalview.measures.eeg.seizures import DISCHARGE_LABELS, SEIZURE_LABELS
from fetalview.measures.eeg.signal_loss import mask_channel_intervals
from fetalview.measures.eeg.spectra import Spectrum, compute_channel_spectrum

NAMED_PATTERNS = (*PATTERNS, *SEIZURE_LABELS)
"""Labels that have a duration column (minutes) in every table, even with no span."""
_EXCLUSION_NOTE_PCT = 2.0


@dataclass(frozen=True, eq=False)
class EegMetrics:
    """The metrics of one channel or of the head."""

    scope: EegScope
    metrics: MetricValues

    @property
    def values(self) -> dict[str, float | None]:
        return {key: item.value for key, item in self.metrics.items()}

    @property
    def shown_metrics(self) -> tuple[MetricValue, ...]:
        return tuple(item for item in self.metrics.values() if item.is_shown)

    @property
    def longest_interburst(self) -> Attenuation | None:
        return self.scope.longest_interburst

    @property
    def marked_min(self) -> Mapping[str, float]:
        return self.scope.marked_min

    def to_json(self) -> dict[str, Any]:
        return {**metrics_to_json(self.metrics), "marked_min": dict(self.marked_min)}


@dataclass(frozen=True, eq=False)
class EegSummary:
    eeg: DerivedEeg
    head: EegMetrics
    channels: Mapping[str, EegMetrics]
    # Minutes of each pattern that the chain suggests, outside rejected spans and exclusions.
    suggested_min: Mapping[str, float]
    notes: tuple[str, ...]

    @property
    def montage(self) -> str:
        return self.eeg.title

    @property
    def rater(self) -> str:
        """The rater whose marks are used; empty if there are none."""
        return self.eeg.rater

    @property
    def bad_channels(self) -> list[str]:
        return _list_bad_channels(self.eeg)

    @property
    def seizure_table(self) -> SeizureTable | None:
        """The head's seizure table; None without a calibrated channel."""
        return self.head.scope.seizure_table

    @property
    def asymmetric_episodes(self) -> list[AsymmetricEpisode]:
        return self.seizure_table.activity.asymmetric_episodes if self.seizure_table else []

    @property
    def trends(self) -> HeadTrends:
        table, continuity = self.seizure_table, self.head.scope.continuity
        return HeadTrends.from_activity(table.activity if table else None, continuity)

    def describe_span(self, span: Span) -> str:
        """Return the current measurements of a pattern or discharge; "" for another label."""
        if self.seizure_table and span.label in DISCHARGE_LABELS and span.duration_s:
            return str(self.seizure_table.describe_event(span.stretch, span.label))
        continuity = self.head.scope.continuity
        return describe_pattern(continuity, span) if continuity else ""

    def to_json(self) -> dict[str, Any]:
        return {
            "montage": self.montage,
            "marked_by": self.rater or None,
            **self.head.to_json(),
            **(self.seizure_table.to_json() if self.seizure_table else {}),
            "asymmetric_episodes": [
                {
                    "onset_s": item.interval[0],
                    "duration_s": item.interval[1] - item.interval[0],
                    "lower_side": str(item.lower_side),
                    "voltage_ratio": item.voltage_ratio,
                }
                for item in self.asymmetric_episodes
            ],
            "bad_channels": self.bad_channels,
            "suggested_min": dict(self.suggested_min),
            "remarks": list(self.notes),
            "channels": [{"channel": name, **f.to_json()} for name, f in self.channels.items()],
        }


def summarise_eeg(eeg: DerivedEeg, progress: Progress = no_progress) -> EegSummary | None:
    """Return the metrics of `eeg` outside its exclusions, or None without an EEG channel."""
    channels = eeg.derive_masked_channels()
    if not channels:
        return None
    activity = eeg.compute_activity(scale_progress(progress, 0.0, 0.6))
    signals = {}
    for index, (derivation, channel) in enumerate(channels.items()):
        channel_progress = split_progress(scale_progress(progress, 0.6, 1.0), index, len(channels))
        background = mask_channel_intervals(channel, eeg.seizure_intervals)
        statistics = eeg.memoise(
            (PERSISTENT_SLOT, channel.label),
            (eeg.get_cache_key(derivation), eeg.seizure_intervals),
            partial(_measure_signal, background, channel_progress),
        )
        signals[derivation] = ChannelSignal(background, *statistics)
    mirror_pairs = _find_mirror_pairs(list(signals.values()))
    head = _evaluate_scope(
        EegScope(
            eeg,
            None,
            tuple(signals.values()),
            measure_head_continuity(eeg, activity),
            mirror_pairs,
            _sum_marked_minutes(eeg.marked_spans),
            SeizureTable(eeg, activity) if activity else None,
        )
    )
    channel_metrics = dict.fromkeys((channel.label for channel in channels.values()), head)
    for derivation, signal in signals.items() if len(signals) > 1 else ():
        channel_activity = activity.channels.get(signal.channel.label) if activity else None
        marked_spans = select_derivation_spans(derivation, eeg.marked_spans)
        continuity = _measure_rated_continuity(
            eeg,
            channel_activity,
            [span for span in marked_spans if span.channel],
            select_derivation_spans(derivation, eeg.rejected_spans),
        )
        pairs = tuple(pair for pair in mirror_pairs if signal in pair)
        channel_metrics[signal.channel.label] = _evaluate_scope(
            EegScope(
                eeg, derivation, (signal,), continuity, pairs, _sum_marked_minutes(marked_spans)
            )
        )
    excluded_intervals = select_excluded_intervals(eeg.sample_exclusions)
    suggested_min = {
        label: sum_durations_s(intervals) / 60
        for label in NAMED_PATTERNS
        if (
            intervals := subtract_intervals(eeg.get_unrejected_intervals(label), excluded_intervals)
        )
    }
    notes = tuple(_iter_notes(head, activity.passband_warning if activity else ""))
    return EegSummary(eeg, head, channel_metrics, suggested_min, notes)


def measure_head_continuity(eeg: DerivedEeg, activity: MontageActivity | None) -> Continuity | None:
    head_activity = activity.combine_channels() if activity else None
    return _measure_rated_continuity(eeg, head_activity, eeg.marked_spans, eeg.rejected_spans)


def _list_bad_channels(eeg: DerivedEeg) -> list[str]:
    start_s, stop_s = eeg.interval
    labels = {
        item.channel
        for item in eeg.exclusions
        if item.reason is ExclusionReason.BAD_CHANNEL
        and item.start_s < stop_s
        and item.stop_s > start_s
    }
    return [channel.label for channel in eeg.sources if channel.label in labels]


def _evaluate_scope(scope: EegScope) -> EegMetrics:
    metrics = EEG_METRICS if scope.derivation else (*SEIZURE_METRICS, *EEG_METRICS)
    return EegMetrics(scope, evaluate_metrics(metrics, scope))


def _measure_rated_continuity(
    eeg: DerivedEeg,
    activity: Activity | None,
    marked_spans: Iterable[Span],
    rejected_spans: Iterable[Span],
) -> Continuity | None:
    """Measure continuity with the rater's bursts added and rejected bursts removed."""
    if activity is None:
        return None
    marked_mask, rejected_mask = (
        flag_contained_times(
            [s.stretch for s in spans if s.label.casefold() == BURST.casefold()], activity.times_s
        )
        for spans in (marked_spans, rejected_spans)
    )
    activity = replace(activity, in_burst=activity.in_burst | marked_mask)
    return measure_continuity(activity, eeg.limits, rejected_mask & ~marked_mask)


def _sum_marked_minutes(marked_spans: Iterable[Span]) -> dict[str, float]:
    intervals_by_label: dict[str, list[Stretch]] = {}
    canonical_labels = {label.casefold(): label for label in NAMED_PATTERNS}
    for span in marked_spans:
        if span.duration_s:
            label = canonical_labels.get(span.label.casefold(), span.label)
            intervals_by_label.setdefault(label, []).append(span.stretch)
    return {label: sum_durations_s(items) / 60 for label, items in intervals_by_label.items()}


def _measure_signal(
    channel: Channel, progress: Progress
) -> tuple[Spectrum | None, tuple[float, float] | None]:
    """Return the spectrum and the aEEG margins in µV."""
    if channel.unit != MICROVOLT or (spectrum := compute_channel_spectrum(channel)) is None:
        return None, None
    margins = Aeeg.from_channel(channel, progress).compute_margins(channel.start_s, channel.stop_s)
    return spectrum, margins


def _find_mirror_pairs(
    signals: list[ChannelSignal],
) -> tuple[tuple[ChannelSignal, ChannelSignal], ...]:
    signals_by_label = {signal.channel.label: signal for signal in signals if signal.rms_uv}
    return tuple(
        (signals_by_label[left], signals_by_label[right])
        for left, right in find_mirror_pairs(signals_by_label)
    )


def _iter_notes(head: EegMetrics, passband_warning: str) -> Iterable[str]:
    scope = head.scope
    if uncalibrated_labels := [
        s.channel.label for s in scope.signals if s.channel.unit != MICROVOLT
    ]:
        yield f"No measurements for {', '.join(uncalibrated_labels)}: the unit is unknown."
    for label, note in scope.eeg.scale_errors.items():
        yield f"{label} is excluded: {note}."
    if passband_warning:
        yield f"{passband_warning}: its voltages are too low, and interburst intervals too long."
    if (excluded_pct := head.metrics["excluded_pct"].value or 0) >= _EXCLUSION_NOTE_PCT:
        yield (
            f"{excluded_pct:.0f}% of the time is excluded from the background: artefact, "
            "signal loss, residual ECG or a seizure."
        )
    if (attenuation := scope.longest_attenuation) and not attenuation.is_interburst:
        yield (
            f"An attenuation of at least {attenuation.duration_s:.1f} s, at "
            f"{attenuation.voltage_uv:.1f} µV, is not counted as an interburst interval: it is "
            "continuous, or not bounded by two bursts."
        )
    if bad_labels := _list_bad_channels(scope.eeg):
        yield f"Excluded while loose, flat, bridged or marked bad: {', '.join(bad_labels)}."
    for episode in scope.seizure_table.activity.asymmetric_episodes if scope.seizure_table else ():
        start, stop = (timedelta(seconds=round(time_s)) for time_s in episode.interval)
        yield (
            f"The {episode.lower_side} side is attenuated, to {episode.voltage_ratio:.0%} of the "
            f"other side's voltage, from {start} to {stop} elapsed time."
        )
