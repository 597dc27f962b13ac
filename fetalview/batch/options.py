"""Validation of the options that the commands and the Python API share."""

import math
import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from fetalview.annotations.references import is_keyword_source
from fetalview.batch.destinations import find_input_recordings
from fetalview.core import FetalviewError, Heart, Stretch, UsageError
from fetalview.evaluation.batch import ScoreRow
from fetalview.evaluation.comparison_table import list_available_metrics, select_publication_metrics
from fetalview.evaluation.metrics import METRICS, Metric, get_metric
from fetalview.evaluation.scoring_case import REFERENCE_SOURCE, ScoringExclusion, ScoringProtocol
from fetalview.formats.shared.options import MARK_UNITS, NO_OPTIONS, ReadOptions
from fetalview.measures.scoring import TOLERANCE_S
from fetalview.runtime.workers import JobFailure

type Warn = Callable[[str], None]


def create_protocol(
    read_options: ReadOptions = NO_OPTIONS,
    *,
    channels: str | Iterable[str] | None = None,
    beats: str | os.PathLike[str] | None = None,
    reference: str | os.PathLike[str] | None = None,
    heart: str | None = None,
    mark_unit: str | None = None,
    truth: str | os.PathLike[str] | None = None,
    exclude: Iterable[tuple[str, object]] = (),
    between: object = None,
    trim_s: float = 0.0,
    tolerance_s: float = TOLERANCE_S,
) -> ScoringProtocol:
    """Raise `UsageError` for an invalid option.

    An interval is "FROM:TO" or a pair, in seconds. `exclude` holds (recording name, interval)
    pairs, where an empty name means every recording.
    """
    if not 0 < _to_float(tolerance_s) <= 1:
        raise UsageError(
            f"--tolerance (tolerance_s) is {tolerance_s!r}; give seconds, above 0 and up to 1"
        )
    if not 0 <= _to_float(trim_s) < math.inf:
        raise UsageError(f"--trim (trim_s) is {trim_s!r}; give seconds, from 0")
    if mark_unit not in (None, *MARK_UNITS):
        raise UsageError(f"mark_unit is {mark_unit!r}; use one of {', '.join(MARK_UNITS)}")
    labels = split_names(() if channels is None else channels)
    if channels is not None and not labels:
        raise UsageError("--channels names no channel; write labels, as in --channels ch1,ch2")
    return ScoringProtocol(
        read_options=read_options,
        channels=labels,
        beats=_make_source_absolute("beats", beats),
        reference=_make_source_absolute("reference", reference),
        heart=parse_heart_name(heart) if heart else None,
        mark_unit=mark_unit,
        truth=Path(truth).absolute() if truth else None,
        exclude=tuple(
            ScoringExclusion(_parse_interval("--exclude", interval), name)
            for name, interval in exclude
        ),
        scope=None if between is None else _parse_interval("--between", between),
        tolerance_s=float(tolerance_s),
        trim_s=float(trim_s),
    )


def parse_heart_name(name: str) -> Heart:
    if name not in tuple(Heart):
        raise UsageError(f"{name!r} is not a heart; use one of {', '.join(Heart)}")
    return Heart(name)


def split_names(names: str | Iterable[str]) -> tuple[str, ...]:
    """Return the names in comma-separated text, or those of a list unchanged."""
    if isinstance(names, str):
        return tuple(filter(None, map(str.strip, names.split(","))))
    return tuple(names)


def collect_recordings(paths: Iterable[Path]) -> tuple[list[Path], list[JobFailure]]:
    """Return the unique recordings in `paths`, and a failure for each directory without any."""
    unique_paths: dict[str, Path] = {}
    failures = []
    for path in paths:
        try:
            recording_paths = find_input_recordings(path)
        except FetalviewError as error:
            failures.append(JobFailure(str(error)))
            continue
        for recording_path in recording_paths:
            unique_paths.setdefault(os.path.realpath(recording_path), recording_path)
    return list(unique_paths.values()), failures


def filter_skipped(paths: Sequence[Path], skip: str | Iterable[str], warn: Warn) -> list[Path]:
    """Return the `paths` whose name or stem is not in `skip`."""
    names = dict.fromkeys(split_names(skip))
    retained_paths = [path for path in paths if not {path.stem, path.name} & names.keys()]
    if paths and not retained_paths:
        raise UsageError("--skip excludes every recording; name fewer")
    valid_names = {name for path in paths for name in (path.stem, path.name)}
    if unknown_names := [name for name in names if name not in valid_names]:
        warn(f"--skip: no recording is named {', '.join(unknown_names)}")
    return retained_paths


def check_metric(name: str, rows: Sequence[ScoreRow]) -> Metric:
    """Resolve `name`, ignoring case, among the built-in metrics and those reported in `rows`."""
    reported_names = dict.fromkeys(reported_name for row in rows for reported_name in row.values)
    for candidate in (*reported_names, *METRICS):
        if candidate.lower() == name.lower():
            return get_metric(candidate)
    raise UsageError(
        f"there is no metric {name!r}; use one of {', '.join(METRICS | reported_names)}"
    )


def resolve_metrics(names: Sequence[str], rows: Sequence[ScoreRow]) -> list[Metric]:
    """Return the metrics in `names`, where "all" adds every metric that `rows` have."""
    metrics = [check_metric(name, rows) for name in names if name != "all" and rows]
    if "all" in names:
        values = [row.values for row in rows]
        metrics += *select_publication_metrics(values), *list_available_metrics(values)
    return list(dict.fromkeys(metrics))


def _make_source_absolute(option: str, source: str | os.PathLike[str] | None) -> str | None:
    """Make `source` absolute if it is a path, since a worker's working directory may differ."""
    if source is not None and not isinstance(source, str | os.PathLike):
        raise UsageError(f"{option} is a {type(source).__name__}; here it takes a path or a name")
    text = os.fspath(source or "")
    if not text or is_keyword_source(text) or text == REFERENCE_SOURCE or not os.path.exists(text):
        return text or None
    return os.path.abspath(text)


def _parse_interval(option: str, interval: Any) -> Stretch:
    try:
        start_s, stop_s = map(float, interval.split(":") if isinstance(interval, str) else interval)
    except TypeError, ValueError:
        start_s = stop_s = math.nan
    if not start_s < stop_s:
        syntax = "FROM:TO" if isinstance(interval, str) else "each interval as (FROM, TO)"
        raise UsageError(f"{option} {interval}: write {syntax} in seconds, with FROM before TO")
    return start_s, stop_s


def _to_float(value: Any) -> float:
    try:
        return float(value)
    except TypeError, ValueError:
        return math.nan
