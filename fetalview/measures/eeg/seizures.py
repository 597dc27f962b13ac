"""Seizures over the full montage: their probability, extent, spread and frequency."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from statistics import median
from typing import NamedTuple, override

import numpy as np

from fetalview.core import Channel, Floats, Stretch
from fetalview.core.exclusions import ARTEFACT
from fetalview.core.intervals import (
    intersect_intervals,
    merge_intervals,
    subtract_intervals,
    sum_durations_s,
)
from fetalview.dsp.filtering import apply_band_pass
from fetalview.dsp.missing import interpolate_missing, zero_missing
from fetalview.dsp.peaks import compute_vertex_offsets, find_peaks
from fetalview.measures.eeg.bursts import FilteredEeg
from fetalview.measures.eeg.discharges import HEART_RATES_HZ, RHYTHMIC_DISCHARGE
from fetalview.measures.eeg.limits import EegLimits
from fetalview.measures.eeg.seizure_detection import (
    PolygraphicLead,
    SeizureCandidate,
    find_carrying_leads,
    is_beat_locked,
)

SEIZURE = "Seizure"
SEIZURE_LABELS = (RHYTHMIC_DISCHARGE, SEIZURE)
BRIEF_DISCHARGE = "Brief rhythmic discharge"
DISCHARGE_LABELS = (*SEIZURE_LABELS, BRIEF_DISCHARGE)
LOW_VOLTAGE_RHYTHM = "Low-voltage rhythm"
"""Label of a rhythm that is too small to be suggested as a seizure."""
CARDIAC, NEGLIGIBLE = "cardiac", "negligible"
"""Labels of detections that are not listed."""
MERGE_GAP_S = 10.0
"""The ACNS counts two seizures as separate if they are at least this far apart."""
# Minimum log-odds of a brief or low-voltage rhythm; short runs can reach 0 by chance.
_CERTAIN_LOGIT, _BRIEF_MIN_S = 6.0, 3.0
_RATE_WINDOW_S, _MAX_RATE_WINDOW_COUNT = 8.0, 24
# The first and last frequency are the medians of this many windows.
_EDGE_WINDOW_COUNT = 3
_CYCLE_RANGE_S = (0.08, 2.7)
_MAX_FILLED_GAP_S = 0.5


class RhythmicEvent(NamedTuple):
    """A montage-wide rhythmic event, measured by `describe_discharge`."""

    interval: Stretch
    label: str


@dataclass(frozen=True)
class SeizureDetection:
    """A classified candidate of one channel. `leads` carry its rhythm, if it is an artefact."""

    interval: Stretch
    label: str
    logit: float
    amplitude_uv: float
    leads: tuple[str, ...] = ()
    # True if the waves are as narrow as QRS complexes, and at a possible heart rate.
    is_ecg_like: bool = False


@dataclass(frozen=True)
class Discharge:
    """A rhythmic event. The frequencies and the amplitude are those of `channels[0]`."""

    interval: Stretch
    label: str
    # Montage channels, from the strongest evidence to the weakest.
    channels: tuple[str, ...]
    # The same channels in the order of their involvement.
    spread: tuple[str, ...]
    # Over the full event, at its start and at its end; NaN if it has no measurable period.
    rate_hz: float
    first_rate_hz: float
    last_rate_hz: float
    amplitude_uv: float
    # The polygraphic leads that are coherent with an artefact.
    leads: tuple[str, ...] = ()

    @property
    def duration_s(self) -> float:
        return self.interval[1] - self.interval[0]

    @property
    def frequency_text(self) -> str:
        """Such as "1.5 Hz", or "1.5 Hz (from 1.8 to 1.2)" after a change of 10 % or more."""
        if np.isnan(self.rate_hz):
            return "Irregular"
        first_text, last_text = f"{self.first_rate_hz:.1f}", f"{self.last_rate_hz:.1f}"
        is_evolving = abs(np.log(self.last_rate_hz / self.first_rate_hz)) > 0.1
        change_text = f" (from {first_text} to {last_text})"
        return f"{self.rate_hz:.1f} Hz{change_text * bool(is_evolving and first_text != last_text)}"

    @override
    def __str__(self) -> str:
        cause_text = f"; also in {' and '.join(self.leads)}, as patting or respiration is"
        return (
            f"{self.frequency_text} for {self.duration_s:.0f} s, {self.amplitude_uv:.0f} µV peak "
            f"to peak, in {', '.join(self.channels)}{cause_text * bool(self.leads)}"
        )


def fill_short_gaps(samples: Floats, fs_hz: float) -> Floats:
    """Interpolate the short gaps in `samples`; the same array if there are none.

    A large seizure may be clipped in every wave, and is still to be detected and measured.
    """
    filled = interpolate_missing(samples, _MAX_FILLED_GAP_S * fs_hz, fill_edges=False)
    return samples if filled is samples or np.array_equal(filled, samples, True) else filled


def classify_candidate(
    candidate: SeizureCandidate,
    beat_series_s: Sequence[Floats],
    polygraphic_leads: Sequence[PolygraphicLead],
) -> SeizureDetection:
    """Label `candidate` as cardiac, artefact, too small, or a discharge."""
    rate_hz, leads = 1 / np.median(np.diff(candidate.peaks_s)), tuple[str, ...]()
    is_ecg_like = candidate.is_sharp and HEART_RATES_HZ[0] <= rate_hz <= HEART_RATES_HZ[1]
    if is_beat_locked(candidate, beat_series_s):
        label = CARDIAC
    elif candidate.is_low_voltage:
        is_listed = candidate.logit >= _CERTAIN_LOGIT and not find_carrying_leads(
            candidate, polygraphic_leads
        )
        label = LOW_VOLTAGE_RHYTHM if is_listed else NEGLIGIBLE
    else:
        leads = find_carrying_leads(candidate, polygraphic_leads)
        label = ARTEFACT if leads else RHYTHMIC_DISCHARGE
    return SeizureDetection(
        candidate.interval, label, candidate.logit, candidate.amplitude_uv, leads, bool(is_ecg_like)
    )


def merge_detections(
    detections: Mapping[str, Sequence[SeizureDetection]], limits: EegLimits
) -> list[RhythmicEvent]:
    """Merge the channels' `detections` into events, sorted by onset."""
    discharges, artefacts, low_rhythms = (
        {name: [d for d in items if d.label == label] for name, items in detections.items()}
        for label in (RHYTHMIC_DISCHARGE, ARTEFACT, LOW_VOLTAGE_RHYTHM)
    )
    min_duration_s = limits.discharge_s
    seizure_intervals = _join_runs(discharges, min_duration_s)[0]
    # A clonic seizure also appears in the polygraphic leads, so artefacts mostly within seizures
    # are dropped.
    artefact_intervals = [
        (start_s, stop_s)
        for start_s, stop_s in _join_runs(artefacts, min_duration_s)[0]
        if sum_durations_s(intersect_intervals([(start_s, stop_s)], seizure_intervals))
        < 0.8 * (stop_s - start_s)
    ]
    discharges = {
        name: [
            d for d in items if _exceeds_artefact(d, artefacts[name], artefact_intervals, limits)
        ]
        for name, items in discharges.items()
    }
    seizure_intervals, short_intervals = _join_runs(discharges, min_duration_s)
    # A short run has too few cycles for the test against the leads.
    brief_intervals = [
        interval
        for scope in short_intervals
        for interval in _select_brief_intervals(discharges, scope)
        if not intersect_intervals([interval], artefact_intervals)
    ]
    low_intervals = [
        interval
        for interval in _join_runs(low_rhythms, min_duration_s)[0]
        if not intersect_intervals([interval], seizure_intervals)
    ]
    # An artefact is excluded from all metrics, so it must not cover a seizure.
    artefact_intervals = [
        interval
        for interval in subtract_intervals(artefact_intervals, seizure_intervals)
        if any(_get_overlap_s(d, interval) > 0 for items in artefacts.values() for d in items)
    ]
    return sorted(
        RhythmicEvent(interval, label)
        for label, intervals in (
            (RHYTHMIC_DISCHARGE, seizure_intervals),
            (BRIEF_DISCHARGE, brief_intervals),
            (ARTEFACT, artefact_intervals),
            (LOW_VOLTAGE_RHYTHM, low_intervals),
        )
        for interval in intervals
    )


