"""Reader for every format of `mne.io.read_raw`."""

import re
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import datetime
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from fetalview.core import FetalviewError, Floats, Recording
from fetalview.core.paths import find_sibling_file
from fetalview.core.pauses import add_pauses_to_fingerprint
from fetalview.formats.arrays.variables import check_mat_size
from fetalview.formats.instruments.mne_raw import (
    MNE_LOCK,
    build_mne_recording,
    iter_annotation_rows,
)
from fetalview.formats.instruments.segments import Pause, insert_pauses, parse_segments, shift_rows
from fetalview.formats.shared import limits
from fetalview.formats.shared.mark_rows import MarkList, MarkRow
from fetalview.formats.shared.options import ReadOptions
from fetalview.formats.shared.random_access import RandomAccessFile, compute_fingerprint
from fetalview.formats.tables.text import decode_text

_FORMAT_NAMES = {
    **dict.fromkeys((".vhdr", ".vmrk", ".ahdr"), "BrainVision"),
    **{".set": "EEGLAB", ".eeg": "Nihon Kohden", ".lay": "Persyst", ".gz": "FIF"},
    **{".dat": "Curry or BCI2000", ".data": "Nicolet", ".mff": "EGI", ".cdt": "Curry"},
}
# Binary sample files of other formats have the same suffixes, and need their headers.
_HEADER_HINTS = {
    ".eeg": "if it has BrainVision samples, put {0}.vhdr beside it",
    ".dat": "if it has WFDB, BrainVision or Persyst samples, put {0}.hea, {0}.vhdr or {0}.lay "
    "beside it",
}
# MNE warnings about samples or marks. Most others concern electrode positions.
_RELEVANT_WARNING_PATTERN = re.compile(r"annotation|truncat|invalid tag|file ?name|not found", re.I)


def find_brainvision_files(header_path: Path) -> tuple[Path, Path]:
    """Return the data and marker file paths.

    A renamed set of files still lists its old names, so sibling files are the fallback.
    """
    limits.check_limit(
        header_path, header_path.stat().st_size, limits.MAX_HEADER_BYTES, "bytes of header"
    )
    data = header_path.read_bytes()
    if count_match := re.search(rb"(?im)^\s*NumberOfChannels\s*=\s*(\d{1,18})", data):
        limits.check_channel_count(header_path, int(count_match[1]))
    text = decode_text(data)

    def resolve_path(key: str, suffix: str) -> Path:
        match = re.search(rf"(?im)^{key} *=(?:.*[/\\:])?([^\0\r\n]*\w)", text)
        path = header_path.parent / match[1].strip() if match else header_path.with_suffix(suffix)
        sibling_path = find_sibling_file(header_path, path.suffix.lower() or suffix)
        return sibling_path if not path.is_file() and sibling_path.is_file() else path

    return resolve_path("DataFile", ".eeg"), resolve_path("MarkerFile", ".vmrk")


def read_mne_file(path: Path, options: ReadOptions) -> Recording:
    """Read a file lazily, unless it is compressed or stores its samples in a MAT struct."""
    import mne

    notes: list[str] = []
    pauses: list[Pause] = []
    samples = None
    with _translate_mne_errors(path, notes):
        if (suffix := path.suffix.lower()) == ".vhdr":
            raw, samples = _read_brainvision(path)
            rows, pauses = _read_marker_file(path, raw, notes)
        else:
            if suffix == ".set":
                check_mat_size(path)
            raw = mne.io.read_raw(path, verbose="warning")
            rows = list(iter_annotation_rows(raw.annotations, raw.first_time))
        if raw.preload or Path(raw.filenames[0]).suffix.lower() in (".set", ".gz"):
            limits.check_value_count(path, raw.n_times * len(raw.ch_names))
            samples = raw.get_data(verbose="warning")
        # These formats store an instantaneous event with a duration of one sample.
        max_instant_s = 0.0 if ".fif" in path.name.lower() else 1.001 / raw.info["sfreq"]
        events = (r if r.duration_s > max_instant_s else r._replace(duration_s=0.0) for r in rows)
    recording = build_mne_recording(raw, path, samples, events, options, notes)
    last_channel = recording.channels[-1]
    last_channel.read(last_channel.n_samples - 1)  # Detect truncation now, not while paging.
    leading_chunks = (
        c.source.read(0, min(c.n_samples, 2000)).tobytes() for c in recording.channels[:4]
    )
    # Other formats also store marks, so their bytes can change with the same samples.
    file = RandomAccessFile(Path(raw.filenames[0])) if suffix == ".vhdr" else None
    parts = [file.read_probes(0, file.size)] if file else list(leading_chunks)
    fingerprint = compute_fingerprint((b"%d" % last_channel.n_samples, *parts))
    recording = insert_pauses(recording, pauses)
    limits.check_limit(path, recording.duration_s, limits.MAX_DURATION_S, "seconds")
    return replace(recording, fingerprint=add_pauses_to_fingerprint(fingerprint, recording.gaps))


def read_brainvision_marks(path: Path, fs_hz: float) -> MarkList:
    """Read the markers of a `.vmrk` file, whose positions are sample indices at `fs_hz`."""
    notes: list[str] = []
    with _translate_mne_errors(path, notes):
        rows, _, pauses = _read_markers(path, fs_hz)
        return MarkList(shift_rows(rows, pauses, fs_hz), tuple(notes))


