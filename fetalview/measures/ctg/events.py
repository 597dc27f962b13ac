"""Detection, measurement and classification of accelerations and decelerations.

Thresholds and types follow FIGO 2015 (Ayres-de-Campos et al., doi:10.1016/j.ijgo.2015.06.020). The
results are measurements, not a diagnosis.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from fetalview.core import Floats, Span, Stretch
from fetalview.core.intervals import find_runs, flag_overlaps, merge_intervals
from fetalview.dsp.missing import interpolate_missing, zero_missing
from fetalview.measures.ctg.baseline import compute_local_roughness
from fetalview.measures.ctg.contractions import Contraction
from fetalview.measures.ctg.trace import TRACE_HZ, RateTrace
from fetalview.measures.ctg.variability import NORMAL_BANDWIDTH_BPM, compute_minute_bandwidths

ACCELERATION, DECELERATION = "acceleration", "deceleration"
EARLY, LATE, VARIABLE, PROLONGED = DECELERATION_TYPES = ("early", "late", "variable", "prolonged")
UNCLASSIFIED = "unclassified"
"""A gradual deceleration with no associated contraction, or one with over a third signal loss."""

EVENT_BPM = 15.0
EVENT_S = 15.0
# The minimum depth with reduced variability and no acceleration within _SHALLOW_CONTEXT_S.
SHALLOW_EVENT_BPM = 10.0
_SHALLOW_CONTEXT_S = 600.0
_SHALLOW_EDGE_BPM = 1.0
PROLONGED_S = 180.0
_GRADUAL_S = 30.0
_LATE_ONSET_S = 20.0
# FIGO defines an early deceleration as shallow and synchronous, without numeric limits.
_SHALLOW_BPM = 30.0
_MAX_SYNCHRONOUS_LAG_S = 15.0
# Allowed lag from a contraction's peak to the nadir of its deceleration.
_LAG_S = (-30.0, 60.0)
# Median filter length, so that an outlier beat neither creates nor ends an event.
_MEDIAN_WINDOW_S = 3.0
_MAX_INTERPOLATED_S = 60.0
_LOSS_NOTE_FRACTION = 1 / 3

# Round values from a broad optimum on the 33 labours of `benchmarks/ctg.py`.
_BAND_BPM = 4.0
_TYPICAL_ROUGHNESS_BPM = 0.5
_EDGE_S = 10.0
# Maximum gap between merged decelerations, unless `_split_at_recoveries` splits them.
_MAX_MERGE_GAP_S = 5.0
# A recovery: the 45 s mean depth is under this fraction of the maximum on each side.
_RECOVERY_WINDOW_S = 45.0
_RECOVERY_FRACTION = 0.35
# Fraction of a bell-shaped fall's duration between 10 % and 90 % of its depth.
_FALL_TIME_FRACTION = 0.6


@dataclass(frozen=True)
class EventParameters:
    """Minimum area beyond 7.5 bpm, in bpm·s, of an event that is not 15 s beyond 15 bpm."""

    acceleration_area: float = 75.0
    deceleration_area: float = 140.0


@dataclass(frozen=True)
class CtgEvent:
    """An acceleration or a deceleration. Its measurements are None without valid signal."""

    label: str
    onset_s: float
    stop_s: float
    extreme_s: float
    # Maximum deviation from the baseline; negative for a deceleration.
    change_bpm: float | None = None
    # Beats gained or lost relative to the baseline.
    area_beats: float | None = None
    # From the onset to the extreme.
    rise_s: float | None = None
    # Decelerations only: one of DECELERATION_TYPES, and the contraction-peak-to-nadir time.
    kind: str = ""
    lag_s: float | None = None
    loss_fraction: float = 1.0

    @property
    def interval(self) -> Stretch:
        return (self.onset_s, self.stop_s)

    @property
    def duration_s(self) -> float:
        return self.stop_s - self.onset_s

    @property
    def description(self) -> str:
        """Summary such as "late, −32 bpm, 75 s, 21 beats, lag 28 s"."""
        parts = [self.kind]
        if self.change_bpm is not None:
            parts.append(f"{self.change_bpm:+.0f} bpm".replace("-", "−"))
        parts.append(f"{self.duration_s:.0f} s")
        if self.area_beats is not None:
            parts.append(f"{self.area_beats:.0f} beats")
        if self.lag_s is not None:
            parts.append(f"lag {round(self.lag_s)} s".replace("-", "−"))
        return ", ".join(filter(None, (*parts, self.loss_note)))

    @property
    def loss_note(self) -> str:
        return f"{100 * self.loss_fraction:.0f} % lost" * (self.loss_fraction > _LOSS_NOTE_FRACTION)


def parse_event_label(label: str) -> tuple[str, str] | None:
    """Return e.g. ("deceleration", "late") for "Late deceleration"; None for a non-event."""
    kind, _, event = label.casefold().strip().rpartition(" ")
    kinds = {DECELERATION: ("", *DECELERATION_TYPES), ACCELERATION: ("",)}
    return (event, kind) if kind in kinds.get(event, ()) else None


def compute_deviation(rate: RateTrace, baseline: RateTrace) -> RateTrace:
    """Return `rate` minus `baseline`, median-filtered to remove outlier beats."""
    from scipy.ndimage import median_filter

    deviation = rate.values - baseline.values
    if (valid_mask := np.isfinite(deviation)).any():
        deviation[valid_mask] = median_filter(
            deviation[valid_mask], round(_MEDIAN_WINDOW_S * TRACE_HZ) | 1, mode="mirror"
        )
    return RateTrace(deviation, rate.start_s)


def find_events(
    rate: RateTrace, baseline: RateTrace, parameters: EventParameters | None = None
) -> list[Span]:
    """Return the excursions that exceed 15 bpm and contain over 15 s of signal.

    An excursion beyond 15 bpm for 15 s is always an event. A smaller one needs an area that
    scales with the local roughness of the trace, which matches expert readers. With reduced
    variability and no accelerations, a gradual decrease of over 10 bpm is a deceleration too.
    """
    from scipy.ndimage import uniform_filter1d

    deviation = compute_deviation(rate, baseline)
    if not deviation.valid_s:
        return []
    parameters = parameters or EventParameters()
    scale = np.clip(compute_local_roughness(rate).values / _TYPICAL_ROUGHNESS_BPM, 0.5, 2)
    filled_values = interpolate_missing(deviation.values, _MAX_INTERPOLATED_S * TRACE_HZ)
    valid_mask = np.isfinite(deviation.values)
    accelerations = list(
        _iter_excursions(filled_values, valid_mask, scale * parameters.acceleration_area)
    )
    # SciPy's mean avoids the import of Numba, which takes longer than this analysis.
    depth_bpm = uniform_filter1d(-zero_missing(filled_values), round(_RECOVERY_WINDOW_S * TRACE_HZ))
    decelerations = [
        index_range
        for start, stop in merge_intervals(
            _iter_excursions(-filled_values, valid_mask, scale * parameters.deceleration_area),
            _MAX_MERGE_GAP_S * TRACE_HZ,
        )
        for index_range in _split_at_recoveries(depth_bpm, int(start), int(stop))
    ]
    decelerations += _find_shallow_decelerations(
        rate.values - baseline.values, -filled_values, accelerations, decelerations
    )
    ranges_by_label = {ACCELERATION: accelerations, DECELERATION: decelerations}
    spans = [
        Span(rate.start_s + start / TRACE_HZ, (stop - start) / TRACE_HZ, label)
        for label, index_ranges in ranges_by_label.items()
        for start, stop in index_ranges
    ]
    return sorted(spans, key=lambda span: span.stretch)


def _iter_excursions(
    deviation: Floats, valid_mask: np.ndarray, min_area: Floats
) -> Iterator[tuple[int, int]]:
    """Yield the (start, stop) samples of each positive event, extended to the baseline."""
    min_length, edge_length, previous_stop = EVENT_S * TRACE_HZ, round(_EDGE_S * TRACE_HZ), 0
    excursions = find_runs(deviation > _BAND_BPM)
    for start, stop in excursions[np.diff(excursions).ravel() > min_length].tolist():
        valid_indices = start + np.flatnonzero(valid_mask[start:stop])
        segment = deviation[valid_indices]
        if len(segment) <= min_length or segment.max() <= EVENT_BPM:
            continue
        area = np.fmax(segment - EVENT_BPM / 2, 0).sum() / TRACE_HZ
        if area > min_area[(start + stop) // 2] or (segment > EVENT_BPM).sum() > min_length:
            start, stop = int(valid_indices[0]), int(valid_indices[-1]) + 1
            lead_in = slice(max(start - edge_length, previous_stop), start)
            start -= _count_tail_samples(deviation[lead_in][::-1], valid_mask[lead_in][::-1])
            stop = previous_stop = stop + _count_tail_samples(
                deviation[stop : stop + edge_length], valid_mask[stop : stop + edge_length]
            )
            yield start, stop


def _count_tail_samples(deviation: Floats, valid_mask: np.ndarray) -> int:
    """Count the samples beyond an event's edge that have not yet returned to the baseline."""
    return int(
        np.argmin(
            np.append(valid_mask & (deviation > _BAND_BPM / 8) & (deviation <= _BAND_BPM), False)
        )
    )


