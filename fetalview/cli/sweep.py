"""`fetalview sweep`: parameter sweeps and optimisation."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from fetalview.batch.options import filter_skipped
from fetalview.batch.sweeps import SweepRequest
from fetalview.cli.option_groups import JsonOption, Overwrite
from fetalview.cli.read_options import ReadingOptions
from fetalview.cli.run_options import (
    BatchFiles,
    BatchOptions,
    ChainOption,
    FilesArgument,
    RunOptions,
)
from fetalview.cli.score_options import ScoreOptions, SkipOption, build_protocol, print_warnings
from fetalview.cli.terminal import (
    print_columns,
    print_json,
    print_line,
    print_warning,
    show_progress_bar,
)
from fetalview.cli.variants import VariantOptions
from fetalview.evaluation.batch import ScoreRow, format_cache_note
from fetalview.evaluation.metrics import Metric
from fetalview.evaluation.optimisation import DEFAULT_BUDGET, Optimum
from fetalview.evaluation.score_tables import build_sweep_table, list_grid_values, serialise_result
from fetalview.evaluation.sweep import Sweep, SweepAxis, format_setting
from fetalview.methods.parameters import Value

FORMAT_VERSION = 1
_NO_HOLDOUT_NOTE = (
    "The best value is scored on the recording that selected it, so it is optimistic; sweep a "
    "directory, or use --optimise."
)


def run_command(
    files: FilesArgument,
    *,
    vary: Annotated[
        list[str],
        typer.Option(
            metavar="STEP.PARAM=FROM:TO:N",
            help=(
                "N evenly spaced values; add `:log` for logarithmic spacing, or list them as "
                "A,B,C. Once or twice."
            ),
        ),
    ],
    chain: ChainOption = None,
    variants: VariantOptions,
    metric: Annotated[
        str | None, typer.Option(metavar="NAME", help="Default: `f1`, or `snr_db` for cleaned EEG.")
    ] = None,
    search: Annotated[
        bool,
        typer.Option(
            "--optimise",
            help="Search between FROM and TO on two thirds of the data, and test on the rest.",
        ),
    ] = False,
    budget: Annotated[
        int, typer.Option(metavar="N", help="Maximum number of runs for --optimise.")
    ] = DEFAULT_BUDGET,
    out: Annotated[
        Path | None,
        typer.Option(metavar="X.csv", help="Write every metric, a row per recording and point."),
    ] = None,
    as_json: JsonOption = False,
    scoring: ScoreOptions,
    skip: SkipOption = None,
    running: RunOptions,
    batch: BatchOptions,
    reading: ReadingOptions,
    overwrite: Overwrite = False,
) -> int:
    """Show a metric as a function of one or two parameters, or search for its best value."""
    entry = variants.to_selection(running).build_single_entry(chain)
    protocol = build_protocol(reading, running, scoring)
    request = SweepRequest(entry, vary, metric, search, budget, resume=not batch.fresh)
    inputs = (running.beats, scoring.reference, scoring.truth)
    batch_files = BatchFiles.collect("sweep", files, [out], overwrite, inputs)
    paths = filter_skipped(batch_files.paths, ",".join(skip or ()), print_warning)
    with batch.create_pool() as workers, show_progress_bar("Sweeping") as progress:
        result = request.run_on_files(paths, protocol, workers, batch_files.failures, progress)
    selected_metric = request.resolve_metric(result, batch_files.failures, print_warning)
    if result is None or selected_metric is None:
        return batch_files.report_failures(has_success=False)
    scored_rows = [row for row in result.rows if not row.failure]
    print_warnings(scored_rows)
    _print_result(result, selected_metric, scored_rows, as_json)
    if out:
        batch_files.write_table(out, *build_sweep_table(result))
    return batch_files.report_failures(has_success=True)


def _print_result(
    result: Sweep | Optimum, metric: Metric, rows: Sequence[ScoreRow], as_json: bool
) -> None:
    references = {row.file: row.reference for row in rows}
    notes = list(dict.fromkeys(f"{Path(r.file).name}: {note}" for r in rows for note in r.notes))
    cached_count = sum(row.is_cached for row in rows)
    if as_json:
        json_header = {"version": FORMAT_VERSION, "chain": result.chain.name, "metric": metric.name}
        json_header["cached_runs"] = cached_count
        json_body = serialise_result(result, metric)
        print_json(json_header | json_body | {"references": references, "notes": notes})
        return
    if isinstance(result, Optimum):
        _print_optimum(result, metric)
    else:
        _print_sweep(result, metric)
    for file, reference in references.items():
        print_line(f"Reference of {Path(file).name}: {reference}")
    for note in notes:
        print_line(note)
    if cached_count:
        print_line(format_cache_note(rows))


def _print_sweep(sweep: Sweep, metric: Metric) -> None:
    rows = [
        [*map(format_setting, point), metric.format_value(value, is_mean=True)]
        for point, value in zip(sweep.points, list_grid_values(sweep, metric), strict=True)
    ]
    print_columns([[*(axis.target for axis in sweep.axes), metric.heading], *rows], left_aligned=())
    print_line()
    if best_result := sweep.find_best(metric.name):
        metric_text = f"{metric.heading} {metric.format_value(best_result[1], is_mean=True)}"
        prefix = "Best" if metric.direction else "Highest"
        print_line(f"{prefix}: {metric_text} with {_format_set_args(sweep.axes, best_result[0])}")
        held_out_score = sweep.cross_validate(metric.name)
        print_line(held_out_score.format_summary(metric) if held_out_score else _NO_HOLDOUT_NOTE)


def _print_optimum(optimum: Optimum, metric: Metric) -> None:
    format_mean = partial(metric.format_value, is_mean=True)
    print_columns(
        [
            [metric.heading, "Before", "After", ""],
            ["Training", *map(format_mean, optimum.training_values), optimum.training_text],
            ["Held out", *map(format_mean, optimum.held_out_values), optimum.held_out_text],
        ],
        left_aligned=(0, 3),
    )
    print_line()
    print_line(
        f"Best of {len(optimum.trials)} runs: {_format_set_args(optimum.axes, optimum.point)}"
    )
    print_line(optimum.conclusion)


def _format_set_args(axes: Sequence[SweepAxis], point: Sequence[Value]) -> str:
    return " ".join(
        f"--set {a.target}={format_setting(v)}" for a, v in zip(axes, point, strict=True)
    )
