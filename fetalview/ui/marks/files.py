"""Import and export of marks from the main window."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from fetalview.analysis.event_listing import EXPORT_COMMAND, export_events
from fetalview.analysis.events import EventList
from fetalview.annotations.edits import beat_edits, exchange, span_edits
from fetalview.annotations.marks.layer import RaterLayer
from fetalview.annotations.storage.mark_file import RecordingMismatchError
from fetalview.core import Beats, FetalviewError, Heart, Span
from fetalview.formats.marks.mark_files import MARK_FILE_FILTERS
from fetalview.formats.shared.options import MissingOptionError
from fetalview.ui.marks.choice_prompt import prompt_choice
from fetalview.ui.marks.marking import Marking
from fetalview.ui.services.jobs import Job
from fetalview.ui.widgets.dialogs import ask_open_path, ask_save_path

_NATIVE_FILTER = "fetalview mark file, for another rater (*.json)"
_UNITS = {"Seconds": "s", "Milliseconds": "ms", "Samples": "samples"}


def prompt_import(marking: Marking) -> None:
    filters = ";;".join(("Any annotation file (*)", _NATIVE_FILTER, *MARK_FILE_FILTERS))
    if path := ask_open_path(marking.frame, "Import annotations", filters):
        import_file(marking, path)


def import_file(marking: Marking, path: Path, **import_options: Any) -> None:
    """Import marks from `path` in a worker thread, prompting for options that the file omits."""
    context, recording = marking.context, marking.session.recording
    retry = partial(import_file, marking, path, **import_options)

    def on_error(error: FetalviewError) -> None:
        if isinstance(error, exchange.UnknownHeartError):
            hearts = {heart.caption: partial(retry, heart=heart) for heart in Heart}
            prompt_choice(
                context.frame, f"Which heart do the beats in {path.name} belong to?", hearts
            )
        elif isinstance(error, MissingOptionError):
            units = {text: partial(retry, unit=unit) for text, unit in _UNITS.items()}
            prompt_choice(context.frame, f"What is the time unit in {path.name}?", units)
        elif isinstance(error, RecordingMismatchError):
            choices = {"Import anyway": partial(retry, allow_other_recording=True)}
            prompt_choice(context.frame, str(error), choices)
        else:
            context.frame.show_error(error)

    def add_imported_marks(imported_marks: exchange.PendingImport) -> None:
        summary = exchange.apply_import(marking.annotated, imported_marks)
        context.frame.show_banner(
            "; ".join((f"Imported {path.name}: {summary.display_name}", *summary.warnings))
        )

    Job(marking).start(
        lambda progress: exchange.read_pending_import(path, recording, **import_options),
        lambda imported_marks: marking.try_edit(partial(add_imported_marks, imported_marks)),
        on_error,
    )


def prompt_export(marking: Marking) -> None:
    layers = marking.blinding.layers
    if len(layers) < 2:
        return _prompt_export_path(marking, layers)
    choices = {f"Only {marking.rater}": (marking.layer,), "All raters": layers}
    callbacks = {
        text: partial(_prompt_export_path, marking, layer_subset)
        for text, layer_subset in choices.items()
    }
    prompt_choice(marking.frame, "Export the annotations of which raters?", callbacks)


def _prompt_export_path(marking: Marking, layers: Sequence[RaterLayer]) -> None:
    default_name = f"{marking.session.recording.name}.marks.csv"
    filters = ";;".join((*MARK_FILE_FILTERS, _NATIVE_FILTER))
    if path := ask_save_path(marking.frame, "Export annotations", default_name, filters, "marks"):
        export_file(marking, layers, path)


def export_file(marking: Marking, layers: Sequence[RaterLayer], path: Path) -> None:
    """Export `layers` to `path`, first listing any information that the format cannot store."""
    context, job = marking.context, Job(marking)
    export_arguments = (layers, path, marking.session.recording)
    if not layers and not any(marking.blinding.get_file_marks_reader()()[:2]):
        raise FetalviewError("There are no annotations to export")

    def write_file() -> None:
        job.start(
            lambda progress: exchange.export_marks(*export_arguments, overwrite=True),
            lambda _: context.frame.show_status(f"Wrote {path}"),
        )

    def on_losses_checked(losses: tuple[str, ...]) -> None:
        if losses:
            prompt_choice(context.frame, "\n\n".join(losses), {"Export": write_file})
        else:
            write_file()

    job.start(lambda progress: exchange.list_export_losses(*export_arguments), on_losses_checked)


def prompt_event_export(marking: Marking, events: EventList) -> None:
    name, frame = f"{marking.session.recording.name}.event-list.csv", marking.frame
    if path := ask_save_path(frame, "Export events", name, "CSV (*.csv)", EXPORT_COMMAND):
        Job(marking).start(
            lambda _: export_events(events, path, overwrite=True),
            lambda _: frame.show_status(f"Wrote {path}"),
        )


def seed_from_file(marking: Marking) -> None:
    """Seed the layer with the beats or spans in the recording's file or its sidecar files."""
    if marking.blinding.to_raters:
        raise FetalviewError("You are blind to the file's annotations; turn blinding off first")
    editor = marking.editor
    heart = marking.heart
    read_marks = marking.blinding.get_file_marks_reader()

    def seed_beats(beats: Beats) -> None:
        count = beat_edits.seed_beats(editor, beats, heart)
        marking.frame.show_status(
            f"Added {count:,} {marking.format_beats_name(heart)} from {beats.source}"
        )

    def on_marks_read(beats: Sequence[Beats], spans: Sequence[Span]) -> None:
        matching_series = [
            series for series in beats if len(series) and series.heart in (heart, None)
        ]
        if marking.on_spans:
            count = span_edits.accept_spans(editor, spans, None, editor.recording.name)
            marking.frame.show_status(f"Added {count:,} events")
        elif not matching_series:
            raise FetalviewError(f"The file has no {marking.format_beats_name(heart)}")
        elif len(matching_series) == 1 and matching_series[0].heart:
            seed_beats(matching_series[0])
        else:
            text = f"Which of these series holds the {marking.format_beats_name(heart)}?"
            choices = {_format_beat_series(s): partial(seed_beats, s) for s in matching_series[:4]}
            prompt_choice(marking.frame, text, choices)

    Job(marking).start(
        lambda _: read_marks()[:2],
        lambda file_marks: marking.try_edit(partial(on_marks_read, *file_marks)),
    )


def _format_beat_series(beats: Beats) -> str:
    duration_s = beats.times_s[-1] - beats.times_s[0]
    rate_text = f", {60 * (len(beats) - 1) / duration_s:.0f} bpm" if duration_s else ""
    return f"{beats.source or 'In the file'} ({len(beats):,}{rate_text})"