def _exceeds_artefact(
    discharge: SeizureDetection,
    channel_artefacts: Sequence[SeizureDetection],
    artefact_intervals: Sequence[Stretch],
    limits: EegLimits,
) -> bool:
    """Return whether `discharge` is large enough without the artefact in its channel, if any.

    The amplitude of an artefact adds to that of a concurrent low-voltage rhythm.
    """
    amplitudes_uv = [
        artefact.amplitude_uv
        for interval in artefact_intervals
        if _get_overlap_s(discharge, interval) > 0
        for artefact in channel_artefacts
        if _get_overlap_s(artefact, interval) > 0
    ]
    return (
        not amplitudes_uv or discharge.amplitude_uv - median(amplitudes_uv) >= limits.discharge_uv
    )


def _join_runs(
    detections: Mapping[str, Sequence[SeizureDetection]], min_duration_s: float
) -> tuple[list[Stretch], list[Stretch]]:
    """Return the merged intervals that last `min_duration_s` in some channel, and the others.

    A shorter run extends a long one, since a seizure varies in amplitude and moves between
    channels.
    """
    # The first and last wave have similar neighbours on one side only and can be missed.
    long_runs = merge_intervals(
        (start_s, stop_s)
        for items in detections.values()
        for start_s, stop_s in merge_intervals((item.interval for item in items), 2.0)
        if stop_s - start_s >= 0.9 * min_duration_s
    )
    long_intervals, short_intervals = list[Stretch](), list[Stretch]()
    for interval in merge_intervals(
        (item.interval for items in detections.values() for item in items), MERGE_GAP_S
    ):
        is_long = intersect_intervals([interval], long_runs)
        (long_intervals if is_long else short_intervals).append(interval)
    return long_intervals, short_intervals


