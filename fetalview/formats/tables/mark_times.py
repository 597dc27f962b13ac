"""Classification of unlabelled numbers as beat times, flags or RR intervals."""

import math
from collections.abc import Sequence
from datetime import date, datetime, time

import numpy as np

from fetalview.core import FetalviewError, Floats, Recording
from fetalview.formats.shared.options import MARK_UNITS, TIME_UNITS, MissingOptionError
from fetalview.formats.tables.clock import DAY_S, UNIX_EPOCH_ORDINAL

# Plausible median RR interval, maternal or fetal: 30 to 300 bpm.
_RR_RANGE_S = (0.2, 2.0)
_MIN_FLAG_COUNT = 20


def get_max_rate_hz(recording: Recording | None) -> float | None:
    """Return the highest channel rate, which is the default rate for sample indices."""
    return max((c.fs_hz for c in recording.channels), default=None) if recording else None


def get_seconds_per_unit(file: object, unit: str, fs_hz: float | None) -> float:
    """Return the duration of one `unit` in seconds. The unit "samples" requires `fs_hz`."""
    if seconds_per_unit := TIME_UNITS[unit]:
        return seconds_per_unit
    if fs_hz is None:
        raise FetalviewError(f"{file}: counts samples; open its recording first")
    return 1 / fs_hz


def compute_offset_s(
    file: object, timestamp: Sequence[float], recording: Recording | None
) -> float:
    """Convert a result of `parse_clock` to seconds from the start of `recording`."""
    seconds, *ordinals, _ = timestamp
    start, start_time = (recording.start, recording.start_time) if recording else (None, None)
    duration_s, has_date = recording.duration_s if recording else math.inf, ordinals[0] >= 0
    # MNE dates annotations without an origin from the Unix epoch.
    if 0 <= ordinals[0] - UNIX_EPOCH_ORDINAL <= 366 and not (start and start.year <= 1971):
        return round(seconds + DAY_S * (ordinals[0] - UNIX_EPOCH_ORDINAL), 6)
    if has_date and (start_time is None or (start is None and duration_s > DAY_S)):
        raise FetalviewError(
            f"{file}: gives dates, but the recording has no start time; give seconds"
        )
    start_s = (datetime.combine(date.min, start_time or time()) - datetime.min).total_seconds()
    if has_date and start:
        day_count = min((day - start.toordinal() for day in ordinals), key=math.fabs)
        return round(seconds - start_s + DAY_S * day_count, 6)
    offset_s = round((seconds - start_s) % DAY_S, 6)
    if has_date or (start_time is not None and seconds > duration_s):
        return offset_s
    if start_s and offset_s <= duration_s:
        raise FetalviewError(
            f"{file}: its times could be times of day or elapsed times; add the date to them, "
            "or give seconds"
        )
    return seconds


def infer_unit(
    file: object, onsets: Floats, beat_onsets: Floats, fs_hz: float | None, duration_s: float
) -> str:
    """Return the unique unit that gives onsets within `duration_s` and a plausible heart rate."""
    is_integral = bool((onsets == np.rint(onsets)).all())
    candidate_units = {}
    for unit in MARK_UNITS:
        if unit == "samples" and not is_integral:
            continue
        if unit == "samples" and fs_hz is None:
            candidate_units[math.nan] = unit
            continue
        seconds_per_unit = get_seconds_per_unit(file, unit, fs_hz)
        if len(intervals := np.diff(np.unique(beat_onsets))) > 1:
            if _RR_RANGE_S[0] <= np.median(intervals) * seconds_per_unit <= _RR_RANGE_S[1]:
                candidate_units[seconds_per_unit] = unit
        elif is_integral or unit == "s":
            candidate_units[seconds_per_unit] = unit
    candidate_units = {
        unit_s: unit
        for unit_s, unit in candidate_units.items()
        if not onsets.max() * unit_s > 1.02 * duration_s
    } or candidate_units
    if len(candidate_units) == 1:
        return next(iter(candidate_units.values()))
    if not candidate_units and not is_integral and onsets.max() <= duration_s:
        return "s"
    raise MissingOptionError(
        file,
        "its times could be seconds, milliseconds or sample numbers",
        "mark_unit",
        "--mark-unit s, ms or samples, or name the column time_s, time_ms or sample",
    )


def has_beat_spacing(times_s: Floats) -> bool:
    """Return whether the marks are as frequent as heartbeats; True for fewer than three."""
    intervals = np.diff(np.unique(times_s))
    return len(intervals) < 2 or bool(np.median(intervals) <= _RR_RANGE_S[1])


def build_rr_intervals_error(file: object) -> FetalviewError:
    """Return the error for a list of RR intervals, which lacks the time of the first beat."""
    return FetalviewError(
        f"{file}: holds RR intervals, not beat times; add them up from the time of the first beat, "
        "and name that column time_s"
    )


def reject_non_times(file: object, values: Floats, seconds_per_unit: float | None = None) -> None:
    """Raise if `values` oscillate like a signal or cluster like RR intervals.

    `seconds_per_unit` is their scale, if known.
    """
    if len(values) < 3:
        return
    intervals, (p10, p90) = np.diff(values), np.percentile(values, (10, 90))
    is_unordered = np.mean(intervals > 0) < 0.7 and np.mean(intervals < 0) < 0.9
    is_clustered = (
        seconds_per_unit
        and np.median(np.diff(np.sort(values))) * seconds_per_unit < 0.1
        and p90 * seconds_per_unit < 3
    )
    has_repeats = len(np.unique(values)) < 0.5 * len(values)
    if p90 < 3 * p10 and (is_clustered or (is_unordered and len(values) > 5)):
        raise build_rr_intervals_error(file)
    if (
        is_unordered
        and len(values) >= _MIN_FLAG_COUNT
        and (p10 < 0 or (has_repeats and len(values) > 100))
    ):
        raise FetalviewError(f"{file}: holds a signal, not beat times; choose a list of beats")


def reject_sample_times(file: object, times_s: Floats) -> None:
    """Raise if `times_s` is a signal's time axis, in which every row would become a beat."""
    if len(times_s) > _MIN_FLAG_COUNT and 0 < np.median(np.diff(times_s)) < 0.02:
        raise FetalviewError(
            f"{file}: has a row for each sample, and no valid column of 0/1 flags; list only "
            "the beat times"
        )


def is_flag_vector(values: Floats) -> bool:
    """Return whether `values` are per-sample flags: 1 at each beat, otherwise 0."""
    return bool(
        len(values) >= _MIN_FLAG_COUNT
        and ((values == 0) | (values == 1) | np.isnan(values)).all()
        and np.mean(values == 1) < 0.5
    )


def find_flag_onsets(flags: Floats) -> Floats:
    """Return the index of each beat: the start of each run of ones."""
    return np.flatnonzero(np.diff((flags == 1).astype(np.int8), prepend=0) == 1).astype(np.float64)


def infer_flag_rate_hz(file: object, flag_count: int, recording: Recording | None) -> float:
    """Return the rate of the channel that has `flag_count` samples."""
    for channel in recording.channels if recording else ():
        if channel.n_samples == flag_count:
            return channel.fs_hz
    raise FetalviewError(
        f"{file}: has a flag of 0 or 1 for each of {flag_count:,} samples, and no channel is that "
        "long; add a column time_s, or list only the beats' times"
    )
