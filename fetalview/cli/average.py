"""`fetalview average`: event-locked averages of EEG features."""

from pathlib import Path
from typing import Annotated

import typer

from fetalview.analysis.eeg_epochs import HEAD_FEATURES, EventAverage
from fetalview.cli.analysis_options import BatchAnalysisOptions
from fetalview.cli.epochs import EventOptions
from fetalview.cli.option_groups import JsonOption, Overwrite
from fetalview.cli.run_options import BatchFiles, FilesArgument
from fetalview.cli.terminal import print_columns, print_json, print_line
from fetalview.runtime.workers import JobFailure

FORMAT_VERSION = 1
_HEADER = ("feature", "lag_s", "mean", "low", "high", "control", "control_low", "control_high")


def run_command(
    files: FilesArgument,
    *,
    events: EventOptions,
    out: Annotated[
        Path | None, typer.Option(metavar="X.csv", help="Write the curves to this table.")
    ] = None,
    as_json: JsonOption = False,
    options: BatchAnalysisOptions,
    overwrite: Overwrite = False,
) -> int:
    """Average EEG features around events, and compare them with event-free control times."""
    batch_files = BatchFiles.collect("average", files, [out], overwrite, [options.running.beats])
    dataset = events.read_epochs(batch_files, options)
    average = dataset.compute_average()
    if average is None and dataset.recordings:
        reason = (
            f"an average needs two events labelled {events.label!r} with EEG in and around them"
        )
        batch_files.failures.append(
            JobFailure(f"{reason}; choose another --label, or more recordings")
        )
    if as_json:
        document = {
            "version": FORMAT_VERSION,
            "label": events.label,
            "recordings": dataset.rows,
            **(average.to_json() if average else {}),
            "errors": batch_files.errors,
        }
        print_json(document)
    elif average:
        print_line(f"{events.label}: {average.n_events} events in {len(dataset.rows)} recordings")
        _print_average(average)
    if average and out is not None:
        curves = [*vars(average.around).values(), *vars(average.control).values()]
        rows = (
            [name, lag_s, *(curve[row, column] for curve in curves)]
            for column, name in enumerate(HEAD_FEATURES)
            for row, lag_s in enumerate(average.lags_s)
        )
        batch_files.write_table(out, _HEADER, rows)
    return batch_files.report_failures(average is not None)


def _print_average(average: EventAverage) -> None:
    rows = (
        [
            display_name,
            *(f"{band.mean[column]:.3g}" for band in (average.during, average.without)),
            average.format_change(column),
            "*" * bool(average.significant_mask[column]),
        ]
        for column, display_name in enumerate(HEAD_FEATURES.values())
    )
    print_columns([["Feature", "During", "Without", "Change (95 %)", ""], *rows])
    if average.significant_mask.any():
        print_line(
            "* the 95 % confidence interval excludes zero; expect this by chance in 1 row of 20"
        )