def _split_at_recoveries(depth_bpm: Floats, start: int, stop: int) -> list[tuple[int, int]]:
    """Split consecutive decelerations that would otherwise count as one prolonged deceleration."""
    if stop - start > PROLONGED_S * TRACE_HZ:
        depth = depth_bpm[start:stop]
        flank = np.fmin(np.maximum.accumulate(depth), np.maximum.accumulate(depth[::-1])[::-1])
        fractions = np.where(flank > EVENT_BPM, depth / np.fmax(flank, EVENT_BPM), 1)
        if fractions.min() < _RECOVERY_FRACTION:
            index = start + int(fractions.argmin())
            return [
                *_split_at_recoveries(depth_bpm, start, index),
                *_split_at_recoveries(depth_bpm, index, stop),
            ]
    return [(start, stop)]


def _find_shallow_decelerations(
    deviation: Floats,
    depth_bpm: Floats,
    accelerations: Sequence[tuple[int, int]],
    decelerations: Sequence[tuple[int, int]],
) -> list[tuple[int, int]]:
    """Return the ranges of the decreases of 10-15 bpm that FIGO counts in a flat trace."""

    def compute_shoulder_bpm(start: int, stop: int) -> float:
        """Return the median elevation around the range, which recurrent decelerations cause."""
        margin = round(_GRADUAL_S * TRACE_HZ)
        nearby_bpm = depth_bpm[max(start - margin, 0) : stop + margin]
        shoulders_bpm = -nearby_bpm[nearby_bpm <= _SHALLOW_EDGE_BPM]
        return max(float(np.median(shoulders_bpm)), 0) if len(shoulders_bpm) else 0

    candidates = [
        (start, stop)
        for start, stop in find_runs(depth_bpm > _SHALLOW_EDGE_BPM).tolist()
        if np.isfinite(deviation[start:stop]).sum() > _GRADUAL_S * TRACE_HZ
        and depth_bpm[start:stop].max() + compute_shoulder_bpm(start, stop) > SHALLOW_EVENT_BPM
    ]
    if not candidates:
        return []
    masked_deviation = deviation.copy()
    for start, stop in (*candidates, *accelerations, *decelerations):
        masked_deviation[start:stop] = np.nan
    times_s, bandwidths_bpm = compute_minute_bandwidths(RateTrace(masked_deviation))
    (starts, stops), context = np.transpose(candidates), _SHALLOW_CONTEXT_S * TRACE_HZ
    is_rejected = flag_overlaps(starts, stops, decelerations) | flag_overlaps(
        starts - context, stops + context, accelerations
    )
    return [
        (start, stop)
        for start, stop in compress(candidates, ~is_rejected)
        if len(
            local_bandwidths_bpm := bandwidths_bpm[
                np.abs(times_s * TRACE_HZ - (start + stop) / 2) < context
            ]
        )
        and np.median(local_bandwidths_bpm) < NORMAL_BANDWIDTH_BPM[0]
    ]