def _select_brief_intervals(
    detections: Mapping[str, Sequence[SeizureDetection]], scope: Stretch
) -> tuple[Stretch, ...]:
    return merge_intervals(
        item.interval
        for items in detections.values()
        for item in items
        if item.logit >= _CERTAIN_LOGIT and _get_overlap_s(item, scope) >= _BRIEF_MIN_S
    )


def describe_discharge(
    interval: Stretch,
    label: str,
    detections: Mapping[str, Sequence[SeizureDetection]],
    channels: Mapping[str, Channel],
) -> Discharge:
    """Measure the event in `interval` from the `detections` that support its `label`.

    Without any, it is measured in the one of `channels` with the highest amplitude.
    """
    source_label = label if label in (ARTEFACT, LOW_VOLTAGE_RHYTHM) else RHYTHMIC_DISCHARGE
    detections_by_channel: dict[str, list[SeizureDetection]] = {}
    for name in channels:
        for detection in detections.get(name, ()):
            if detection.label == source_label and _get_overlap_s(detection, interval) > 0:
                detections_by_channel.setdefault(name, []).append(detection)
    evidence = {
        name: sum(max(item.logit, 0.1) * _get_overlap_s(item, interval) for item in items)
        for name, items in detections_by_channel.items()
    }
    names = sorted(evidence, key=lambda name: -evidence[name]) or [
        max(
            channels,
            key=lambda name: _measure_waves(channels[name], interval, _EDGE_WINDOW_COUNT)[1],
        )
    ]
    onsets_s = {
        name: min(d.interval[0] for d in items) for name, items in detections_by_channel.items()
    }
    # Onsets within 2 s of the first are simultaneous; the sort keeps those in order of evidence.
    spread = sorted(names, key=lambda name: max(onsets_s.get(name, 0.0), interval[0] + 2))
    intervals = intersect_intervals(
        (d.interval for d in detections_by_channel.get(names[0], ())), [interval]
    )
    measured_interval = (intervals[0][0], intervals[-1][1]) if intervals else interval
    window_count = _MAX_RATE_WINDOW_COUNT if label in SEIZURE_LABELS else _EDGE_WINDOW_COUNT
    rates_hz, amplitude_uv = _measure_waves(channels[names[0]], measured_interval, window_count)
    rate_hz, first_hz, last_hz = (
        float(np.median(subset_hz)) if len(subset_hz) else np.nan
        for subset_hz in (rates_hz, rates_hz[:_EDGE_WINDOW_COUNT], rates_hz[-_EDGE_WINDOW_COUNT:])
    )
    leads = sorted(
        {lead for items in detections_by_channel.values() for d in items for lead in d.leads}
    )
    return Discharge(
        interval,
        label,
        tuple(names),
        tuple(spread),
        rate_hz,
        first_hz,
        last_hz,
        amplitude_uv,
        tuple(leads),
    )


