"""Classification of fetal and neonatal EEG background patterns."""

import re
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise

import numpy as np
from numpy.typing import NDArray

from fetalview.core import Floats, Span
from fetalview.core.intervals import find_runs, flag_contained_times
from fetalview.dsp.filtering import apply_per_run
from fetalview.measures.eeg.activity import GRID_HZ, Activity
from fetalview.measures.eeg.continuity import MAX_PATTERN_INTERBURST_S, Attenuation, Continuity
from fetalview.measures.eeg.limits import EegLimits

PATTERNS = (
    "Low-voltage irregular",
    "High-voltage slow",
    "Mixed",
    "Tracé alternant",
    "Voltage depression",
    "Isoelectric",
    "Burst-suppression",
    "Discontinuous",
)
_IRREGULAR, _SLOW, _MIXED, _ALTERNANT, _DEPRESSION, _ISOELECTRIC, _SUPPRESSION = range(7)
_DISCONTINUOUS, _NONE = 7, -1
_BURST_PATTERN_CODES = (_ALTERNANT, _DISCONTINUOUS, _SUPPRESSION)
LOW_VOLTAGE_PATTERNS = tuple(
    PATTERNS[i] for i in (_IRREGULAR, _DEPRESSION, _ISOELECTRIC, _SUPPRESSION, _DISCONTINUOUS)
)
"""Patterns that high-pass filtering can mimic in normal EEG."""
BURST = "Burst"

_MEDIAN_WINDOW_S = 15
# Longer activity between two attenuations is continuous EEG, not a burst.
_MAX_BURST_S = 25.0
# A single interburst interval forms a pattern only above the ACNS limit at term.
_MIN_ISOLATED_INTERBURST_S = 6.0

_MEASUREMENT_NOTE_PATTERN = re.compile(
    r"((Interburst intervals|Quiet stretches) of [\d.]+ s .* of the time"
    r"|[\d.]+ µV peak to peak .* under 4 Hz)(; median of \d+ channels)?"
    r"|[\d.]+ Hz( \(from [\d.]+ to [\d.]+\))? for \d+ s, \d+ µV peak to peak, in [^.;]+"
)

type Codes = NDArray[np.intp]


def suggest_patterns(continuity: Continuity, limits: EegLimits) -> list[Span]:
    """Return one span per detected pattern, with its measurements as the note."""
    activity = continuity.activity
    codes = _classify_continuous(activity, limits)
    for attenuations in _group_attenuations(continuity.attenuations):
        _mark_alternation(codes, continuity, attenuations, limits)
    codes[np.isnan(activity.voltage_uv)] = _NONE
    for start, stop, code in _merge_short_runs(codes, limits.shortest_s * GRID_HZ):
        codes[start:stop] = code
    # These two patterns exclude bursts by definition.
    in_burst = flag_contained_times(continuity.bursts, activity.times_s)
    codes[in_burst & np.isin(codes, (_DEPRESSION, _ISOELECTRIC))] = _NONE
    # Reclassify each run by its median interburst voltage, which smoothing may have changed.
    for start, stop, code in _find_code_runs(codes):
        if code in (_SUPPRESSION, _DISCONTINUOUS) and (
            members := _select_attenuations(continuity, start, stop)
        ):
            is_suppressed = _get_median_voltage_uv(members) < limits.suppression_uv
            codes[start:stop] = _SUPPRESSION if is_suppressed else _DISCONTINUOUS
    spans = []
    for start, stop, code in _find_code_runs(codes):
        if code != _NONE and stop - start >= limits.shortest_s * GRID_HZ:
            start_s, stop_s = activity.get_interval(start, stop)
            note = _format_note(continuity, start, stop, code)
            spans.append(Span(start_s, stop_s - start_s, PATTERNS[code], note=note))
    return spans


def describe_pattern(continuity: Continuity, span: Span) -> str:
    """Return the measurements of `span`; "" if it is no background pattern or has no signal."""
    activity = continuity.activity
    start, stop = (max(round((t - activity.start_s) * GRID_HZ), 0) for t in span.stretch)
    if span.label not in PATTERNS or not np.isfinite(activity.voltage_uv[start:stop]).any():
        return ""
    return _format_note(continuity, start, stop, PATTERNS.index(span.label))