def measure_events(
    spans: Iterable[Span], deviation: RateTrace, contractions: Sequence[Contraction]
) -> tuple[CtgEvent, ...]:
    """Measure the detected or marked event spans. A type in a span's label takes precedence."""
    events = sorted(
        (
            _measure_event(*parsed_label, span.stretch, deviation)
            for span in spans
            if (parsed_label := parse_event_label(span.label))
        ),
        key=lambda event: event.interval,
    )
    contraction_by_event = _pair_contractions(events, contractions)
    for index, event in enumerate(events):
        if event.label == DECELERATION:
            contraction = contraction_by_event.get(index)
            event = (
                replace(event, lag_s=event.extreme_s - contraction.peak_s) if contraction else event
            )
            events[index] = replace(
                event, kind=event.kind or _classify_deceleration(event, contraction)
            )
    return tuple(events)


def _measure_event(label: str, kind: str, interval: Stretch, deviation: RateTrace) -> CtgEvent:
    segment, sign = deviation.crop(*interval), 1 if label == ACCELERATION else -1
    valid_times_s = segment.times_s[np.isfinite(segment.values)]
    change = sign * segment.valid_values
    if not len(change):
        return CtgEvent(label, *interval, sum(interval) / 2, kind=kind)
    max_change = float(change.max())
    # The median time of the deepest 10 % is more robust than the single extreme sample.
    extreme_times_s = valid_times_s[change >= max_change - 0.1 * abs(max_change)]
    extreme_s = float(np.median(extreme_times_s))
    # Use the slope, since a flat nadir would delay the extreme and lengthen the fall.
    fall_s = (
        extreme_times_s[0] - valid_times_s[np.argmax(change >= 0.1 * max_change)]
    ) / _FALL_TIME_FRACTION
    area_beats = float(np.fmax(change, 0).mean()) * segment.duration_s / 60
    loss_fraction = 1 - segment.valid_s / segment.duration_s
    rise_s = min(extreme_s - interval[0], float(fall_s))
    change_bpm = sign * max_change
    return CtgEvent(
        label, *interval, extreme_s, change_bpm, area_beats, rise_s, kind, None, loss_fraction
    )


