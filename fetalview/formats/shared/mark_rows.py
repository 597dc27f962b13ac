"""Flat row representation of marks, shared by all mark files, and its text encoding."""

import math
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple, override

import numpy as np
from numpy.typing import NDArray

from fetalview.core import Beats, Floats, Heart, Span
from fetalview.core.marks import (
    DOUBTFUL,
    NORMAL,
    PREMATURE,
    SELECTABLE_BEAT_TYPES,
    includes_channel,
    join_channels,
    split_channels,
)

BEAT_SYMBOLS = {
    "N": NORMAL,
    "L": "left bundle branch block",
    "R": "right bundle branch block",
    "B": "bundle branch block",
    "S": PREMATURE,
    "A": "premature atrial",
    "a": "premature aberrated atrial",
    "J": "premature junctional",
    "V": "premature ventricular",
    "r": "premature r-on-t",
    "F": "fusion",
    "e": "atrial escape",
    "j": "junctional escape",
    "n": "supraventricular escape",
    "E": "ventricular escape",
    "/": "paced",
    "f": "paced fusion",
    "Q": DOUBTFUL,
    "?": "doubtful while learning",
}
"""Maps each WFDB beat symbol to its value in `Beats.types`."""
BEAT_TYPE_NAMES = frozenset((*BEAT_SYMBOLS.values(), *SELECTABLE_BEAT_TYPES))
_BEAT_LABELS = {
    None: "QRS",
    Heart.FETAL: "Fetal QRS",
    Heart.MATERNAL: "Maternal QRS",
    Heart.FETAL2: "Fetal2 QRS",
}
_HEART_REGEXES = {
    Heart.FETAL2: r"(fo?etal|fo?etus|twin)[ _]?(2|b)|second fo?etus",
    Heart.FETAL: r"fo?etal|fo?etus|f",
    Heart.MATERNAL: r"maternal|mother|m",
}
_BEAT_PATTERN = re.compile(
    rf"(?P<heart>{'|'.join(_HEART_REGEXES.values())})?[ _-]?"
    r"(qrs([ _-]complex)?|r[ _-]?(peak|wave)|(heart ?)?beat)"
    rf"( \((?P<type>{'|'.join(sorted(BEAT_TYPE_NAMES))})\))?",
    re.I,
)
# MNE-Python uses the same separator to associate an annotation with a channel.
_CHANNEL_SEPARATOR, _NOTE_SEPARATOR = "@@", " // "
_RATER_PATTERN = re.compile(r"(.*) \[by (.+)\]", re.S)


_SOURCE_RATER_PATTERN = re.compile(r".+?\.\w+, (.+)", re.S)
type BeatTimes = dict[tuple[str, Heart | None], list[float]]
"""The times of normal beats, by rater and heart."""


class MarkRow(NamedTuple):
    """A beat, whose label is its type, or a span. A span with zero duration is an event."""

    onset_s: float
    duration_s: float = 0.0
    label: str = ""
    channel: str | None = None
    note: str = ""
    is_beat: bool = False
    heart: Heart | None = None
    # Author of the mark, or the identifier of its beat series within a file.
    rater: str = ""
    origin: str = ""
    created: str = ""
    confidence: float | None = None


