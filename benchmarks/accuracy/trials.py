"""Common protocol for running a chain on a recording and scoring its beats."""

from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np

from benchmarks.records import EDGE_S, EXCLUDED_INTERVALS, print_table
from fetalview.annotations.references import find_reference
from fetalview.chains.chain import Chain
from fetalview.chains.chain_files import load_chain
from fetalview.chains.result import Result
from fetalview.chains.runner import run_chain
from fetalview.core import Beats, Heart, Recording, Role, Stretch
from fetalview.core.intervals import flag_contained_times, intersect_intervals, subtract_intervals
from fetalview.formats.reading import read_recording
from fetalview.measures.heart.rate import compute_rr_intervals
from fetalview.measures.scoring import BeatScore, score_beats

_CONFIDENCE_BIN_EDGES = (0.0, 0.5, 0.7, 0.9, 0.99, 1.0001)
_MIN_FALSE_RATE_RATIO, _TIME_STEP_S = 1.6, 0.01


@dataclass(frozen=True, eq=False)
class Case:
    name: str
    recording: Recording
    truth: Beats
    valid_intervals: tuple[Stretch, ...]

    @classmethod
    def from_recording(cls, name: str, recording: Recording, truth: Beats) -> Case:
        return cls(name, recording, truth, ((EDGE_S, recording.duration_s - EDGE_S),))

    @classmethod
    def from_path(cls, path: Path) -> Case:
        recording = read_recording(path)
        reference = find_reference(recording, heart=Heart.FETAL)
        trimmed_intervals = ((EDGE_S, recording.duration_s - EDGE_S),)
        valid_intervals = subtract_intervals(
            intersect_intervals(reference.valid, trimmed_intervals),
            EXCLUDED_INTERVALS.get(path.stem, ()),
        )
        leads = Recording(recording.with_role(Role.ABDOMINAL, Role.THORACIC))
        return cls(path.stem, leads, reference.beats, valid_intervals)


def compute_f1(score: BeatScore) -> float:
    return 200 * score.tp / max(2 * score.tp + score.fp + score.fn, 1)


def compute_false_rate_s(case: Case, result: Result) -> tuple[float, float]:
    """Return the seconds with a rate wrong by a factor of 1.6 or more, and with any rate."""
    times_s = np.arange(0, case.recording.duration_s, _TIME_STEP_S)
    times_s = times_s[flag_contained_times(case.valid_intervals, times_s)]
    displayed_rr_s, true_rr_s = (
        np.concatenate(([np.nan], compute_rr_intervals(beats, signal_loss).rr_s, [np.nan]))[
            np.searchsorted(beats.times_s, times_s)
        ]
        for beats, signal_loss in (
            (result.beats[Heart.FETAL], result.signal_loss),
            (case.truth, ()),
        )
    )
    ratios = np.maximum(displayed_rr_s / true_rr_s, true_rr_s / displayed_rr_s)
    return _TIME_STEP_S * float(np.sum(ratios > _MIN_FALSE_RATE_RATIO)), _TIME_STEP_S * float(
        np.isfinite(ratios).sum()
    )


def load_detection_chain(name: str) -> Chain:
    """Load chain `name` without its last step, which builds wide-band leads and moves no beat."""
    chain = load_chain(name)
    return chain.remove(chain.index("fetal-ecg"))


class Trials:
    """Runner of `auto` that records the confidence of every true and false detection."""

    def __init__(self) -> None:
        self.auto_chain, self.twin_chain = (
            load_detection_chain("auto"),
            load_detection_chain("auto-twins"),
        )
        self._true_confidences: list[float] = []
        self._false_confidences: list[float] = []

    def run(self, case: Case) -> tuple[BeatScore, Result]:
        result = run_chain(self.auto_chain, case.recording)
        detected = result.beats[Heart.FETAL]
        score = score_beats(detected, case.truth, case.valid_intervals)
        self._true_confidences.extend(
            detected.confidence[np.isin(detected.times_s, score.detected_s)]
        )
        self._false_confidences.extend(
            detected.confidence[np.isin(detected.times_s, score.false_s)]
        )
        return score, result

    def score_twins(self, recording: Recording, truths: list[Beats]) -> list[float]:
        """Return each twin's F1. The twins' order is arbitrary, but must be constant over time."""
        beats = run_chain(self.twin_chain, recording).beats
        valid_intervals = ((EDGE_S, recording.duration_s - EDGE_S),)
        pairings = (
            [
                compute_f1(score_beats(beats[h], t, valid_intervals))
                for h, t in zip(hearts, truths, strict=True)
            ]
            for hearts in ((Heart.FETAL, Heart.FETAL2), (Heart.FETAL2, Heart.FETAL))
        )
        return max(pairings, key=sum)

    def count_twin_beats(self, recording: Recording) -> int:
        return len(run_chain(self.twin_chain, recording).beats[Heart.FETAL2])

    def print_confidence(self) -> None:
        confidence = np.array(self._true_confidences + self._false_confidences)
        is_true = np.arange(len(confidence)) < len(self._true_confidences)
        rows = [
            (
                f"{lower_edge:g} to {min(upper_edge, 1):g}",
                int(bin_mask.sum()),
                100 * confidence[bin_mask].mean(),
                100 * is_true[bin_mask].mean(),
            )
            for lower_edge, upper_edge in pairwise(_CONFIDENCE_BIN_EDGES)
            if (bin_mask := (confidence >= lower_edge) & (confidence < upper_edge)).any()
        ]
        if rows:
            header = ("Confidence", "Beats", "Mean confidence %", "True %")
            print_table("Confidence, over all the runs above", header, rows)