def _pair_contractions(
    events: Sequence[CtgEvent], contractions: Sequence[Contraction]
) -> dict[int, Contraction]:
    """Map indices of `events` one-to-one to `contractions`, largest deceleration first.

    A deceleration must start during its contraction or at most `_GRADUAL_S` before it.
    """
    contraction_by_event: dict[int, Contraction] = {}
    peaks_s = np.array([contraction.peak_s for contraction in contractions])
    unpaired_mask = np.ones(len(contractions), dtype=bool)
    decelerations = [
        (i, e) for i, e in enumerate(events) if e.label == DECELERATION and e.area_beats
    ]
    for index, event in sorted(decelerations, key=lambda pair: -(pair[1].area_beats or 0)):
        lags_s = event.extreme_s - peaks_s
        candidates = np.flatnonzero(unpaired_mask & (lags_s >= _LAG_S[0]) & (lags_s <= _LAG_S[1]))
        for candidate in candidates[np.argsort(np.abs(lags_s[candidates]))]:
            contraction = contractions[candidate]
            if contraction.onset_s - _GRADUAL_S <= event.onset_s < contraction.stop_s:
                contraction_by_event[index], unpaired_mask[candidate] = contraction, False
                break
    return contraction_by_event


def _classify_deceleration(event: CtgEvent, contraction: Contraction | None) -> str:
    if event.duration_s > PROLONGED_S:
        return PROLONGED
    if event.rise_s is None or event.change_bpm is None or event.loss_note:
        return UNCLASSIFIED
    has_gradual_onset = event.rise_s >= _GRADUAL_S or -event.change_bpm <= EVENT_BPM
    if contraction is None:
        return UNCLASSIFIED if has_gradual_onset else VARIABLE
    lag_s = event.extreme_s - contraction.peak_s
    has_late_onset = event.onset_s - contraction.onset_s > _LATE_ONSET_S
    has_late_nadir = lag_s > _MAX_SYNCHRONOUS_LAG_S / (
        2 if has_late_onset and has_gradual_onset else 1
    )
    if has_late_nadir and (has_gradual_onset or event.stop_s - event.extreme_s > _GRADUAL_S):
        return LATE
    if not has_gradual_onset:
        return VARIABLE
    return (
        EARLY
        if lag_s >= -_MAX_SYNCHRONOUS_LAG_S and -event.change_bpm <= _SHALLOW_BPM
        else VARIABLE
    )
