"""Batch scoring of chains on recordings: one row per recording and chain."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from fetalview.annotations.references import NO_REFERENCE
from fetalview.chains.blocks import StepError
from fetalview.chains.cache_keys import (
    compute_chain_key,
    compute_signals_key,
    is_cacheable,
)
from fetalview.chains.chain import Chain
from fetalview.chains.chain_files import describe_chain
from fetalview.chains.result import Result
from fetalview.core import FetalviewError, Heart, Progress, Role, no_progress
from fetalview.core.progress import split_progress
from fetalview.evaluation.evaluation import Evaluation
from fetalview.evaluation.external_results import ExternalResult
from fetalview.evaluation.ground_truth import compute_ground_truth_key
from fetalview.evaluation.scoring_case import ScoringCase, ScoringProtocol, open_scoring_case
from fetalview.runtime.cache import DiskCache, compute_key
from fetalview.runtime.workers import JobFailure, WorkerPool

type Settings = tuple[tuple[str, object], ...]
# Score cache for resuming a batch; about 50,000 entries of 1 kB.
_CACHE = DiskCache[Evaluation]("scores", max_entry_count=200, is_sharded=True)


@dataclass(frozen=True)
class ChainEntry:
    """A named chain, or each recording's default chain if None, modified by `settings`."""

    name: str = ""
    chain: Chain | None = None
    settings: Settings = ()

    def resolve(self, scoring_case: ScoringCase) -> Chain:
        """Return the chain to run on `scoring_case`."""
        chain = self.chain or scoring_case.select_default_chain()
        for target, value in self.settings:
            chain = chain.set(target, value)
        return chain


@dataclass(frozen=True)
class ScoreRow:
    """Score of one chain on one file. `entry_index` is None if the file itself failed."""

    file: str
    entry_index: int | None = None
    chain: str = ""
    # The single abdominal lead supplied to the chain; empty if all were.
    lead: str = ""
    weeks: float | None = None
    reference: str = ""
    heart: Heart | None = None
    values: Mapping[str, float | None] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    failure: JobFailure | None = None
    # Whether the metrics were read from the cache.
    is_cached: bool = False
    # One-line description of the steps.
    steps_text: str = ""


type Scorer = Callable[[Sequence[ChainEntry], Progress], list[ScoreRow]]
"""Scores chains on a set of recordings that is bound to the callable."""


@dataclass(frozen=True)
class BatchSettings:
    """Batch scoring options. With `strict`, a missing reference is a failure."""

    protocol: ScoringProtocol = field(default_factory=ScoringProtocol)
    by_lead: bool = False
    resume: bool = True
    strict: bool = True


