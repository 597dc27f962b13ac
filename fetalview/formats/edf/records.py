"""Selection of the data record duration, and distribution of annotations over records."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fetalview.core import Channel
from fetalview.formats.shared.mark_rows import MarkRow, format_mark_text

TICKS_PER_S = 10**7
# The specification recommends the first limit; the strict reader enforces the second.
_RECOMMENDED_RECORD_BYTES, _MAX_RECORD_BYTES = 61_440, 8 * 2**20
_MAX_RECORD_COUNT = 99_999_999
_MAX_RECORD_S = 600
_MAX_ANNOTATION_OVERHEAD_BYTES = 64 * 2**20
# EDF+ also allows newlines, but edfio and MNE then skip the entire annotation.
_CONTROL_CHAR_MAP = {code: " " for code in range(32) if chr(code) != "\t"}


@dataclass(frozen=True)
class RecordLayout:
    """Partition of the samples into data records."""

    record_ticks: int
    samples_per_record: tuple[int, ...]
    n_records: int
    # Maximum timing error of any sample.
    drift_s: float


def select_record_layout(channels: Sequence[Channel], bytes_per_sample: int) -> RecordLayout | None:
    """Select a record duration that fits the header, or return None.

    Priorities: exact sampling rates, then no padding, then a duration close to 1 s.
    """
    rates_hz, sample_counts = np.array(sorted({(c.fs_hz, c.n_samples) for c in channels})).T
    total_hz = sum(channel.fs_hz for channel in channels)
    max_record_s = min(
        max(_MAX_RECORD_S, 1 / rates_hz[0]), _MAX_RECORD_BYTES / bytes_per_sample / total_hz
    )
    best_candidate: tuple[float, RecordLayout] | None = None
    # Try short records first: they suit most rates, and the full search is slower.
    for limit_s in (min(4.0, max_record_s), max_record_s):
        candidate_count = min(int(limit_s * rates_hz[0] + 1e-6), 2_000_000 // len(rates_hz))
        if not candidate_count:
            continue
        durations_s = np.arange(1, candidate_count + 1) / rates_hz[0]
        precision = 10.0 ** (6 - np.floor(np.log10(np.maximum(durations_s, 1))))
        durations_s = np.maximum(np.rint(durations_s * precision) / precision, 1e-6)
        record_lengths = np.maximum(np.rint(durations_s[:, None] * rates_hz), 1)
        record_counts = np.ceil(sample_counts / record_lengths).max(axis=1)
        drift_s = np.abs(
            sample_counts * durations_s[:, None] / record_lengths - sample_counts / rates_hz
        ).max(axis=1)
        drift_samples = drift_s * rates_hz[-1]
        padding_s = ((record_counts[:, None] * record_lengths - sample_counts) / rates_hz).max(
            axis=1
        )
        cost = (
            np.where(drift_samples > 1e-5, 100 + 1e4 * drift_samples, 0)
            + 4.0 * (padding_s > 0)
            + np.abs(np.log(durations_s))
            + 0.5 * (durations_s * total_hz * bytes_per_sample > _RECOMMENDED_RECORD_BYTES)
            + 0.5 * (np.abs(durations_s * 1000 - np.rint(durations_s * 1000)) > 1e-6)
            + np.where(record_counts > _MAX_RECORD_COUNT, np.inf, 0)
        )
        best_index = int(cost.argmin())
        samples_per_record = tuple(
            max(round(durations_s[best_index] * c.fs_hz), 1) for c in channels
        )
        ticks = round(durations_s[best_index] * TICKS_PER_S)
        best_candidate = (
            cost[best_index],
            RecordLayout(
                ticks,
                samples_per_record,
                int(record_counts[best_index]),
                float(drift_s[best_index]),
            ),
        )
        if best_candidate[0] < 100:
            break
    return best_candidate[1] if best_candidate and math.isfinite(best_candidate[0]) else None


def format_ticks(ticks: int) -> str:
    """Format `ticks` as unsigned seconds without trailing zeros."""
    integer_part, fraction = divmod(abs(ticks), TICKS_PER_S)
    return f"{integer_part}.{fraction:07}".rstrip("0").rstrip(".")


def format_annotation_text(row: MarkRow) -> str:
    """Return the text of `row` with control characters replaced by spaces."""
    return format_mark_text(row).translate(_CONTROL_CHAR_MAP) or " "


def encode_tals(rows: Sequence[MarkRow], origin_ticks: int) -> list[tuple[int, bytes]]:
    """Return (ticks from the first sample, time-stamped annotation list) per mark, by onset."""
    tals = []
    for row in sorted(rows, key=lambda row: row.onset_s):
        onset = origin_ticks + round(row.onset_s * TICKS_PER_S)
        duration = (
            f"\x15{format_ticks(round(row.duration_s * TICKS_PER_S))}" if row.duration_s else ""
        )
        sign = "-" if onset < 0 else "+"
        text = f"{sign}{format_ticks(onset)}{duration}\x14{format_annotation_text(row)}\x14\0"
        tals.append((onset - origin_ticks, text.encode(errors="replace")))
    return tals


def distribute_tals(tals: Sequence[tuple[int, bytes]], layout: RecordLayout) -> dict[int, bytes]:
    """Map record indices to the TALs whose onsets they contain.

    Every record is as large as the fullest one, so a dense cluster overflows to adjacent records.
    """
    remaining_bytes = sum(len(tal) for _, tal in tals)
    capacity = remaining_bytes // layout.n_records + 1
    if layout.record_ticks:
        cluster_bytes = _MAX_ANNOTATION_OVERHEAD_BYTES // layout.n_records
        capacity = max(4 * capacity, min(cluster_bytes, _MAX_RECORD_BYTES // 8))
    buffers: dict[int, bytearray] = {}
    index = 0
    for ticks, tal in tals:
        onset_index = ticks // layout.record_ticks if layout.record_ticks else 0
        index += len(buffers.get(index, b"")) >= capacity and index < layout.n_records - 1
        index = max(index, min(onset_index, layout.n_records - 1 - remaining_bytes // capacity))
        buffers.setdefault(index, bytearray()).extend(tal)
        remaining_bytes -= len(tal)
    return {index: bytes(buffer) for index, buffer in buffers.items()}


def encode_timekeeping_tal(ticks: int) -> bytes:
    """Return the TAL that gives the onset of a data record."""
    return b"+%s\x14\x14\0" % format_ticks(ticks).encode()
