"""Finding and reading the beats and signals that another program wrote for a recording."""

import glob
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from fetalview.core import Beats, Channel, FetalviewError, Floats, Heart, Recording, Span
from fetalview.formats.arrays.variables import load_variables
from fetalview.formats.marks.mark_files import read_marks
from fetalview.formats.marks.sidecars import deduplicate_beats
from fetalview.formats.reading import (
    ARRAY_SUFFIXES,
    RECORDING_PATTERNS,
    list_source_files,
    read_recording,
    resolve_main_file,
    translate_read_errors,
)
from fetalview.formats.shared.mark_rows import split_mark_rows
from fetalview.formats.shared.options import MarksOnlyError, MissingOptionError, ReadOptions
from fetalview.formats.wfdb.annotations import is_annotation_file

# Suffixes allowed between a recording's name and the file extension.
_NAME_SUFFIX_PATTERN = (
    r"([._-](fetal2?|maternal|spans|[fm]?qrs|fecg|beats|r?peaks|out(put)?|results?|edf))*"
)
_BEAT_NAME = re.compile(r"qrs|peak|beat|fetal|maternal", re.I)
_MATERNAL_NAME = re.compile(r"^m_?(qrs|r?peak|beat)|maternal|mother", re.I)
# Arrays with more values per second than this, which exceeds two hearts' beat rates, are signals.
_MAX_BEAT_RATE_HZ = 20
# Plausible median RR, and the fraction of a recording that its beats normally span.
_RR_RANGE_S, _MIN_SPAN_FRACTION = (0.2, 2.0), 0.9
_DURATION_TOLERANCE = 0.02


@dataclass
class ResultFiles:
    """Contents of the result files. Beats with heart None belong to the heart being scored."""

    paths: list[Path]
    beats: list[Beats] = field(default_factory=list)
    channels: list[Channel] = field(default_factory=list)
    spans: list[Span] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def read_result_files(
    path: Path,
    recording: Recording,
    options: ReadOptions,
    unit: str | None = None,
    cohort_paths: Sequence[Path] = (),
) -> ResultFiles:
    """Read a beat file, a signal file, or the files in a directory named after `recording`.

    `cohort_paths` are other recordings that are scored with the same directory.
    """
    if path.is_dir() and recording.path:
        path = _select_directory(path, recording.path, cohort_paths)
    contents = ResultFiles(
        _find_matching_files(recording, path) if path.is_dir() else [resolve_main_file(path)]
    )
    if recording.path and path.is_dir() and path.samefile(recording.path.absolute().parent):
        contents.warnings.append(
            "the results are in the recording's directory and may include its reference"
        )
    for file_path in contents.paths:
        with translate_read_errors(file_path):
            _read_result_file(file_path, recording, options, unit, contents)
    if not contents.beats and not contents.channels:
        raise FetalviewError(f"{contents.paths[0]}: contains neither beats nor a signal")
    return contents


def _select_directory(root: Path, recording_path: Path, cohort_paths: Sequence[Path]) -> Path:
    """Return the subdirectory of `root` that mirrors the recording's directory, or else `root`."""

    def find_mirror_directory(path: Path) -> Path:
        parts = path.absolute().parent.parts
        directories = (root.joinpath(*parts[depth:]) for depth in range(1, len(parts)))
        pattern = f"{glob.escape(path.stem)}*"
        return next((d for d in directories if d != path.parent and any(d.glob(pattern))), root)

    directory = find_mirror_directory(recording_path)
    for path in cohort_paths:
        if (
            path.stem.casefold() == recording_path.stem.casefold()
            and path.absolute() != recording_path.absolute()
            and find_mirror_directory(path) == directory
        ):
            raise FetalviewError(
                f"{path} has the same name, so {directory} cannot have a result for each; store "
                f"them in subdirectories such as {root / path.absolute().parent.name}"
            )
    return directory


