"""EDF+ annotation signals: data record onsets and marks."""

import re
from collections.abc import Collection, Iterator

from fetalview.core.marks import NORMAL
from fetalview.formats.edf.header import EdfHeader
from fetalview.formats.shared import limits
from fetalview.formats.shared.mark_rows import (
    BeatTimes,
    MarkList,
    MarkRow,
    merge_channel_sets,
    parse_mark_text,
)
from fetalview.formats.shared.random_access import (
    BLOCK_BYTES,
    RandomAccessFile,
    build_corrupt_error,
    decode_field,
)

_ONSET_REGEX = rb"[+-]\d{1,12}(?:[.,]\d{0,40})?"
_TIMEKEEPING_PATTERN = re.compile(rb"(%s)(?:\x15[\d.]*)?\x14" % _ONSET_REGEX)
# A time-stamped annotation list (TAL). The look-ahead skips the many timekeeping TALs.
_TAL_PATTERN = re.compile(
    rb"\0(%s)(?:\x15(\d{0,12}(?:[.,]\d{0,40})?))?\x14(?!\x14?\0)([^\0]*)" % _ONSET_REGEX
)
# Nihon Kohden omits the zero byte after the timekeeping TAL.
_UNTERMINATED_PATTERN = re.compile(rb"\x14\x14(?=%s(?:\x15[\d.]+)?\x14[^\0])" % _ONSET_REGEX)
_NON_TAL_PATTERN = re.compile(rb"\0(?!%s[\x14\x15])[^\0]" % _ONSET_REGEX)


