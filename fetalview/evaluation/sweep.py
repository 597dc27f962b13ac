"""Parameter sweeps: a metric as a function of one or two parameters."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from fetalview.chains.chain import Chain
from fetalview.core import Floats, Heart, Progress, UsageError, no_progress
from fetalview.evaluation.batch import ChainEntry, Scorer, ScoreRow
from fetalview.evaluation.cohort import group_rows
from fetalview.evaluation.metrics import Metric, format_estimate, get_metric
from fetalview.measures.statistics import Estimate, bootstrap_mean
from fetalview.methods.parameters import Value

MAX_POINT_COUNT = 2500
_SYNTAX_TEXT = "STEP.PARAM=FROM:TO:N, STEP.PARAM=FROM:TO:N:log or STEP.PARAM=A,B,C"


@dataclass(frozen=True)
class SweepAxis:
    """The values of one swept parameter. `text` is its `--vary` argument."""

    target: str
    values: tuple[Value, ...]
    text: str
    is_log: bool = False

    @classmethod
    def parse(cls, text: str, chain: Chain) -> SweepAxis:
        """Parse a `--vary` argument."""
        target, separator, range_text = text.partition("=")
        if not separator or not range_text:
            raise UsageError(f"--vary {text}: write {_SYNTAX_TEXT}")
        parameter = chain.get_parameter(target)
        if chain.links[chain.index(target.rpartition(".")[0])].bypassed:
            raise UsageError(f"--vary {text}: the step is bypassed; enable it first")
        parts = range_text.split(":")
        is_log = parts[3:] == ["log"]
        values: Sequence[object] = range_text.split(",")
        if len(parts) > 1 and parameter.kind in ("float", "int"):
            try:
                start, stop, count = parts[:3] if is_log else parts
                values = _generate_values(
                    float(start), float(stop), int(count), is_log, parameter.kind == "int"
                )
            except ValueError:
                raise UsageError(
                    f"--vary {text}: write {_SYNTAX_TEXT}, with N from 1 to {MAX_POINT_COUNT}"
                ) from None
        validated_values = (
            parameter.check(chain.set(target, value).get(target)) for value in values
        )
        return cls(target, tuple(dict.fromkeys(validated_values)), text, is_log)

    @property
    def is_numeric(self) -> bool:
        return not isinstance(self.values[0], str | bool)


@dataclass(frozen=True, eq=False)
class Sweep:
    """Sweep result. `rows` hold all metrics; `ScoreRow.entry_index` indexes `points`."""

    chain: Chain
    axes: tuple[SweepAxis, ...]
    rows: tuple[ScoreRow, ...]

    @property
    def points(self) -> list[tuple[Value, ...]]:
        """Every combination of the axes' values, the last axis changing fastest."""
        return list(product(*(axis.values for axis in self.axes)))

    def build_chain(self, point: Sequence[Value]) -> Chain:
        return apply_point(self.chain, self.axes, point)

    def compute_grid(self, metric: str) -> Floats:
        """Return the mean over recordings, with one dimension per axis; NaN where unknown."""
        means = compute_entry_means(self.rows, metric, len(self.points))
        return means.reshape([len(axis.values) for axis in self.axes])

    def find_best(self, metric: str) -> tuple[tuple[Value, ...], float] | None:
        """Return the best point for `metric` and its value, or None if no point has a value.

        Among tied points, the one nearest their centroid is selected.
        """
        grid = self.compute_grid(metric)
        index = _find_best_index(grid, metric)
        return None if index is None else (self.points[index], float(grid.flat[index]))

    def cross_validate(self, metric: str) -> HeldOutScore | None:
        """Return the leave-one-recording-out score; None if it cannot be computed."""
        table = build_score_matrix(self.rows, metric, len(self.points))
        shape = [len(axis.values) for axis in self.axes]
        best_index = _find_best_index(self.compute_grid(metric), metric)
        if len(table) < 2 or best_index is None:
            return None
        # As in `find_best`, a point that fails on any recording is ineligible.
        training_means = (table.sum(axis=0) - table) / (len(table) - 1)
        selected_indices = [
            _find_best_index(means.reshape(shape), metric) for means in training_means
        ]
        scores = (
            float(scores_row[index])
            for scores_row, index in zip(table, selected_indices, strict=True)
        )
        return HeldOutScore(bootstrap_mean(scores), selected_indices.count(best_index))


@dataclass(frozen=True)
class HeldOutScore:
    """A sweep's best score under leave-one-recording-out cross-validation."""

    estimate: Estimate
    # Number of folds that selected the overall best point.
    agreement_count: int

    def format_summary(self, metric: Metric) -> str:
        return (
            f"Held out: {metric.heading} {format_estimate(metric, self.estimate)}, each of "
            f"{self.estimate.n} recordings at the best setting of the others "
            f"(the same setting for {self.agreement_count})"
        )