def _find_matching_files(recording: Recording, directory: Path) -> list[Path]:
    stem = recording.path.stem if recording.path else recording.name
    source_paths = (
        {file.resolve() for file in list_source_files(recording.path)} if recording.path else set()
    )
    pattern = re.compile(rf"{re.escape(stem)}{_NAME_SUFFIX_PATTERN}\.\w+", re.I)
    with translate_read_errors(directory):
        paths = [
            resolve_main_file(path)
            for path in sorted(directory.iterdir())
            if pattern.fullmatch(path.name)
            and path.is_file()
            and path.resolve() not in source_paths
            if f"*{path.suffix.lower()}" in RECORDING_PATTERNS
            or path.suffix.endswith("qrs")
            or is_annotation_file(path)
        ]
    if not paths:
        raise FetalviewError(f"{directory} has no result file such as {stem}.csv or {stem}.mat")
    return list(dict.fromkeys(paths))


def _read_result_file(
    path: Path, recording: Recording, options: ReadOptions, unit: str | None, contents: ResultFiles
) -> None:
    suffix, max_beat_count = path.suffix.lower(), _MAX_BEAT_RATE_HZ * recording.duration_s
    if not path.stat().st_size:  # An empty file means no detected beats.
        contents.beats.append(Beats(source=path.name))
        return
    if suffix in ARRAY_SUFFIXES:
        variables = load_variables(path)
        beats = list(_iter_beat_variables(path, variables, recording, unit))
        contents.beats += beats
        if beats and not any(
            np.size(v) > max_beat_count for v in variables.values() if type(v) is not list
        ):
            return
        variable = options.variable if options.variable in variables else None
        signals = _read_signals(path, recording, replace(options, variable=variable))
    else:
        try:
            signals = (
                _read_signals(path, recording, options)
                if _may_be_signal(path, max_beat_count)
                else None
            )
        except MarksOnlyError:
            signals = None
        except FetalviewError:
            if suffix in (".hea", ".edf", ".bdf") or path.stat().st_size > 10 * max_beat_count:
                raise
            signals = None
    if signals is None:
        if suffix not in (".hea", *ARRAY_SUFFIXES):
            _read_marks(path, recording, unit, contents)
        return
    if abs(signals.duration_s / recording.duration_s - 1) > _DURATION_TOLERANCE:
        contents.warnings.append(
            f"{path.name} lasts {signals.duration_s:g} s, and the recording "
            f"{recording.duration_s:g} s; a common start time is assumed"
        )
    contents.channels += signals.channels
    # Skip reference marks that a cleaned copy inherited from the recording.
    contents.beats += deduplicate_beats((*recording.beats, *filter(len, signals.beats)))[
        len(deduplicate_beats(recording.beats)) :
    ]


def _may_be_signal(path: Path, max_beat_count: float) -> bool:
    suffix = path.suffix.lower()
    return suffix == ".hea" or (
        f"*{suffix}" in RECORDING_PATTERNS and path.stat().st_size > max_beat_count
    )


def _read_signals(path: Path, recording: Recording, options: ReadOptions) -> Recording | None:
    """Read `path` as signals; return None if it has too few values."""
    options = ReadOptions(unit=options.unit, variable=options.variable)
    try:
        signals, has_rate = read_recording(path, options), True
    except MissingOptionError as error:
        if error.field != "fs_hz":
            raise
        signals, has_rate = (
            read_recording(path, replace(options, fs_hz=_get_max_fs_hz(recording))),
            False,
        )
    sample_count = max(channel.n_samples for channel in signals.channels)
    if sample_count <= _MAX_BEAT_RATE_HZ * recording.duration_s and not signals.beats:
        return None
    if not has_rate and abs(signals.duration_s / recording.duration_s - 1) > _DURATION_TOLERANCE:
        raise FetalviewError(
            f"{path}: has {sample_count} samples, which is not the recording's length at "
            f"{_get_max_fs_hz(recording):g} Hz; store its rate as `fs`, or add a column time_s"
        )
    return signals


