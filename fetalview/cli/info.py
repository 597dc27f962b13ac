"""`fetalview info`: a summary of a recording's contents."""

from pathlib import Path
from typing import Annotated, Any

import typer

from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.cli.read_options import ReadingOptions
from fetalview.cli.terminal import format_columns, print_error, print_json, sanitise_text
from fetalview.core import FetalviewError, Recording, UsageError
from fetalview.formats.marks.sidecars import SidecarMarks, deduplicate_beats, read_sidecar_marks
from fetalview.formats.reading import find_recordings
from fetalview.formats.shared.mark_rows import split_mark_rows
from fetalview.formats.shared.options import MarksOnlyError, ReadOptions

_MAX_LISTED_GAPS = 10


def run_command(
    file: Annotated[Path, typer.Argument(help="A recording, or a directory of them.")],
    reading: ReadingOptions,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print JSON; a list for a directory.")
    ] = False,
) -> int:
    """Show a recording's channels, length, gaps, annotations, and any repairs or assumptions."""
    options, paths, summaries = reading.to_read_options(), find_recordings([file]), []
    for path in paths:
        try:
            recording, sidecar_marks = _open_recording(path, options)
        except UsageError:
            raise
        except FetalviewError as error:
            print_error(error)
            continue
        summaries.append(_build_summary(recording, sidecar_marks))
        if not as_json:
            print(
                "\n" * (len(summaries) > 1)
                + _format_summary(recording, sidecar_marks, summaries[-1])
            )
    if as_json and file.is_dir():
        print_json(summaries)
    elif as_json and summaries:
        print_json(summaries[0])
    return int(len(summaries) < len(paths))


def _open_recording(path: Path, options: ReadOptions) -> tuple[Recording, SidecarMarks]:
    try:
        annotated = AnnotatedRecording.open(path, options)
    except MarksOnlyError as error:
        # An annotation-only EDF+ file is valid, and has a start time and marks to show.
        if path.suffix.lower() not in (".edf", ".bdf"):
            raise
        from fetalview.formats.edf.reader import read_edf_marks

        (rows, warnings), start = read_edf_marks(path)
        beats, spans = split_mark_rows(rows, path.name)
        recording = Recording((), path.stem, path, start=start, beats=beats, spans=spans)
        return recording, SidecarMarks((), (), (*warnings, str(error)))
    sidecar_marks = read_sidecar_marks(annotated.recording)
    return annotated.recording, sidecar_marks._replace(
        warnings=(*sidecar_marks.warnings, *annotated.store.status.problems)
    )


def _build_summary(recording: Recording, sidecar_marks: SidecarMarks) -> dict[str, Any]:
    mark_count = sum(map(len, recording.beats)) + len(recording.spans)
    # WFDB cannot embed marks, so it stores them in sidecar files.
    if recording.path and recording.path.suffix.lower() == ".hea":
        mark_count += sum(map(len, deduplicate_beats(sidecar_marks.beats))) + len(
            sidecar_marks.spans
        )
    return {
        "file": str(recording.path),
        "duration_s": recording.duration_s,
        "start": recording.start and recording.start.isoformat(),
        "start_time": recording.start_time and recording.start_time.isoformat(),
        "channels": [
            {
                "label": channel.label,
                "fs_hz": channel.fs_hz,
                "unit": channel.unit,
                "role": channel.role.value,
                "samples": channel.n_samples,
            }
            for channel in recording.channels
        ],
        "gaps": [list(gap) for gap in recording.gaps],
        "annotations": mark_count,
        "warnings": [*recording.warnings, *sidecar_marks.warnings],
    }


def _format_summary(
    recording: Recording, sidecar_marks: SidecarMarks, summary: dict[str, Any]
) -> str:
    gaps = [f"{start:g} to {stop:g} s" for start, stop in recording.gaps]
    overflow_note = [f"and {len(gaps) - _MAX_LISTED_GAPS} more"] * (len(gaps) > _MAX_LISTED_GAPS)
    marks = [
        f"{len(beats)} {beats.heart or 'QRS'} beats ({beats.source})"
        for beats in (*recording.beats, *sidecar_marks.beats)
    ]
    if n_spans := len(recording.spans) + len(sidecar_marks.spans):
        marks.append(f"{n_spans} events")
    undated_text = recording.undated_start and f"{recording.undated_start}, on an unknown date"
    sections = {
        "Duration": [f"{recording.duration_s:.10g} s"],
        "Start": [str(recording.start or undated_text or "unknown")],
        "Patient": recording.header.get("patient", "").splitlines(),
        "Recording": recording.header.get("recording", "").splitlines(),
        "Gaps": [", ".join(gaps[:_MAX_LISTED_GAPS] + overflow_note) or "none"],
        "Annotations": marks or ["none"],
        "Comments": [line for line in recording.header.get("comments", "").splitlines() if line],
        "Warnings": summary["warnings"],
    }
    table = [("Channel", "Role", "Rate", "Unit", "Samples")] * bool(recording.channels) + [
        (c.label, c.role.value, f"{c.fs_hz:.9g} Hz", c.unit, str(c.n_samples))
        for c in recording.channels
    ]
    lines = [f"{recording.path}{' (simulated)' * recording.simulated}"]
    lines += (f"  {line}" for line in format_columns(table, left_aligned=range(5)))
    for title, values in sections.items():
        lines += [f"  {title * (not index):<13}{value}" for index, value in enumerate(values)]
    return "\n".join(map(sanitise_text, lines))
