"""Evaluation of one result: all metrics computable from the available reference."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from fetalview.chains.result import Result
from fetalview.core import Beats, Floats, Heart, Recording, Reference, Stretch
from fetalview.core.intervals import intersect_intervals, subtract_intervals, sum_durations_s
from fetalview.evaluation.ground_truth import GroundTruth
from fetalview.evaluation.signal_metrics import (
    MetricDict,
    compute_truth_metrics,
    compute_unreferenced_metrics,
)
from fetalview.measures.heart.rate import compute_rr_intervals
from fetalview.measures.scoring import BeatScore, score_beats
from fetalview.measures.statistics import LimitsOfAgreement, compute_bland_altman

_ALL_TIME = ((-np.inf, np.inf),)


@dataclass(frozen=True, eq=False)
class Evaluation:
    """Metrics of one result, keyed as in `METRICS` or by a step; None or absent if unknown.

    `notes` holds caveats on their validity.
    """

    values: Mapping[str, float | None]
    notes: tuple[str, ...] = ()
    score: BeatScore | None = None
    # Detected against reference rate in bpm, at each reference interval that has both.
    rate_agreement: LimitsOfAgreement | None = None
    # Warnings from the chain's steps.
    warnings: tuple[str, ...] = ()


def evaluate_result(result: Result, recording: Recording, ground_truth: GroundTruth) -> Evaluation:
    """Compute the reference-free metrics and those that `ground_truth` supports."""
    scope = ground_truth.get_scored_intervals(result.interval)
    beat_evaluation = evaluate_beats(result, ground_truth)
    values: MetricDict = {**beat_evaluation.values, **_compute_rate_values(result, scope)}
    values |= compute_unreferenced_metrics(result, recording, scope)
    notes = beat_evaluation.notes
    if ground_truth.truth:
        values |= (truth_values := compute_truth_metrics(result, ground_truth.truth, scope))
        if result.channels and not truth_values:
            notes += ("no output matches a channel of the clean signal in label, rate and unit",)
    values = {**values, "run_s": result.compute_s, **result.figures}
    finite_values = {n: v if v is not None and np.isfinite(v) else None for n, v in values.items()}
    return replace(beat_evaluation, values=finite_values, notes=notes, warnings=result.warnings)


def evaluate_beats(result: Result, ground_truth: GroundTruth) -> Evaluation:
    """Compute only the metrics that need reference beats. No samples are read."""
    reference, scope = ground_truth.reference, ground_truth.get_scored_intervals(result.interval)
    if reference is None:
        return Evaluation({})
    if skip_reason := _get_skip_reason(result, reference, scope):
        return Evaluation({}, (skip_reason,))
    notes = []
    detected_beats, twin_beats = _order_fetuses(result, ground_truth, reference)
    valid_intervals = intersect_intervals(reference.valid, scope)
    score = score_beats(detected_beats, reference.beats, valid_intervals, ground_truth.tolerance_s)
    signal_loss = result.gaps if reference.heart is Heart.MATERNAL else result.signal_loss
    rates = _pair_rates(
        detected_beats,
        signal_loss,
        reference.beats,
        subtract_intervals(valid_intervals, result.gaps),
    )
    values = _build_score_values(score, rates)
    if twin := ground_truth.twin:
        twin_f1 = score_beats(
            detected_beats if twin_beats is None else twin_beats,
            twin.beats,
            intersect_intervals(twin.valid, scope),
            ground_truth.tolerance_s,
        ).f1
        if twin_beats is not None:
            values["twin_f1"] = _to_percent(twin_f1)
        elif twin_f1 and twin_f1 > (score.f1 or 0):
            notes.append(f"the detected beats match the second fetus better, with F1 {twin_f1:.1%}")
    if detected_beats.heart is not reference.heart:
        notes.append("the chain and the reference number the twins in opposite order")
    notes += [
        f"{fraction:.0%} of the reference beats were detected by {name} and accepted unchanged, "
        f"so the scores of {name} and similar chains may be too high"
        for name, fraction in reference.seeded
    ]
    return Evaluation(values, tuple(notes), score, compute_bland_altman(*rates))


def _get_skip_reason(result: Result, reference: Reference, scope: tuple[Stretch, ...]) -> str:
    if reference.heart in result.supplied_hearts:
        return f"the {reference.heart} beats were supplied to the chain, so they are not scored"
    if reference.heart not in result.beats:
        return f"the chain does not detect {reference.heart} beats"
    if not intersect_intervals(reference.valid, scope):
        return "the reference does not cover the scored interval"
    return ""


def _order_fetuses(
    result: Result, ground_truth: GroundTruth, reference: Reference
) -> tuple[Beats, Beats | None]:
    """Return the fetal series in the order that best matches: twin numbering is arbitrary."""
    first_beats, second_beats = result.beats[reference.heart], result.beats.get(Heart.FETAL2)
    if (
        reference.heart is not Heart.FETAL
        or second_beats is None
        or Heart.FETAL2 in result.supplied_hearts
    ):
        return first_beats, None
    twin = ground_truth.twin

    def count_matches(order: tuple[Beats, Beats]) -> int:
        match_count = score_beats(order[0], reference.beats, reference.valid).tp
        return match_count + (score_beats(order[1], twin.beats, twin.valid).tp if twin else 0)

    return (
        max((first_beats, second_beats), (second_beats, first_beats), key=count_matches)
        if twin
        else (first_beats, second_beats)
    )


def _build_score_values(score: BeatScore, rates: tuple[Floats, Floats]) -> MetricDict:
    errors_bpm = rates[0] - rates[1]
    return {
        "f1": _to_percent(score.f1),
        "se": _to_percent(score.se),
        "ppv": _to_percent(score.ppv),
        "timing_ms": score.timing_ms,
        "bias_ms": score.bias_ms,
        "tp": score.tp,
        "fn": score.fn,
        "fp": score.fp,
        "tn": score.tn,
        "accuracy": _to_percent(score.accuracy),
        "specificity": _to_percent(score.specificity),
        "npv": _to_percent(score.npv),
        "acc": _to_percent(score.accuracy_with_negatives),
        "rate_error_bpm": float(np.sqrt(np.mean(errors_bpm**2))) if len(errors_bpm) else None,
    }


def _compute_rate_values(result: Result, scope: tuple[Stretch, ...]) -> MetricDict:
    values: MetricDict = {}
    excluded_intervals = subtract_intervals(_ALL_TIME, scope)
    for heart, signal_loss in ((Heart.FETAL, result.signal_loss), (Heart.MATERNAL, result.gaps)):
        if heart in result.beats:
            rr_s = compute_rr_intervals(
                result.beats[heart], (*signal_loss, *excluded_intervals)
            ).valid_s
            values[f"{heart}_bpm"] = 60 / float(rr_s.mean()) if len(rr_s) else None
    if (fetal_beats := result.beats.get(Heart.FETAL)) is not None and scope:
        values["fetal_beats"] = sum(len(fetal_beats.between(*interval)) for interval in scope)
        values["lost"] = (
            100
            * sum_durations_s(intersect_intervals(result.signal_loss, scope))
            / sum_durations_s(scope)
        )
    return values


def _pair_rates(
    detected_beats: Beats,
    signal_loss: tuple[Stretch, ...],
    reference: Beats,
    valid_intervals: tuple[Stretch, ...],
) -> tuple[Floats, Floats]:
    """Pair each reference interval's rate with the detected rate at its midpoint, unfiltered."""
    reference_rr, detected_rr = (
        compute_rr_intervals(reference, subtract_intervals(_ALL_TIME, valid_intervals)),
        compute_rr_intervals(detected_beats, signal_loss),
    )
    valid_mask = np.isfinite(reference_rr.rr_s)
    midpoints_s = (reference_rr.times_s - reference_rr.rr_s / 2)[valid_mask]
    detected_rr_s = np.concatenate(([np.nan], detected_rr.rr_s, [np.nan]))
    detected_rr_s = detected_rr_s[np.searchsorted(detected_beats.times_s, midpoints_s)]
    paired_mask = np.isfinite(detected_rr_s)
    return 60 / detected_rr_s[paired_mask], 60 / reference_rr.rr_s[valid_mask][paired_mask]


def _to_percent(fraction: float | None) -> float | None:
    return None if fraction is None else 100 * fraction
