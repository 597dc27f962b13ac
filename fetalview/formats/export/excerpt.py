"""Cropping of a recording to the exported interval, with times shifted to start at zero."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import timedelta

from fetalview.core import FetalviewError, Recording, intervals
from fetalview.core.marks import join_channels, split_channels
from fetalview.formats.shared.assembly import ChunkedSource
from fetalview.formats.shared.mark_rows import MarkRow
from fetalview.formats.shared.time_of_day import add_seconds


def extract_excerpt(
    recording: Recording,
    rows: Sequence[MarkRow],
    start_s: float | None,
    stop_s: float | None,
    losses: list[str],
) -> tuple[Recording, list[MarkRow]]:
    """Return the channels and marks between `start_s` and `stop_s`.

    Time shifts and omissions are appended to `losses`.
    """
    if not recording.channels:
        raise FetalviewError(f"{recording.name}: no channel is selected; select at least one")
    origin_s = 0.0
    if start_s is not None and start_s > 0:
        # Align the origin to the lowest-rate channel, so that every channel has a sample there.
        slowest_channel = min(recording.channels, key=lambda channel: channel.fs_hz)
        index = math.floor((start_s - slowest_channel.start_s) * slowest_channel.fs_hz + 1e-6)
        origin_s = max(slowest_channel.start_s + index / slowest_channel.fs_hz, 0.0)
        if start_s - origin_s > 0.005:
            losses.append(
                f"the export starts at {origin_s:g} s, on a sample of {slowest_channel.label}"
            )
    end_s = math.inf if stop_s is None or stop_s >= recording.duration_s else stop_s
    channels = []
    for full_channel in recording.channels:
        channel = full_channel.between(origin_s - 0.499 / full_channel.fs_hz, end_s)
        if not channel.n_samples:
            losses.append(f"{channel.label} has no samples in this range and is omitted")
            continue
        offset_samples = (channel.start_s - origin_s) * channel.fs_hz
        if abs(offset_samples - round(offset_samples)) > 0.01:
            shift_ms = 1000 * abs(offset_samples - round(offset_samples)) / channel.fs_hz
            losses.append(f"{channel.label} moves by {shift_ms:.3g} ms, to start with the others")
        source = channel.source
        if round(offset_samples) > 0:
            source = ChunkedSource(
                [(round(offset_samples), source)], round(offset_samples) + len(source)
            )
        channels.append(replace(channel, source=source, start_s=0.0))
    if not channels:
        raise FetalviewError(
            f"{recording.name}: the range holds no samples; "
            f"choose one between 0 and {recording.duration_s:g} s"
        )
    labels = [channel.label for channel in channels]
    cropped_rows = list(_crop_rows(rows, origin_s, end_s))
    marks = [
        row._replace(channel=retained_channel) if row.channel else row
        for row in cropped_rows
        if not row.channel or (retained_channel := _restrict_channels(row.channel, labels))
    ]
    if excluded_count := len(cropped_rows) - len(marks):
        losses.append(f"{excluded_count} annotations on channels that are not exported are omitted")
    cropped_recording = replace(
        recording,
        channels=tuple(channels),
        start=recording.start and recording.start + timedelta(seconds=origin_s),
        undated_start=recording.undated_start and add_seconds(recording.undated_start, origin_s),
        gaps=tuple(
            (round(start - origin_s, 9), round(stop - origin_s, 9))
            for start, stop in intervals.intersect_intervals(recording.gaps, [(origin_s, end_s)])
        ),
        beats=(),
        spans=(),
    )
    return cropped_recording, marks


def _restrict_channels(channel: str, labels: Sequence[str]) -> str | None:
    """Return the field `channel` without the channels outside `labels`; None if none remains."""
    if channel in labels:
        return channel
    return join_channels(label for label in split_channels(channel) if label in labels)


def _crop_rows(rows: Sequence[MarkRow], origin_s: float, end_s: float) -> Iterator[MarkRow]:
    """Yield `rows` clipped to the interval. If `origin_s` is 0, negative onsets are retained."""
    min_onset_s = origin_s or -math.inf
    for row in rows:
        onset_s, stop_s = max(row.onset_s, min_onset_s), min(row.onset_s + row.duration_s, end_s)
        if (onset_s, stop_s) == (row.onset_s, row.onset_s + row.duration_s) and onset_s < end_s:
            yield row._replace(onset_s=round(onset_s - origin_s, 9)) if origin_s else row
        elif stop_s > onset_s:
            yield MarkRow(round(onset_s - origin_s, 9), round(stop_s - onset_s, 9), *row[2:])
