"""Export of a cohort table as CSV, Markdown or LaTeX, with reproducibility metadata."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from fetalview.core import UsageError
from fetalview.core.atomic import write_text
from fetalview.core.version import VERSION
from fetalview.evaluation.batch import BatchSettings
from fetalview.evaluation.cohort import ChainSummary, find_baseline_summary, format_coverage_warning
from fetalview.evaluation.metrics import UNKNOWN_TEXT, Metric, format_estimate
from fetalview.formats.overwrite import OverwritePolicy
from fetalview.formats.shared.csv_writer import write_table
from fetalview.measures.statistics import RESAMPLE_COUNT

TABLE_FORMATS = {".csv": "CSV", ".md": "Markdown", ".tex": "LaTeX"}
_CSV_LEADING_COLUMNS = ("chain", "heart", "recordings")
_LATEX_ESCAPES = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "±": r"$\pm$",
    "µ": r"$\mu$",
    "–": "--",
    **{character: f"\\{character}" for character in "&%$#_{}"},
}


@dataclass(frozen=True)
class CohortTable:
    """One row per summary. `metrics[0]` has a paired difference from chain `baseline_name`."""

    summaries: Sequence[ChainSummary]
    metrics: Sequence[Metric]
    baseline_name: str | None
    batch: BatchSettings
    command: str

    def write(self, path: Path, policy: OverwritePolicy) -> None:
        """Write the table in the format given by the suffix of `path`."""
        check_table_path(path)
        with policy.stage_file(path) as temporary_path:
            if path.suffix.lower() == ".csv":
                write_table(temporary_path, *self.build_csv_table())
            else:
                write_text(
                    temporary_path,
                    self.to_markdown() if path.suffix.lower() == ".md" else self.to_latex(),
                )

    def to_markdown(self) -> str:
        header, *rows = ([_escape_markdown(cell) for cell in row] for row in self._build_cells())
        separator_row = ["---", *["---:"] * (len(header) - 1)]
        table = [f"| {' | '.join(row)} |" for row in (header, separator_row, *rows)]
        metadata_lines = [
            f"- {_escape_markdown(line)}" for line in (self.caption, *self._build_metadata())
        ]
        return "\n".join(
            [
                *table,
                "",
                *metadata_lines,
                "",
                "Command:",
                "",
                f"    {_join_lines(self.command)}",
                "",
            ]
        )

    def to_latex(self) -> str:
        """Return a LaTeX table that requires no package."""
        header, *rows = self._build_cells()

        def format_row(cells: Sequence[str]) -> str:
            texts = [_escape_latex(cell) for cell in cells]
            value_texts = (re.sub(r"(?<![\w-])-(?=\d)", "$-$", text) for text in texts[1:])
            return " & ".join([texts[0], *value_texts]) + r" \\"

        return "\n".join(
            [
                *(
                    f"% {_join_lines(metadata_line)}"
                    for metadata_line in (*self._build_metadata(), f"Command: {self.command}")
                ),
                r"\begin{table}",
                r"\centering\footnotesize",
                rf"\caption{{{_escape_latex(f'{self.caption} Scored by fetalview {VERSION}.')}}}",
                rf"\begin{{tabular}}{{l{'r' * (len(header) - 1)}}}",
                r"\hline",
                format_row(header),
                r"\hline",
                *map(format_row, rows),
                r"\hline",
                r"\end{tabular}",
                r"\end{table}",
                "",
            ]
        )

    @property
    def caption(self) -> str:
        """Table caption that describes the statistics and the protocol."""
        parts = [
            f"Means over recordings, with 95 % percentile bootstrap intervals ({RESAMPLE_COUNT} "
            "resamples). Differences are paired by recording.",
            format_protocol(self.batch),
            format_coverage_warning(self.summaries),
        ]
        return " ".join(filter(None, parts))

    def _build_metadata(self) -> list[str]:
        rows = [row for summary in self.summaries for row in summary.rows]
        references = dict.fromkeys(f"{Path(row.file).name} ({row.reference})" for row in rows)
        return [
            f"Version: fetalview {VERSION}",
            *(f"{summary.title}: {summary.steps_text}" for summary in self.summaries),
            *dict.fromkeys(f"{row.chain}: {note}" for row in rows for note in row.notes),
            f"Recordings: {'; '.join(references)}",
        ]

    def _build_cells(self) -> list[list[str]]:
        primary_metric, *other_metrics = self.metrics
        baselines = [
            find_baseline_summary(chain_summary, self.summaries, self.baseline_name)
            for chain_summary in self.summaries
        ]
        names = " or ".join(dict.fromkeys(baseline.chain for baseline in baselines if baseline))
        difference_headers = [f"Difference from {names} (95 % CI)"] if names else []
        table = [
            [
                "Chain",
                "n",
                f"{primary_metric.heading} (95 % CI)",
                *difference_headers,
                *(m.heading for m in other_metrics),
            ]
        ]
        for summary, baseline in zip(self.summaries, baselines, strict=True):
            difference_text = baseline and format_estimate(
                primary_metric,
                summary.estimate_difference(baseline, primary_metric.name),
                show_sign=True,
            )
            table.append(
                [
                    summary.title,
                    str(summary.recording_count),
                    format_estimate(primary_metric, summary.estimate_mean(primary_metric.name)),
                    *[difference_text or UNKNOWN_TEXT] * len(difference_headers),
                    *(
                        metric.format_value(summary.compute_mean(metric.name), is_mean=True)
                        for metric in other_metrics
                    ),
                ]
            )
        return table

    def build_csv_table(self) -> tuple[list[str], list[list[object]]]:
        """Return the header and rows: unrounded metrics, intervals and paired differences."""
        suffixes = ("", "_low", "_high", "_difference", "_difference_low", "_difference_high")
        metric_columns = (metric.name + suffix for metric in self.metrics for suffix in suffixes)
        header = [
            *_CSV_LEADING_COLUMNS,
            "against",
            *metric_columns,
            "version",
            "steps",
            "protocol",
            "command",
        ]
        rows = []
        for summary in self.summaries:
            baseline = find_baseline_summary(summary, self.summaries, self.baseline_name)
            row: list[object] = [summary.chain, summary.heart, summary.recording_count]
            row.append(baseline and baseline.chain)
            for metric in self.metrics:
                for estimate in (
                    summary.estimate_mean(metric.name),
                    baseline and summary.estimate_difference(baseline, metric.name),
                ):
                    row += [estimate.mean, estimate.low, estimate.high] if estimate else [None] * 3
            rows.append([*row, VERSION, summary.steps_text, self.caption, self.command])
        return header, rows


def format_protocol(batch: BatchSettings) -> str:
    """Describe the scoring protocol of `batch` in sentences."""
    protocol = batch.protocol
    excluded_text = ", ".join(
        f"{exclusion.interval[0]:g}–{exclusion.interval[1]:g} s"
        + f" of {exclusion.recording_name}" * bool(exclusion.recording_name)
        for exclusion in protocol.exclude
    )
    parts = [
        f"Beats match one to one within ±{1000 * protocol.tolerance_s:g} ms.",
        batch.by_lead and "Each abdominal lead is processed separately.",
        protocol.trim_s and f"The first and last {protocol.trim_s:g} s are excluded.",
        protocol.scope and f"Only {protocol.scope[0]:g}–{protocol.scope[1]:g} s is scored.",
        excluded_text and f"Excluded: {excluded_text}.",
        protocol.channels and f"Input channels: {', '.join(protocol.channels)}.",
        protocol.beats and f"Supplied beats: {protocol.beats}.",
    ]
    return " ".join(part for part in parts if isinstance(part, str) and part)


def check_table_path(path: Path) -> None:
    """Raise for an unknown format or a missing directory."""
    if path.suffix.lower() not in TABLE_FORMATS:
        raise UsageError(f"{path}: the suffix must be one of {', '.join(TABLE_FORMATS)}")
    if not path.absolute().parent.is_dir():
        raise UsageError(f"{path}: the directory {path.parent} does not exist")


def _join_lines(text: str) -> str:
    return " ".join(text.splitlines())


def _escape_markdown(text: str) -> str:
    return re.sub(r"[\\`*\[\]<>|&$~]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", _join_lines(text))


def _escape_latex(text: str) -> str:
    return "".join(_LATEX_ESCAPES.get(character, character) for character in _join_lines(text))
