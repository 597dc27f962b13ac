import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching

from fetalview.chains.chain_files import load_chain
from fetalview.chains.runner import run_chain
from fetalview.core import Beats
from fetalview.measures.scoring import match_times, score_beats

sorted_times_ms = st.lists(st.integers(0, 1000), min_size=1, max_size=25).map(sorted).map(np.array)


def test_counts_and_ratios_match_definitions():
    score = score_beats(Beats([1.01, 1.98, 2.5, 2.6, 5.0]), Beats([1, 2, 3, 4, 5]))
    assert (score.tp, score.fp, score.fn, score.tn) == (3, 2, 2, 3)
    assert (score.se, score.ppv, score.f1, score.accuracy) == (3 / 5, 3 / 5, 6 / 10, 3 / 7)
    assert (score.specificity, score.npv, score.accuracy_with_negatives) == (0.6, 0.6, 0.6)
    assert score.timing_ms == pytest.approx(10)
    assert score.bias_ms == pytest.approx(-10 / 3)
    assert (score.missed_s.tolist(), score.false_s.tolist()) == ([3, 4], [2.5, 2.6])


def test_nearer_detection_matches_and_other_is_false_positive():
    score = score_beats(Beats([0.96, 1.01]), Beats([1.0]))
    assert (score.detected_s.tolist(), score.false_s.tolist()) == ([1.01], [0.96])


def test_tolerance_is_inclusive():
    assert score_beats(Beats([1.35, 2.351]), Beats([1.3, 2.3])).tp == 1


def test_undefined_metrics_are_none():
    empty_score = score_beats(Beats(), Beats([1, 2]))
    assert (empty_score.se, empty_score.f1) == (0, 0)
    assert empty_score.ppv is empty_score.timing_ms is None
    assert score_beats(Beats(), Beats()).f1 is None


def test_matched_pair_across_valid_boundary_is_not_an_error():
    score = score_beats(Beats([0.5, 0.98, 2, 2.99]), Beats([1, 2, 3.01]), valid_intervals=[(1, 3)])
    assert (score.tp, score.fp, score.fn) == (2, 0, 0)


def test_true_negatives_do_not_span_invalid_interval():
    beats = Beats([1, 2, 3, 4])
    assert score_beats(beats, beats, valid_intervals=[(1, 2), (3, 4)]).tn == 2


@given(sorted_times_ms, sorted_times_ms)
def test_matching_is_one_to_one_with_maximum_cardinality(first_ms, second_ms):
    match_mask = np.abs(first_ms[:, None] - second_ms) <= 50
    i, j = match_times(first_ms / 1000, second_ms / 1000)
    assert match_mask[i, j].all()
    max_match_count = np.count_nonzero(maximum_bipartite_matching(csr_array(match_mask)) >= 0)
    assert len(set(i)) == len(set(j)) == len(i) == max_match_count


@pytest.mark.filterwarnings("ignore:The inplace keyword")
@pytest.mark.parametrize(
    ("record", "chain"), [("a02", "pan-tompkins"), ("a07", "pan-tompkins"), ("a18", "auto")]
)
def test_counts_agree_with_wfdb_on_real_records(data, record, chain):
    import wfdb
    from wfdb.processing import compare_annotations

    from fetalview.formats.reading import read_recording

    record_path = data / "cinc2013" / record
    reference = wfdb.read_annotations(record_path, annotator="fqrs").sample
    detected_s = (
        run_chain(load_chain(chain), read_recording(f"{record_path}.hea")).beats["fetal"].times_s
    )
    detected_indices = np.rint(detected_s * 1000).astype(int)
    # wfdb's matching window excludes its endpoints.
    wfdb_score = compare_annotations(reference, detected_indices, 51)
    score = score_beats(Beats(detected_indices / 1000), Beats(reference / 1000))
    assert (score.tp, score.fp, score.fn) == (wfdb_score.tp, wfdb_score.fp, wfdb_score.fn)
    assert score.tp > 0
