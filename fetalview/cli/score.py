"""`fetalview score`: score chains against reference beats or a clean signal."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from fetalview.batch.chain_selection import check_comparison
from fetalview.batch.options import filter_skipped, resolve_metrics
from fetalview.cli.option_groups import JsonOption, Overwrite
from fetalview.cli.read_options import ReadingOptions
from fetalview.cli.run_options import BatchFiles, BatchOptions, FilesArgument, RunOptions
from fetalview.cli.score_options import ScoreOptions, SkipOption, build_protocol, print_warnings
from fetalview.cli.terminal import (
    print_columns,
    print_json,
    print_line,
    print_warning,
    show_progress_bar,
)
from fetalview.cli.variants import ResultsOption, VariantOptions, parse_result
from fetalview.core.version import VERSION
from fetalview.evaluation.batch import BatchSettings, ScoreRow, format_cache_note, score_files
from fetalview.evaluation.cohort import (
    ChainSummary,
    find_baseline_summary,
    format_coverage_warning,
    summarise_rows,
)
from fetalview.evaluation.cohort_export import CohortTable, check_table_path
from fetalview.evaluation.command import format_command_line
from fetalview.evaluation.comparison_table import select_main_metrics, select_publication_metrics
from fetalview.evaluation.external_results import ExternalResult
from fetalview.evaluation.metrics import TRUE_NEGATIVE, Metric, format_estimate
from fetalview.evaluation.score_tables import build_score_table
from fetalview.runtime.workers import JobFailure

FORMAT_VERSION = 1


def run_command(
    context: typer.Context,
    files: FilesArgument,
    *,
    chain: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME_OR_FILE",
            help=(
                "A built-in chain, a chain file or a Python file. Repeatable. Default: selected by "
                "channel roles."
            ),
        ),
    ] = None,
    result: ResultsOption = None,
    variants: VariantOptions,
    against: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="The baseline chain of the paired differences. Default: the first."
        ),
    ] = None,
    out: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="FILE",
            help="Write the means as .csv, .md or .tex, and a row per recording to "
            "NAME.recordings.csv. Repeatable.",
        ),
    ] = None,
    scoring: ScoreOptions,
    skip: SkipOption = None,
    metric: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A column to show, or `all`. Repeatable."),
    ] = None,
    by_lead: Annotated[
        bool, typer.Option("--by-lead", help="Score each abdominal lead separately.")
    ] = False,
    as_json: JsonOption = False,
    running: RunOptions,
    batch: BatchOptions,
    reading: ReadingOptions,
    overwrite: Overwrite = False,
) -> int:
    """Score chains against reference beats or a clean signal: a row per file and chain."""
    entries = variants.to_selection(running).build_entries(
        chain or [], [parse_result(text) for text in result or ()], print_warning
    )
    for path in out or ():
        check_table_path(path)
    protocol = build_protocol(reading, running, scoring)

    row_paths = list(dict.fromkeys(path.with_suffix(".recordings.csv") for path in out or ()))

    results = (e.chain.path for e in entries if isinstance(e.chain, ExternalResult))
    inputs = (running.beats, scoring.reference, scoring.truth, *results)
    outputs = [*(out or ()), *row_paths]
    batch_files = BatchFiles.collect("score", files, outputs, overwrite, inputs, csv_only=False)
    failures = batch_files.failures
    paths = filter_skipped(batch_files.paths, ",".join(skip or ()), print_warning)
    check_comparison(entries, against, len(paths))
    with batch.create_pool() as workers, show_progress_bar("Scoring") as progress:
        settings = BatchSettings(protocol, by_lead, resume=not batch.fresh)
        rows = score_files(paths, settings, workers, entries, progress)
    row_table = build_score_table(rows)
    failures += [row.failure for row in rows if row.failure]
    rows = [row for row in rows if not row.failure]
    metric_sets = [row.values for row in rows]
    requested_metrics = resolve_metrics(metric or (), rows)
    columns = requested_metrics or select_publication_metrics(metric_sets)
    table = CohortTable(
        summarise_rows(rows), columns, against, settings, format_command_line(context.obj)
    )
    if against and rows and against not in {row.chain for row in rows}:
        failures.append(
            JobFailure(f"--against {against}: no row has that chain", is_usage_error=True)
        )
    print_warnings(rows)
    if as_json:
        print_json(_build_json_document(rows, table) | {"errors": batch_files.errors})
    elif rows:
        _print_scores(rows, requested_metrics or select_main_metrics(metric_sets), table)
    for path in (out or ()) if rows else ():
        table.write(path, batch_files.policy)
    for path in row_paths if rows else ():
        batch_files.write_table(path, *row_table)
    return batch_files.report_failures(bool(rows))


def _print_scores(rows: Sequence[ScoreRow], metrics: Sequence[Metric], cohort: CohortTable) -> None:
    names = [Path(row.file).name for row in rows]
    has_unique_names = len(set(names)) == len({row.file for row in rows})
    summaries, has_cached = cohort.summaries, any(row.is_cached for row in rows)
    headings = (metric.heading for metric in metrics)
    table = [["File", "Chain", *headings, *["Cached"] * has_cached, "Reference"]]
    for name, row in zip(names, rows, strict=True):
        metric_cells = (metric.format_value(row.values.get(metric.name)) for metric in metrics)
        title = f"{name if has_unique_names else row.file} {row.lead}".strip()
        cached_cells = ["yes" if row.is_cached else "no"] * has_cached
        table.append([title, row.chain, *metric_cells, *cached_cells, row.reference])
    for summary in summaries:
        means = (
            metric.format_value(summary.compute_mean(metric.name), is_mean=True)
            for metric in metrics
        )
        count_text = f"{summary.recording_count} recording{'s' * (summary.recording_count > 1)}"
        heart = f", {summary.heart} beats" if summary.heart else ""
        table.append(["mean", summary.chain, *means, *[""] * has_cached, count_text + heart])
    print_columns(table, left_aligned=(0, 1, len(table[0]) - 1))
    lines = [_format_interval_line(chain_summary, cohort) for chain_summary in summaries]
    lines = list(
        filter(None, [*lines, format_coverage_warning(summaries), format_cache_note(rows)])
    )
    lines += [f"{Path(r.file).name}, {r.chain}: {note}" for r in rows for note in r.notes]
    if any(TRUE_NEGATIVE in metric.definition for metric in metrics):
        lines.append(TRUE_NEGATIVE)
    for line in ("", *dict.fromkeys(lines)) if lines else ():
        print_line(line)


def _format_interval_line(summary: ChainSummary, cohort: CohortTable) -> str:
    metric = cohort.metrics[0]
    estimate = summary.estimate_mean(metric.name)
    if estimate.low is None:
        return ""
    estimate_text = format_estimate(metric, estimate)
    line = f"{summary.title}: {metric.heading} {estimate_text}, 95 % bootstrap interval"
    if baseline := find_baseline_summary(summary, cohort.summaries, cohort.baseline_name):
        difference = format_estimate(
            metric, summary.estimate_difference(baseline, metric.name), show_sign=True
        )
        line += f"; paired with {baseline.chain}: {difference}"
    return line


def _build_json_document(rows: Sequence[ScoreRow], cohort: CohortTable) -> dict[str, Any]:
    names = list(dict.fromkeys(name for row in rows for name in row.values))
    summaries, primary_metric = cohort.summaries, cohort.metrics[0]

    def serialise_summary(summary: ChainSummary) -> dict[str, Any]:
        baseline = find_baseline_summary(summary, summaries, cohort.baseline_name)
        return {name: summary.compute_mean(name) for name in names} | {
            "chain": summary.chain,
            "heart": summary.heart,
            "recordings": summary.recording_count,
            "steps": summary.steps_text,
            "interval": {
                "metric": primary_metric.name,
                **asdict(summary.estimate_mean(primary_metric.name)),
            },
            "difference": baseline
            and {
                "from": baseline.chain,
                **asdict(summary.estimate_difference(baseline, primary_metric.name)),
            },
        }

    return {
        "version": FORMAT_VERSION,
        "tolerance_s": cohort.batch.protocol.tolerance_s,
        "fetalview": VERSION,
        "protocol": cohort.caption,
        "command": cohort.command,
        "rows": [
            {"file": row.file, "chain": row.chain}
            | {name: row.values.get(name) for name in names}
            | {
                "reference": row.reference,
                "heart": row.heart,
                "lead": row.lead or None,
                "weeks": row.weeks,
                "notes": row.notes,
                "warnings": row.warnings,
                "cached": row.is_cached,
            }
            for row in rows
        ],
        "means": [serialise_summary(summary) for summary in summaries],
    }
