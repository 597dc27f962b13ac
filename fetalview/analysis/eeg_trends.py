"""EEG trends over hours: per side, for the head, and the events that are drawn above them."""

from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fetalview.analysis.eeg import is_background_label
from fetalview.analysis.eeg_summary import measure_head_continuity
from fetalview.analysis.events import Event, Status
from fetalview.analysis.model import Analysis
from fetalview.analysis.seizures import HeadTrends
from fetalview.chains.chain import Chain
from fetalview.chains.result import Result
from fetalview.chains.result_cache import compute_result_key
from fetalview.chains.runner import Inputs
from fetalview.core import MICROVOLT, Channel, Floats, Progress, no_progress
from fetalview.core.derivation import AVERAGE, Derivation
from fetalview.core.exclusions import Exclusion, ExclusionReason, get_exclusion_reason
from fetalview.core.progress import split_progress
from fetalview.measures.eeg.aeeg import Aeeg, to_aeeg_scale
from fetalview.measures.eeg.derivations import (
    format_derivation,
    get_label_side,
    parse_scalp_sites,
    select_aeeg_pairs,
)
from fetalview.measures.eeg.derived import PERSISTENT_SLOT, DerivedEeg
from fetalview.measures.eeg.electrodes import Side, mirror_site
from fetalview.measures.eeg.seizures import BRIEF_DISCHARGE, SEIZURE_LABELS
from fetalview.measures.eeg.trends import Series, Trends, measure_trends
from fetalview.runtime.cache import DiskCache, compute_key

__all__ = ["Series", "to_aeeg_scale"]

# Neonatal spectrogram limit: there is little power above it, and fewer rows are more legible.
_NEONATAL_MAX_HZ = 20.0
_DYNAMIC_RANGE_LIMITS_DB = (25.0, 55.0)
_SEIZURE_LABELS = frozenset(label.casefold() for label in SEIZURE_LABELS)
_HEART_ONLY_REASONS = (ExclusionReason.NO_HEART_RATE, ExclusionReason.MATERNAL_RATE)


@dataclass(frozen=True, eq=False)
class ChannelTrends:
    name: str
    side: Side | None
    unit: str
    # None unless the unit is µV.
    aeeg: Aeeg | None
    # In dB of the unit squared per hertz, with columns from 0 to `max_hz`.
    spectrogram_db: Series
    max_hz: float
    # The limits of the colour scale, which all channels of one computation share.
    range_db: tuple[float, float]
    band_powers_db: Mapping[str, Series]
    edge_hz: Series


@dataclass(frozen=True, eq=False)
class TrendEvents:
    seizures: Sequence[Event] = ()
    # Brief discharges, and the marks and the file's notes that are no background or exclusion.
    other_events: Sequence[Event] = ()
    exclusions: Sequence[Exclusion] = ()


_CHANNEL_CACHE = DiskCache[tuple[ChannelTrends, ...]]("channel-trends", max_entry_count=200)
_HEAD_CACHE = DiskCache[HeadTrends]("head-trends", max_entry_count=500)
_STATISTICS_CACHE = DiskCache[dict[Any, Any]]("eeg-statistics", max_entry_count=500)


def list_trend_derivations(eeg: DerivedEeg) -> list[tuple[Derivation, ...]]:
    """Return the selectable derivation groups: the aEEG pairs, then each mirror-image pair."""
    sites = {item: parse_scalp_sites(format_derivation(item)) for item in eeg.derivations}
    choices = {frozenset(pairs := select_aeeg_pairs(eeg.sources)): pairs}
    for derivation, derivation_sites in sites.items():
        mirror_sites = set(map(mirror_site, derivation_sites))
        mirrors = [d for d in sites if set(sites[d]) == mirror_sites != set(derivation_sites)]
        choice = sorted((derivation, *mirrors[:1]), key=_is_right_sided)
        choices.setdefault(frozenset(choice), tuple(choice))
    return list(filter(None, choices.values()))


def compute_channel_trends(
    eeg: DerivedEeg, derivations: Sequence[Derivation] = (), progress: Progress = no_progress
) -> tuple[ChannelTrends, ...]:
    """Return the trends of `derivations`, by default the aEEG pairs, outside their exclusions."""
    derivations = derivations or select_aeeg_pairs(eeg.sources)
    labels = {label for derivation in derivations for label in derivation}
    # Inspecting a source for damage reads all of it, so unused ones are dropped.
    recorded_sources = [c for c in eeg.recorded_sources if labels & {c.label, AVERAGE}]
    eeg = replace(eeg, montage=derivations, recorded_sources=recorded_sources)
    channels = [c for c in eeg.derive_masked_channels().values() if c.n_samples]
    trends = [
        _measure_channel(channel, split_progress(progress, index, len(channels)))
        for index, channel in enumerate(channels)
    ]
    decibels = np.concatenate([[], *(item.spectrogram_db.values.ravel() for item in trends)])
    finite_db = decibels[np.isfinite(decibels)]
    low_db, high_db = np.percentile(finite_db, (5, 99.5)) if len(finite_db) else (0.0, 0.0)
    low_db = high_db - np.clip(high_db - low_db, *_DYNAMIC_RANGE_LIMITS_DB)
    return tuple(replace(item, range_db=(float(low_db), float(high_db))) for item in trends)