def is_measurement_note(note: str) -> bool:
    """Return whether `note` is a detector's text, which version 1 stored on acceptance."""
    return bool(_MEASUREMENT_NOTE_PATTERN.fullmatch(note))


def build_burst_spans(continuity: Continuity) -> list[Span]:
    """Return one span per burst, with its amplitude and preceding interval as the note."""
    activity = continuity.activity
    interburst_by_stop = {
        attenuation.interval[1]: attenuation for attenuation in continuity.interburst_intervals
    }
    spans = []
    for start_s, stop_s in continuity.bursts:
        start, stop = (round((t - activity.start_s) * GRID_HZ) for t in (start_s, stop_s))
        note = f"{activity.voltage_uv[start:stop].max():.0f} µV peak to peak"
        if attenuation := interburst_by_stop.get(start_s):
            note += f", after {attenuation.duration_s:.1f} s at {attenuation.voltage_uv:.1f} µV"
        spans.append(Span(start_s, stop_s - start_s, BURST, note=note))
    return spans


def _classify_continuous(activity: Activity, limits: EegLimits) -> Codes:
    from scipy.ndimage import median_filter

    def apply_median_filter(values: Floats) -> Floats:
        width = _MEDIAN_WINDOW_S * GRID_HZ + 1
        return apply_per_run(values, lambda run: median_filter(run, width, mode="mirror"))

    voltage_uv = apply_median_filter(activity.voltage_uv)
    return np.select(
        (
            np.isnan(voltage_uv),
            voltage_uv < limits.isoelectric_uv,
            voltage_uv < limits.depression_uv,
            voltage_uv < limits.irregular_uv,
            (voltage_uv >= limits.slow_uv)
            & (apply_median_filter(activity.slow_fraction) >= limits.slow_share),
        ),
        (_NONE, _ISOELECTRIC, _DEPRESSION, _IRREGULAR, _SLOW),
        _MIXED,
    )


def _group_attenuations(attenuations: Sequence[Attenuation]) -> Iterator[list[Attenuation]]:
    """Yield runs of attenuations that are separated by at most one burst."""
    run: list[Attenuation] = []
    for attenuation in attenuations:
        is_eligible = attenuation.bursts_uv and attenuation.duration_s <= MAX_PATTERN_INTERBURST_S
        if run and (
            not is_eligible or attenuation.interval[0] - run[-1].interval[1] > _MAX_BURST_S
        ):
            yield run
            run = []
        if is_eligible:
            run.append(attenuation)
    if run:
        yield run


def _mark_alternation(
    codes: Codes, continuity: Continuity, attenuations: list[Attenuation], limits: EegLimits
) -> None:
    """Classify each attenuation and its adjacent bursts by voltage and duration, in `codes`."""
    activity = continuity.activity
    levels_uv = [attenuation.voltage_uv for attenuation in attenuations]
    pattern_codes = []
    for index, attenuation in enumerate(attenuations):
        # Median over neighbours, so a voltage near a threshold does not alternate the class.
        neighbour_slice = slice(max(min(index - 2, len(attenuations) - 5), 0), max(index + 3, 5))
        level_uv = np.median(levels_uv[neighbour_slice])
        if level_uv < limits.suppression_uv:
            pattern_codes.append(_SUPPRESSION)
        elif level_uv < limits.discontinuous_uv:
            pattern_codes.append(_DISCONTINUOUS)
        elif (
            attenuation.duration_s <= limits.alternant_quiet_s
            and max(attenuation.bursts_uv) >= limits.slow_uv
        ):
            pattern_codes.append(_ALTERNANT)
        else:
            pattern_codes.append(_NONE)
    for code, group in groupby(
        zip(pattern_codes, attenuations, strict=True), key=lambda pair: pair[0]
    ):
        members = [attenuation for _, attenuation in group]
        max_duration_s = max(attenuation.duration_s for attenuation in members)
        if code == _NONE or (
            len(members) < 2 and (code == _ALTERNANT or max_duration_s < _MIN_ISOLATED_INTERBURST_S)
        ):
            continue
        start_s, stop_s = members[0].interval[0], members[-1].interval[1]
        start_s = next((a for a, b in continuity.bursts if b == start_s), start_s)
        stop_s = next((b for a, b in continuity.bursts if a == stop_s), stop_s)
        start, stop = (round((t - activity.start_s) * GRID_HZ) for t in (start_s, stop_s))
        codes[start:stop] = code


