"""Reader for single-segment and multi-segment WFDB records."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from pathlib import Path
from urllib.parse import unquote

from fetalview.core import FetalviewError, Recording, SampleSource, Stretch, intervals
from fetalview.formats.shared import export_metadata, limits
from fetalview.formats.shared.assembly import (
    ChunkedSource,
    Signal,
    assemble_recording,
    make_labels_unique,
)
from fetalview.formats.shared.calibration import parse_unit
from fetalview.formats.shared.options import MarksOnlyError, ReadOptions
from fetalview.formats.shared.random_access import compute_fingerprint
from fetalview.formats.wfdb.header import (
    NULL_FORMAT,
    NULL_NAME,
    SignalLine,
    WfdbHeader,
    read_wfdb_header,
)
from fetalview.formats.wfdb.samples import SignalFile, WfdbSource

_MAX_FINGERPRINT_FILES = 8


@dataclass(frozen=True)
class _SegmentSignal:
    """One signal of one segment."""

    spec: SignalLine
    file: SignalFile | None
    index: int
    first_frame: int
    n_frames: int


def read_wfdb(path: Path, options: ReadOptions) -> Recording:
    header = read_wfdb_header(path)
    notes = list(header.notes)
    gaps: list[Stretch] = []
    if header.segments:
        signal_segments, n_frames = _open_segments(header, gaps, notes)
    else:
        opened_signals = _open_signals(header, 0, header.n_frames, notes, keep_open=True)
        signal_segments = [[signal] for signal in opened_signals]
        n_frames = opened_signals[0].n_frames if opened_signals else 0
    if not signal_segments:
        raise MarksOnlyError.from_path(path)
    metadata_entries = [
        metadata for metadata in map(export_metadata.decode_metadata, header.comments) if metadata
    ]
    metadata_by_signal = {export_metadata.get_integer(m, "signal"): m for m in metadata_entries}
    for metadata in metadata_entries:
        if match := re.fullmatch(r"(\d+\.\d+):(\d+\.\d+)", metadata.get("gap", "")):
            gaps.append((float(match[1]), float(match[2])))
    signals = []
    for signal_index, segment_signals in enumerate(signal_segments):
        spec = segment_signals[0].spec
        sample_count = n_frames * spec.samples_per_frame
        stored_count = sum(s.n_frames for s in segment_signals if s.file) * spec.samples_per_frame
        limits.check_gap_length(path, sample_count - stored_count)
        metadata = metadata_by_signal.get(signal_index, {})
        if 0 < (declared_count := export_metadata.get_integer(metadata, "n") or 0) < sample_count:
            sample_count = declared_count
        fs_hz = float(f"{header.frame_hz * spec.samples_per_frame:.12g}")
        source_factory = partial(_build_source, segment_signals, sample_count)
        role, chain = (
            export_metadata.get_role(metadata),
            unquote(metadata.get("ecg_removed_by", "")),
        )
        signals.append(
            Signal(spec.label, spec.unit, fs_hz, source_factory, role, ecg_removed_by=chain)
        )
    files = list(dict.fromkeys(s.file for segments in signal_segments for s in segments if s.file))
    probes = (f.file.read_probes(f.offset, f.file.size) for f in files[:_MAX_FINGERPRINT_FILES])
    layout = repr(
        [n_frames, *((c[0].spec.samples_per_frame, c[0].spec.skew) for c in signal_segments)]
    )
    comments = [text for text in header.comments if not export_metadata.decode_metadata(text)]
    return assemble_recording(
        path,
        signals,
        options,
        notes,
        fingerprint=compute_fingerprint((layout.encode(), *probes)),
        start=header.start,
        undated_start=header.undated_start,
        gaps=intervals.merge_intervals(gaps),
        header={"comments": "\n".join(comments)} if comments else {},
        simulated=export_metadata.SIMULATED_MARKER in comments,
    )


def iter_record_files(path: Path) -> Iterator[Path]:
    """Yield the header path and every file that the header references."""
    header = read_wfdb_header(path)
    yield path
    for record_header in (
        header,
        *(read_wfdb_header(p) for p in _list_segment_paths(header) if p.is_file()),
    ):
        yield record_header.path
        yield from (
            _resolve_signal_path(record_header, spec.file)
            for spec in record_header.signals
            if not _is_null(spec)
        )


def _list_segment_paths(header: WfdbHeader) -> list[Path]:
    return [header.resolve_path(f"{name}.hea") for name, _ in header.segments if name != NULL_NAME]


def _resolve_signal_path(header: WfdbHeader, name: str) -> Path:
    """Locate the signal file `name`, which is stale if the record was moved or renamed."""
    local_path = header.resolve_path(re.split(r"[/\\:]", name)[-1])
    if local_path.name != name and ".." not in name and local_path.is_file():
        with suppress(FetalviewError):
            return header.resolve_path(name) if header.resolve_path(name).is_file() else local_path
        return local_path
    path = header.resolve_path(name)
    sibling_path = header.path.with_suffix(path.suffix or ".dat")
    is_single_file = len({spec.file for spec in header.signals}) == 1
    return sibling_path if is_single_file and not path.exists() and sibling_path.is_file() else path


def _open_signals(
    header: WfdbHeader,
    first_frame: int,
    declared_frame_count: int | None,
    notes: list[str],
    keep_open: bool,
) -> list[_SegmentSignal]:
    signal_entries: list[tuple[SignalLine, SignalFile | None, int]] = []
    for name, group in groupby(header.signals, key=lambda spec: spec.file):
        specs, file = list(group), None
        if not _is_null(specs[0]):
            path = _resolve_signal_path(header, name)
            if not path.exists():
                raise FetalviewError(
                    f"{header.path}: its signal file {name} is missing; put it beside the header"
                )
            if path.name != re.split(r"[/\\:]", name)[-1]:
                notes.append(f"the header names {name}, which is missing; {path.name} was read")
            file = SignalFile(path, specs, keep_open)
        signal_entries += [(spec, file, index) for index, spec in enumerate(specs)]
    files = [file for _, file, _ in signal_entries if file]
    n_frames = actual_frame_count = min(
        (file.n_frames for file in files), default=declared_frame_count or 0
    )
    if declared_frame_count is not None:
        n_frames = min(declared_frame_count, actual_frame_count)
        if declared_frame_count > actual_frame_count:
            shortest_filename = min(files, key=lambda file: file.n_frames).path.name
            if declared_frame_count > 100 * actual_frame_count:
                raise FetalviewError(
                    f"{header.path}: declares {declared_frame_count:,} samples but "
                    f"{shortest_filename} holds {actual_frame_count:,}; obtain an intact copy "
                    "of the record"
                )
            notes.append(
                f"{shortest_filename} is truncated: {actual_frame_count} of the header's "
                f"{declared_frame_count} samples were read"
            )
    return [
        _SegmentSignal(spec, file, index, first_frame, n_frames)
        for spec, file, index in signal_entries
    ]


def _open_segments(
    header: WfdbHeader, gaps: list[Stretch], notes: list[str]
) -> tuple[list[list[_SegmentSignal]], int]:
    """Return the segments of each signal and the total frame count.

    A zero-length first segment defines the layout, and later signals are matched to it by label.
    """
    signal_segments: dict[object, list[_SegmentSignal]] = {}
    is_variable_layout, frame_offset = header.segments[0][1] == 0, 0
    for name, frame_count in header.segments:
        segment = None if name == NULL_NAME else _read_segment_header(header, name)
        if segment is None or (
            frame_count and segment.signals and all(map(_is_null, segment.signals))
        ):
            gaps.append(
                (frame_offset / header.frame_hz, (frame_offset + frame_count) / header.frame_hz)
            )
        else:
            opened_signals = _open_signals(
                segment, frame_offset, frame_count, notes, keep_open=False
            )
            labels = make_labels_unique([signal.spec.label for signal in opened_signals], [])
            for signal_index, signal in enumerate(opened_signals):
                key = labels[signal_index] if is_variable_layout else signal_index
                if (
                    frame_count
                    and _is_null(signal.spec)
                    and (is_variable_layout or key in signal_segments)
                ):
                    continue
                segment_signals = signal_segments.setdefault(key, [])
                # A null signal has no metadata.
                if not is_variable_layout and segment_signals and not segment_signals[0].file:
                    segment_signals.clear()
                segment_signals.append(signal)
                first_spec = segment_signals[0].spec
                if (
                    segment.frame_hz != header.frame_hz
                    or signal.spec.samples_per_frame != first_spec.samples_per_frame
                    or parse_unit(signal.spec.unit)[0] != parse_unit(first_spec.unit)[0]
                ):
                    raise FetalviewError(
                        f"{header.path}: {labels[signal_index]} changes its rate or unit in "
                        f"segment {name}; open the segments one by one"
                    )
            if segment.segments:
                raise FetalviewError(
                    f"{header.path}: its segment {name} is itself multi-segment; open that segment"
                )
            limits.check_limit(header.path, len(signal_segments), limits.MAX_CHANNELS, "signals")
        frame_offset += frame_count
    return list(signal_segments.values()), frame_offset


def _read_segment_header(header: WfdbHeader, name: str) -> WfdbHeader:
    path = header.resolve_path(f"{name}.hea")
    if not path.is_file():
        raise FetalviewError(
            f"{header.path}: its segment {path.name} is missing; put it beside the header"
        )
    return read_wfdb_header(path)


def _is_null(spec: SignalLine) -> bool:
    return spec.file == NULL_NAME or spec.format == NULL_FORMAT


def _build_source(
    segment_signals: list[_SegmentSignal], sample_count: int, factor: float
) -> SampleSource:
    relative_factor = factor / parse_unit(segment_signals[0].spec.unit)[1]
    chunks = []
    for signal in segment_signals:
        if signal.file and signal.n_frames:
            gain = relative_factor * parse_unit(signal.spec.unit)[1]
            source = WfdbSource.from_signal_file(signal.file, signal.index, signal.n_frames, gain)
            chunks.append((signal.first_frame * signal.spec.samples_per_frame, source))
    if len(chunks) == 1 and len(chunks[0][1]) == sample_count:
        return chunks[0][1]
    return ChunkedSource(chunks, sample_count)
