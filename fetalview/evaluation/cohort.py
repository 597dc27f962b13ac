"""Cohort statistics of batch rows: means, confidence intervals and paired differences."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from fetalview.core import Heart
from fetalview.evaluation.batch import ScoreRow
from fetalview.measures.statistics import (
    Estimate,
    bootstrap_mean,
    compute_optional_mean,
    estimate_paired_difference,
)


@dataclass(frozen=True)
class ChainSummary:
    """One chain's rows for one heart. Maternal and fetal scores are never pooled."""

    chain: str
    heart: Heart | None
    rows: tuple[ScoreRow, ...]

    @property
    def title(self) -> str:
        return self.chain + " (maternal beats)" * (self.heart is Heart.MATERNAL)

    @property
    def steps_text(self) -> str:
        """The steps that ran, which may differ between recordings with default chains."""
        return " or ".join(dict.fromkeys(row.steps_text for row in self.rows))

    @property
    def recording_count(self) -> int:
        return len({row.file for row in self.rows})

    def average_per_recording(self, metric: str) -> dict[str, float | None]:
        """Return `metric` per file, averaged over its leads because they are not independent."""
        return {
            file: compute_optional_mean(row.values.get(metric) for row in rows)
            for file, rows in group_rows(self.rows, lambda row: row.file).items()
        }

    def compute_mean(self, metric: str) -> float | None:
        return compute_optional_mean(self.average_per_recording(metric).values())

    def estimate_mean(self, metric: str) -> Estimate:
        """Return the mean of `metric` with its bootstrap interval."""
        return bootstrap_mean(self.average_per_recording(metric).values())

    def estimate_lead_means(self, metric: str) -> dict[str, Estimate]:
        """Return `estimate_mean` for each single lead, by label."""
        return {
            lead: replace(self, rows=tuple(rows)).estimate_mean(metric)
            for lead, rows in group_rows(self.rows, lambda row: row.lead).items()
        }

    def list_values_by_age(self, metric: str) -> list[tuple[float, float]]:
        """Return (gestational age in weeks, `metric`) for each recording that has both."""
        weeks_by_file = {row.file: row.weeks for row in self.rows}
        return [
            (weeks, value)
            for file, value in self.average_per_recording(metric).items()
            if value is not None and (weeks := weeks_by_file[file]) is not None
        ]

    def estimate_difference(self, other: ChainSummary, metric: str) -> Estimate:
        """Return the paired mean difference from `other` over their common recordings."""
        other_values = other.average_per_recording(metric)
        return estimate_paired_difference(
            (value, other_values.get(file))
            for file, value in self.average_per_recording(metric).items()
        )


def summarise_rows(rows: Iterable[ScoreRow]) -> list[ChainSummary]:
    """Group the successful rows by chain and heart, in the requested chain order."""
    scored_rows = sorted(
        (row for row in rows if row.failure is None),
        key=lambda row: (row.heart is Heart.MATERNAL, row.entry_index),
    )
    groups = group_rows(scored_rows, lambda row: (row.chain, row.heart))
    return [ChainSummary(chain, heart, tuple(group)) for (chain, heart), group in groups.items()]


def find_baseline_summary(
    summary: ChainSummary, summaries: Sequence[ChainSummary], baseline_name: str | None = None
) -> ChainSummary | None:
    """Return the summary for the same heart named `baseline_name`, or the first if that is None.

    Return None if there is no match or the match is `summary` itself.
    """
    same_heart_summaries = (other for other in summaries if other.heart is summary.heart)
    baseline = next(
        (other for other in same_heart_summaries if baseline_name in (None, other.chain)), None
    )
    return None if baseline is summary else baseline


def format_coverage_warning(summaries: Sequence[ChainSummary]) -> str:
    """Return a warning if a chain lacks a score for some recording, which biases its mean."""
    messages = []
    for summary in summaries:
        same_heart_summaries = [peer for peer in summaries if peer.heart is summary.heart]
        file_count = len({row.file for peer in same_heart_summaries for row in peer.rows})
        if summary.recording_count < file_count:
            messages.append(
                f"{summary.title} has {summary.recording_count} of {file_count} recordings"
            )
    return f"{'; '.join(messages)}: compare by the paired differences." if messages else ""


def group_rows[Key: Hashable](
    rows: Iterable[ScoreRow], key: Callable[[ScoreRow], Key]
) -> dict[Key, list[ScoreRow]]:
    """Group `rows` by `key`, in order of first appearance."""
    groups = defaultdict(list)
    for row in rows:
        groups[key(row)].append(row)
    return dict(groups)


def select_primary_metric(metric_sets: Iterable[Mapping[str, float | None]]) -> str:
    """Return the default metric for ranking chains: SNR for cleaned EEG, else F1."""
    available_names = {name for values in metric_sets for name in values}
    # Only a chain that extracts an ECG has a beat energy or a QRS SNR.
    if "snr_db" in available_names and not available_names & {"beat_energy_db", "qrs_snr_db"}:
        return "snr_db"
    order = ("f1", "qrs_snr_db", "snr_db", "beat_energy_db", "qrs_excess_db", "fetal_bpm")
    return next((name for name in order if name in available_names), "run_s")
