"""`fetalview run`: run a chain on recordings and write its outputs."""

from pathlib import Path
from typing import Annotated

import typer

from fetalview.batch.outputs import RunJob, RunReport, build_run_jobs
from fetalview.chains.result import format_removals
from fetalview.cli.analysis_options import MontageOptions
from fetalview.cli.option_groups import Overwrite
from fetalview.cli.read_options import ReadingOptions
from fetalview.cli.run_options import (
    BatchFiles,
    BatchOptions,
    ChainOption,
    FilesArgument,
    RunOptions,
)
from fetalview.cli.score_options import build_protocol
from fetalview.cli.terminal import print_line, print_warning
from fetalview.cli.variants import VariantOptions
from fetalview.core import UsageError


def run_command(
    files: FilesArgument,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The output directory.")],
    *,
    chain: ChainOption = None,
    variants: VariantOptions,
    montage_options: MontageOptions,
    running: RunOptions,
    batch: BatchOptions,
    reading: ReadingOptions,
    overwrite: Overwrite = False,
) -> int:
    """Run a chain, and write its beats, signals, events and settings."""
    entry = variants.to_selection(running).build_single_entry(chain)
    protocol = montage_options.apply_to_protocol(build_protocol(reading, running))
    if out.exists() and not out.is_dir():
        raise UsageError(f"{out}: is a file; give --out a directory")
    batch_files = BatchFiles.collect("run", files)
    jobs = build_run_jobs(batch_files.paths, out, entry, protocol, not batch.fresh, overwrite)
    results = batch.execute_jobs(jobs, "Running", batch_files.failures)
    for _, job, report in results:
        _print_report(job, report, out)
    return batch_files.report_failures(bool(results))


def _print_report(job: RunJob, report: RunReport, output_directory: Path) -> None:
    if report.name != job.path.stem:
        print_warning(
            f"{job.title}: another input has the same name, so its results are {report.name}.*"
        )
    for warning in report.warnings:
        print_warning(f"{job.title}: {warning}")
    parts = [report.chain]
    if (beat_count := report.summary.get("fetal_beats")) is not None:
        parts.append(f"{beat_count} {'heartbeats' if report.is_newborn else 'fetal beats'}")
    if (rate_bpm := report.summary.get("fetal_bpm")) is not None:
        parts.append(f"{rate_bpm:.0f} bpm")
    if report.is_resumed:
        parts.append("already up to date")
    print_line(f"{job.title} -> {output_directory / report.name}.*  ({', '.join(parts)})")
    for sentence in format_removals(report.removals, report.is_newborn):
        print_line(f"  {sentence}")