def _read_marks(path: Path, recording: Recording, unit: str | None, contents: ResultFiles) -> None:
    try:
        rows, warnings = read_marks(path, recording, unit)
    except MissingOptionError as error:
        if error.field != "mark_unit":
            raise
        rows, warnings = read_marks(path, None, "s")
        scale = _infer_time_scale(np.array([row.onset_s for row in rows]), path, recording, None)
        rows = [row._replace(onset_s=scale * row.onset_s) for row in rows]
    beats, spans = split_mark_rows(rows, path.name)
    if not beats and not spans and ".spans." not in path.name:
        named_hearts = (heart for heart in Heart if f".{heart}." in path.name)
        beats = (Beats((), next(named_hearts, None), source=path.name),)
    contents.beats += beats
    contents.spans += spans
    contents.warnings += warnings


def _iter_beat_variables(
    path: Path, variables: dict[str, object], recording: Recording, unit: str | None
) -> Iterator[Beats]:
    """Yield short vectors with names such as `fqrs` or `mqrs`, else any non-decreasing ones."""
    short_vectors = {
        name: np.atleast_1d(value).astype(float)
        for name, value in variables.items()
        if isinstance(value, np.ndarray) and (value.ndim < 2 or not value.size)
        if value.size <= _MAX_BEAT_RATE_HZ * recording.duration_s
    }
    beat_vectors = {name: v for name, v in short_vectors.items() if _BEAT_NAME.search(name)}
    if len(beat_vectors) > 1:
        beat_vectors = {
            n: v for n, v in beat_vectors.items() if v.size != 1 and (np.diff(v) >= 0).all()
        }
    sorted_vectors = {
        name: v for name, v in short_vectors.items() if v.size != 1 and (np.diff(v) >= 0).all()
    }
    series = {
        name: values[np.isfinite(values)]
        for name, values in (beat_vectors or sorted_vectors).items()
    }
    scale = _infer_time_scale(
        max(series.values(), key=len, default=np.empty(0)), path, recording, unit
    )
    for name, values in series.items():
        maternal_match = _MATERNAL_NAME.search(
            name.rpartition(".")[2] or path.stem.rpartition(".")[2]
        )
        # MATLAB indices are 1-based. At 1000 Hz, only the name distinguishes milliseconds.
        is_one_based = (
            path.suffix.lower() == ".mat"
            and scale == 1 / _get_max_fs_hz(recording)
            and (unit or ("ms" if name.lower().endswith("_ms") else "samples")) == "samples"
            and values.min(initial=1) >= 1
        )
        yield Beats(
            (values - bool(is_one_based)) * scale,
            Heart.MATERNAL if maternal_match else None,
            source=f"{name} in {path.name}" if name else path.name,
        )


def _infer_time_scale(values: Floats, path: Path, recording: Recording, unit: str | None) -> float:
    """Return the seconds per unit of `values`, inferred from their range, rate and span."""
    scales = {"s": 1.0, "ms": 1e-3, "samples": 1 / _get_max_fs_hz(recording)}
    if unit or not len(values):
        return scales[unit or "s"]
    span_ratio = values.max() / recording.duration_s
    interval = np.median(np.diff(np.sort(values))) if len(values) > 1 else np.nan
    in_range_scales = {
        scale for scale in scales.values() if scale * span_ratio <= 1 + _DURATION_TOLERANCE
    }
    plausible_scales = {
        scale for scale in in_range_scales if _RR_RANGE_S[0] <= scale * interval <= _RR_RANGE_S[1]
    }
    for candidates in (
        in_range_scales,
        plausible_scales,
        {scale for scale in in_range_scales if scale * span_ratio > _MIN_SPAN_FRACTION},
    ):
        if len(candidates) == 1:
            return candidates.pop()
    raise FetalviewError(
        f"{path}: its times could be seconds, milliseconds or sample numbers; pass --mark-unit"
    )


def _get_max_fs_hz(recording: Recording) -> float:
    return max(channel.fs_hz for channel in recording.channels)
