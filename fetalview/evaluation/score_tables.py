"""Scores and sweeps as plain data, for CSV files, JSON and data frames."""

import math
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from fetalview.evaluation.batch import ScoreRow
from fetalview.evaluation.metrics import METRICS, Metric
from fetalview.evaluation.optimisation import Optimum
from fetalview.evaluation.sweep import Sweep, SweepAxis
from fetalview.methods.parameters import Value

# A header and its rows.
type FlatTable = tuple[list[str], list[list[object]]]
_CONTEXT_COLUMNS = ("heart", "lead", "weeks", "reference", "notes", "error")


def build_score_table(rows: Sequence[ScoreRow], metric_names: Sequence[str] = ()) -> FlatTable:
    """Return one row per recording and chain, by default with every metric."""
    reported_names = {name: None for row in rows for name in row.values}
    names = metric_names or [
        name for name in dict.fromkeys((*METRICS, *reported_names)) if name in reported_names
    ]
    return ["file", "chain", *names, *_CONTEXT_COLUMNS], [
        [
            row.file,
            row.chain,
            *map(row.values.get, names),
            row.heart and str(row.heart),
            row.lead,
            row.weeks,
            row.reference,
            " | ".join((*row.notes, *row.warnings)),
            row.failure.message if row.failure else "",
        ]
        for row in rows
    ]


def build_sweep_table(result: Sweep | Optimum) -> FlatTable:
    """Return one row per recording and point of a sweep, or one per trial of a search."""
    targets = [axis.target for axis in result.axes]
    if isinstance(result, Optimum):
        return ["chain", *targets, result.metric], [
            [result.chain.name, *point, value] for point, value in result.trials
        ]
    header, table_rows = build_score_table(result.rows)
    points = result.points
    for row, cells in zip(result.rows, table_rows, strict=True):
        point = [None] * len(targets) if row.entry_index is None else points[row.entry_index]
        cells[1:2] = [result.chain.name, *point]
    return [*header[:2], *targets, *header[2:]], table_rows


def serialise_result(result: Sweep | Optimum, metric: Metric) -> dict[str, Any]:
    """Return the points, the best one and the held-out score, as in `sweep --json`."""
    if isinstance(result, Optimum):
        return _serialise_optimum(result)
    return _serialise_sweep(result, metric)


def _serialise_sweep(sweep: Sweep, metric: Metric) -> dict[str, Any]:
    points = zip(sweep.points, list_grid_values(sweep, metric), strict=True)
    best_result, held_out_score = sweep.find_best(metric.name), sweep.cross_validate(metric.name)
    return {
        "points": [_serialise_point(sweep.axes, *pair) for pair in points],
        "best": best_result and _serialise_point(sweep.axes, *best_result),
        "held_out": held_out_score
        and {**asdict(held_out_score.estimate), "agreeing": held_out_score.agreement_count},
    }


def _serialise_optimum(optimum: Optimum) -> dict[str, Any]:
    def serialise_split(
        text: str, metric_values: tuple[float | None, float | None]
    ) -> dict[str, Any]:
        return {"data": text, "before": metric_values[0], "after": metric_values[1]}

    return {
        "points": [_serialise_point(optimum.axes, *pair) for pair in optimum.trials],
        "best": _serialise_point(optimum.axes, optimum.point, optimum.training_values[1]),
        "seen": serialise_split(optimum.training_text, optimum.training_values),
        "held_out": serialise_split(optimum.held_out_text, optimum.held_out_values),
    }


def list_grid_values(sweep: Sweep, metric: Metric) -> list[float | None]:
    return [None if math.isnan(v) else v for v in sweep.compute_grid(metric.name).ravel().tolist()]


def _serialise_point(
    axes: Sequence[SweepAxis], point: Sequence[Value], value: float | None
) -> dict[str, Any]:
    settings = {axis.target: axis_value for axis, axis_value in zip(axes, point, strict=True)}
    return {"set": settings, "value": value}
