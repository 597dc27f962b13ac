"""The metrics of a recording as one row, for `fetalview measure`."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, override

from fetalview.analysis.eeg_metrics import EEG_METRICS, SEIZURE_METRICS
from fetalview.analysis.eeg_summary import NAMED_PATTERNS
from fetalview.analysis.heart_metrics import HEART_METRICS
from fetalview.analysis.heart_summary import SOURCE_KEYS
from fetalview.batch.case_analysis import CaseJob, analyse_case, needs_default_chain
from fetalview.batch.case_columns import CASE_COLUMNS, build_case_values
from fetalview.core import Progress
from fetalview.evaluation.batch import ChainEntry
from fetalview.evaluation.scoring_case import ScoringCase
from fetalview.formats.export.anonymisation import Anonymiser

HEART_COLUMNS = (*SOURCE_KEYS, *(metric.key for metric in HEART_METRICS))
_EEG_COLUMNS = tuple(metric.key for metric in EEG_METRICS)
_SEIZURE_COLUMNS = tuple(metric.key for metric in SEIZURE_METRICS)
_MARKED_COLUMNS = {
    label: f"marked_{re.sub('[ -]', '_', label.lower().replace('é', 'e'))}_min"
    for label in NAMED_PATTERNS
}


@dataclass(frozen=True)
class Measurement:
    """The metrics of one recording. `heart` and `eeg` are None if not applicable."""

    file: str
    duration_s: float
    heart: dict[str, Any] | None
    eeg: dict[str, Any] | None
    exclusions: list[dict[str, Any]]
    warnings: tuple[str, ...]
    # Gestational age and outcome; None if unknown or anonymised.
    case: dict[str, object] | None = None


class MeasureJob(CaseJob):
    @override
    def __call__(self, progress: Progress) -> Measurement:
        case = self.open_case()
        return measure_case(self.title, case, self.entry, self.rate_from, progress, self.resume)


def measure_case(
    title: str,
    case: ScoringCase,
    entry: ChainEntry,
    rate_from: str,
    progress: Progress,
    resume: bool = True,
) -> Measurement:
    needs_chain = entry.chain or entry.settings or needs_default_chain(case)
    result = case.load_or_run(entry.resolve(case), progress, resume) if needs_chain else None
    warnings = [*case.full_recording.warnings, *case.problems, *(result.warnings if result else ())]
    analysis = analyse_case(case, result, rate_from=rate_from)
    twin_keys = (heart.scope.source.key for heart in analysis.hearts[1:] if heart.scope.source)
    warnings += (f"a second fetus is measured by --rate-from {key}" for key in twin_keys)
    return Measurement(
        title,
        case.full_recording.duration_s,
        **analysis.to_json(),
        warnings=tuple(warnings),
        case=build_case_values(case),
    )


def create_anonymiser(case: ScoringCase) -> Anonymiser:
    return Anonymiser(case.full_recording, rater_aliases=case.marks.layers)


def redact_values(value: Any, anonymiser: Anonymiser) -> Any:
    """Return a copy of `value` with every string in its nested lists and dicts redacted."""
    match value:
        case str():
            return anonymiser.redact_text(value)
        case list() | tuple():
            return [redact_values(item, anonymiser) for item in value]
        case dict():
            redacted_dict = {key: redact_values(item, anonymiser) for key, item in value.items()}
            if marked_minutes := redacted_dict.get("marked_min"):
                redacted_dict["marked_min"] = {
                    anonymiser.map_label(k): v for k, v in marked_minutes.items()
                }
            return redacted_dict
    return value


def anonymise_measurement(row: Measurement, case: ScoringCase, number: int) -> Measurement:
    """Return `row` anonymised as recording `number`, without warnings, which may quote the file."""
    fields = {"heart": row.heart, "eeg": row.eeg, "exclusions": row.exclusions}
    redacted_fields = redact_values(fields, create_anonymiser(case))
    return replace(row, file=f"recording {number}", warnings=(), case=None, **redacted_fields)


def build_flat_table(rows: Sequence[Measurement]) -> tuple[list[str], list[list[object]]]:
    """Return the CSV header and rows, without a group of columns that applies to no row."""
    header = ["file", "duration_s"]
    table: list[list[object]] = [[row.file, row.duration_s] for row in rows]
    if any(row.case for row in rows):
        header += CASE_COLUMNS
        for cells, row in zip(table, rows, strict=True):
            cells += map((row.case or {}).get, CASE_COLUMNS)
    if any(row.heart for row in rows):
        header += (*HEART_COLUMNS, "heart_notes")
        for cells, row in zip(table, rows, strict=True):
            cells += (*map((row.heart or {}).get, HEART_COLUMNS), format_heart_notes(row))
    if any(row.eeg for row in rows):
        header += ("montage", "marked_by", *_EEG_COLUMNS, *_MARKED_COLUMNS.values())
        header += (*_SEIZURE_COLUMNS, "eeg_notes")
        for cells, eeg in zip(table, (row.eeg or {} for row in rows), strict=True):
            cells += (*map(eeg.get, ("montage", "marked_by")), *_build_eeg_cells(eeg))
            cells += (*map(eeg.get, _SEIZURE_COLUMNS), " | ".join(eeg.get("remarks", ())))
    return header, table


def build_channel_table(rows: Sequence[Measurement]) -> tuple[list[str], list[list[object]]]:
    """Return the EEG metrics, one row per channel of each recording's montage."""
    return ["file", "channel", *_EEG_COLUMNS, *_MARKED_COLUMNS.values()], [
        [row.file, channel["channel"], *_build_eeg_cells(channel)]
        for row in rows
        for channel in (row.eeg["channels"] if row.eeg else ())
    ]


def _build_eeg_cells(metrics: dict[str, Any]) -> list[object]:
    marked_minutes = (
        metrics["marked_min"].get(label, 0.0) if metrics else None for label in NAMED_PATTERNS
    )
    return [*map(metrics.get, _EEG_COLUMNS), *marked_minutes]


def format_heart_notes(row: Measurement) -> str:
    """Join each distinct note on the heart metrics, with its keys, and then the warnings."""
    keys: dict[str, list[str]] = {}
    for key, note in row.heart["notes"].items() if row.heart else ():
        keys.setdefault(note, []).append(key)
    notes = (f"{note} ({' '.join(metric_keys)})" for note, metric_keys in keys.items())
    return " | ".join((*notes, *(row.heart["warnings"] if row.heart else ())))
