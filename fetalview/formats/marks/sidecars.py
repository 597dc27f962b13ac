"""Sidecar mark files, which share a recording's directory and stem."""

import os
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fetalview.core import Beats, FetalviewError, Heart, Recording, Span
from fetalview.core.paths import normalize_file_name
from fetalview.formats.marks.mark_files import read_marks
from fetalview.formats.reading import RECORDING_PATTERNS, list_source_files, translate_read_errors
from fetalview.formats.shared.mark_rows import split_mark_rows
from fetalview.formats.shared.options import ReadOptions
from fetalview.formats.wfdb.annotations import is_annotation_file

# In order of priority as a reference.
_CSV_SUFFIXES = (".fetal.csv", ".maternal.csv", ".fetal2.csv", ".marks.csv")
_ANNOTATOR_SUFFIXES = (".fqrs", ".mqrs", ".fqrsb", ".atr", ".qrs")
_ANY_ANNOTATOR = ".*"
_TEXT_SUFFIXES = (".fqrs.txt", ".mqrs.txt")
_SUFFIX_PRIORITY = (*_CSV_SUFFIXES, *_ANNOTATOR_SUFFIXES, _ANY_ANNOTATOR, *_TEXT_SUFFIXES)


class SidecarMarks(NamedTuple):
    """Marks from sidecar files, with the warnings raised while reading them."""

    beats: tuple[Beats, ...]
    spans: tuple[Span, ...]
    warnings: tuple[str, ...]


def find_sidecar_files(path: Path) -> list[Path]:
    """Return the sidecar files of `path` in order of priority.

    CSV lists such as NAME.fetal.csv precede WFDB annotation files (NAME.ext or NAME.edf.ext).
    """
    source_names = {normalize_file_name(file.name) for file in list_source_files(path)}

    annotator_pattern = re.compile(rf"({re.escape(normalize_file_name(path.suffix))})?(\.\w+)")
    priorities = {}
    for name, suffix in _list_sibling_suffixes(path).items():
        if normalize_file_name(name) in source_names:
            continue
        match = annotator_pattern.fullmatch(suffix)
        if suffix in (*_CSV_SUFFIXES, *_TEXT_SUFFIXES):
            priorities[name] = _SUFFIX_PRIORITY.index(suffix)
        elif not match or f"*{match[2]}" in RECORDING_PATTERNS:
            continue
        # A corrupt file with a standard suffix is reported on reading rather than skipped.
        elif match[2] in _ANNOTATOR_SUFFIXES:
            priorities[name] = _SUFFIX_PRIORITY.index(match[2])
        elif is_annotation_file(path.with_name(name)):
            priorities[name] = _SUFFIX_PRIORITY.index(_ANY_ANNOTATOR)
    return [
        path.with_name(name)
        for name in sorted(priorities, key=lambda name: (priorities[name], name))
    ]


def _list_sibling_suffixes(path: Path) -> dict[str, str]:
    """Map each file name that starts with the stem of `path` and a dot to its suffix.

    Names are compared by the rules of the file system.
    """
    try:
        names = os.listdir(path.parent)
    except OSError:
        return {}
    stem = normalize_file_name(path.stem)
    suffix_by_name = {
        n: normalize_file_name(n)[len(stem) :]
        for n in names
        if normalize_file_name(n).startswith(f"{stem}.")
    }
    # True if the directory lists `path` with different capitalization.
    is_case_insensitive = any(
        suffix == normalize_file_name(path.suffix)
        and name != path.name
        and _is_same_file(path.with_name(name), path)
        for name, suffix in suffix_by_name.items()
    )
    return {
        name: suffix
        for name, suffix in suffix_by_name.items()
        if is_case_insensitive
        or name.startswith(f"{path.stem}.")
        or _is_same_file(path.with_name(name), path.with_name(path.stem + suffix))
    }


def _is_same_file(path: Path, other_path: Path) -> bool:
    with suppress(OSError):
        return path.samefile(other_path)
    return False


def read_sidecar_marks(recording: Recording) -> SidecarMarks:
    """Read all sidecar marks except detector output. Unreadable files become warnings."""
    return _collect_sidecar_marks(recording, strict=False)


def read_sidecar_beats(recording: Recording) -> tuple[Beats, ...]:
    """Return the candidate reference series by priority. Raise on an unreadable file."""
    return _collect_sidecar_marks(recording, strict=True).beats


def read_all_marks(recording: Recording, heart: Heart | None = None) -> SidecarMarks:
    """Return the embedded and sidecar marks without duplicates.

    Beats with no declared heart are assigned to `heart`.
    """
    beats, spans, warnings = read_sidecar_marks(recording)
    series = deduplicate_beats((*recording.beats, *beats))
    embedded_spans = set(recording.spans) if spans else set()
    return SidecarMarks(
        tuple(replace(beats, heart=beats.heart or heart) for beats in series),
        (*recording.spans, *(span for span in spans if span not in embedded_spans)),
        warnings,
    )


def _collect_sidecar_marks(recording: Recording, strict: bool) -> SidecarMarks:
    beats: list[Beats] = []
    spans: list[Span] = []
    warnings: list[str] = []
    for path in find_sidecar_files(recording.path) if recording.path else ():
        suffix = "".join(path.suffixes[-2:]).lower()
        heart = Heart(suffix.split(".")[1]) if suffix in _CSV_SUFFIXES[:3] else None
        try:
            if heart and _has_confidence_column(path):
                continue
            rows, notes = read_marks(
                path, recording, "samples" if suffix in _TEXT_SUFFIXES else None
            )
        except FetalviewError as error:
            # A lower-priority file would not be the reference, so its error is not fatal.
            if strict and not beats:
                raise
            warnings.append(str(error))
            continue
        series, file_spans = split_mark_rows(rows, path.name)
        # An empty list is a reference with no beats for this heart.
        beats += series or ([Beats((), heart, source=path.name)] if heart else [])
        spans += file_spans
        warnings += notes
    return SidecarMarks(tuple(beats), tuple(spans), tuple(warnings))


def _has_confidence_column(path: Path) -> bool:
    from fetalview.formats.tables.table_file import open_table

    with translate_read_errors(path):
        header = open_table(path, ReadOptions(decimal="point")).header
    return any(cell.lower() == "confidence" for row in header for cell in row)


def deduplicate_beats(series: Iterable[Beats]) -> tuple[Beats, ...]:
    """Remove duplicate series: databases often store beats both embedded and in a sidecar."""
    unique_series: list[Beats] = []
    for beats in series:
        for index, other_beats in enumerate(unique_series):
            if (
                len({beats.heart, other_beats.heart} - {None}) < 2
                and len(beats) == len(other_beats)
                and np.allclose(beats.times_s, other_beats.times_s, 0, 0.0011)
                and (
                    beats.types is None
                    or other_beats.types is None
                    or (beats.types == other_beats.types).all()
                )
            ):
                preferred_beats = other_beats if other_beats.heart or not beats.heart else beats
                types = beats.types if other_beats.types is None else other_beats.types
                unique_series[index] = replace(preferred_beats, types=types)
                break
        else:
            unique_series.append(beats)
    return tuple(unique_series)


def check_not_source_files(files: Iterable[Path], recording: Recording) -> None:
    """Raise if any of `files` is a source file or sidecar of `recording`."""
    if recording.path is None:
        return
    source_paths = [*list_source_files(recording.path), *find_sidecar_files(recording.path)]
    for file in files:
        if any(_is_same_file(file, source) for source in source_paths):
            raise FetalviewError(
                f"{file}: is part of the source, which an export never replaces; "
                "choose another path"
            )