def _read_brainvision(path: Path) -> tuple[Any, Floats | None]:
    """Return the `Raw`, and its samples if MNE cannot read them: ASCII with a row per channel."""
    import mne

    data_path = find_brainvision_files(path)[0]
    if not data_path.is_file():
        raise FetalviewError(
            f"{path}: its file {data_path.name} is missing; put it beside the header"
        )
    settings = dict(re.findall(r"(?m)^(\w+) *= *(\S*)", path.read_text("latin-1").lower()))
    is_vectorized_text = (
        settings.get("dataformat") == "ascii" and settings.get("dataorientation") == "vectorized"
    )
    # MNE fails to parse a marker file that is not in the locale encoding.
    overrides = {"data_fname": data_path.absolute(), "marker_fname": False}
    if is_vectorized_text:  # MNE then parses only the header.
        overrides |= {"data_format": "BINARY", "binary_format": "INT_16"}
    with _ensure_lowercase_suffix(path) as header_path:
        raw = mne.io.read_raw_brainvision(header_path, overrides=overrides, verbose="warning")
    if not is_vectorized_text:
        return raw, None
    limits.check_value_count(path, data_path.stat().st_size // 4)
    skip_count, rows = int(settings.get("skipcolumns", 0)), list[Floats]()
    with data_path.open(encoding="latin-1") as file:
        lines = filter(str.strip, islice(file, int(settings.get("skiplines", 0)), None))
        for line, channel in zip(lines, raw.info["chs"], strict=True):
            name = channel["ch_name"]  # It may contain spaces.
            line = "_" + line[len(name) :] if skip_count and line.startswith(f"{name} ") else line
            cells = line.replace(settings.get("decimalsymbol") or ".", ".").split()[skip_count:]
            rows.append(np.array(cells, float) * channel["cal"] * channel["range"])
    return raw, np.array(rows)


def _read_marker_file(path: Path, raw: Any, notes: list[str]) -> tuple[list[MarkRow], list[Pause]]:
    """Return the markers and pauses of the header `path`, and set the start time of `raw`."""
    marker_path = find_brainvision_files(path)[1]
    if not marker_path.is_file():
        notes.append(f"the marker file {marker_path.name} is missing, so there are no annotations")
        return [], []
    rows, start, pauses = _read_markers(marker_path, raw.info["sfreq"])
    raw.set_meas_date(start)
    return rows, pauses


def read_first_sample_s(path: Path) -> float:
    """Return the time of a FIF file's first sample, which is positive after cropping."""
    import mne

    with _translate_mne_errors(path, []):
        return float(mne.io.read_raw_fif(path, verbose="error").first_time)


def _read_markers(path: Path, fs_hz: float) -> tuple[list[MarkRow], datetime | None, list[Pause]]:
    """Return the markers, timed by the stored samples, with the start time and the pauses."""
    import mne

    limits.check_limit(path, path.stat().st_size, limits.MAX_MARK_FILE_BYTES, "bytes")
    limits.check_mark_count(path, (data := path.read_bytes()).count(b"\nMk"))
    with mne.use_log_level("warning"), _ensure_lowercase_suffix(path) as marker_path:
        mne_annotations = mne.read_annotations(marker_path, fs_hz)
    mne_annotations.description[:] = [
        re.sub("^Comment/(?=.)|/$", "", text) for text in mne_annotations.description
    ]
    mne_annotations.duration[mne_annotations.duration < 1.001 / fs_hz] = 0.0
    return list(iter_annotation_rows(mne_annotations, 0.0)), *parse_segments(data, fs_hz)


@contextmanager
def _ensure_lowercase_suffix(path: Path) -> Iterator[Path]:
    """Yield `path`, or a temporary copy if it has an uppercase suffix, which MNE rejects."""
    if path.suffix.islower():
        yield path
        return
    with tempfile.TemporaryDirectory() as directory:
        yield Path(shutil.copyfile(path, Path(directory, path.name.lower())))


@contextmanager
def _translate_mne_errors(path: Path, notes: list[str]) -> Iterator[None]:
    try:
        with MNE_LOCK, warnings.catch_warnings(record=True) as caught_warnings:
            warnings.simplefilter("always")
            yield
    except FetalviewError, MemoryError, PermissionError:
        raise
    except Exception as error:  # Corrupt files raise many exception types.
        cause = " ".join(str(error).split())[:160].rstrip(".")
        if re.search("number of trials|No raw data", cause):
            raise FetalviewError(
                f"{path}: holds epochs or averages, not a continuous recording; "
                "open the recording that they were cut from"
            ) from error
        suffix = path.suffix.lower()
        remedy = _HEADER_HINTS.get(suffix, "obtain an intact copy, or export it as EDF")
        if package_match := re.search(r"pip install ([\w-]+)|No module named '(\w+)", str(error)):
            remedy = f"install the Python package {package_match[1] or package_match[2]}"
        cause = "" if cause.startswith("Could not read file using any") else f" ({cause})"
        raise FetalviewError(
            f"{path}: cannot be read as {_FORMAT_NAMES.get(suffix, suffix[1:].upper())}{cause}; "
            + remedy.format(path.stem)
        ) from error
    messages = (" ".join(str(warning.message).split()).rstrip(".") for warning in caught_warnings)
    notes += [
        message
        for message in messages
        if _RELEVANT_WARNING_PATTERN.search(message) and "naming conventions" not in message
    ]
