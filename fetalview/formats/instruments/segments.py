"""Pauses between the dated segments of a BrainVision file, which stores no samples for them."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from itertools import pairwise
from typing import Any

import numpy as np

from fetalview.core import Beats, Channel, Recording, Span
from fetalview.formats.shared.assembly import ChunkedSource
from fetalview.formats.shared.mark_rows import MarkRow

_SEGMENT_PATTERN = re.compile(rb"=New Segment,[^,]*,(\d{1,18}),\d*,-?\d*,(\d{20})")


@dataclass(frozen=True)
class Pause:
    """A gap of `length` missing samples before the stored sample `index`."""

    index: int
    length: int


def parse_segments(marker_file: bytes, fs_hz: float) -> tuple[datetime | None, list[Pause]]:
    """Return the time of the first sample, and the pauses that the segments' dates imply."""
    dates: dict[int, datetime] = {}
    for position, timestamp in _SEGMENT_PATTERN.findall(marker_file):
        with suppress(ValueError):  # Zeros denote an unknown date.
            date = datetime.strptime(timestamp.decode(), "%Y%m%d%H%M%S%f").replace(tzinfo=UTC)
            dates[int(position) - 1] = date
    indices, pauses = sorted(dates), []
    for previous_index, index in pairwise(indices):
        elapsed_samples = round((dates[index] - dates[previous_index]).total_seconds() * fs_hz)
        if (length := elapsed_samples - (index - previous_index)) > 1:
            pauses.append(Pause(index, length))
    return dates.get(0), pauses


def shift_rows(rows: Iterable[MarkRow], pauses: Sequence[Pause], fs_hz: float) -> list[MarkRow]:
    """Convert `rows` from the time of the stored samples to elapsed time."""
    return [
        row._replace(**_shift_interval(row.onset_s, row.duration_s, pauses, fs_hz)) for row in rows
    ]


def insert_pauses(recording: Recording, pauses: Sequence[Pause]) -> Recording:
    """Return `recording`, whose channels share one rate, with a gap for each of `pauses`."""
    fs_hz, stored_count = recording.channels[0].fs_hz, recording.channels[0].n_samples
    pauses = [pause for pause in pauses if pause.index < stored_count]
    if not pauses:
        return recording
    edges, offsets, gaps = [0, *(pause.index for pause in pauses), stored_count], [0], []
    for pause in pauses:
        gap_start = pause.index + offsets[-1]
        gaps.append((gap_start / fs_hz, (gap_start + pause.length) / fs_hz))
        offsets.append(offsets[-1] + pause.length)

    def expand_channel(channel: Channel) -> Channel:
        chunks = [
            (start + offset, channel.between(start / fs_hz, stop / fs_hz).source)
            for start, stop, offset in zip(edges, edges[1:], offsets, strict=False)
        ]
        return replace(channel, source=ChunkedSource(chunks, stored_count + offsets[-1]))

    def shift_beats(beats: Beats) -> Beats:
        return replace(
            beats, times_s=np.array([_shift_time(t, pauses, fs_hz) for t in beats.times_s])
        )

    def shift_span(span: Span) -> Span:
        return replace(span, **_shift_interval(span.onset_s, span.duration_s, pauses, fs_hz))

    return replace(
        recording,
        channels=tuple(map(expand_channel, recording.channels)),
        gaps=tuple(gaps),
        beats=tuple(map(shift_beats, recording.beats)),
        spans=tuple(map(shift_span, recording.spans)),
    )


def _shift_time(time_s: float, pauses: Sequence[Pause], fs_hz: float) -> float:
    index = round(time_s * fs_hz)
    return time_s + sum(pause.length for pause in pauses if pause.index <= index) / fs_hz


def _shift_interval(
    onset_s: float, duration_s: float, pauses: Sequence[Pause], fs_hz: float
) -> dict[str, Any]:
    """Return the shifted fields. An interval that contains a pause is lengthened by it."""
    start, stop = round(onset_s * fs_hz), round((onset_s + duration_s) * fs_hz)
    inner_length = sum(pause.length for pause in pauses if start < pause.index < stop)
    return {
        "onset_s": _shift_time(onset_s, pauses, fs_hz),
        "duration_s": duration_s + inner_length / fs_hz,
    }
