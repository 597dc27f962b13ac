"""The keyword arguments of `score`, `measure` and `sweep`, converted to the commands' options."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

from fetalview.api.chain import ChainArgument, create_pool, to_chain_source
from fetalview.api.reading import build_read_options, check_keywords, open_annotated
from fetalview.api.signal_objects import PathArgument, issue_warning
from fetalview.batch.chain_selection import ChainSelection
from fetalview.batch.options import collect_recordings, create_protocol, filter_skipped
from fetalview.core import FetalviewError, Stretch, UsageError
from fetalview.core.paths import expand_wildcards
from fetalview.evaluation.batch import ChainEntry
from fetalview.evaluation.scoring_case import ScoringCase, ScoringProtocol
from fetalview.measures.scoring import TOLERANCE_S
from fetalview.methods.user_steps import StepSource
from fetalview.runtime.workers import JobFailure, WorkerPool

type Exclusions = Iterable[Stretch] | Mapping[str, Iterable[Stretch]]


@dataclass(frozen=True)
class CallOptions:
    """The options of every call that runs a chain on files. `reading` holds those of `read`."""

    reading: Mapping[str, Any]
    settings: Mapping[str, object] | None = None
    steps: PathArgument | Sequence[PathArgument] = ()
    swap: Mapping[str, StepSource | Sequence[StepSource]] | None = None
    without: str | Sequence[str] = ()
    detector: StepSource | None = None
    channels: str | Sequence[str] | None = None
    beats: PathArgument | None = None
    mark_unit: str | None = None
    skip: str | Sequence[str] = ()
    jobs: int = 1
    scheduler: str | None = None
    fresh: bool = False

    @classmethod
    def from_keywords[T: CallOptions](cls: type[T], keywords: Mapping[str, Any]) -> T:
        names = {field.name for field in fields(cls)} - {"reading"}
        check_keywords(keywords, names)
        reading = {name: value for name, value in keywords.items() if name not in names}
        return cls(reading, **{name: keywords[name] for name in names & keywords.keys()})

    def build_selection(self) -> ChainSelection:
        swaps = [
            (step_id, replacement)
            for step_id, replacements in (self.swap or {}).items()
            for replacement in to_list(replacements)
        ]
        settings = tuple((self.settings or {}).items())
        return ChainSelection(
            settings, to_list(self.steps), swaps, to_list(self.without), self.detector
        )

    def build_protocol(self, **scoring_options: Any) -> ScoringProtocol:
        return create_protocol(
            channels=self.channels, beats=self.beats, mark_unit=self.mark_unit, **scoring_options
        )

    def open_case(self, source: Any, protocol: ScoringProtocol) -> ScoringCase:
        return ScoringCase.from_annotated(open_annotated(source, self.reading), protocol)

    def add_read_options(self, protocol: ScoringProtocol) -> ScoringProtocol:
        """Return `protocol` for jobs that open their own files."""
        if not isinstance(self.reading.get("roles") or {}, Mapping):
            raise UsageError("for a list or a directory, give roles as a dictionary by label")
        return replace(protocol, read_options=build_read_options(self.reading))

    def collect_paths(self, arguments: Sequence[Path]) -> tuple[list[Path], list[JobFailure]]:
        paths, failures = collect_recordings(arguments)
        return filter_skipped(paths, self.skip, issue_warning), failures

    def build_entry(self, chain: ChainArgument | None) -> ChainEntry:
        return self.build_selection().build_single_entry(to_chain_source(chain) if chain else None)

    def create_pool(self) -> WorkerPool:
        return create_pool(self.jobs, self.scheduler)


@dataclass(frozen=True)
class ScoringCallOptions(CallOptions):
    """The further options of `score` and `sweep`."""

    heart: str | None = None
    truth: PathArgument | None = None
    exclude: Exclusions = ()
    between: Stretch | None = None
    trim_s: float = 0.0
    tolerance_s: float = TOLERANCE_S

    def build_scoring_protocol(self, reference: object) -> ScoringProtocol:
        by_name = self.exclude if isinstance(self.exclude, Mapping) else {"": self.exclude}
        return self.build_protocol(
            reference=reference,
            heart=self.heart,
            truth=self.truth,
            exclude=[(name, item) for name, intervals in by_name.items() for item in intervals],
            between=self.between,
            trim_s=self.trim_s,
            tolerance_s=self.tolerance_s,
        )


def to_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def parse_batch_source(source: Any) -> list[Path] | None:
    """Return the paths of a directory, a wildcard or a collection; None for one recording."""
    if isinstance(source, str | os.PathLike):
        if os.path.isdir(source):
            return [Path(source)]
        matches = expand_wildcards(text := os.fspath(source))
        return None if matches == [text] else list(map(Path, matches))
    is_series = getattr(source, "ndim", 0) == 1 and source.dtype.kind in "OU"
    if not (is_series or isinstance(source, list | tuple | set | Iterator)):
        return None
    items = list(source)
    if not items:
        raise UsageError("the list of recordings is empty")
    if not all(isinstance(item, str | os.PathLike) for item in items):
        return None
    return sorted(map(Path, items)) if isinstance(source, set) else list(map(Path, items))


def report_job_failures(failures: Sequence[JobFailure], has_success: bool) -> None:
    """Warn about each failure, or raise if nothing succeeded."""
    messages = list(dict.fromkeys(failure.message for failure in failures))
    if not has_success:
        is_usage_error = all(failure.is_usage_error for failure in failures)
        count_text = f" ({len(messages)} recordings failed)" * (len(messages) > 1)
        raise (UsageError if is_usage_error else FetalviewError)("".join(messages[:1]) + count_text)
    for message in messages:
        issue_warning(message)
