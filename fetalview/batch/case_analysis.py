"""The analysis of a recording that a command has opened."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fetalview.analysis.heart_sources import (
    UTERINE_SOURCE,
    HeartSource,
    list_heart_sources,
    select_heart_sources,
)
from fetalview.analysis.model import Analysis, AnalysisOptions, Annotations, analyse_recording
from fetalview.annotations.references import collect_file_beats
from fetalview.chains.chain_files import load_default_chain
from fetalview.chains.result import Result
from fetalview.core import Progress, no_progress
from fetalview.evaluation.batch import ChainEntry
from fetalview.evaluation.scoring_case import ScoringCase, ScoringProtocol, open_scoring_case


@dataclass(frozen=True)
class CaseJob(ABC):
    """A job that analyses the recording at `path`. `resume` allows a cached result."""

    title: str
    path: Path
    entry: ChainEntry
    protocol: ScoringProtocol
    rate_from: str = ""
    resume: bool = True

    def open_case(self) -> ScoringCase:
        return open_scoring_case(self.path, self.protocol)

    @abstractmethod
    def __call__(self, progress: Progress) -> Any: ...


def analyse_case(
    case: ScoringCase, result: Result | None, progress: Progress = no_progress, **options: Any
) -> Analysis:
    """Analyse `case` in its montage and channels. `options` are further `AnalysisOptions`."""
    case_options = AnalysisOptions(montage=case.montage, channels=case.protocol.channels, **options)
    return analyse_recording(
        case.full_recording, _collect_annotations(case), result, case_options, progress
    )


def select_case_source(
    case: ScoringCase, result: Result | None, key: str = ""
) -> HeartSource | None:
    """Return the heart-rate source `key`, or the default if it is empty."""
    annotations = _collect_annotations(case)
    sources = list_heart_sources(
        case.full_recording, result, annotations.layers, annotations.file_beats
    )
    return next(iter(select_heart_sources(sources, key)), None)


def needs_default_chain(case: ScoringCase) -> bool:
    """Return whether an analysis of `case` must first run a chain.

    A recorded rate needs none, and leads sampled too slowly for beat detection yield only
    contractions. Without any source, resolving the chain reports the missing input.
    """
    source = select_case_source(case, None)
    return source is None or (
        source.key != UTERINE_SOURCE and load_default_chain(case.recording) is not None
    )


def _collect_annotations(case: ScoringCase) -> Annotations:
    file_beats = collect_file_beats(case.full_recording, case.protocol.heart or case.marks.heart)
    return Annotations(tuple(case.marks.layers.values()), tuple(file_beats))