@dataclass(frozen=True, eq=False)
class MarkArray(Sequence[MarkRow]):
    """Rows stored by column, so that a long beat list needs no Python object per beat.

    Row `i` has the text fields of `templates[codes[i]]`. An absent confidence is NaN.
    """

    onsets_s: Floats
    durations_s: Floats
    confidence: Floats
    codes: NDArray[np.intp]
    templates: Sequence[MarkRow]

    @classmethod
    def from_rows(cls, rows: Iterable[MarkRow]) -> MarkArray:
        if isinstance(rows, MarkArray):
            return rows
        rows, code_by_fields = list(rows), dict[tuple[Any, ...], int]()
        codes = [code_by_fields.setdefault(row[2:10], len(code_by_fields)) for row in rows]
        onsets_s, durations_s, confidence = (
            np.array([row[i] for row in rows], np.float64) for i in (0, 1, 10)
        )
        templates = [MarkRow(0.0, 0.0, *fields) for fields in code_by_fields]
        return cls(onsets_s, durations_s, confidence, np.array(codes, np.intp), templates)

    def take(self, selector: Any) -> MarkArray:
        arrays = (self.onsets_s, self.durations_s, self.confidence, self.codes)
        onsets_s, durations_s, confidence, codes = (array[selector] for array in arrays)
        return MarkArray(onsets_s, durations_s, confidence, codes, self.templates)

    def iter_series(self) -> Iterator[tuple[str, Heart | None, NDArray[np.intp]]]:
        """Yield the rater, heart and row indices of each beat series, without repeated times."""
        keys = [(t.rater, t.heart) if t.is_beat else None for t in self.templates]
        for key in filter(None, dict.fromkeys(keys)):
            indices = np.flatnonzero(np.array([other == key for other in keys])[self.codes])
            if not (np.diff(self.onsets_s[indices]) > 0).all():
                indices = indices[np.unique(self.onsets_s[indices], return_index=True)[1]]
            if len(indices):
                yield *key, indices

    @property
    def beat_mask(self) -> NDArray[np.bool_]:
        return np.array([template.is_beat for template in self.templates], bool)[self.codes]

    @override
    def __len__(self) -> int:
        return len(self.codes)

    @override
    def __iter__(self) -> Iterator[MarkRow]:
        fields = [template[2:10] for template in self.templates]
        arrays = (self.onsets_s, self.durations_s, self.confidence, self.codes)
        for onset_s, duration_s, value, code in zip(*(a.tolist() for a in arrays), strict=True):
            confidence = None if math.isnan(value) else value
            yield MarkRow._make((onset_s, duration_s, *fields[code], confidence))

    @override
    def __getitem__(self, index: Any) -> Any:
        return (
            list(self.take(index)) if isinstance(index, slice) else next(iter(self.take([index])))
        )

    @override
    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and list(self) == list(other)


class MarkList(NamedTuple):
    """The marks of a file, with warnings about repairs and assumptions."""

    rows: Sequence[MarkRow]
    warnings: tuple[str, ...] = ()


def build_mark_rows(
    beats: Iterable[Beats], spans: Iterable[Span], primary_source: str | None = None
) -> list[MarkRow]:
    """Flatten `beats` and `spans` to rows.

    If a heart has several series, each uses its source as its rater to remain distinct. The first
    has no rater if it comes from `primary_source` (the recording's file), or if that is None.
    """
    rows = [MarkRow(s.onset_s, s.duration_s, s.label, s.channel, s.note) for s in spans]
    beats = list(beats)
    series_counts = Counter(series.heart for series in beats)
    used_keys: set[tuple[Heart | None, str]] = set()
    for series_number, series in enumerate(beats, 1):
        rater_candidates = [series.source, f"{series.source} {series_number}".strip()]
        if match := _SOURCE_RATER_PATTERN.fullmatch(series.source):
            rater_candidates.insert(0, match[1])
        elif series_counts[series.heart] == 1 or primary_source in (None, series.source):
            rater_candidates.insert(0, "")
        rater = next(name for name in rater_candidates if (series.heart, name) not in used_keys)
        used_keys.add((series.heart, rater))
        times = series.times_s.tolist()
        types = [""] * len(times) if series.types is None else series.types.tolist()
        confidence = (
            [None] * len(times) if series.confidence is None else series.confidence.tolist()
        )
        fields = (None, "", True, series.heart, rater, "", "")
        rows += [
            MarkRow(time_s, 0.0, beat_type or NORMAL, *fields, value)
            for time_s, beat_type, value in zip(times, types, confidence, strict=True)
        ]
    return rows


