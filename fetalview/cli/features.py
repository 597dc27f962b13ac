"""`fetalview features`: export per-epoch EEG features as CSV."""

from pathlib import Path
from typing import Annotated

import typer

from fetalview.analysis.eeg_epochs import DEFAULT_EPOCH_S, FEATURES_HEADER
from fetalview.batch.eeg_jobs import FeaturesJob
from fetalview.batch.measurements import create_anonymiser, redact_values
from fetalview.cli.analysis_options import BatchAnalysisOptions
from fetalview.cli.epochs import EpochOption
from fetalview.cli.option_groups import Anonymise, Overwrite
from fetalview.cli.run_options import BatchFiles, FilesArgument
from fetalview.cli.terminal import print_line

_HEADER = ("file", *FEATURES_HEADER)


def run_command(
    files: FilesArgument,
    out: Annotated[Path, typer.Option(metavar="X.csv", help="The table to write.")],
    *,
    epoch: EpochOption = DEFAULT_EPOCH_S,
    options: BatchAnalysisOptions,
    overwrite: Overwrite = False,
    anonymise: Anonymise = False,
) -> int:
    """Write EEG features, one row per recording, channel and epoch."""
    batch_files = BatchFiles.collect("features", files, [out], overwrite, [options.running.beats])
    rows: list[list[object]] = []
    for number, job, table in options.execute_jobs(FeaturesJob, batch_files, epoch_s=epoch):
        if anonymise:
            table = redact_values(table, create_anonymiser(job.open_case()))
        rows += ([f"recording {number}" if anonymise else job.title, *row] for row in table)
    if rows:
        batch_files.write_table(out, _HEADER, rows)
        print_line(f"{out}  ({len(rows)} rows)")
    return batch_files.report_failures(bool(rows))
