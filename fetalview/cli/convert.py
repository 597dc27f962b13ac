"""`fetalview convert`: a recording and all its marks, in another format."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.annotations.edits.exchange import iter_layer_rows
from fetalview.cli.option_groups import Anonymise, Overwrite
from fetalview.cli.read_options import ReadingOptions
from fetalview.cli.terminal import print_warning, show_progress_bar
from fetalview.core import UsageError
from fetalview.formats.marks.sidecars import read_all_marks
from fetalview.formats.overwrite import OverwritePolicy, watch_source
from fetalview.formats.writing import get_export_format, plan_export


def run_command(
    source: Annotated[Path, typer.Argument(metavar="IN", help="The recording to read.")],
    target: Annotated[
        Path, typer.Argument(metavar="OUT", help="The file to write: .edf, .bdf, .hea or .csv.")
    ],
    reading: ReadingOptions,
    anonymise: Anonymise = False,
    overwrite: Overwrite = False,
    channels: Annotated[
        str | None, typer.Option(metavar="A,B", help="Only these channels, in this order.")
    ] = None,
    start_s: Annotated[
        float | None,
        typer.Option("--from", metavar="SECONDS", help="Start of the excerpt, in seconds."),
    ] = None,
    stop_s: Annotated[
        float | None,
        typer.Option("--to", metavar="SECONDS", help="End of the excerpt, in seconds."),
    ] = None,
) -> None:
    """Convert a recording with all its annotations: embedded, in sidecar files, and by raters."""
    get_export_format(target)
    if not 0 <= (start_s or 0.0) < (end_s := float("inf") if stop_s is None else stop_s):
        raise UsageError(f"--from {start_s or 0:g} must be at least 0 and below --to {end_s:g}")
    policy, check_source = OverwritePolicy("convert", overwrite, [source]), watch_source(source)
    annotated = AnnotatedRecording.open(source, reading.to_read_options())
    recording = annotated.recording
    beats, spans, mark_warnings = read_all_marks(recording, annotated.reference_heart)
    if channels:
        is_single_label = channels in (channel.label for channel in recording.channels)
        recording = recording.select(
            [channels] if is_single_label else map(str.strip, channels.split(","))
        )
    with show_progress_bar(f"Checking {source.name}") as progress:
        plan = plan_export(
            replace(recording, beats=beats, spans=spans),
            target,
            start_s=start_s,
            stop_s=stop_s,
            anonymise=anonymise,
            names=[annotated.case.registration],
            marks=[
                row
                for rater in annotated.raters
                for row in iter_layer_rows(annotated.get_layer(rater))
            ],
            progress=progress,
        )
    policy.check_paths([*plan.files, *plan.obsolete])
    for warning in (*recording.warnings, *mark_warnings, *annotated.store.status.problems):
        print_warning(f"{source}: {warning}")
    for loss in plan.losses:
        print_warning(f"{target}: {loss}")
    with (
        show_progress_bar(f"Writing {target.name}") as progress,
        policy.stage_files(plan.files, plan.obsolete) as directory,
    ):
        plan.write_files(directory, progress)
        check_source()
    print("\n".join(map(str, plan.files)))
