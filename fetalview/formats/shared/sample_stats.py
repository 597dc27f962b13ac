"""Single-pass sample statistics for export planning, and verification after writing."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fetalview.core import MICROVOLT, Channel, Floats, Progress, intervals
from fetalview.core.units import format_unit
from fetalview.formats.shared.calibration import Scale
from fetalview.formats.shared.staging import build_verification_error

BLOCK_VALUES = 2**20
_BLOCK_SAMPLES = 2**18
_MAX_MISSING_RUNS = 10_000
_TOLERANCE_UV = 0.1
# Rounding tolerance for units other than µV, as a fraction of the signal's spread.
_TOLERANCE_FRACTION = 0.002


@dataclass
class SampleStats:
    """Value range and missing samples of one channel."""

    minimum: float = math.inf
    maximum: float = -math.inf
    # Median over blocks of the range from the 5th to the 95th percentile.
    spread: float = 0.0
    n_missing: int = 0
    # The first runs of missing samples, as (start, stop) indices.
    missing_runs: list[tuple[int, int]] = field(default_factory=list)
    # Scale of the source file, if the samples are unmodified.
    scale: Scale | None = None


def _iter_blocks(
    channels: Sequence[Channel], progress: Progress
) -> Iterator[tuple[int, int, Floats]]:
    """Yield (channel index, start, samples) in time order, to read an interleaved file once."""
    max_sample_count = max(channel.n_samples for channel in channels)
    block_count = -(-max_sample_count // _BLOCK_SAMPLES)
    for block_index in range(block_count):
        progress(block_index / block_count)
        for index, channel in enumerate(channels):
            start, stop = (
                channel.n_samples * k // block_count for k in (block_index, block_index + 1)
            )
            if start < stop:
                yield index, start, channel.read(start, stop)


def compute_sample_stats(channels: Sequence[Channel], progress: Progress) -> list[SampleStats]:
    """Return the statistics of each channel, from one pass over all samples."""
    all_stats = [SampleStats(scale=find_scale(channel.source)) for channel in channels]
    spreads: list[list[float]] = [[] for _ in channels]
    for index, start, values in _iter_blocks(channels, progress):
        stats, finite_mask = all_stats[index], np.isfinite(values)
        if not finite_mask.all():
            stats.n_missing += int((~finite_mask).sum())
            remaining_capacity = _MAX_MISSING_RUNS - len(stats.missing_runs)
            stats.missing_runs += map(
                tuple, (start + intervals.find_runs(~finite_mask)[:remaining_capacity]).tolist()
            )
            values = values[finite_mask]
        if len(values):
            stats.minimum = min(stats.minimum, float(values.min()))
            stats.maximum = max(stats.maximum, float(values.max()))
            subsample = np.sort(values[:: len(values) // 500 + 1])
            spreads[index].append(
                float(subsample[-1 - len(subsample) // 20] - subsample[len(subsample) // 20])
            )
    for stats, block_spreads in zip(all_stats, spreads, strict=True):
        if block_spreads:
            stats.spread = sorted(block_spreads)[len(block_spreads) // 2]
        else:
            stats.minimum = stats.maximum = 0.0
    return all_stats


def find_scale(source: object) -> Scale | None:
    """Return the scale of `source` or None, following wrappers via their `source` attribute."""
    while source is not None and not isinstance(getattr(source, "scale", None), Scale):
        source = getattr(source, "source", None)
    return getattr(source, "scale", None)


def list_rounding_losses(
    channel: Channel, stats: SampleStats, max_error: float, remedy: str
) -> list[str]:
    """Return a message if the quantization error `max_error` is significant, otherwise []."""
    tolerance = _TOLERANCE_UV if channel.unit == MICROVOLT else _TOLERANCE_FRACTION * stats.spread
    if max_error <= tolerance or stats.minimum == stats.maximum:
        return []
    unit = format_unit(channel.unit)
    return [
        f"{channel.label} loses precision: it ranges from {stats.minimum:.6g} to "
        f"{stats.maximum:.6g} {unit}, so its samples are rounded by up to {max_error:.2g} {unit}; "
        f"{remedy}"
    ]


def read_digital_frames(
    channels: Sequence[Channel], scales: Sequence[Scale], frame_sizes: Sequence[int], frames: range
) -> list[NDArray[np.int32]]:
    """Return a (frame, sample) array per channel, padded with the missing code past its end."""
    blocks = []
    for channel, scale, size in zip(channels, scales, frame_sizes, strict=True):
        values = channel.read(frames.start * size, frames.stop * size)
        if pad_count := len(frames) * size - len(values):
            values = np.concatenate((values, np.full(pad_count, np.nan)))
        blocks.append(scale.to_digital(values).reshape(-1, size))
    return blocks


def verify_samples(
    file: Path,
    expected_channels: Sequence[Channel],
    actual_channels: Sequence[Channel],
    max_errors: Sequence[float],
    progress: Progress,
) -> None:
    """Raise unless each channel reads back within its entry of `max_errors`."""
    if [c.n_samples for c in expected_channels] != [c.n_samples for c in actual_channels]:
        raise build_verification_error(file, "the number of samples")
    for index, start, values in _iter_blocks(expected_channels, progress):
        actual_values = actual_channels[index].read(start, start + len(values))
        differences = actual_values - values
        if max(differences.max(), -differences.min()) <= 1.01 * max_errors[index]:
            continue
        # A heart rate of zero reads as missing.
        missing_mask = ~np.isfinite(values) | (
            np.isnan(actual_values) & (np.abs(values) < 0.5 + max_errors[index])
        )
        tolerance = 1.01 * max_errors[index] + 1e-11 * np.abs(values)
        if not np.where(
            missing_mask, np.isnan(actual_values), np.abs(actual_values - values) <= tolerance
        ).all():
            raise build_verification_error(file, expected_channels[index].label)
