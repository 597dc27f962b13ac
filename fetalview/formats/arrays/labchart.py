"""LabChart MAT export, in which one vector concatenates all channels of all blocks."""

from datetime import datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fetalview.core import FetalviewError, Recording, SampleSource, Span, intervals
from fetalview.formats.arrays.variables import Variables
from fetalview.formats.shared import limits
from fetalview.formats.shared.assembly import (
    ChunkedSource,
    ScaledSource,
    Signal,
    assemble_recording,
)
from fetalview.formats.shared.calibration import parse_unit
from fetalview.formats.shared.options import ReadOptions, is_valid_rate
from fetalview.formats.tables.matrix import fingerprint_columns

# MATLAB datenums start at year 0, Python ordinals at year 1.
_DATENUM_OFFSET_DAYS = 366


def is_labchart(variables: Variables) -> bool:
    """Return whether the variables that index LabChart's data vector are present."""
    return {"data", "datastart", "dataend", "samplerate"} <= set(variables)


def read_labchart(path: Path, variables: Variables, options: ReadOptions) -> Recording:
    """Read a LabChart export, placing each block at its start time with gaps in between."""
    try:
        with np.errstate(all="raise"):
            return _build_recording(path, variables, options)
    except ValueError, IndexError, TypeError, ArithmeticError, AttributeError:
        raise FetalviewError(
            f"{path}: its LabChart variables are inconsistent; export it again"
        ) from None


def _build_recording(path: Path, variables: Variables, options: ReadOptions) -> Recording:
    data = np.ravel(variables["data"])
    titles = variables.get("titles") or [""] * len(np.atleast_1d(variables["datastart"]))

    def get_block_matrix(name: str, default: float) -> NDArray[Any]:
        """Return the variable `name` as a (channel, block) array."""
        value = variables.get(name, np.full(variables["datastart"].shape, default))
        return np.reshape(value, (len(titles), -1)).astype(np.float64)

    first_indices, last_indices, rates_hz = (
        get_block_matrix(name, 0) for name in ("datastart", "dataend", "samplerate")
    )
    unit_indices, offsets = get_block_matrix("unittextmap", -1), get_block_matrix("scaleoffset", 0)
    gains = get_block_matrix("scaleunits", 1)
    has_samples = (first_indices >= 1) & (last_indices >= first_indices)
    if last_indices.max() > len(data) or not all(map(is_valid_rate, rates_hz[has_samples])):
        raise ValueError
    durations_s = np.where(
        has_samples, (last_indices - first_indices + 1) / np.where(has_samples, rates_hz, 1), 0
    ).max(axis=0)
    datenums = np.ravel(variables.get("blocktimes", np.zeros(len(durations_s))))
    onsets_s, end_s = [], 0.0
    for datenum, duration_s in zip(datenums.tolist(), durations_s.tolist(), strict=True):
        onsets_s.append(max(round((datenum - datenums[0]) * 86400, 3), end_s))
        end_s = onsets_s[-1] + duration_s
    recorded_intervals = list(zip(onsets_s, (onsets_s + durations_s).tolist(), strict=True))
    gaps = intervals.subtract_intervals([(0.0, end_s)], recorded_intervals)

    def build_source(
        channel: int, units: dict[int, str], fs_hz: float, factor: float
    ) -> SampleSource:
        chunks: list[tuple[int, SampleSource]] = []
        relative_factor = factor / parse_unit(units[min(units)])[1]
        for block, unit in units.items():
            gain = gains[channel, block] * relative_factor * parse_unit(unit)[1]
            raw_samples = data[
                int(first_indices[channel, block]) - 1 : int(last_indices[channel, block])
            ]
            samples = ScaledSource(raw_samples, gain, offsets[channel, block] * gain)
            chunks.append((round(onsets_s[block] * fs_hz), samples))
        sample_count = chunks[-1][0] + len(chunks[-1][1])
        limits.check_gap_length(path, sample_count - sum(len(p) for _, p in chunks))
        return ChunkedSource(chunks, sample_count)

    signals, unit_names = [], ["", *variables.get("unittext", [])]
    for channel, title in enumerate(titles):
        blocks = np.flatnonzero(has_samples[channel]).tolist()
        units = {block: unit_names[max(int(unit_indices[channel, block]), 0)] for block in blocks}
        if len({(rates_hz[channel, b], parse_unit(units[b])[0]) for b in blocks}) > 1:
            raise FetalviewError(
                f"{path}: {title} changes its rate or unit between blocks; "
                "export each block to a file of its own"
            )
        if blocks:
            fs_hz = float(rates_hz[channel, blocks[0]])
            source_factory = partial(build_source, channel, units, fs_hz)
            signals.append(Signal(title, units[blocks[0]], fs_hz, source_factory))
    start = None
    if datenums[0] > _DATENUM_OFFSET_DAYS + 1:
        start = datetime.fromordinal(int(datenums[0]) - _DATENUM_OFFSET_DAYS)
        start += timedelta(seconds=round(datenums[0] % 1 * 86400, 3))
    return assemble_recording(
        path,
        signals,
        options,
        fingerprint=fingerprint_columns([data]),
        start=start,
        gaps=gaps,
        spans=_read_comments(
            variables, onsets_s, dict(enumerate(titles, 1)), {s.label for s in signals}
        ),
    )


def _read_comments(
    variables: Variables, onsets_s: list[float], titles: dict[int, str], labels: set[str]
) -> tuple[Span, ...]:
    if "com" not in variables or "comtext" not in variables:
        return ()
    spans, ticks_hz = [], np.ravel(variables.get("tickrate", variables["samplerate"].max()))
    for channel, block, tick, _, text in np.reshape(variables["com"], (-1, 5)).astype(int).tolist():
        onset_s = onsets_s[block - 1] + tick / float(ticks_hz[min(block, len(ticks_hz)) - 1])
        label = titles[channel] if titles.get(channel) in labels else None
        spans.append(Span(onset_s, 0.0, variables["comtext"][text - 1].strip(), label or None))
    return tuple(sorted(spans, key=lambda span: span.onset_s))
