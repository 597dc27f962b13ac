"""A sweep or a search as the command and the Python API request it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from fetalview.batch.options import Warn, check_metric
from fetalview.chains.chain import Chain
from fetalview.core import FetalviewError, Progress, UsageError, no_progress
from fetalview.evaluation.batch import (
    BatchSettings,
    ChainEntry,
    Scorer,
    score_files,
    score_open_recording,
)
from fetalview.evaluation.cohort import select_primary_metric
from fetalview.evaluation.metrics import METRICS, Metric, ReferenceKind, get_metric
from fetalview.evaluation.optimisation import (
    HoldoutSplit,
    Optimum,
    optimise_chain,
    split_files,
    split_recording,
)
from fetalview.evaluation.scoring_case import ScoringCase, ScoringProtocol, open_scoring_case
from fetalview.evaluation.sweep import Sweep, SweepAxis, check_axes, run_sweep
from fetalview.runtime.workers import JobFailure, WorkerPool, to_job_failure


@dataclass(frozen=True)
class SweepRequest:
    """`axis_texts` are `--vary` arguments. `metric` is None for the default one."""

    entry: ChainEntry
    axis_texts: Sequence[str]
    metric: str | None
    is_search: bool
    budget: int
    resume: bool = True

    def __post_init__(self) -> None:
        if self.budget < 2:
            raise UsageError(f"--budget is {self.budget}; allow at least 2 runs")

    @property
    def needs_reference(self) -> bool:
        metric = self.metric and get_metric(self.metric.lower())
        return not metric or metric.reference_kind is not ReferenceKind.NONE

    def run_on_files(
        self,
        paths: Sequence[Path],
        protocol: ScoringProtocol,
        workers: WorkerPool,
        failures: list[JobFailure],
        progress: Progress = no_progress,
    ) -> Sweep | Optimum | None:
        """Return None if no file gives a chain. Files that give none are added to `failures`."""
        chain, paths = self.entry.chain, list(paths)
        while chain is None and paths:
            try:
                chain = self.entry.resolve(open_scoring_case(paths[0], protocol))
            except FetalviewError as error:
                failures.append(to_job_failure(str(paths.pop(0)), error))
        if chain is None or not paths:
            return None
        settings = BatchSettings(protocol, resume=self.resume, strict=self.needs_reference)

        def create_split(metric: str | None) -> HoldoutSplit:
            if len(paths) > 1:
                return split_files(paths, settings, workers)
            try:
                scoring_case = open_scoring_case(paths[0], protocol)
                if self.needs_reference:
                    scoring_case.require_reference()
                return split_recording(scoring_case, metric)
            except FetalviewError as error:
                raise FetalviewError(to_job_failure(str(paths[0]), error).message) from None

        scorer, trial_scorer = (
            partial(score_files, scored_paths, settings, workers)
            for scored_paths in (paths, paths[:1])
        )
        return self._run_points(chain, scorer, trial_scorer, create_split, progress)

    def run_on_case(self, case: ScoringCase) -> Sweep | Optimum:
        if self.needs_reference:
            case.require_reference()
        chain, scorer = self.entry.resolve(case), partial(score_open_recording, case)
        return self._run_points(chain, scorer, scorer, partial(split_recording, case), no_progress)

    def resolve_metric(
        self, result: Sweep | Optimum | None, failures: list[JobFailure], warn: Warn
    ) -> Metric | None:
        """Return the metric of `result`, or None if no row has it; add the causes to `failures`.

        A file that failed at every point is one failure; any other failed point is a warning.
        """
        rows = [row for row in result.rows if not row.failure] if result else []
        scored_files, file_failures = {row.file for row in rows}, dict[str, JobFailure]()
        for row in result.rows if result else ():
            if row.failure and row.file in scored_files:
                warn(row.failure.message)
            elif row.failure:
                file_failures.setdefault(row.file, row.failure)
        failures += file_failures.values()
        if not rows:
            return None
        metric = check_metric(self.metric or select_primary_metric(r.values for r in rows), rows)
        if any(row.values.get(metric.name) is not None for row in rows):
            return metric
        reason = (
            "; ".join(rows[0].notes)
            or f"it needs {metric.reference_kind}, or an output that the chain does not produce"
        )
        message = f"{rows[0].file}: gives no {metric.name} ({reason}); choose another --metric"
        failures.insert(0, JobFailure(message))
        return None

    def _run_points(
        self,
        chain: Chain,
        scorer: Scorer,
        trial_scorer: Scorer,
        create_split: Callable[[str | None], HoldoutSplit],
        progress: Progress,
    ) -> Sweep | Optimum:
        axes = [SweepAxis.parse(text, chain) for text in self.axis_texts]
        check_axes(axes)
        metric = self.metric and _resolve_metric_name(
            self.metric, ChainEntry(chain=chain), trial_scorer
        )
        if self.is_search:
            return optimise_chain(chain, axes, create_split(metric), metric, self.budget, progress)
        return run_sweep(chain, axes, scorer, progress)


def _resolve_metric_name(metric: str, entry: ChainEntry, scorer: Scorer) -> str:
    """Validate `metric` with one run, so that a typo fails before the full sweep."""
    if metric.lower() in METRICS:
        return metric.lower()
    rows = [row for row in scorer([entry], no_progress) if not row.failure]
    return check_metric(metric, rows).name if rows else metric
