"""Inputs of a report, as a thread-safe snapshot."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum

from fetalview.analysis.newborn import is_neonatal
from fetalview.annotations.marks.case import Case
from fetalview.chains.chain import Chain
from fetalview.chains.result import Result
from fetalview.core import Recording, Role
from fetalview.evaluation.scoring_case import ScoringCase
from fetalview.ui.traces.export import PageSetup

# The usual minimum duration of an antenatal CTG.
_MIN_CTG_DURATION_S = 1200.0


class Section(StrEnum):
    CASE = "Case details"
    EEG = "EEG measurements and patterns"
    TRENDS = "EEG trends"
    TRACES = "Traces"
    RHYTHM = "Rhythm and averaged ECG"
    HEART = "Heart rate and CTG"
    MARKS = "Annotations"
    COMPARISON = "Comparison"
    CHAINS = "Chains and their parameters"


def select_default_sections(recording: Recording) -> frozenset[Section]:
    """Return the case and rhythm sections for a short fetal ECG, otherwise all sections."""
    is_short_ecg = (
        recording.duration_s < _MIN_CTG_DURATION_S
        and recording.roles & {Role.ABDOMINAL, Role.FETAL_ECG}
        and not recording.roles & {Role.EEG, Role.HEART_RATE, Role.UTERINE}
        and not is_neonatal(recording)
    )
    return frozenset((Section.CASE, Section.RHYTHM) if is_short_ecg else Section)


@dataclass(frozen=True, eq=False)
class ReportRequest:
    scoring_case: ScoringCase
    case: Case
    # The first chain supplies the traces; all are compared and listed.
    chains: Mapping[str, Chain] = field(default_factory=dict)
    # Precomputed full-recording results, keyed like `chains`.
    results: Mapping[str, Result] = field(default_factory=dict)
    anonymise: bool = False
    # Key of a heart rate source; empty selects the first available.
    rate_source_key: str = ""
    # Start times of the printed traces. By default they follow a fixed rule, to avoid selection
    # bias.
    page_starts_s: tuple[float, ...] = ()
    # CTG paper speed, 1 or 3; None selects it by duration.
    cm_per_min: int | None = None
    sections: frozenset[Section] = frozenset(Section)
    # Trace rendering settings; None uses the recording's defaults.
    page_setup: PageSetup | None = None
    every_page: bool = False
