"""CTG accuracy: events, false signals, contractions and outcome. Name parts to run only those.

Events are scored against the FHRMA data set's expert consensus.
The directory `ctg_experts` holds WFDB records and `events.csv` (record, onset_s, duration_s,
label). Events of one type are matched one to one where they overlap by over 5 s, so a split or a
merge is an error. An event with over a third of signal loss or unreliable signal is excluded.
Counts are pooled.
"""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

import fetalview
from benchmarks import ctg_contractions, ctg_false_signals, ctg_outcomes
from benchmarks.ctg_false_signals import UNRELIABLE, read_labels
from benchmarks.records import find_dataset, print_table
from fetalview.core import Role, Span, Stretch
from fetalview.measures.ctg.baseline import BaselineParameters, find_baseline
from fetalview.measures.ctg.events import (
    ACCELERATION,
    DECELERATION,
    PROLONGED_S,
    EventParameters,
    find_events,
)
from fetalview.measures.ctg.trace import RateTrace
from fetalview.measures.ctg.uterine import read_uterine_activity
from fetalview.measures.heart.heart_analysis import HeartAnalysis, analyse_heart

# The published code of Boudet et al. 2019 on the same records, scored by the same rules.
WMFB_SCORES = (73.0, 63.8, 58.0)
BASELINE_GRID = [
    BaselineParameters(*values)
    for values in product((0.40, 0.43, 0.46), (0.06, 0.12, 0.18), (180.0, 270.0, 400.0))
]
EVENT_AREA_GRID = [EventParameters(50, 100), EventParameters(75, 140), EventParameters(110, 200)]


@dataclass(frozen=True, eq=False)
class Labour:
    reading: HeartAnalysis
    expert_events: dict[str, list[Stretch]]

    def select_scorable(self, intervals: Sequence[Stretch]) -> list[Stretch]:
        """Select by the recorded signal, so that an excluded true event counts as missed."""
        rate = RateTrace(np.fmax(self.reading.rate.values, self.reading.false_rate.values))
        rate = rate.mask_intervals(self.expert_events[UNRELIABLE])
        return [s for s in intervals if rate.crop(*s).valid_s >= 2 / 3 * (s[1] - s[0])]

    def count_matches(self, spans: Sequence[Span]) -> np.ndarray:
        """Return (matches, total) rows: one for each F1, then two for prolonged decelerations.

        The F1 rows count each matched pair twice.
        """
        rows = []
        for label in (ACCELERATION, DECELERATION):
            expert_intervals = self.select_scorable(self.expert_events[label])
            detected_intervals = self.select_scorable(
                [s.stretch for s in spans if s.label.casefold() == label]
            )
            rows.insert(
                0,
                (
                    2 * count_pairs(expert_intervals, detected_intervals),
                    len(expert_intervals) + len(detected_intervals),
                ),
            )
        for prolonged_intervals, other_intervals in (
            (expert_intervals, detected_intervals),
            (detected_intervals, expert_intervals),
        ):
            prolonged_intervals = [s for s in prolonged_intervals if s[1] - s[0] >= PROLONGED_S]
            coverage_flags = [
                any(compute_overlap_s(s, o) >= 0.8 * (s[1] - s[0]) for o in other_intervals)
                for s in prolonged_intervals
            ]
            rows.append((sum(coverage_flags), len(prolonged_intervals)))
        return np.array(rows)


def compute_overlap_s(first: Stretch, second: Stretch) -> float:
    return min(first[1], second[1]) - max(first[0], second[0])


def count_pairs(expert_intervals: Sequence[Stretch], detected_intervals: Sequence[Stretch]) -> int:
    unmatched = list(detected_intervals)
    for interval in expert_intervals:
        if matched_interval := next(
            (other for other in unmatched if compute_overlap_s(interval, other) > 5), None
        ):
            unmatched.remove(matched_interval)
    return len(detected_intervals) - len(unmatched)


def read_labours() -> list[Labour]:
    expert_events = read_labels(find_dataset("ctg_experts") / "events.csv")
    labours = []
    for path in sorted(find_dataset("ctg_experts").glob("*.hea")):
        recording = fetalview.read(path)
        (rate,) = recording.with_role(Role.HEART_RATE)
        uterine = read_uterine_activity(recording.channels, recording.duration_s)
        reading = analyse_heart(rate, recording.duration_s, uterine=uterine)
        labours.append(Labour(reading, expert_events[path.stem]))
    return labours


def to_percent(counts: np.ndarray) -> np.ndarray:
    return 100 * counts[..., 0] / counts[..., 1]


def cross_validate(labours: Sequence[Labour]) -> np.ndarray:
    """Return each labour's counts under leave-one-out selection of the parameters.

    The selected parameters maximise the sum of both F1 scores on the other labours.
    """
    table = []
    for labour in labours:
        rate, uterine = labour.reading.rate, labour.reading.uterine
        baselines = (find_baseline(rate, uterine, parameters) for parameters in BASELINE_GRID)
        table.append(
            [
                labour.count_matches(find_events(rate, b, a))
                for b in baselines
                for a in EVENT_AREA_GRID
            ]
        )
    counts = np.array(table)
    best_indices = to_percent(counts.sum(axis=0) - counts)[..., :2].sum(axis=-1).argmax(axis=1)
    return counts[np.arange(len(labours)), best_indices]


def print_event_scores() -> None:
    labours = read_labours()
    default_counts = np.array(
        [labour.count_matches(labour.reading.suggestions) for labour in labours]
    )
    rows: list[Sequence[object]] = [("WMFB", *(f"{value:.1f}" for value in WMFB_SCORES), "")]
    for name, counts in (
        ("fetalview", default_counts),
        ("each record left out", cross_validate(labours)),
    ):
        total = counts.sum(axis=0)
        percent_texts = (
            f"{100 * match_count / total_count:.1f} ({match_count} of {total_count})"
            for match_count, total_count in total[2:]
        )
        rows.append((name, *(f"{f1:.1f}" for f1 in to_percent(total[:2])), *percent_texts))
    bootstrap_indices = np.random.default_rng(0).integers(len(labours), size=(2000, len(labours)))
    confidence_limits = np.percentile(
        to_percent(default_counts[bootstrap_indices].sum(axis=1)), (2.5, 97.5), axis=0
    )
    rows.append(
        (
            "95 % interval, by record",
            *(f"{lower:.0f}–{upper:.0f}" for lower, upper in confidence_limits.T),
        )
    )
    header = ("Method", "Decelerations F1", "Accelerations F1", "Long found whole", "Long agreed")
    print_table(f"CTG events on {len(labours)} labours, %", header, rows)


def main() -> None:
    parts = {
        "events": print_event_scores,
        "false-signals": ctg_false_signals.run_benchmark,
        "contractions": ctg_contractions.run_benchmark,
        "outcomes": ctg_outcomes.run_benchmark,
    }
    if unknown_names := set(sys.argv[1:]) - set(parts):
        sys.exit(f"unknown part {', '.join(unknown_names)}; choose from {', '.join(parts)}")
    for name in sys.argv[1:] or parts:
        parts[name]()


if __name__ == "__main__":
    main()
