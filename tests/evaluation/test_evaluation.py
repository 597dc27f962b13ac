from dataclasses import replace

import numpy as np
import pytest

from fetalview.chains.chain import Chain
from fetalview.chains.result import Result
from fetalview.core import NO_FETAL_SIGNAL, Beats, Channel, Heart, Recording, Reference, Role, Span
from fetalview.evaluation.batch import ScoreRow
from fetalview.evaluation.cohort import ChainSummary
from fetalview.evaluation.evaluation import evaluate_result
from fetalview.evaluation.ground_truth import GroundTruth
from fetalview.evaluation.metrics import METRICS

TRUE_TIMES_S = np.arange(0.25, 20, 0.5)
CLEAN_CHANNEL = Channel.from_samples(
    "EEG", 100, np.sin(np.arange(2000) * np.pi / 10), role=Role.EEG
)
RECORDING = Recording((CLEAN_CHANNEL,))
REFERENCE = Reference(Beats(TRUE_TIMES_S), Heart.FETAL, ((0, 20),), "truth")


def evaluate_beats(times_s=TRUE_TIMES_S, ground_truth=None, **fields):
    beats = {Heart.FETAL: Beats(times_s, Heart.FETAL)}
    result = Result(Chain("c"), (0, 20), (), beats, (), (), {}, (), frozenset(), 0.5)
    return evaluate_result(
        replace(result, **fields), RECORDING, ground_truth or GroundTruth(REFERENCE)
    )


def test_scope_and_exclusions_apply_to_every_metric():
    values = evaluate_beats(
        TRUE_TIMES_S[10:], GroundTruth(REFERENCE, scope=(2, 12), exclude=((3, 4),))
    ).values
    assert (values["tp"], values["fn"], values["fetal_beats"]) == (14, 4, 14)
    assert values["fetal_bpm"] == pytest.approx(120)


def test_rate_is_not_computed_across_signal_loss():
    retained_times_s = TRUE_TIMES_S[(TRUE_TIMES_S < 5) | (TRUE_TIMES_S > 6)]
    values = evaluate_beats(retained_times_s, spans=(Span(5, 1, NO_FETAL_SIGNAL),)).values
    assert (values["fetal_bpm"], values["lost"], values["rate_error_bpm"]) == pytest.approx(
        (120, 5, 0)
    )
    # Without a signal-loss span, the gap yields 40 bpm over 3 of the 39 reference intervals.
    assert evaluate_beats(retained_times_s).values["rate_error_bpm"] == pytest.approx(
        80 * (3 / 39) ** 0.5
    )


def test_supplied_beats_are_not_scored():
    evaluation = evaluate_beats(supplied_hearts=frozenset({Heart.FETAL}))
    assert "f1" not in evaluation.values
    assert "supplied" in evaluation.notes[0]


def test_chain_seeded_reference_adds_note():
    (note,) = evaluate_beats(
        ground_truth=GroundTruth(replace(REFERENCE, seeded=(("auto", 0.9),)))
    ).notes
    assert "90%" in note
    assert "auto" in note


def test_twins_are_scored_with_best_matching_assignment():
    twin_times_s = np.arange(0.1, 20, 0.41)
    twin_truth = GroundTruth(
        REFERENCE, Reference(Beats(twin_times_s), Heart.FETAL2, ((0, 20),), "truth")
    )
    beats = {
        Heart.FETAL: Beats(twin_times_s, Heart.FETAL),
        Heart.FETAL2: Beats(TRUE_TIMES_S, Heart.FETAL2),
    }
    values = evaluate_beats(ground_truth=twin_truth, beats=beats).values
    assert (values["f1"], values["twin_f1"]) == (100, 100)
    single_fetus_evaluation = evaluate_beats(twin_times_s, twin_truth)
    assert single_fetus_evaluation.values["f1"] < 40
    assert "second fetus" in single_fetus_evaluation.notes[0]


def test_snr_excludes_first_and_last_two_seconds():
    samples = 1.1 * CLEAN_CHANNEL.read()
    samples[:200] = samples[-200:] = 1000
    output = (CLEAN_CHANNEL.with_samples(samples),)
    values = evaluate_beats(ground_truth=GroundTruth(truth=RECORDING), channels=output).values
    assert values["snr_db"] == pytest.approx(20)
    assert set(values) <= set(METRICS)


def test_percentage_never_rounds_up_to_100_and_none_formats_as_dash():
    assert [METRICS["f1"].format_value(value) for value in (99.999, 100, None)] == [
        "99.99",
        "100.00",
        "–",
    ]


def test_rate_agreement_has_the_bias_of_the_paired_rates():
    agreement = evaluate_beats(np.arange(0, 20.1, 0.4)).rate_agreement
    assert (agreement.bias, agreement.lower_limit) == pytest.approx((150 - 120, 150 - 120))


def test_cohort_values_by_lead_and_age_skip_unknown_values():
    rows = (
        ScoreRow("a", lead="1", weeks=30, values={"f1": 80}),
        ScoreRow("a", lead="2", weeks=30, values={"f1": 60}),
        ScoreRow("b", lead="1", values={"f1": 100}),
        ScoreRow("c", lead="2", weeks=40, values={"f1": None}),
    )
    summary = ChainSummary("auto", Heart.FETAL, rows)
    estimates = summary.estimate_lead_means("f1")
    assert {lead: (e.mean, e.n) for lead, e in estimates.items()} == {"1": (90, 2), "2": (60, 1)}
    assert summary.list_values_by_age("f1") == [(30, 70)]
