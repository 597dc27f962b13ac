"""Biopac AcqKnowledge reader, based on bioread."""

import logging
import math
import warnings
from functools import partial
from pathlib import Path
from typing import Any

from fetalview.core import FetalviewError, Recording, SampleSource
from fetalview.core.marks import NORMAL
from fetalview.formats.shared import limits
from fetalview.formats.shared.assembly import (
    ScaledSource,
    Signal,
    assemble_recording,
    make_labels_unique,
)
from fetalview.formats.shared.mark_rows import MarkRow, split_mark_rows
from fetalview.formats.shared.options import ReadOptions
from fetalview.formats.tables.matrix import fingerprint_columns


def read_acqknowledge(path: Path, options: ReadOptions) -> Recording:
    """Load the full file into memory, retaining each channel's dtype and sampling rate."""
    try:
        datafile = _load_datafile(path)
        channels = [channel for channel in datafile.channels if channel.point_count]
        signals = [
            Signal(c.name, c.units, float(f"{c.samples_per_second:.9g}"), partial(_build_source, c))
            for c in channels
        ]
    except FetalviewError, MemoryError, PermissionError, ImportError, DeprecationWarning:
        raise
    except Exception as error:  # Corrupt files raise many exception types.
        raise _build_format_error(path) from error
    labels = make_labels_unique([signal.label for signal in signals], [])
    label_by_number = {
        channel.order_num: label for channel, label in zip(channels, labels, strict=True)
    }
    rows = []
    for marker in datafile.event_markers or ():
        onset_s = marker.sample_index / datafile.samples_per_second
        label = marker.text or (marker.type if marker.type_code else "Marker")
        is_beat = marker.type_code == "qrs "
        channel = label_by_number.get(marker.channel_number)
        rows.append(MarkRow(onset_s, 0.0, NORMAL if is_beat else label, channel, is_beat=is_beat))
    beats, spans = split_mark_rows(rows, path.name)
    first_marker = datafile.event_markers[0] if datafile.event_markers else None
    # Only the marker at the start of the first segment gives the recording start time.
    is_segment_start = (
        first_marker and first_marker.sample_index == 0 and first_marker.type_code == "apnd"
    )
    start = first_marker.date_created_utc if first_marker and is_segment_start else None
    notes = ["its markers could not be read"] * (datafile.event_markers is None)
    notes += ["the start is in UTC, as AcqKnowledge stores it"] * bool(start)
    return assemble_recording(
        path,
        signals,
        options,
        notes,
        fingerprint=fingerprint_columns([channel.raw_data for channel in channels]),
        start=start and start.replace(tzinfo=None),
        beats=beats,
        spans=spans,
    )


def _load_datafile(path: Path) -> Any:
    import bioread

    logging.getLogger("bioread").disabled = True  # It logs to stderr.
    # bioread sets ctypes' `_pack_` without `_layout_`, and assigns to `ndarray.dtype`.
    # Python 3.14 and NumPy 2.5 deprecate these, which says nothing about the file.
    warnings.filterwarnings("ignore", "Due to '_pack_', the 'StructClass'", DeprecationWarning)
    warnings.filterwarnings("ignore", category=DeprecationWarning, module=r"bioread\.")
    with path.open("rb") as file:
        reader = bioread.reader_for_streaming(file)
        channels = reader.datafile.channels
        limits.check_channel_count(path, len(channels))
        limits.check_value_count(path, sum(c.point_count for c in channels))
        # bioread allocates one full channel interleaving cycle, and zero-pads a truncated file.
        interleave_length = math.lcm(*(channel.frequency_divider for channel in channels)) * len(
            channels
        )
        if (
            interleave_length > 2**22
            or min(min(c.point_count, c.frequency_divider - 1) for c in channels) < 0
            or reader.data_start_offset + reader.data_length > path.stat().st_size
        ):
            raise _build_format_error(path)
        file.seek(0)
        return bioread.read(file)


def _build_source(channel: Any, factor: float) -> SampleSource:
    return ScaledSource(
        channel.raw_data, channel.raw_scale_factor * factor, channel.raw_offset * factor
    )


def _build_format_error(path: Path) -> FetalviewError:
    return FetalviewError(
        f"{path}: is not a complete AcqKnowledge file; obtain an intact copy, or save it as "
        "text or MAT"
    )
