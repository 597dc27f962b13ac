"""Parameter optimisation with validation on held-out data."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from fetalview.chains.chain import Chain
from fetalview.core import FetalviewError, Floats, Progress, Stretch, UsageError, no_progress
from fetalview.core.intervals import intersect_intervals, sum_durations_s
from fetalview.core.progress import split_progress
from fetalview.evaluation.batch import (
    BatchSettings,
    ChainEntry,
    Scorer,
    ScoreRow,
    score_files,
    score_open_recording,
)
from fetalview.evaluation.cohort import select_primary_metric
from fetalview.evaluation.ground_truth import format_time_range
from fetalview.evaluation.metrics import ReferenceKind, get_metric
from fetalview.evaluation.scoring_case import ScoringCase
from fetalview.evaluation.sweep import (
    SweepAxis,
    apply_point,
    check_axes,
    compute_entry_means,
    format_point,
    round_setting,
)
from fetalview.methods.parameters import Value
from fetalview.runtime.workers import WorkerPool

DEFAULT_BUDGET = 40
_TRAINING_FRACTION = 2 / 3
_DIGITS = 3


@dataclass(frozen=True)
class HoldoutSplit:
    """Scorers for the training data and the held-out data."""

    training_scorer: Scorer
    held_out_scorer: Scorer
    training_text: str
    held_out_text: str
    # The training and held-out intervals, if one recording is split.
    intervals: tuple[Stretch, ...] = ()


@dataclass(frozen=True)
class Optimum:
    """Optimisation result.

    Value pairs are (initial, optimised); `point` is the initial point if no trial improves on it.
    """

    chain: Chain
    axes: tuple[SweepAxis, ...]
    metric: str
    point: tuple[Value, ...]
    training_values: tuple[float | None, float | None]
    held_out_values: tuple[float | None, float | None]
    training_text: str
    held_out_text: str
    trials: tuple[tuple[tuple[Value, ...], float | None], ...]
    # Rows of the initial point, which report failed files and the references.
    rows: tuple[ScoreRow, ...]
    # As in `HoldoutSplit`.
    intervals: tuple[Stretch, ...]

    @property
    def conclusion(self) -> str:
        """A message stating whether the improvement generalises to the held-out data."""
        compute_merit = get_metric(self.metric).compute_merit
        initial_value, final_value = self.held_out_values
        if self.point == self.trials[0][0]:
            return "No trial improved on the initial values."
        if initial_value is None or final_value is None:
            return "The metric is unavailable on the held-out data, so the gain is unconfirmed."
        if compute_merit(final_value) > compute_merit(initial_value):
            return "The held-out score also improves."
        return "The held-out score does not improve: the gain may not generalise."


def split_recording(scoring_case: ScoringCase, metric: str | None = None) -> HoldoutSplit:
    """Use the first two thirds of the scorable time for training, and hold out the rest."""
    ground_truth = scoring_case.ground_truth
    scorable_intervals = ground_truth.get_scored_intervals((0.0, scoring_case.recording.duration_s))
    if ground_truth.reference and (
        metric is None or get_metric(metric).reference_kind is ReferenceKind.BEATS
    ):
        scorable_intervals = intersect_intervals(scorable_intervals, ground_truth.reference.valid)
    if not scorable_intervals:
        raise FetalviewError("the scored interval contains no reference data; widen it")
    split_s = round(
        _find_split_time(
            scorable_intervals, _TRAINING_FRACTION * sum_durations_s(scorable_intervals)
        ),
        1,
    )
    start_s, stop_s = ground_truth.scope or (0.0, scoring_case.recording.duration_s)
    training_interval, held_out_interval = (start_s, split_s), (split_s, stop_s)
    return HoldoutSplit(
        partial(score_open_recording, scoring_case.with_scope(training_interval)),
        partial(score_open_recording, scoring_case.with_scope(held_out_interval)),
        format_time_range(training_interval),
        format_time_range(held_out_interval),
        (training_interval, held_out_interval),
    )


def split_files(paths: Sequence[Path], batch: BatchSettings, workers: WorkerPool) -> HoldoutSplit:
    """Hold out every third recording, or the second of two."""
    held_out_paths = list(paths[2::3] or paths[1:])
    training_paths = [path for path in paths if path not in held_out_paths]
    return HoldoutSplit(
        partial(score_files, training_paths, batch, workers),
        partial(score_files, held_out_paths, batch, workers),
        _join_stems(training_paths),
        _join_stems(held_out_paths),
    )


def optimise_chain(
    chain: Chain,
    axes: Sequence[SweepAxis],
    split: HoldoutSplit,
    metric: str | None = None,
    budget: int = DEFAULT_BUDGET,
    progress: Progress = no_progress,
) -> Optimum:
    """Search within each axis's bounds with SciPy's DIRECT, in at most `budget` runs.

    DIRECT is deterministic and needs no gradient, which beat counts do not have.
    """
    from scipy.optimize import direct

    check_axes(axes)
    if budget < 2:
        raise UsageError(f"--budget {budget} must be at least 2")
    initial_point = tuple(chain.get_parameter(a.target).check(chain.get(a.target)) for a in axes)
    trials: dict[tuple[Value, ...], list[ScoreRow]] = {}

    def score_point(scorer: Scorer, point: tuple[Value, ...], run_index: int) -> list[ScoreRow]:
        entry = ChainEntry(format_point(axes, point), apply_point(chain, axes, point))
        return scorer([entry], split_progress(progress, run_index, budget + 2))

    trials[initial_point] = score_point(split.training_scorer, initial_point, 0)
    metric_name = metric or select_primary_metric(row.values for row in trials[initial_point])
    compute_merit = get_metric(metric_name).compute_merit

    def compute_cost(coordinates: Floats) -> float:
        point = tuple(
            _interpolate_axis(axis, fraction)
            for axis, fraction in zip(axes, coordinates, strict=True)
        )
        if point not in trials:
            if len(trials) >= budget:
                raise _BudgetExhausted
            trials[point] = score_point(split.training_scorer, point, len(trials))
        value = _compute_run_means([trials[initial_point], trials[point]], metric_name)[1]
        return math.inf if value is None else -compute_merit(value)

    with suppress(_BudgetExhausted):
        direct(compute_cost, [(0.0, 1.0)] * len(axes), maxfun=50 * budget, locally_biased=False)
    values = dict(zip(trials, _compute_run_means(list(trials.values()), metric_name), strict=True))
    best_point = max(
        values, key=lambda p: -math.inf if (v := values[p]) is None else compute_merit(v)
    )
    initial_rows = score_point(split.held_out_scorer, initial_point, budget)
    final_rows = (
        initial_rows
        if best_point == initial_point
        else score_point(split.held_out_scorer, best_point, budget + 1)
    )
    initial_value, final_value = _compute_run_means([initial_rows, final_rows], metric_name)
    return Optimum(
        apply_point(chain, axes, best_point),
        tuple(axes),
        metric_name,
        best_point,
        (values[initial_point], values[best_point]),
        (initial_value, final_value),
        split.training_text,
        split.held_out_text,
        tuple(values.items()),
        (*trials[initial_point], *initial_rows),
        split.intervals,
    )


class _BudgetExhausted(Exception):
    """Raised to stop DIRECT, whose `maxfun` limit is only approximate."""


def _compute_run_means(runs: Sequence[Sequence[ScoreRow]], metric: str) -> list[float | None]:
    rows = [replace(row, entry_index=n) for n, run in enumerate(runs) for row in run]
    return [
        None if math.isnan(v) else v for v in compute_entry_means(rows, metric, len(runs)).tolist()
    ]


def _interpolate_axis(axis: SweepAxis, fraction: float) -> Value:
    if not axis.is_numeric:
        return axis.values[min(int(fraction * len(axis.values)), len(axis.values) - 1)]
    axis_values = np.array(axis.values, dtype=float)
    minimum, maximum = float(axis_values.min()), float(axis_values.max())
    is_integer = isinstance(axis.values[0], int)
    # Extend by half a step so that the outer integers get an equal part of the range.
    lower_bound, upper_bound = (
        (minimum - 0.5, maximum + 0.5) if is_integer and not axis.is_log else (minimum, maximum)
    )
    value = (
        lower_bound * (upper_bound / lower_bound) ** fraction
        if axis.is_log
        else lower_bound + (upper_bound - lower_bound) * fraction
    )
    clipped_value = min(max(round_setting(float(value), is_integer, _DIGITS), minimum), maximum)
    return int(clipped_value) if is_integer else clipped_value


def _find_split_time(intervals: Sequence[Stretch], duration_s: float) -> float:
    for start_s, stop_s in intervals:
        if duration_s <= stop_s - start_s:
            return start_s + duration_s
        duration_s -= stop_s - start_s
    return intervals[-1][1]


def _join_stems(paths: Sequence[Path]) -> str:
    return ", ".join(path.stem for path in paths)