def _find_best_index(grid: Floats, metric: str) -> int | None:
    if np.isnan(grid).all():
        return None
    merits = get_metric(metric).compute_merit(grid)
    tied_indices = np.argwhere(np.isclose(merits, np.nanmax(merits), rtol=1e-12, atol=1e-12))
    centre_index = tied_indices[
        np.square(tied_indices - tied_indices.mean(axis=0)).sum(axis=1).argmin()
    ]
    return int(np.ravel_multi_index(tuple(centre_index), grid.shape))


def run_sweep(
    chain: Chain, axes: Sequence[SweepAxis], scorer: Scorer, progress: Progress = no_progress
) -> Sweep:
    check_axes(axes)
    if len(axes) > 2:
        raise UsageError("a sweep varies one or two parameters; --optimise takes more")
    empty_sweep = Sweep(chain, tuple(axes), ())
    entries = [
        ChainEntry(format_point(axes, point), empty_sweep.build_chain(point))
        for point in empty_sweep.points
    ]
    return Sweep(chain, tuple(axes), tuple(scorer(entries, progress)))


def check_axes(axes: Sequence[SweepAxis]) -> None:
    if not axes:
        raise UsageError(f"no parameter to vary; pass --vary {_SYNTAX_TEXT}")
    targets, point_count = [axis.target for axis in axes], math.prod(len(a.values) for a in axes)
    if repeated_target := next((t for t in targets if targets.count(t) > 1), ""):
        raise UsageError(f"{repeated_target} is varied twice; choose another second parameter")
    if len(axes) <= 2 and point_count > MAX_POINT_COUNT:
        raise UsageError(f"{point_count} points exceed the limit of {MAX_POINT_COUNT}; reduce N")


def compute_entry_means(rows: Sequence[ScoreRow], metric: str, entry_count: int) -> Floats:
    """Return the mean of `metric` per entry; NaN if a recording lacks it for that entry only.

    Otherwise a setting could rank best by failing on the hardest recording. If some references are
    fetal, recordings scored on maternal beats are excluded.
    """
    table = build_score_matrix(rows, metric, entry_count)
    return table.mean(axis=0) if len(table) else np.full(entry_count, np.nan)


def build_score_matrix(rows: Sequence[ScoreRow], metric: str, entry_count: int) -> Floats:
    """Return one row per recording that has `metric`, and one column per entry."""
    if any(row.heart is Heart.FETAL for row in rows):
        rows = [row for row in rows if row.heart is not Heart.MATERNAL]
    table = []
    for group in group_rows(rows, lambda row: (row.file, row.lead)).values():
        scores_row = np.full(entry_count, np.nan)
        for row in group:
            if row.entry_index is not None and (value := row.values.get(metric)) is not None:
                scores_row[row.entry_index] = value
        if not np.isnan(scores_row).all():
            table.append(scores_row)
    return np.reshape(table, (len(table), entry_count))


def apply_point(chain: Chain, axes: Sequence[SweepAxis], point: Sequence[Value]) -> Chain:
    """Return `chain` with each axis's parameter set to its value in `point`."""
    for axis, value in zip(axes, point, strict=True):
        chain = chain.set(axis.target, value)
    return chain


def format_point(axes: Sequence[SweepAxis], point: Sequence[Value]) -> str:
    return " ".join(f"{a.target}={format_setting(v)}" for a, v in zip(axes, point, strict=True))


def format_setting(value: object) -> str:
    """Format `value` so that `--set` parses it back exactly."""
    if isinstance(value, bool):
        return str(value).lower()
    return repr(value).removesuffix(".0") if isinstance(value, float) else str(value)


def round_setting(value: float, is_integer: bool, digits: int = 6) -> float | int:
    """Round `value` to a few digits, so that the printed setting reproduces its metric."""
    return round(value) if is_integer else float(f"{value:.{digits}g}")


def _generate_values(
    start: float, stop: float, count: int, is_log: bool, is_integer: bool
) -> list[float | int]:
    if (
        not 1 <= count <= MAX_POINT_COUNT
        or not np.isfinite(stop - start)
        or (is_log and min(start, stop) <= 0)
    ):
        raise ValueError
    grid_values = (np.geomspace if is_log else np.linspace)(start, stop, count)
    values = [
        round_setting(value, is_integer, 3 if is_log else 6) for value in grid_values.tolist()
    ]
    bounds = sorted((start, stop))
    return values if is_integer else [min(max(value, bounds[0]), bounds[1]) for value in values]
