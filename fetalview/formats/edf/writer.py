"""EDF+ and BDF+ writer, which streams blocks of records.

Files are always continuous, since strict readers reject discontinuous ones. Gaps, missing samples
and padding are stored as one reserved integer, and annotated for other readers.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, time
from pathlib import Path

import numpy as np

from fetalview.core import (
    MICROVOLT,
    UNCALIBRATED,
    Channel,
    FetalviewError,
    Progress,
    Recording,
    Role,
    intervals,
)
from fetalview.core.progress import scale_progress
from fetalview.formats.edf import fields, records
from fetalview.formats.edf.header import (
    BDF_MAGIC,
    EDF_MAGIC,
    MAIN_WIDTHS,
    SIGNAL_WIDTHS,
    UNKNOWN_DATE,
)
from fetalview.formats.edf.reader import read_edf, read_edf_marks
from fetalview.formats.edf.records import TICKS_PER_S, RecordLayout
from fetalview.formats.shared import export_metadata
from fetalview.formats.shared.calibration import Scale, is_unit, pack_integers
from fetalview.formats.shared.export_plan import ExportPlan
from fetalview.formats.shared.mark_rows import (
    MarkRow,
    expand_channel_sets,
    list_text_losses,
    merge_channel_sets,
)
from fetalview.formats.shared.options import NO_OPTIONS
from fetalview.formats.shared.sample_stats import (
    BLOCK_VALUES,
    SampleStats,
    compute_sample_stats,
    list_rounding_losses,
    read_digital_frames,
    verify_samples,
)
from fetalview.formats.shared.staging import build_verification_error

_MARKS_RECORD_BYTES = 50_000


@dataclass(frozen=True)
class _EdfWriter:
    bytes_per_sample: int
    identification: tuple[str, str]
    start: datetime | None
    start_time: time | None
    layout: RecordLayout
    rows: Sequence[MarkRow]
    channels: Sequence[Channel] = ()
    scales: Sequence[Scale] = ()
    signal_fields: Sequence[Sequence[object]] = ()

    def write(self, path: Path, progress: Progress) -> None:
        layout, bytes_per_sample = self.layout, self.bytes_per_sample
        origin_ticks = self.start_time.microsecond * 10 if self.start_time else 0
        record_tals = records.distribute_tals(records.encode_tals(self.rows, origin_ticks), layout)
        last_s = (origin_ticks + layout.n_records * layout.record_ticks) // TICKS_PER_S
        fraction_bytes = 8 if origin_ticks or layout.record_ticks % TICKS_PER_S else 0
        tal_bytes = len(records.encode_timekeeping_tal(last_s * TICKS_PER_S)) + fraction_bytes
        tal_bytes += max(map(len, record_tals.values()), default=0)
        annotation_bytes = -(-tal_bytes // bytes_per_sample) * bytes_per_sample
        records_per_block = max(
            BLOCK_VALUES // (sum(layout.samples_per_record) + annotation_bytes), 1
        )
        with path.open("wb") as file:
            file.write(self._encode_header(annotation_bytes // bytes_per_sample))
            for first_record in range(0, layout.n_records, records_per_block):
                progress(first_record / layout.n_records)
                indices = range(layout.n_records)[first_record : first_record + records_per_block]
                digital_blocks = read_digital_frames(
                    self.channels, self.scales, layout.samples_per_record, indices
                )
                tals = (
                    records.encode_timekeeping_tal(origin_ticks + index * layout.record_ticks)
                    + record_tals.get(index, b"")
                    for index in indices
                )
                annotations = b"".join(tal.ljust(annotation_bytes, b"\0") for tal in tals)
                blocks = [pack_integers(block, bytes_per_sample) for block in digital_blocks]
                blocks.append(np.frombuffer(annotations, np.uint8))
                file.write(np.hstack([block.reshape(len(indices), -1) for block in blocks]).data)

    def _encode_header(self, annotation_samples: int) -> bytes:
        format_name = "EDF" if self.bytes_per_sample == 2 else "BDF"
        half_range = 2 ** (8 * self.bytes_per_sample - 1)
        ranges = (-1, 1, -half_range, half_range - 1)
        annotation_fields = (
            f"{format_name} Annotations",
            "",
            "",
            *ranges,
            "",
            annotation_samples,
            "",
        )
        signals = [*self.signal_fields, annotation_fields]
        main_fields = (
            *self.identification,
            f"{self.start or UNKNOWN_DATE:%d.%m.%y}",
            f"{self.start_time or time():%H.%M.%S}",
            256 * (len(signals) + 1),
            f"{format_name}+C",
            self.layout.n_records,
            records.format_ticks(self.layout.record_ticks),
            len(signals),
        )
        sized_fields = list(zip(main_fields, MAIN_WIDTHS[1:], strict=True))
        sized_fields += [
            (signal[i], field_width)
            for i, field_width in enumerate(SIGNAL_WIDTHS)
            for signal in signals
        ]
        text = "".join(
            str(value).ljust(field_width)[:field_width] for value, field_width in sized_fields
        )
        return (EDF_MAGIC if self.bytes_per_sample == 2 else BDF_MAGIC) + text.encode("ascii")


def plan_edf_export(
    recording: Recording, rows: Sequence[MarkRow], path: Path, progress: Progress
) -> ExportPlan:
    """Plan an EDF+ or BDF+ export, according to the extension of `path`."""
    bytes_per_sample = 3 if path.suffix.lower() == ".bdf" else 2
    channels, losses = recording.channels, list[str]()
    layout = records.select_record_layout(channels, bytes_per_sample)
    if layout is None:
        raise FetalviewError(f"{path}: no EDF record fits these rates; export fewer channels")
    if layout.drift_s * max(channel.fs_hz for channel in channels) > 0.1:
        losses.append(
            f"EDF cannot hold these rates exactly: samples drift by up to {layout.drift_s:.2g} s"
        )
    labels = fields.shorten_labels([channel.label for channel in channels])
    label_map = {
        c.label: label for c, label in zip(channels, labels, strict=True) if c.label != label
    }
    losses += [
        f"a label holds 16 ASCII characters: {a!r} becomes {b!r}" for a, b in label_map.items()
    ]
    rows = expand_channel_sets(rows, {channel.label for channel in channels})
    rows = [r._replace(channel=label_map[r.channel]) if r.channel in label_map else r for r in rows]
    losses += _list_annotation_losses(rows, labels)
    n_marks = len(rows)
    rows += [
        MarkRow(start, stop - start, export_metadata.GAP_LABEL) for start, stop in recording.gaps
    ]
    scales, max_errors, signal_fields, incomplete_labels = [], [], [], []
    stats = compute_sample_stats(channels, progress)
    for channel, label, samples_per_record, channel_stats in zip(
        channels, labels, layout.samples_per_record, stats, strict=True
    ):
        if max(-channel_stats.minimum, channel_stats.maximum) >= 1e29:
            raise FetalviewError(f"{path}: {channel.label} is too large for EDF; export it as CSV")
        padding = samples_per_record * layout.n_records - channel.n_samples
        unit, unit_factor = _select_unit(channel, channel_stats, losses)
        needs_missing = bool(padding or channel_stats.n_missing or recording.gaps)
        scale, max_error = fields.select_scale(
            channel_stats, 8 * bytes_per_sample, needs_missing, unit_factor
        )
        remedy = f"use {'.bdf or .hea' if bytes_per_sample == 2 else '.hea or .csv'} to keep more"
        losses += list_rounding_losses(channel, channel_stats, max_error, remedy)
        filler_rows = _build_filler_rows(channel, label, channel_stats, padding, recording)
        incomplete_labels += [channel.label] * any(
            row.label == export_metadata.MISSING_LABEL for row in filler_rows
        )
        rows += filler_rows
        metadata_text = export_metadata.encode_metadata(
            role=channel.role.value,
            nan=scale.missing_code,
            pad=padding or None,
            gaps=len(recording.gaps) or None,
        )
        transducer = fields.to_ascii(channel.transducer)[
            : SIGNAL_WIDTHS[1] - len(metadata_text) - 1
        ]
        if transducer != channel.transducer:
            losses.append(f"the transducer of {channel.label} becomes {transducer!r}")
        metadata_text = f"{transducer} {metadata_text}".strip()
        physical_limits = (
            fields.format_header_number(v / unit_factor)
            for v in (scale.physical_min, scale.physical_max)
        )
        ranges = (*physical_limits, scale.digital_min, scale.digital_max)
        prefilter = _format_prefilter(channel)
        signal_fields.append(
            (label, metadata_text, unit, *ranges, prefilter, samples_per_record, "")
        )
        scales.append(scale)
        max_errors.append(max_error)
    losses += (filler_losses := _list_filler_losses(recording, layout, incomplete_labels))
    if recording.header.get("comments") and not recording.simulated:
        losses.append("EDF cannot store the header comments; use .hea to keep them")
    start = _get_exportable_start(recording, losses)
    names = fields.format_identification_fields(
        recording.header, start, recording.simulated, losses
    )
    file_fields = bytes_per_sample, names, start, recording.start_time
    writer = _EdfWriter(*file_fields, layout, rows, channels, scales, signal_fields)

    def write_files(directory: Path, progress: Progress) -> None:
        writer.write(staged_path := directory / path.name, scale_progress(progress, 0.0, 0.6))
        reloaded, marks = read_edf(staged_path, NO_OPTIONS), rows[:n_marks]
        read_count = sum(map(len, reloaded.beats)) + len(reloaded.spans)
        filler_count = sum(row.label in export_metadata.FILLER_LABELS for row in marks)
        if len({row[:8] for row in merge_channel_sets(marks)}) > read_count + filler_count:
            raise build_verification_error(path, "the annotations")
        verify_progress = scale_progress(progress, 0.6, 1.0)
        verify_samples(path, channels, reloaded.channels, max_errors, verify_progress)

    return ExportPlan(
        [path], tuple(losses), write_files, interoperability_losses=tuple(filler_losses)
    )


def plan_edf_marks_export(rows: Sequence[MarkRow], path: Path, recording: Recording) -> ExportPlan:
    """Plan an annotation-only file, with the start time of `recording` for alignment."""
    losses = _list_annotation_losses(rows, None)
    start = _get_exportable_start(recording, losses)
    tal_bytes = sum(len(tal) for _, tal in records.encode_tals(rows, 0))
    layout = RecordLayout(0, (), tal_bytes // _MARKS_RECORD_BYTES + 1, 0.0)
    names = fields.format_identification_fields({}, start, recording.simulated, losses)
    bytes_per_sample = 3 if path.suffix.lower() == ".bdf" else 2
    writer = _EdfWriter(bytes_per_sample, names, start, recording.start_time, layout, rows)

    def write_files(directory: Path, progress: Progress) -> None:
        writer.write(directory / path.name, progress)
        if len(read_edf_marks(directory / path.name)[0].rows) != len(rows):
            raise build_verification_error(path, "the annotations")

    return ExportPlan([path], tuple(losses), write_files)


def _list_annotation_losses(rows: Sequence[MarkRow], labels: Sequence[str] | None) -> list[str]:
    return list_text_losses(rows, records.format_annotation_text, labels, "EDF+")


def _get_exportable_start(recording: Recording, losses: list[str]) -> datetime | None:
    if recording.start and recording.start.year not in fields.VALID_YEARS:
        losses.append(
            f"EDF holds the years 1985 to 2084: the date, {recording.start.date()}, is omitted"
        )
        return None
    return recording.start


def _select_unit(
    channel: Channel, channel_stats: SampleStats, losses: list[str]
) -> tuple[str, float]:
    if channel.unit == MICROVOLT:
        return (
            ("uV", 1.0) if max(-channel_stats.minimum, channel_stats.maximum) < 9e6 else ("mV", 1e3)
        )
    if channel.unit == UNCALIBRATED:
        return "", 1.0
    if not is_unit(channel.unit):
        losses.append(f"the unit of {channel.label}, {channel.unit!r}, will read as uncalibrated")
    return fields.to_ascii(channel.unit), 1.0


def _format_prefilter(channel: Channel) -> str:
    cutoffs = (("HP", channel.highpass_hz), ("LP", channel.lowpass_hz), ("N", channel.notch_hz))
    tokens = [f"{name}:{cutoff_hz:g}Hz" for name, cutoff_hz in cutoffs if cutoff_hz]
    if channel.ecg_removed_by:
        tokens += ["maternal"] * (channel.role is Role.ABDOMINAL)
        tokens.append(export_metadata.ECG_REMOVED_PREFIX + fields.to_ascii(channel.ecg_removed_by))
    return " ".join(tokens)


def _build_filler_rows(
    channel: Channel, label: str, channel_stats: SampleStats, padding: int, recording: Recording
) -> list[MarkRow]:
    fs_hz = channel.fs_hz
    missing_intervals = [
        (start / fs_hz, stop / fs_hz) for start, stop in channel_stats.missing_runs
    ]
    rows = [
        MarkRow(start, stop - start, export_metadata.MISSING_LABEL, label)
        for start, stop in intervals.subtract_intervals(missing_intervals, recording.gaps)
        if stop - start > 0.9 / fs_hz
    ]
    return rows + [
        MarkRow(channel.stop_s, padding / fs_hz, export_metadata.PADDING_LABEL, label)
    ] * bool(padding)


def _list_filler_losses(
    recording: Recording, layout: RecordLayout, incomplete_labels: Sequence[str]
) -> list[str]:
    end_s = layout.n_records * layout.record_ticks / TICKS_PER_S
    padded_stops_s = [
        channel.stop_s
        for channel, samples_per_record in zip(
            recording.channels, layout.samples_per_record, strict=True
        )
        if channel.n_samples < samples_per_record * layout.n_records
    ]
    parts = [f"the missing samples of {', '.join(incomplete_labels)}"] if incomplete_labels else []
    parts += [f"{len(recording.gaps)} gaps"] if recording.gaps else []
    parts += (
        [f"{end_s - min(padded_stops_s):.3g} s of padding at the end"] if padded_stops_s else []
    )
    explanation = "they are annotated as BAD, and stored at the edge of the range"
    return (
        [f"EDF has no missing-value code for {' and '.join(parts)}: {explanation}"] if parts else []
    )