def split_mark_rows(
    rows: Iterable[MarkRow], source: str, normal_beats: BeatTimes | None = None
) -> tuple[tuple[Beats, ...], tuple[Span, ...]]:
    """Return one beat series per rater and heart, and the spans sorted by onset.

    `normal_beats` holds beat times that a reader has already collected. A series of only normal
    beats has no types, since most files label every beat as normal.
    """
    marks = split_series_by_channel(MarkArray.from_rows(rows))
    marks, normal_beats = MarkArray.from_rows(marks), normal_beats or {}
    series_indices = dict.fromkeys(normal_beats, np.empty(0, np.intp))
    series_indices |= {(rater, heart): indices for rater, heart, indices in marks.iter_series()}
    labels = np.array([template.label or NORMAL for template in marks.templates], object)
    beats = []
    for (rater, heart), indices in sorted(series_indices.items(), key=lambda item: item[0][0]):
        series = marks.take(indices)
        normal_times_s = np.unique(normal_beats.get((rater, heart), []))
        has_confidence = not (len(normal_times_s) or np.isnan(series.confidence).any())
        has_types = (labels != NORMAL)[series.codes].any()
        beats.append(
            Beats(
                np.concatenate((normal_times_s, series.onsets_s)),
                heart,
                series.confidence if has_confidence else None,
                f"{source}, {rater}" if rater else source,
                [*[NORMAL] * len(normal_times_s), *labels[series.codes]] if has_types else None,
            )
        )
    spans = (Span(*row[:5]) for row in marks.take(~marks.beat_mask))
    return tuple(beats), tuple(sorted(spans, key=lambda span: span.onset_s))


def split_series_by_channel(
    rows: Sequence[MarkRow], channels: Sequence[str | None] = ()
) -> Sequence[MarkRow]:
    """Append the channel to the rater where beats are marked on several channels concurrently.

    A single series that switches channels is not split. `channels` overrides the channels of
    `rows`.
    """
    distinct_rows = rows.templates if isinstance(rows, MarkArray) else rows
    if len(set(channels or (row.channel for row in distinct_rows if row.is_beat))) < 2:
        return rows
    channels = channels or [row.channel for row in rows]
    times: dict[tuple[str, Heart | None], dict[str | None, list[float]]] = {}
    for row, channel in zip(rows, channels, strict=True):
        if row.is_beat:
            times.setdefault((row.rater, row.heart), {}).setdefault(channel, []).append(row.onset_s)
    concurrent_keys = {
        key
        for key, times_by_channel in times.items()
        if _has_concurrent_series(*times_by_channel.values())
    }
    return [
        row._replace(rater=f"{row.rater} {channel}".strip())
        if row.is_beat and channel and (row.rater, row.heart) in concurrent_keys
        else row
        for row, channel in zip(rows, channels, strict=True)
    ]


def expand_channel_sets(rows: Iterable[MarkRow], labels: Collection[str] = ()) -> list[MarkRow]:
    """Return one row per channel of each span, as MNE-Python stores a set of channels in EDF.

    A channel in `labels` is not split, even if its label contains the delimiter.
    """
    expanded_rows = []
    for row in rows:
        if not row.channel or row.is_beat or row.channel in labels:
            expanded_rows.append(row)
        else:
            expanded_rows += [row._replace(channel=c) for c in split_channels(row.channel)]
    return expanded_rows


def merge_channel_sets(rows: Iterable[MarkRow]) -> list[MarkRow]:
    """Invert `expand_channel_sets`: merge the spans that differ only in their channel."""
    merged_rows: list[MarkRow] = []
    indices: dict[MarkRow, int] = {}
    for row in rows:
        if row.channel and not row.is_beat:
            index = indices.setdefault(row._replace(channel=None), len(merged_rows))
            if index < len(merged_rows) and not includes_channel(
                merged_rows[index].channel, row.channel
            ):
                channels = (*split_channels(merged_rows[index].channel), row.channel)
                merged_rows[index] = row._replace(channel=join_channels(channels))
                continue
        merged_rows.append(row)
    return merged_rows


