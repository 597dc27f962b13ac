"""Output of `fetalview marks`: the worklist and inter-rater agreement."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from fetalview.annotations.marks.agreement import Agreement
from fetalview.annotations.summary import RaterProgress
from fetalview.batch.worklist import WorklistRow, compute_pooled_agreement, list_raters
from fetalview.cli.terminal import print_columns, print_line

JSON_VERSION = 1
_MISSING_TEXT = "-"


def build_json_document(rows: Sequence[WorklistRow]) -> dict[str, Any]:
    return {
        "version": JSON_VERSION,
        "recordings": [_serialise_row(row) for row in rows],
        "agreement": [agreement.to_metrics() for agreement in compute_pooled_agreement(rows)],
    }


def _serialise_row(row: WorklistRow) -> dict[str, Any]:
    summary = row.summary
    consensus_status = summary.consensus if summary else None
    return {
        "file": str(row.path),
        "recording": row.name,
        "duration_s": summary and summary.duration_s,
        "raters": {name: asdict(item) for name, item in summary.raters.items()} if summary else {},
        "agreement": [item.to_metrics() for item in summary.agreements] if summary else [],
        "consensus": consensus_status
        and {
            "complete": consensus_status.is_complete,
            "open": consensus_status.open,
            "outdated": consensus_status.is_outdated,
        },
        "error": row.error or None,
    }


def print_recording(row: WorklistRow) -> None:
    assert row.summary is not None
    if not row.summary.raters:
        print("No rater has annotated this recording.")
    for name, rater_progress in row.summary.raters.items():
        print_line(name)
        for track, mark_count in rater_progress.marks.items():
            print(
                f"  {track:<9}{mark_count:>8} annotations, "
                f"{rater_progress.get_percent_reviewed(track)}% reviewed"
            )
    if row.summary.consensus:
        print(f"\nConsensus: {row.summary.consensus.display_name}")
    _print_agreement(row.summary.agreements)


def print_worklist(rows: Sequence[WorklistRow]) -> None:
    raters = list_raters(rows)
    rater_headers = [text for name in raters for text in (f"{name} %", "timing flags")]
    table = [["Recording", "Length s", *rater_headers, "F1 %", "Kappa", "Consensus"]]
    for row in rows:
        if (summary := row.summary) is None:
            table.append([row.name, *[_MISSING_TEXT] * (len(table[0]) - 2), "unreadable"])
            continue
        progress_cells = [
            text for name in raters for text in _format_progress(summary.raters.get(name))
        ]
        metric_cells = (
            _format_number(summary.lowest_f1, 1, 100),
            _format_number(summary.lowest_kappa, 2),
        )
        consensus_status = summary.consensus.display_name if summary.consensus else _MISSING_TEXT
        duration_text = f"{summary.duration_s:.0f}"
        table.append([row.name, duration_text, *progress_cells, *metric_cells, consensus_status])
    print_columns(table, left_aligned=(0, len(table[0]) - 1))
    _print_agreement(compute_pooled_agreement(rows))


def _format_progress(rater_progress: RaterProgress | None) -> tuple[str, str]:
    if rater_progress is None:
        return _MISSING_TEXT, _MISSING_TEXT
    return str(rater_progress.get_percent_reviewed()), str(rater_progress.doubtful)


def _print_agreement(agreements: Sequence[Agreement]) -> None:
    if not agreements:
        return
    table = [["Raters", "Annotations", "Compared", "F1 %", "Kappa", "Bias ms", "SD ms", "Made"]]
    for agreement in agreements:
        scores = _format_number(agreement.f1, 1, 100), _format_number(agreement.kappa, 2)
        times = _format_number(agreement.bias_ms, 1), _format_number(agreement.spread_ms, 1)
        subject = ", ".join(agreement.raters), agreement.display_name, str(agreement.count)
        table.append([*subject, *scores, *times, agreement.conditions_note])
    print()
    print_columns(table, left_aligned=(0, 1, 7))


def _format_number(value: float | None, decimals: int, factor: int = 1) -> str:
    return _MISSING_TEXT if value is None else f"{factor * value:z.{decimals}f}"
