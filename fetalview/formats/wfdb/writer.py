"""WFDB record writer: a header, one signal file, and one annotation file per heart."""

import hashlib
import math
import re
import textwrap
from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path
from urllib.parse import quote

import numpy as np

from fetalview.core import UNCALIBRATED, Channel, FetalviewError, Heart, Progress, Recording
from fetalview.core.progress import scale_progress
from fetalview.formats.shared import export_metadata
from fetalview.formats.shared.calibration import Scale, pack_integers
from fetalview.formats.shared.export_plan import ExportPlan
from fetalview.formats.shared.mark_rows import MarkRow, expand_channel_sets, list_text_losses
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
from fetalview.formats.wfdb import annotations
from fetalview.formats.wfdb.reader import read_wfdb

_BEAT_SUFFIXES = {
    Heart.FETAL: ".fqrs",
    Heart.MATERNAL: ".mqrs",
    Heart.FETAL2: ".fqrsb",
    None: ".qrs",
}
_MARKS_SUFFIX = ".marks"
_ANNOTATOR_PATTERN = re.compile(r"[^,]+(\.(?:atr|ari|man|[a-z]{0,2}qrs[a-z]?))")
# A header line is limited to 255 characters.
_MAX_COMMENT_BYTES = 250
_MAX_SAMPLES_PER_FRAME = 100_000