def _find_code_runs(codes: Codes) -> list[tuple[int, int, int]]:
    edges = [0, *(np.flatnonzero(np.diff(codes)) + 1).tolist(), len(codes)]
    return [(start, stop, int(codes[start])) for start, stop in pairwise(edges)]


def _merge_short_runs(codes: Codes, min_length: float) -> list[tuple[int, int, int]]:
    """Return runs of equal code, merging each short one into its longer neighbour or _NONE."""
    code_runs = _find_code_runs(codes)
    while short_indices := [
        i
        for i, (start, stop, code) in enumerate(code_runs)
        if code != _NONE and stop - start < min_length
    ]:
        index = min(short_indices, key=lambda i: code_runs[i][1] - code_runs[i][0])
        adjacent_runs = [
            code_runs[i]
            for i in (index - 1, index + 1)
            if 0 <= i < len(code_runs) and code_runs[i][2] != _NONE
        ]
        code = max(adjacent_runs, key=lambda run: run[1] - run[0])[2] if adjacent_runs else _NONE
        start = index - (index > 0 and code_runs[index - 1][2] == code)
        stop = index + (index + 1 < len(code_runs) and code_runs[index + 1][2] == code)
        code_runs[start : stop + 1] = [(code_runs[start][0], code_runs[stop][1], code)]
    return code_runs


def _get_midpoint_s(attenuation: Attenuation) -> float:
    return sum(attenuation.interval) / 2


def _select_attenuations(continuity: Continuity, start: int, stop: int) -> Sequence[Attenuation]:
    """Return the interburst intervals in a run or, if there are none, its other attenuations."""
    edges = (
        bisect_left(continuity.attenuations, time_s, key=_get_midpoint_s)
        for time_s in continuity.activity.get_interval(start, stop)
    )
    attenuations = continuity.attenuations[slice(*edges)]
    return [item for item in attenuations if item.is_interburst] or attenuations


def _get_median_voltage_uv(attenuations: Sequence[Attenuation]) -> float:
    return float(np.median([item.voltage_uv for item in attenuations]))


def _format_note(continuity: Continuity, start: int, stop: int, code: int) -> str:
    activity, attenuations = continuity.activity, _select_attenuations(continuity, start, stop)
    voltage_uv, active_mask = activity.voltage_uv[start:stop], continuity.active_mask[start:stop]
    if code in _BURST_PATTERN_CODES and attenuations and active_mask.any():
        amplitudes_uv = [voltage_uv[a:b].max() for a, b in find_runs(active_mask)]
        lengths_s = [attenuation.duration_s for attenuation in attenuations]
        return (
            f"{'Interburst intervals' if attenuations[0].is_interburst else 'Attenuations'} of "
            f"{np.median(lengths_s):.1f} s (longest {max(lengths_s):.1f} s) at "
            f"{_get_median_voltage_uv(attenuations):.1f} µV; "
            f"{len(amplitudes_uv)} burst{'s' * (len(amplitudes_uv) > 1)} of "
            f"{np.median(amplitudes_uv):.0f} µV, "
            f"{active_mask.mean():.0%} of the time"
        )
    p10_uv, median_uv, p90_uv = np.nanpercentile(voltage_uv, (10, 50, 90))
    slow_fraction = np.median(np.nan_to_num(activity.slow_fraction[start:stop]))
    return (
        f"{median_uv:.1f} µV peak to peak ({p10_uv:.0f}-{p90_uv:.0f}); {slow_fraction:.0%} of the "
        "power under 4 Hz"
    )
