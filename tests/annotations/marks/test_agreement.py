import numpy as np
import pytest
from sklearn.metrics import cohen_kappa_score

from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.annotations.edits import beat_edits, reviewed_intervals, span_edits
from fetalview.annotations.edits.editor import Editor
from fetalview.annotations.marks.agreement import compute_agreements, pool_agreements
from fetalview.core import Heart, Span
from tests.annotations.factories import make_flat_recording, mark_beats


def compute_pair_agreements(annotated):
    return list(
        compute_agreements(
            [annotated.get_layer("Ann"), annotated.get_layer("Bo")], annotated.recording
        )
    )


def test_f1_and_timing_use_jointly_reviewed_intervals():
    annotated = AnnotatedRecording(make_flat_recording())
    mark_beats(annotated, "Ann", [1, 2, 3, 4, 50])
    mark_beats(annotated, "Bo", [1.01, 2.01, 3.5, 3.99])
    reviewed_intervals.set_reviewed(Editor(annotated, "Bo"), Heart.FETAL, (10, 60), False)
    (result,) = compute_pair_agreements(annotated)
    assert (result.f1, result.timing_ms, result.bias_ms) == pytest.approx((0.75, 10, 10 / 3))
    assert result.kappa is None


def test_pooled_metrics_equal_metrics_of_concatenated_beats():
    rng, results, premature_masks, offsets_s = np.random.default_rng(0), [], [], []
    for beat_count in (20, 110, 60):
        annotated, times = (
            AnnotatedRecording(make_flat_recording()),
            np.arange(1, beat_count + 1) / 2,
        )
        offsets_s.append(rng.normal(0.002, 0.006, beat_count))
        premature_mask = rng.random(beat_count) < 0.2
        premature_masks.append([premature_mask, premature_mask ^ (rng.random(beat_count) < 0.1)])
        mark_beats(annotated, "Ann", times, np.flatnonzero(premature_masks[-1][0]))
        mark_beats(
            annotated, "Bo", [*times + offsets_s[-1], 59], np.flatnonzero(premature_masks[-1][1])
        )
        results += compute_pair_agreements(annotated)
    (pooled_result,), offsets_ms = pool_agreements(results), 1000 * np.concatenate(offsets_s)
    assert pooled_result.kappa == pytest.approx(
        cohen_kappa_score(*np.concatenate(premature_masks, axis=1))
    )
    assert (pooled_result.bias_ms, pooled_result.spread_ms) == pytest.approx(
        (offsets_ms.mean(), offsets_ms.std(ddof=1))
    )
    assert (pooled_result.f1, pooled_result.recordings) == (380 / 383, 3)


def test_per_second_kappa_matches_scikit_learn():
    annotated = AnnotatedRecording(make_flat_recording())
    for name, spans in (
        ("Ann", [Span(0, 20, "x"), Span(30, 10, "y"), Span(45, 0, "e")]),
        ("Bo", [Span(0.2, 24.8, "x"), Span(30, 10, "x")]),
    ):
        for span in spans:
            span_edits.add_span(Editor(annotated, name), span)
    ann_labels = np.repeat(["x", "", "y", ""], [20, 10, 10, 20])
    bo_labels = np.repeat(["x", "", "x", ""], [25, 5, 10, 20])
    (result,) = compute_pair_agreements(annotated)
    assert result.kappa == pytest.approx(cohen_kappa_score(ann_labels, bo_labels))
    assert result.kappa_by_label["x"] == pytest.approx(
        cohen_kappa_score(ann_labels == "x", bo_labels == "x")
    )


def test_agreement_note_reports_common_seed_chain_and_blinding():
    results = []
    for second_chain, has_unblinded_edit in (("auto", False), ("auto", True), ("ica", False)):
        annotated = AnnotatedRecording(make_flat_recording())
        mark_beats(annotated, "Ann", [1, 2], chain="auto", blind="raters")
        mark_beats(annotated, "Bo", [1, 2, 3], chain=second_chain, blind="raters and chain")
        if has_unblinded_edit:
            beat_edits.delete_beats(
                Editor(annotated, "Bo"),
                Heart.FETAL,
                annotated.get_layer("Bo").get_table("fetal").ids[2:],
            )
        results += compute_pair_agreements(annotated)
    assert [result.conditions_note for result in (*results, *pool_agreements(results))] == [
        "both started from auto; both blind to other raters",
        "both started from auto; not both blind",
        "both blind to other raters",
        "both started from auto in 2 of 3; both blind to other raters in 2 of 3",
    ]
