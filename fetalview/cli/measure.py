"""`fetalview measure`: heart and EEG measurements per recording."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from fetalview.analysis.eeg_metrics import EEG_METRICS, SEIZURE_METRICS
from fetalview.analysis.heart_metrics import HEART_METRICS
from fetalview.batch.measurements import (
    MeasureJob,
    Measurement,
    anonymise_measurement,
    build_channel_table,
    build_flat_table,
)
from fetalview.cli.analysis_options import BatchAnalysisOptions
from fetalview.cli.option_groups import Anonymise, JsonOption, Overwrite
from fetalview.cli.run_options import BatchFiles, FilesArgument
from fetalview.cli.terminal import print_columns, print_json, print_line, print_warning
from fetalview.core import UsageError

FORMAT_VERSION = 1


def run_command(
    files: FilesArgument,
    *,
    out: Annotated[
        Path | None, typer.Option(metavar="X.csv", help="Write all measurements to this CSV file.")
    ] = None,
    out_channels: Annotated[
        Path | None,
        typer.Option(
            metavar="X.csv", help="Write the EEG measurements, a row per channel, to this CSV file."
        ),
    ] = None,
    as_json: JsonOption = False,
    options: BatchAnalysisOptions,
    overwrite: Overwrite = False,
    anonymise: Anonymise = False,
) -> int:
    """Compute heart and EEG measurements, one row per recording, for a statistics package."""

    if out and out_channels and out.resolve() == out_channels.resolve():
        raise UsageError(f"{out}: is the output path of both tables; give each a different path")
    tables = {out: build_flat_table, out_channels: build_channel_table}
    batch_files = BatchFiles.collect(
        "measure", files, [*tables], overwrite, [options.running.beats]
    )
    results = options.execute_jobs(MeasureJob, batch_files)
    rows: list[Measurement] = [row for *_, row in results]
    for row in rows:
        for warning in (*row.warnings, *(row.heart["warnings"] if row.heart else ())):
            print_warning(f"{row.file}: {warning}")
        for note in row.eeg["remarks"] if row.eeg else ():
            print_warning(f"{row.file}: {note}")
    if anonymise:
        rows = [anonymise_measurement(row, job.open_case(), n) for n, job, row in results]
    if as_json:
        errors = ["a recording failed" if anonymise else text for text in batch_files.errors]
        document = {"version": FORMAT_VERSION, "rows": list(map(asdict, rows)), "errors": errors}
        print_json(document)
    elif rows:
        if any(row.heart or not row.eeg for row in rows):
            _print_heart(rows)
        _print_eeg(rows)
    for path, build_table in tables.items():
        if path and rows:
            batch_files.write_table(path, *build_table(rows))
    return batch_files.report_failures(bool(rows))


def _print_eeg(rows: Sequence[Measurement]) -> None:
    metrics = [metric for metric in (*EEG_METRICS, *SEIZURE_METRICS) if metric.short_name]
    header = ["File", *(f"{m.short_name} {m.unit}".strip() for m in metrics), "Montage"]
    table = [
        [row.file, *(m.format_value(row.eeg[m.key]) for m in metrics), row.eeg["montage"]]
        for row in rows
        if row.eeg
    ]
    if table:
        print_columns([header, *table], left_aligned=(0, len(metrics) + 1))


def _print_heart(rows: Sequence[Measurement]) -> None:
    metrics = [metric for metric in HEART_METRICS if metric.short_name]
    table = []
    for row in rows:
        heart_metrics = row.heart or {}
        cells = (
            m.format_value(value := heart_metrics.get(m.key))
            + "*" * (value is not None and m.key in heart_metrics["notes"])
            for m in metrics
        )
        table.append([row.file, *cells, heart_metrics.get("source", "")])
    header = ["File", *(metric.short_name for metric in metrics), "Source"]
    print_columns([header, *table], left_aligned=(0, len(metrics) + 1))
    if any(text.endswith("*") for line in table for text in line[1:-1]):
        print_line("* has a note, such as irregular or provisional; --json and --out give it")