def score_files(
    paths: Sequence[Path],
    batch: BatchSettings,
    workers: WorkerPool,
    entries: Sequence[ChainEntry],
    progress: Progress = no_progress,
    on_rows: Callable[[list[ScoreRow]], object] | None = None,
) -> list[ScoreRow]:
    """Return rows ordered by `paths`, then `entries`. `on_rows` receives partial results."""
    # Chains on one file share cached steps, so a file is split only to use idle workers.
    split_count = max(min(workers.size // max(len(paths), 1), len(entries)), 1)
    indexed_entries = [
        (index, replace(entry, chain=entry.chain.bind_cohort(paths)))
        if isinstance(entry.chain, ExternalResult)
        else (index, entry)
        for index, entry in enumerate(entries)
    ]
    boundaries = [
        len(entries) * split_index // split_count for split_index in range(split_count + 1)
    ]
    jobs = [
        _ScoreJob(
            str(path),
            path.absolute(),
            batch,
            tuple(indexed_entries[boundaries[n] : boundaries[n + 1]]),
        )
        for path in paths
        for n in range(split_count)
    ]
    rows_by_job: dict[int, list[ScoreRow]] = {}
    rows: list[ScoreRow] = []
    for index, job_result in workers.map(jobs, progress):
        if isinstance(job_result, JobFailure):
            job_result = [ScoreRow(jobs[index].title, failure=job_result)]
        rows_by_job[index] = [] if job_result in rows_by_job.values() else job_result
        rows = [row for _, job_rows in sorted(rows_by_job.items()) for row in job_rows]
        if on_rows is not None:
            on_rows(rows)
    return rows


def format_cache_note(rows: Sequence[ScoreRow]) -> str:
    """Return a note on how many `rows` came from the cache; empty if none did."""
    cached_count = sum(row.is_cached for row in rows)
    return f"{cached_count} of {len(rows)} scores came from the cache." if cached_count else ""


def score_open_recording(
    scoring_case: ScoringCase, entries: Sequence[ChainEntry], progress: Progress = no_progress
) -> list[ScoreRow]:
    """Score `entries` on an open recording, bypassing the score cache."""
    title = str(scoring_case.full_recording.path or scoring_case.full_recording.name)
    batch = BatchSettings(scoring_case.protocol, resume=False, strict=False)
    return list(
        _iter_score_rows(
            title, scoring_case, batch, tuple(enumerate(entries)), progress, use_cache=False
        )
    )


@dataclass(frozen=True)
class _ScoreJob:
    title: str
    path: Path
    batch: BatchSettings
    entries: tuple[tuple[int, ChainEntry], ...]

    def __call__(self, progress: Progress) -> list[ScoreRow]:
        scoring_case = open_scoring_case(self.path, self.batch.protocol)
        if self.batch.strict:
            scoring_case.require_reference()
        scoring_cases = _split_by_lead(scoring_case) if self.batch.by_lead else {"": scoring_case}
        rows = []
        for index, (lead, lead_case) in enumerate(scoring_cases.items()):
            case_progress = split_progress(progress, index, len(scoring_cases))
            for row in _iter_score_rows(
                self.title, lead_case, self.batch, self.entries, case_progress, use_cache=True
            ):
                row = replace(row, lead=lead)
                if lead and isinstance(
                    dict(self.entries)[row.entry_index or 0].chain, ExternalResult
                ):
                    row = replace(
                        row, notes=(*row.notes, "the same external result is scored for every lead")
                    )
                rows.append(self._validate_row(row))
        return rows

    def _validate_row(self, row: ScoreRow) -> ScoreRow:
        must_score = self.batch.strict and self.batch.protocol.reference != NO_REFERENCE
        if not must_score or row.failure or {"f1", "snr_db", "qrs_snr_db"} & set(row.values):
            return row
        reason = f"nothing to score: {' and '.join(row.notes)}; choose another reference"
        reason += ", or add --detector plain-beats" * ("fetal_beats" not in row.values)
        return replace(row, failure=JobFailure(f"{self.title}: {row.chain}: {reason}"), values={})


def _iter_score_rows(
    title: str,
    scoring_case: ScoringCase,
    batch: BatchSettings,
    entries: Sequence[tuple[int, ChainEntry]],
    progress: Progress,
    use_cache: bool,
) -> Iterator[ScoreRow]:
    ground_truth = scoring_case.ground_truth
    heart = ground_truth.reference.heart if ground_truth.reference else None
    base_row = ScoreRow(
        title, weeks=scoring_case.weeks, reference=ground_truth.description, heart=heart
    )
    inputs = use_cache and (
        compute_signals_key(scoring_case.recording, scoring_case.supplied_beats),
        scoring_case.decisions,
        scoring_case.inputs.file_mask.exclusions,
        compute_ground_truth_key(ground_truth),
    )
    for position, (entry_index, entry) in enumerate(entries):
        chain = entry.resolve(scoring_case)
        row = replace(base_row, entry_index=entry_index, chain=entry.name or chain.name)
        is_external = isinstance(chain, ExternalResult)
        should_cache = use_cache and not is_external and is_cacheable(chain)
        key = compute_key(inputs, compute_chain_key(chain)) if should_cache else ""
        cached_result = _CACHE.load(key) if should_cache and batch.resume else None
        try:
            result = (
                None
                if cached_result
                else scoring_case.run(chain, split_progress(progress, position, len(entries)))
            )
        except FetalviewError as error:
            if not (is_external or isinstance(error, StepError)):
                raise
            failure = JobFailure(f"{title}: {row.chain}: {' '.join(str(error).split())}")
            yield replace(row, failure=failure)
            continue
        evaluation = scoring_case.evaluate(result) if result else cached_result
        assert evaluation is not None
        if should_cache and result:
            _CACHE.save(key, replace(evaluation, score=None, rate_agreement=None))
        yield replace(
            row,
            values=evaluation.values,
            notes=evaluation.notes,
            warnings=(
                *scoring_case.full_recording.warnings,
                *scoring_case.problems,
                *evaluation.warnings,
            ),
            is_cached=cached_result is not None,
            steps_text=_format_steps(chain, result),
        )


def _format_steps(chain: Chain, result: Result | None) -> str:
    if not isinstance(chain, ExternalResult):
        return describe_chain(chain)
    has_detector = result is not None and bool(result.chain.links)
    return f"read from {chain.path}" + f", then {describe_chain(chain)}" * has_detector


def _split_by_lead(scoring_case: ScoringCase) -> dict[str, ScoringCase]:
    """Return one case per abdominal lead, retaining other channels such as the chest lead."""
    channels = scoring_case.recording.channels
    other_labels = tuple(c.label for c in channels if c.role is not Role.ABDOMINAL)
    leads = [c.label for c in channels if c.role is Role.ABDOMINAL]
    if not leads:
        raise FetalviewError("--by-lead needs an abdominal lead, and the recording has none")
    return {
        lead: replace(
            scoring_case,
            protocol=replace(scoring_case.protocol, channels=(lead, *other_labels)),
            cache_bytes=0,
        )
        for lead in leads
    }