class AnnotationReader:
    """Reads the annotation signals of one file."""

    def __init__(self, file: RandomAccessFile, header: EdfHeader) -> None:
        self._file, self._header = file, header
        self._signals = [s for s in header.signals if s.is_annotation and s.samples_per_record]
        self.bytes_per_record = header.bytes_per_sample * sum(
            s.samples_per_record for s in self._signals
        )

    def read_record_onset_s(self, record_index: int) -> float | None:
        """Return the record's onset in seconds from the header start time; None if absent."""
        if not self._signals:
            return None
        header, signal = self._header, self._signals[0]
        offset = header.data_offset + record_index * header.record_bytes + signal.offset
        match = _TIMEKEEPING_PATTERN.match(
            self._file.read(offset, min(signal.samples_per_record * header.bytes_per_sample, 80))
        )
        return _parse_seconds(match[1]) if match else None

    def find_segments(self, tolerance_s: float) -> list[tuple[int, float]]:
        """Return (first record index, onset in seconds) for each segment of contiguous records.

        Records cannot overlap, so a range with the expected duration contains no gap. Bisecting the
        other ranges finds every gap in a few reads.
        """
        header = self._header
        last_record = header.n_records - 1

        def require_onset_s(record_index: int) -> float:
            if (onset := self.read_record_onset_s(record_index)) is None:
                raise build_corrupt_error(
                    self._file.path, f"record {record_index + 1} has no start time"
                )
            return onset

        segments = [(0, require_onset_s(0))]
        pending_ranges = [(0, last_record, require_onset_s(last_record))]
        while pending_ranges:
            low_index, high_index, high_onset_s = pending_ranges.pop()
            delay_s = (
                high_onset_s - segments[-1][1] - (high_index - segments[-1][0]) * header.record_s
            )
            if abs(delay_s) <= tolerance_s:
                continue
            if high_index - low_index > 1:
                middle_index = (low_index + high_index) // 2
                pending_ranges += [
                    (middle_index, high_index, high_onset_s),
                    (low_index, middle_index, require_onset_s(middle_index)),
                ]
            elif delay_s < 0:
                raise build_corrupt_error(
                    self._file.path, f"record {high_index + 1} overlaps the previous record"
                )
            else:
                segments.append((high_index, high_onset_s))
                limits.check_limit(
                    self._file.path, len(segments), limits.MAX_SEGMENTS, "interruptions"
                )
        return segments

    def _iter_blocks(self, n_records: int) -> Iterator[bytes]:
        """Yield blocks of annotation bytes, with a zero byte before each TAL."""
        header = self._header
        for signal in self._signals:
            size_bytes = signal.samples_per_record * header.bytes_per_sample
            offsets = range(
                header.data_offset + signal.offset, self._file.size, header.record_bytes
            )
            records_per_block = max(BLOCK_BYTES // size_bytes, 1)
            for first_record in range(0, n_records, records_per_block):
                data = self._file.read_chunks(
                    offsets[first_record : min(first_record + records_per_block, n_records)],
                    size_bytes,
                )
                # A full record has no terminator.
                if data[size_bytes - 1 :: size_bytes].strip(b"\0"):
                    data = b"\0".join(
                        data[offset : offset + size_bytes]
                        for offset in range(0, len(data), size_bytes)
                    )
                yield b"\0" + data + b"\0"

    def check_count(self) -> None:
        """Raise if the number of TAL terminators exceeds the mark limit, before parsing."""
        if self.bytes_per_record * self._header.n_records > 6 * limits.MAX_MARKS:
            blocks = self._iter_blocks(self._header.n_records)
            annotation_count = sum(
                block.count(b"\x14\0") - block.count(b"\x14\x14\0") for block in blocks
            )
            limits.check_mark_count(self._file.path, annotation_count)

    def read_marks(
        self,
        origin_s: float,
        channels: Collection[str] | None,
        n_records: int | None = None,
        normal_beats: BeatTimes | None = None,
    ) -> MarkList:
        """Return the marks of the first `n_records` records (default: all), timed from `origin_s`.

        If `normal_beats` is supplied, the times of normal beats are appended to it, which is
        several times faster than building rows.
        """
        rows: list[MarkRow] = []
        notes: dict[str, None] = {}
        row_cache: dict[bytes, MarkRow] = {}
        beat_times: dict[bytes, list[float]] = {}
        annotation_count = 0
        if not n_records:
            self.check_count()
        for block in self._iter_blocks(n_records or self._header.n_records):
            block, unterminated_count = _UNTERMINATED_PATTERN.subn(
                b"\x14\x14\0", re.sub(b"\0\0+", b"\0", block)
            )
            if unterminated_count:
                notes["annotations without a terminating zero byte were separated"] = None
            if _NON_TAL_PATTERN.search(block):
                notes["some annotation bytes have no onset and were skipped"] = None
            for onset, duration, texts in _TAL_PATTERN.findall(block):
                annotation_count += 1
                if (times := beat_times.get(texts)) is not None:
                    times.append(_parse_seconds(onset) - origin_s)
                    continue
                onset_s = round(_parse_seconds(onset) - origin_s, 9)
                duration_s = _parse_seconds(b"0" + duration) if duration else 0.0
                for raw_text in filter(None, texts.split(b"\x14")):
                    if (row := row_cache.get(raw_text)) is None:
                        text, encoding = decode_field(raw_text)
                        if encoding != "UTF-8":
                            notes["annotation text that is not UTF-8 was read as Latin-1"] = None
                        row = row_cache[raw_text] = parse_mark_text(text, channels)
                    if (
                        row.is_beat
                        and row.label == NORMAL
                        and not row.channel
                        and normal_beats is not None
                    ):
                        times = beat_times[raw_text + b"\x14"] = normal_beats.setdefault(
                            (row.rater, row.heart), []
                        )
                        times.append(onset_s)
                    else:
                        rows.append(MarkRow(onset_s, duration_s, *row[2:]))
            limits.check_mark_count(self._file.path, max(annotation_count, len(rows)))
        return MarkList(merge_channel_sets(rows), tuple(notes))


def _parse_seconds(digits: bytes) -> float:
    return float(digits.replace(b",", b"."))