def plan_wfdb_export(
    recording: Recording, rows: Sequence[MarkRow], path: Path, progress: Progress
) -> ExportPlan:
    """Plan a WFDB export, with 16-bit samples if that is lossless and 32-bit otherwise."""
    channels, losses = recording.channels, list[str]()
    frame_hz, samples_per_frame = _compute_frame_layout(channels, path)
    n_frames = max(
        -(-c.n_samples // frame_samples)
        for c, frame_samples in zip(channels, samples_per_frame, strict=True)
    )
    stats = compute_sample_stats(channels, progress)
    scales_16bit = [_fit_16bit_scale(channel_stats) for channel_stats in stats]
    bit_depth = 16 if all(scales_16bit) else 32
    scales = [
        native_scale if native_scale and bit_depth == 16 else _fit_32bit_scale(channel_stats)
        for native_scale, channel_stats in zip(scales_16bit, stats, strict=True)
    ]
    max_errors = [scale.resolution * (1e-6 if bit_depth == 16 else 0.5) for scale in scales]
    for channel, channel_stats, max_error in zip(channels, stats, max_errors, strict=True):
        losses += list_rounding_losses(channel, channel_stats, max_error, "use .csv to keep more")
    if any(
        c.n_samples < n_frames * frame_samples
        for c, frame_samples in zip(channels, samples_per_frame, strict=True)
    ):
        losses.append(
            "shorter channels are padded with missing samples, which other programs count"
        )
    if any(channel.highpass_hz or channel.lowpass_hz for channel in channels):
        losses.append("WFDB cannot store the channels' passbands")
    if any(channel.notch_hz or channel.transducer for channel in channels):
        losses.append("WFDB cannot store the channels' transducers and notch filters")
    record_name = _sanitize_record_name(path.stem)
    signal_path = path.with_name(f"{record_name}.dat")
    if record_name != path.stem:
        losses.append(
            f"WFDB names hold only letters, digits and _: the samples go to {signal_path.name}, "
            f"and WFDB's C tools will not open {path.name} under that name"
        )
    max_fs_hz = max(channel.fs_hz for channel in channels)
    rows_by_path = _group_by_annotator(rows, path)
    exported_rows = [row for file_rows in rows_by_path.values() for row in file_rows]
    losses += _list_annotation_losses(
        exported_rows, max_fs_hz, [channel.label for channel in channels]
    )
    annotation_paths = map(path.with_suffix, (*_BEAT_SUFFIXES.values(), _MARKS_SUFFIX))
    obsolete_paths = [file for file in annotation_paths if file not in rows_by_path]

    def write_files(directory: Path, progress: Progress) -> None:
        initial_values, checksums = list[int](), np.zeros(len(channels), dtype=np.int64)
        frames_per_block = max(BLOCK_VALUES // sum(samples_per_frame), 1)
        with (directory / signal_path.name).open("wb") as file:
            for first_frame in range(0, n_frames, frames_per_block):
                progress(0.6 * first_frame / n_frames)
                frames = range(n_frames)[first_frame : first_frame + frames_per_block]
                signal_blocks = read_digital_frames(channels, scales, samples_per_frame, frames)
                initial_values = initial_values or [int(part[0, 0]) for part in signal_blocks]
                checksums = (
                    checksums + np.array([part.sum(dtype=np.int64) for part in signal_blocks])
                ) % 2**16
                file.write(pack_integers(np.hstack(signal_blocks), bit_depth // 8).data)
        lines = [
            f"{record_name} {len(channels)} {_format_decimal(frame_hz)} "
            f"{n_frames}{_format_start(recording)}"
        ]
        for channel, scale, frame_samples, initial_value, checksum in zip(
            channels, scales, samples_per_frame, initial_values, checksums.tolist(), strict=True
        ):
            unit = "NU" if channel.unit == UNCALIBRATED else re.sub(r"\s", "_", channel.unit)
            lines.append(
                f"{signal_path.name} {bit_depth}{f'x{frame_samples}' if frame_samples > 1 else ''} "
                f"{_format_decimal(1 / scale.resolution)}({round(scale.digital_zero)})/{unit} "
                f"{bit_depth} 0 {initial_value} "
                f"{(checksum ^ 2**15) - 2**15} 0 {' '.join(channel.label.split())}"
            )
        for text in _build_comments(recording, n_frames, samples_per_frame):
            width = _MAX_COMMENT_BYTES if text.isascii() else _MAX_COMMENT_BYTES // 4
            lines += [f"# {part}" for part in textwrap.wrap(text, width) or [""]]
        (directory / path.name).write_bytes("\n".join([*lines, ""]).encode(errors="replace"))
        for annotation_path, file_rows in rows_by_path.items():
            _write_marks(file_rows, directory / annotation_path.name, max_fs_hz)
        reloaded = read_wfdb(directory / path.name, NO_OPTIONS)
        verify_progress = scale_progress(progress, 0.6, 1.0)
        verify_samples(path, channels, reloaded.channels, max_errors, verify_progress)

    return ExportPlan(
        [path, signal_path, *rows_by_path], tuple(losses), write_files, obsolete_paths
    )


def _group_by_annotator(rows: Sequence[MarkRow], path: Path) -> dict[Path, list[MarkRow]]:
    """Group `rows` by annotation file. Beats from a file such as `100.atr` retain its suffix."""
    series_keys = dict.fromkeys((row.rater, row.heart) for row in rows if row.is_beat)
    suffixes = {key: _BEAT_SUFFIXES[key[1]] for key in series_keys if not key[0]}
    heart_by_suffix = {suffix: heart for heart, suffix in _BEAT_SUFFIXES.items()}
    for rater, heart in series_keys:
        match = _ANNOTATOR_PATTERN.fullmatch(rater)
        is_unused = match and match[1] not in suffixes.values()
        if match and is_unused and heart_by_suffix.get(match[1]) in (None, heart):
            suffixes[rater, heart] = match[1]
    rows_by_path: dict[Path, list[MarkRow]] = {}
    for row in rows:
        suffix = suffixes.get((row.rater, row.heart)) if row.is_beat else None
        file = path.with_suffix(suffix or _MARKS_SUFFIX)
        rows_by_path.setdefault(file, []).append(
            row._replace(rater="") if suffix and row.rater else row
        )
    return rows_by_path


def plan_wfdb_marks_export(rows: Sequence[MarkRow], path: Path, recording: Recording) -> ExportPlan:
    """Plan a single annotation file for all `rows`."""
    fs_hz = max((channel.fs_hz for channel in recording.channels), default=1000.0)
    return ExportPlan(
        [path],
        tuple(_list_annotation_losses(rows, fs_hz, None)),
        lambda directory, progress: _write_marks(rows, directory / path.name, fs_hz),
    )


def _list_annotation_losses(
    rows: Sequence[MarkRow], fs_hz: float, labels: Sequence[str] | None
) -> list[str]:
    losses = list_text_losses(
        expand_channel_sets(rows, labels or ()),
        annotations.format_aux_text,
        labels,
        "WFDB, with 255 bytes to a text,",
    )
    if negative_onset_count := sum(row.onset_s * fs_hz < -0.5 for row in rows):
        losses.append(f"{negative_onset_count} annotations before the first sample are moved to it")
    max_shift_s = max((abs(math.remainder(row.onset_s, 1 / fs_hz)) for row in rows), default=0.0)
    if max_shift_s > 0.001:
        losses.append(
            "WFDB rounds annotation times to samples, which moves some by up to "
            f"{1000 * max_shift_s:.2g} ms"
        )
    return losses


def _write_marks(rows: Sequence[MarkRow], path: Path, fs_hz: float) -> None:
    rows = expand_channel_sets(rows)
    path.write_bytes(annotations.encode_annotations(rows, fs_hz))
    reloaded_marks = annotations.read_annotations(path, None, None)
    if reloaded_marks is None or len(expand_channel_sets(reloaded_marks.rows)) != len(rows):
        raise build_verification_error(path, "the annotations")


def _sanitize_record_name(stem: str) -> str:
    """Replace invalid characters, appending a digest so that distinct names remain distinct."""
    sanitized_stem = re.sub(r"[^A-Za-z0-9_-]", "_", stem)
    digest = hashlib.sha256(stem.encode(errors="replace")).hexdigest()[:4]
    return stem if sanitized_stem == stem else f"{sanitized_stem}_{digest}"


def _compute_frame_layout(channels: Sequence[Channel], path: Path) -> tuple[float, list[int]]:
    """Return the highest frame rate that divides every rate, and each channel's frame size."""
    min_fs_hz = min(channel.fs_hz for channel in channels)
    ratios = [Fraction(channel.fs_hz / min_fs_hz).limit_denominator(2000) for channel in channels]
    common_denominator = math.lcm(*(ratio.denominator for ratio in ratios))
    samples_per_frame = [int(ratio * common_denominator) for ratio in ratios]
    frame_hz = min_fs_hz / common_denominator
    if max(samples_per_frame) > _MAX_SAMPLES_PER_FRAME or any(
        abs(frame_samples * frame_hz / channel.fs_hz - 1) * channel.n_samples > 0.1
        for channel, frame_samples in zip(channels, samples_per_frame, strict=True)
    ):
        raise FetalviewError(
            f"{path}: WFDB needs sampling rates that are multiples of one frame rate; export "
            "the channels of each rate separately"
        )
    return frame_hz, samples_per_frame


def _build_scale(resolution: float, baseline: int, bit_depth: int) -> Scale:
    half_range = 2 ** (bit_depth - 1)
    limits = (-half_range - baseline) * resolution, (half_range - 1 - baseline) * resolution
    return Scale(-half_range, half_range - 1, *limits, -half_range)


def _fit_16bit_scale(stats: SampleStats) -> Scale | None:
    """Return a lossless 16-bit scale with the source's resolution.

    Return None if the source has no scale with an integer baseline, or its values exceed the range.
    """
    if not (native_scale := stats.scale) or native_scale.digital_zero != round(
        native_scale.digital_zero
    ):
        return None
    resolution = abs(native_scale.resolution)
    min_level = round(stats.minimum / resolution)
    max_level = round(stats.maximum / resolution)
    baseline = 0 if max(-min_level, max_level) < 2**15 else -(min_level + max_level) // 2
    is_in_range = max(-min_level - baseline, max_level + baseline) < 2**15 and abs(baseline) < 2**31
    return _build_scale(resolution, baseline, 16) if is_in_range else None


def _fit_32bit_scale(stats: SampleStats) -> Scale:
    """Return the finest 32-bit scale whose resolution is decimal or divides the source's."""
    min_resolution = max(-stats.minimum, stats.maximum, 1e-15) / (2**31 - 2)
    if stats.scale and (resolution := abs(stats.scale.resolution)) >= min_resolution:
        return _build_scale(
            resolution / 2 ** min(math.floor(math.log2(resolution / min_resolution)), 16), 0, 32
        )
    return _build_scale(10.0 ** math.ceil(math.log10(min_resolution)), 0, 32)


def _format_decimal(value: float) -> str:
    return np.format_float_positional(value, 14, fractional=False, trim="-")


def _format_start(recording: Recording) -> str:
    if (start_time := recording.start_time) is None:
        return ""
    fraction = f".{start_time.microsecond:06}".rstrip("0").rstrip(".")
    date = f" {start:%d/%m}/{start.year:04}" if (start := recording.start) else ""
    return f" {start_time:%H:%M:%S}{fraction}{date}"


def _build_comments(
    recording: Recording, n_frames: int, samples_per_frame: Sequence[int]
) -> list[str]:
    header = recording.header
    lines = header.get("comments", "").splitlines()
    lines += [
        f"{key}: {' '.join(header[key].split())}"
        for key in ("patient", "recording")
        if header.get(key)
    ]
    lines += [export_metadata.SIMULATED_MARKER] * (
        recording.simulated and export_metadata.SIMULATED_MARKER not in lines
    )
    for signal_index, (channel, frame_samples) in enumerate(
        zip(recording.channels, samples_per_frame, strict=True)
    ):
        sample_count = channel.n_samples if channel.n_samples < n_frames * frame_samples else None
        lines.append(
            export_metadata.encode_metadata(
                signal=signal_index,
                role=channel.role.value,
                n=sample_count,
                ecg_removed_by=quote(channel.ecg_removed_by) or None,
            )
        )
    return lines + [
        export_metadata.encode_metadata(gap=f"{start:.9f}:{stop:.9f}")
        for start, stop in recording.gaps
    ]
