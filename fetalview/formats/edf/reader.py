"""EDF and BDF reader. Samples are read lazily, as are the marks of large files."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from itertools import pairwise
from pathlib import Path

import numpy as np

from fetalview.core import FetalviewError, Floats, Recording, SampleSource, intervals
from fetalview.formats.edf.annotations import AnnotationReader
from fetalview.formats.edf.header import EdfHeader, SignalHeader, parse_prefilter, read_edf_header
from fetalview.formats.shared import export_metadata, limits
from fetalview.formats.shared.assembly import (
    ChunkedSource,
    Signal,
    assemble_recording,
    make_labels_unique,
)
from fetalview.formats.shared.calibration import Scale, unpack_int24
from fetalview.formats.shared.deferred import Marks, defer_marks
from fetalview.formats.shared.mark_rows import BeatTimes, MarkList, MarkRow, split_mark_rows
from fetalview.formats.shared.options import MarksOnlyError, ReadOptions
from fetalview.formats.shared.random_access import (
    BLOCK_BYTES,
    RandomAccessFile,
    build_corrupt_error,
    compute_fingerprint,
)
from fetalview.formats.shared.time_of_day import add_seconds
from fetalview.formats.shared.triggers import find_trigger_events

# Limits for reading marks eagerly on open, which takes a few milliseconds.
_MAX_EAGER_RECORDS, _MAX_EAGER_BYTES = 2000, 2**17
# Above this many bytes of other signals, one read per record is faster than a bulk read.
_MIN_SKIP_BYTES = 8192


@dataclass(frozen=True)
class _SegmentSource:
    """Sample source for one signal in a segment of contiguous records."""

    file: RandomAccessFile
    offset: int
    record_bytes: int
    samples_per_record: int
    bytes_per_sample: int
    sample_count: int
    scale: Scale

    def __len__(self) -> int:
        return self.sample_count

    def read(self, start: int, stop: int) -> Floats:
        values = np.empty(stop - start)
        size_bytes, stride = self.samples_per_record * self.bytes_per_sample, self.record_bytes
        use_gather = stride - size_bytes > _MIN_SKIP_BYTES
        records_per_block = max(BLOCK_BYTES // (size_bytes if use_gather else stride), 1)
        stop_record = -(-stop // self.samples_per_record)
        for first_record in range(start // self.samples_per_record, stop_record, records_per_block):
            record_count = min(records_per_block, stop_record - first_record)
            byte_offset = self.offset + first_record * stride
            if use_gather:
                data = self.file.read_chunks(
                    range(byte_offset, byte_offset + record_count * stride, stride), size_bytes
                )
                raw_bytes = np.frombuffer(data, np.uint8)
            else:
                data = self.file.read(byte_offset, (record_count - 1) * stride + size_bytes)
                raw_bytes = np.ndarray(
                    (record_count, size_bytes), np.uint8, data, strides=(stride, 1)
                ).ravel()
            digital_values = (
                raw_bytes.view("<i2") if self.bytes_per_sample == 2 else unpack_int24(raw_bytes)
            )
            offset = first_record * self.samples_per_record - start
            self.scale.copy_overlap(digital_values, offset, values)
        return values


def read_edf(path: Path, options: ReadOptions) -> Recording:
    file = RandomAccessFile(path)
    header = read_edf_header(file)
    data_signals = [s for s in header.signals if s.samples_per_record and not s.is_annotation]
    if not data_signals:
        raise MarksOnlyError.from_path(path)
    if header.record_s < 1e-7:
        raise build_corrupt_error(
            path, f"its records last {header.record_s:g} s, so its signals have no rate"
        )
    notes = list(header.repairs)
    annotations = AnnotationReader(file, header)
    max_fs_hz = max(signal.samples_per_record for signal in data_signals) / header.record_s
    segments = _find_segments(path, header, annotations, max(0.5 / max_fs_hz, 1e-6), notes)
    origin_s = segments[0][1]
    segments = [(record_index, round(onset_s - origin_s, 9)) for record_index, onset_s in segments]
    gaps = [
        (round(onset_s + (next_record - record_index) * header.record_s, 9), next_onset_s)
        for (record_index, onset_s), (next_record, next_onset_s) in pairwise(segments)
    ]
    limits.check_gap_length(path, intervals.sum_durations_s(gaps) * max_fs_hz)

    labels = frozenset(make_labels_unique([signal.label for signal in data_signals], []))
    metadata = [export_metadata.decode_metadata(signal.transducer) for signal in data_signals]
    filler_labels = export_metadata.FILLER_LABELS if any("nan" in s for s in metadata) else ()

    def read_all_marks() -> tuple[MarkList, Marks]:
        normal_beats: BeatTimes = {}
        mark_list = annotations.read_marks(origin_s, labels, normal_beats=normal_beats)
        rows = [row for row in mark_list.rows if row.label not in filler_labels]
        return mark_list, split_mark_rows(
            [*rows, *_read_triggers(file, header, segments)], path.name, normal_beats
        )

    eager_record_count = min(
        _MAX_EAGER_RECORDS, _MAX_EAGER_BYTES // max(annotations.bytes_per_record, 1)
    )
    if (
        header.n_records <= eager_record_count
        or "gaps" in metadata[0]
        or not (annotations.bytes_per_record or _find_status_signal(header))
    ):
        mark_list, (beats, spans) = read_all_marks()
        gaps += [
            (row.onset_s, round(row.onset_s + row.duration_s, 9))
            for row in mark_list.rows
            if filler_labels and row.label in export_metadata.GAP_LABELS
        ]
    else:
        mark_list = (
            annotations.read_marks(origin_s, labels, eager_record_count // 8)
            if eager_record_count >= 8
            else MarkList([])
        )
        beats, spans = defer_marks(lambda: read_all_marks()[1])

    data_end = header.data_offset + header.n_records * header.record_bytes
    layout = repr(
        [header.n_records, *(signal.samples_per_record for signal in data_signals)]
    ).encode()
    return assemble_recording(
        path,
        [_build_signal(file, header, signal, segments, notes) for signal in data_signals],
        options,
        [*notes, *mark_list.warnings],
        fingerprint=compute_fingerprint((layout, file.read_probes(header.data_offset, data_end))),
        start=_compute_start_time(header, origin_s),
        undated_start=header.undated_start and add_seconds(header.undated_start, origin_s),
        gaps=intervals.merge_intervals(gaps),
        beats=beats,
        spans=spans,
        header={"patient": header.patient, "recording": header.recording},
        simulated=export_metadata.SIMULATED_MARKER in header.recording,
    )


def read_edf_marks(path: Path) -> tuple[MarkList, datetime | None]:
    """Return the marks of an EDF+ file and the start time that their onsets refer to."""
    file = RandomAccessFile(path)
    header = read_edf_header(file)
    annotations = AnnotationReader(file, header)
    origin_s = annotations.read_record_onset_s(0) or 0.0
    if origin_s >= 1 and all(signal.is_annotation for signal in header.signals):
        origin_s = 0.0  # Annotation-only records may start at their first mark.
    rows, warnings = annotations.read_marks(origin_s, None)
    if any(
        "nan" in export_metadata.decode_metadata(signal.transducer) for signal in header.signals
    ):
        rows = [row for row in rows if row.label not in export_metadata.FILLER_LABELS]
    if _find_status_signal(header) and header.record_s > 1e-7:
        rows = [*rows, *_read_triggers(file, header, [(0, 0.0)])]
    return MarkList(rows, (*header.repairs, *warnings)), _compute_start_time(header, origin_s)


def _find_status_signal(header: EdfHeader) -> SignalHeader | None:
    """Return the BioSemi trigger channel, if any.

    It is ignored in fetalview exports, which already store its events as annotations.
    """
    for signal in header.signals if header.bytes_per_sample == 3 else ():
        is_exported = export_metadata.decode_metadata(signal.transducer)
        if signal.label.lower() == "status" and signal.samples_per_record and not is_exported:
            return signal
    return None


def _read_triggers(
    file: RandomAccessFile, header: EdfHeader, segments: Sequence[tuple[int, float]]
) -> list[MarkRow]:
    """Return the trigger events. The low 16 bits are the code; the rest is amplifier status."""
    if (status_signal := _find_status_signal(header)) is None:
        return []
    unscaled_signal = replace(
        status_signal, digital_min=0, digital_max=1, physical_min=0.0, physical_max=1.0
    )
    signal = _build_signal(file, header, unscaled_signal, segments, [])
    events = find_trigger_events(file.path, signal.source(1.0), signal.fs_hz, 0xFFFF)
    return [MarkRow(event.onset_s, 0.0, event.label) for event in events]


def _compute_start_time(header: EdfHeader, origin_s: float) -> datetime | None:
    try:
        return header.start and header.start + timedelta(seconds=origin_s)
    except OverflowError:
        return None


def _find_segments(
    path: Path,
    header: EdfHeader,
    annotations: AnnotationReader,
    tolerance_s: float,
    notes: list[str],
) -> list[tuple[int, float]]:
    is_discontinuous = header.reserved[3:5] == "+D"
    if not annotations.bytes_per_record:
        if is_discontinuous:
            raise FetalviewError(
                f"{path}: is marked as discontinuous but has no annotation signal with the "
                "record times; export it again from the program that made it"
            )
        if header.reserved[3:4] == "+":
            notes.append(
                "the file is marked as EDF+ but has no annotation signal; it was read as EDF"
            )
        return [(0, 0.0)]
    if is_discontinuous:
        return annotations.find_segments(tolerance_s)
    try:
        # Writers of continuous files often round the time stamps.
        segments = annotations.find_segments(max(tolerance_s, header.record_s / 2))
    except FetalviewError:
        notes.append(
            "the records' time stamps are invalid; they were read as continuous, as the header "
            "states"
        )
        return [(0, annotations.read_record_onset_s(0) or 0.0)]
    if len(segments) > 1:
        notes.append(
            "the file is marked as continuous, but its time stamps show gaps; the gaps are retained"
        )
    return segments


def _build_signal(
    file: RandomAccessFile,
    header: EdfHeader,
    signal: SignalHeader,
    segments: Sequence[tuple[int, float]],
    notes: list[str],
) -> Signal:
    metadata = export_metadata.decode_metadata(signal.transducer)
    # Rounding to 12 digits removes the floating-point error of durations such as 0.1 s.
    fs_hz = float(f"{signal.samples_per_record / header.record_s:.12g}")
    calibration = (signal.digital_min, signal.digital_max, signal.physical_min, signal.physical_max)
    unit = signal.unit
    if calibration[0] == calibration[1] or abs(calibration[2] - calibration[3]) < 1e-30:
        notes.append(f"{signal.label} has an empty range in the header; it is shown uncalibrated")
        calibration, unit = (0, 1, 0.0, 1.0), ""
    padding = max(export_metadata.get_integer(metadata, "pad") or 0, 0)

    def build_source(factor: float) -> SampleSource:
        scale = Scale(
            *calibration[:2],
            calibration[2] * factor,
            calibration[3] * factor,
            export_metadata.get_integer(metadata, "nan"),
        )
        chunks = []
        for (first, onset_s), (stop, _) in pairwise([*segments, (header.n_records, 0.0)]):
            offset = header.data_offset + first * header.record_bytes + signal.offset
            layout = header.record_bytes, signal.samples_per_record, header.bytes_per_sample
            sample_count = (stop - first) * signal.samples_per_record
            source = _SegmentSource(file, offset, *layout, sample_count, scale)
            chunks.append((round(onset_s * fs_hz), source))
        last_start, last_chunk = chunks[-1]
        # The padding is absent if another program has cropped the file.
        end = len(last_chunk) - padding
        is_padded = (
            0 < end < len(last_chunk)
            and np.isnan(last_chunk.read(end, min(end + 1000, len(last_chunk)))).all()
        )
        if len(chunks) == 1 and not is_padded:
            return last_chunk
        return ChunkedSource(chunks, last_start + len(last_chunk) - (padding if is_padded else 0))

    prefilter, _, chain = signal.prefilter.partition(export_metadata.ECG_REMOVED_PREFIX)
    role, filters = export_metadata.get_role(metadata), parse_prefilter(prefilter)
    transducer = export_metadata.strip_metadata(signal.transducer)
    return Signal(signal.label, unit, fs_hz, build_source, role, *filters, transducer, chain)