def compute_worst_hour(seizures: Iterable[Stretch], scope: Stretch) -> tuple[float, float]:
    """Return the onset and seizure minutes of the hour in `scope` with the highest burden."""
    seizures = merge_intervals(seizures)
    onsets_s = [max(min(start_s, scope[1] - 3600), scope[0]) for start_s, _ in seizures]
    burdens_min = [
        sum_durations_s(intersect_intervals(seizures, [(t, t + 3600)])) / 60 for t in onsets_s
    ]
    return (
        (onsets_s[int(np.argmax(burdens_min))], max(burdens_min)) if seizures else (scope[0], 0.0)
    )


def _get_overlap_s(detection: SeizureDetection, interval: Stretch) -> float:
    return min(detection.interval[1], interval[1]) - max(detection.interval[0], interval[0])


def _measure_waves(
    channel: Channel, interval: Stretch, max_window_count: int
) -> tuple[Floats, float]:
    """Return the frequency in each periodic window of `interval`, and the median amplitude in µV.

    The windows depend on `interval` alone, so the result is the same in a recording of any length.
    """
    rates_hz, amplitudes_uv = list[float](), [np.empty(0)]
    for window in _iter_windows(channel, interval, max_window_count):
        eeg = FilteredEeg.from_samples(fill_short_gaps(window.read(), window.fs_hz), window.fs_hz)
        centres_s = np.arange(0.5, len(eeg.samples) / eeg.fs_hz)
        amplitudes_uv.append(eeg.compute_peak_to_peak(centres_s))
        rates_hz += filter(np.isfinite, [_estimate_rate_hz(eeg)])
    valid_uv = (all_uv := np.concatenate(amplitudes_uv))[np.isfinite(all_uv)]
    amplitude_uv = float(np.median(valid_uv)) if len(valid_uv) else 0.0
    return _undo_octave_errors(np.array(rates_hz)), amplitude_uv


def _undo_octave_errors(rates_hz: Floats) -> Floats:
    """Return `rates_hz` with each sudden doubling or halving reverted."""
    if not len(rates_hz):
        return rates_hz
    octaves = np.log2(rates_hz)
    unwrapped_octaves = np.unwrap(octaves, discont=0.8, period=1.0)
    return np.asarray(2 ** (unwrapped_octaves + np.rint(np.median(octaves - unwrapped_octaves))))


def _iter_windows(channel: Channel, interval: Stretch, max_count: int) -> Iterator[Channel]:
    start_s, stop_s = interval
    last_start_s = max(stop_s - _RATE_WINDOW_S, start_s)
    count = min(int((last_start_s - start_s) / 2) + 1, max_count)
    for from_s in np.linspace(start_s, last_start_s, count):
        window = channel.between(from_s, min(from_s + _RATE_WINDOW_S, stop_s))
        if window.n_samples >= max(channel.fs_hz, 8):
            yield window


def _estimate_rate_hz(eeg: FilteredEeg) -> float:
    """Return the fundamental frequency, from the autocorrelation of waveform and envelope."""
    samples, fs_hz = zero_missing(eeg.samples), eeg.fs_hz
    waveform = apply_band_pass(samples, fs_hz, 1.5, 12.0, order=1)
    envelope = apply_band_pass(apply_band_pass(samples, fs_hz, 6.0, None) ** 2, fs_hz, 0.3, 7.0)
    correlations = []
    for signal in (waveform, envelope):
        products = np.fft.irfft(np.abs(np.fft.rfft(signal - signal.mean(), 2 * len(signal))) ** 2)
        correlations.append(products[: round(_CYCLE_RANGE_S[1] * fs_hz)] / (products[0] + 1e-30))
    correlation = np.sum(np.maximum(correlations, 0) ** 2, axis=0)
    lags = find_peaks(correlation, min_height=0.04)
    if not len(lags := lags[(lags >= _CYCLE_RANGE_S[0] * fs_hz) & (lags < len(samples) / 2)]):
        return np.nan
    # Each multiple of the period is a peak too, and can be the highest by chance.
    lags = lags[correlation[lags] >= 0.5 * correlation[lags].max()][:1]
    return float(fs_hz / (lags + compute_vertex_offsets(correlation, lags))[0])