def compute_head_trends(eeg: DerivedEeg, progress: Progress = no_progress) -> HeadTrends:
    """Return `EegSummary.trends` without computing the metrics."""
    activity = eeg.compute_activity(progress)
    return HeadTrends.from_activity(activity, measure_head_continuity(eeg, activity))


def select_trend_events(analysis: Analysis) -> TrendEvents:
    """Return the unrejected events and the exclusions of the EEG. Reads no samples."""
    events = analysis.events.unrejected
    seizure_mask = events.match_attributes(
        lambda item: item.tag.label.casefold() in _SEIZURE_LABELS
    )
    other_mask = events.match_attributes(lambda item: _is_finding(item.tag.label, item.status))
    return TrendEvents(
        list(events.take(seizure_mask)),
        list(events.take(other_mask & ~seizure_mask)),
        [item for item in analysis.exclusions if item.reason not in _HEART_ONLY_REASONS],
    )


@dataclass(frozen=True, eq=False)
class CachedTrends:
    """Disk-cached trends of `eeg`, keyed by `inputs` and the chain of `result`."""

    eeg: DerivedEeg
    inputs: Inputs
    result: Result | None

    def load_channel_trends(
        self, derivations: Sequence[Derivation], progress: Progress = no_progress
    ) -> tuple[ChannelTrends, ...]:
        return self._load_or_compute(
            _CHANNEL_CACHE,
            map(self.eeg.get_cache_key, derivations),
            lambda: compute_channel_trends(self.eeg, derivations, progress),
        )

    def load_head_trends(self, progress: Progress = no_progress) -> HeadTrends:
        eeg = self.eeg
        spans = [
            [(s.stretch, s.label, s.channel) for s in spans if not is_background_label(s.label)]
            for spans in (eeg.suggested_spans, eeg.marked_spans, eeg.rejected_spans)
        ]
        return self._load_or_compute(
            _HEAD_CACHE,
            (eeg.derivations, eeg.exclusions, eeg.seizure_intervals, spans),
            lambda: compute_head_trends(eeg, progress),
        )

    def _load_or_compute[T](
        self, cache: DiskCache[T], key_parts: Iterable[object], compute: Callable[[], T]
    ) -> T:
        chain = self.result.chain if self.result else Chain("")
        if (result_key := compute_result_key(self.inputs, chain)) is None:
            return compute()
        key = compute_key(result_key, repr(list(key_parts)))
        if (value := cache.load(key)) is None:
            cache.save(key, value := compute())
        return value


@contextmanager
def persist_statistics(
    cache: dict[Any, Any], inputs: Inputs, result: Result | None
) -> Generator[None]:
    """Load the channel and seizure statistics from disk into `cache`, and save new ones on exit.

    They read samples, so they dominate the time to summarise a cached `result`.
    """
    key = compute_result_key(inputs, result.chain if result else Chain(""))
    stored_entries = (key and _STATISTICS_CACHE.load(key)) or {}
    for slot, entry in stored_entries.items():
        cache.setdefault(slot, entry)
    yield
    entries = {slot: entry for slot, entry in cache.copy().items() if slot[0] == PERSISTENT_SLOT}
    if key and any(stored_entries.get(slot, [None])[0] != e[0] for slot, e in entries.items()):
        _STATISTICS_CACHE.save(key, entries)


def _is_right_sided(derivation: Derivation) -> bool:
    return get_label_side(format_derivation(derivation)) is Side.RIGHT


def _is_finding(label: str, status: Status) -> bool:
    # Other suggestions are too frequent and would obscure the notes.
    if status is Status.SUGGESTED:
        return label == BRIEF_DISCHARGE
    return not (is_background_label(label) or get_exclusion_reason(label))


def _measure_channel(channel: Channel, progress: Progress) -> ChannelTrends:
    trends = measure_trends(channel, split_progress(progress, 0, 2))
    aeeg = None
    if channel.unit == MICROVOLT:
        aeeg = Aeeg.from_channel(channel, split_progress(progress, 1, 2))
    side, frequencies_hz = get_label_side(channel.label), trends.spectrogram.frequencies_hz
    frequency_mask = frequencies_hz <= (_NEONATAL_MAX_HZ if side else np.inf)
    return ChannelTrends(
        channel.label,
        side,
        channel.unit,
        aeeg,
        _to_decibel_series(trends, trends.spectrogram.density[:, frequency_mask]),
        float(frequencies_hz[frequency_mask][-1]),
        (0.0, 0.0),
        {band: _to_decibel_series(trends, power) for band, power in trends.band_powers.items()},
        Series(trends.start_s, trends.hop_s, trends.edge_hz),
    )


def _to_decibel_series(trends: Trends, power: Floats) -> Series:
    decibels = 10 * np.log10(np.maximum(power, 1e-30))
    return Series(trends.start_s, trends.hop_s, decibels.astype(np.float32))