def _has_concurrent_series(*series: list[float]) -> bool:
    """Return whether most beats of another series fall outside the gaps of the longest one."""
    longest_series, *other_series = (
        np.sort(times) for times in sorted(series, key=len, reverse=True)
    )
    if len(longest_series) < 2:
        return False
    intervals = np.diff(longest_series)
    covered_mask = np.concatenate(([False], intervals < 1.5 * np.median(intervals), [False]))
    return any(
        np.mean(
            covered_mask[np.searchsorted(longest_series, times)] | np.isin(times, longest_series)
        )
        > 0.5
        for times in other_series
    )


@lru_cache(maxsize=64)
def parse_heart(text: str) -> Heart | None:
    """Return the heart denoted by text such as "fetal", "mother" or "twin B", or None."""
    heart_regexes = _HEART_REGEXES.items()
    return next(
        (heart for heart, regex in heart_regexes if re.fullmatch(regex, text.strip(), re.I)), None
    )


def parse_beat_label(text: str) -> tuple[Heart | None, str] | None:
    """Return (heart, type) for a label such as "QRS", "fQRS" or "Maternal R-peak", or None."""
    if match := _BEAT_PATTERN.fullmatch(text.strip()):
        return parse_heart(match["heart"] or ""), (match["type"] or NORMAL).lower()
    return None


def format_mark_label(row: MarkRow) -> str:
    """Return a span's label, or a beat's heart and type, as in "Fetal QRS (premature)"."""
    if not row.is_beat:
        return row.label
    has_type = row.label in BEAT_TYPE_NAMES and row.label != NORMAL
    return _BEAT_LABELS[row.heart] + (f" ({row.label})" if has_type else "")


def format_mark_text(row: MarkRow) -> str:
    """Format `row` as `label // note [by rater]@@channel`, for formats with one text field."""
    return (
        format_mark_label(row)
        + (f"{_NOTE_SEPARATOR}{row.note}" if row.note else "")
        + (f" [by {row.rater}]" if row.rater else "")
        + (f"{_CHANNEL_SEPARATOR}{row.channel}" if row.channel else "")
    )


def parse_mark_text(text: str, channels: Collection[str] | None) -> MarkRow:
    """Invert `format_mark_text`, with onset 0. If `channels` is None, any channel is accepted."""
    remainder, separator, channel = text.rpartition(_CHANNEL_SEPARATOR)
    if not (separator and channel and (channels is None or channel in channels)):
        remainder, channel = text, ""
    rater = ""
    if remainder.endswith("]") and (match := _RATER_PATTERN.fullmatch(remainder)):
        remainder, rater = match.groups()
    label, _, note = remainder.partition(_NOTE_SEPARATOR)
    if beat_info := parse_beat_label(label):
        return MarkRow(0.0, 0.0, beat_info[1], channel or None, note, True, beat_info[0], rater)
    return MarkRow(0.0, 0.0, label, channel or None, note, rater=rater)


def list_text_losses(
    rows: Iterable[MarkRow],
    text_formatter: Callable[[MarkRow], str],
    channels: Collection[str] | None,
    format_name: str,
) -> list[str]:
    """Return the losses of a format that stores only `text_formatter(row)` for each mark."""
    row_counts: Counter[MarkRow] = Counter()
    dropped_fields: dict[str, None] = {}
    for row in rows:
        row_counts[MarkRow(0.0, 0.0, *row[2:8])] += 1
        if row.confidence is not None:
            dropped_fields["the beats' confidence"] = None
        if row.origin or row.created:
            dropped_fields["when and how annotations were made"] = None
    losses = (
        [f"{format_name} cannot store {' or '.join(dropped_fields)}; CSV can"]
        if dropped_fields
        else []
    )
    altered_counts = {
        row_key: count
        for row_key, count in row_counts.items()
        if (text := text_formatter(row_key)) and parse_mark_text(text, channels) != row_key
    }
    if altered_counts:
        losses.append(
            f"{format_name} cannot keep the text of {sum(altered_counts.values())} annotations "
            f"as it is, such as {format_mark_text(next(iter(altered_counts)))[:40]!r}; CSV can"
        )
    return losses
