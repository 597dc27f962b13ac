"""The invariants of the analysis model, over every declared metric.

The fourth, that all views agree, needs the window and is in `tests/ui/heart/test_tab.py`.
"""

import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import fetalview
from fetalview.analysis.event_listing import set_event_status
from fetalview.analysis.events import FILE_SOURCE, Status
from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.annotations.edits import beat_edits, span_edits
from fetalview.annotations.edits.editor import Editor
from fetalview.annotations.edits.reviewed_intervals import set_reviewed
from fetalview.annotations.marks.document import SPANS
from fetalview.chains.chain_files import load_chain
from fetalview.chains.result_cache import compute_result_key
from fetalview.chains.runner import Inputs
from fetalview.core import Beats, Heart, Recording, Role, Span
from fetalview.core.exclusions import BAD_CHANNEL
from fetalview.evaluation.scoring_case import ScoringCase
from fetalview.measures.eeg.derivations import build_standard_montage
from fetalview.measures.heart.coincidence import POSSIBLY_MATERNAL
from fetalview.session.session import Session
from fetalview.simulate.abdominal import simulate_abdominal
from fetalview.simulate.scalp import simulate_scalp
from tests.analysis.cases import (
    analyse,
    get_values,
    make_beat_times,
    make_ctg,
    make_recording,
    make_result,
    review_beats,
)
from tests.analysis.test_ctg_analysis import make_maternal_switch
from tests.measures.eeg.synthetic_eeg import make_burst_eeg, make_eeg_channels

SEEDS = st.integers(0, 2**16)
LABELS = st.sampled_from(["BAD_movement", "bad", "Artefact"])


def make_eeg(seed):
    bursts = [(6, 10), (20, 24), (38, 42), (52, 56)]
    return Recording(
        tuple(
            make_eeg_channels(lambda n: make_burst_eeg(60, bursts, 10, seed + n), "C3", "C4", "Cz")
        )
    )


def make_maternal_lock(start_s=60):
    """Return a recording and a result whose fetal beats are maternal for 60 s from `start_s`."""
    recording, maternal_s, stop_s = make_recording(180), np.arange(0.5, 180, 0.7), start_s + 60
    locked_s = maternal_s[(maternal_s > start_s) & (maternal_s < stop_s)] + 0.01
    times_s = np.r_[
        np.arange(0.3, start_s - 0.2, 0.43), locked_s, np.arange(stop_s + 0.3, 180, 0.43)
    ]
    result = make_result(recording, times_s)
    maternal_beats = {Heart.MATERNAL: Beats(maternal_s, Heart.MATERNAL)}
    return recording, replace(result, beats={**result.beats, **maternal_beats})


def simulate_scalp_eeg(**options):
    return simulate_scalp(**options).recording


def corrupt_samples(recording, span, scale=1):
    channels = []
    for channel in recording.channels:
        samples = channel.read().copy()
        if span.channel in (None, channel.label):
            segment = samples[channel.index_at(span.onset_s) : channel.index_at(span.stop_s)]
            segment[:] = scale * np.random.default_rng(1).uniform(60, 200, len(segment))
        channels.append(channel.with_samples(samples))
    return replace(recording, channels=tuple(channels))


@settings(max_examples=8)
@given(SEEDS, st.sampled_from([make_ctg, make_eeg]), LABELS, st.floats(0, 0.7), st.booleans())
def test_samples_inside_an_exclusion_change_no_metric(seed, make, label, position, is_one_channel):
    clean = make(seed)
    channel = clean.channels[0].label if is_one_channel else None
    span = Span(position * clean.duration_s, 0.2 * clean.duration_s, label, channel)
    montage = build_standard_montage("average", clean.channels)

    def measure(recording, spans):
        annotated = AnnotatedRecording(replace(recording, spans=spans))
        return get_values(analyse(annotated, montage=montage))

    corrupted = corrupt_samples(clean, span)
    assert measure(corrupted, (span,)) == measure(clean, (span,)) != measure(corrupted, ())


@pytest.mark.parametrize("simulate", [simulate_abdominal, simulate_scalp_eeg])
@settings(max_examples=3, phases=[Phase.generate])
@given(st.integers(0, 99), st.floats(0.1, 0.7), st.sampled_from(["all", "one", "bad channel"]))
def test_samples_that_the_file_excludes_reach_no_chain(simulate, seed, position, extent):
    clean = simulate(duration_s=40, seed=seed)
    channel = None if extent == "all" else clean.with_role(Role.ABDOMINAL, Role.EEG)[0].label
    span = Span(40 * position, 6, "BAD_movement", channel)
    span = Span(0, 40, BAD_CHANNEL, channel) if extent == "bad channel" else span

    def measure(recording):
        row = fetalview.measure(replace(recording, spans=(span,)))
        return row["heart"], row["eeg"], row["exclusions"]

    assert measure(corrupt_samples(clean, span, scale=20)) == measure(clean)


def test_cleaned_eeg_shows_the_recorded_samples_inside_an_exclusion():
    recording = replace(simulate_scalp_eeg(duration_s=40), spans=(Span(10, 6, "BAD_movement"),))
    raw = recording.with_role(Role.EEG)[0]
    cleaned = fetalview.Chain("scalp-auto").run(recording).channel(raw.label)
    assert cleaned.between(10, 16).read() == pytest.approx(raw.between(10, 16).read(), abs=1e-3)
    assert cleaned.between(20, 30).read().std() < 0.99 * raw.between(20, 30).read().std()


def test_beats_that_the_file_excludes_are_not_scored():
    recording = replace(simulate_abdominal(duration_s=30), spans=(Span(10, 6, "BAD_movement"),))
    case = ScoringCase(recording)
    result = case.run(load_chain("auto"))
    assert not len(result.beats[Heart.FETAL].between(10.1, 15.9))
    assert case.evaluate(result).values["se"] > 95


def test_a_file_exclusion_is_part_of_the_cache_key(tmp_path):
    recording, chain = make_recording(10, path=tmp_path / "a.edf"), load_chain("auto")
    span = Span(2, 3, "BAD_movement")
    marked = replace(recording, spans=(span,))
    keys = [
        compute_result_key(inputs, chain)
        for inputs in (Inputs(recording), Inputs(marked, rejected_spans=(span,)), Inputs(marked))
    ]
    assert keys[0] == keys[1] != keys[2]


def test_only_rejecting_a_file_exclusion_changes_the_chain_inputs():
    annotated = AnnotatedRecording(make_recording(60, spans=(Span(10, 6, "BAD_movement"),)))
    session = Session(annotated)
    inputs = session.get_inputs()
    span_edits.add_span(session.editor, Span(30, 5, "Artefact"))
    assert session.get_inputs() == inputs
    assert np.isnan(inputs.file_mask.channels[0].read()).sum() == 600
    file_events = analyse(annotated).events.select_events(sources=[FILE_SOURCE])
    set_event_status(session.editor, file_events, Status.REJECTED)
    assert not session.get_inputs().file_mask.exclusions


@settings(max_examples=10)
@given(st.floats(20, 100), st.floats(1, 200), st.integers(0, 250))
def test_reviewing_possibly_maternal_beats_changes_no_metric(start_s, reviewed_s, maternal_count):
    recording, result = make_maternal_lock(start_s)
    annotated = AnnotatedRecording(recording)
    expected, editor = get_values(analyse(annotated, result)), Editor(annotated, "Ann")
    assert expected["heart", "possibly_maternal_s"] > 55
    maternal_beats = result.beats[Heart.MATERNAL].take(slice(maternal_count))
    beat_edits.seed_beats(editor, maternal_beats, Heart.MATERNAL, "auto")
    review_beats(editor, result, (0, reviewed_s), accept_types=False)
    assert get_values(analyse(annotated, result)) == expected


@settings(max_examples=15)
@given(SEEDS, st.floats(5, 150), st.floats(0.3, 3), st.floats(1, 200), st.booleans())
def test_reviewing_beats_changes_no_metric(seed, loss_onset_s, loss_s, reviewed_s, accept_types):
    annotated = AnnotatedRecording(make_recording(180))
    times_s, loss = make_beat_times(seed, 180, 9, 3), (loss_onset_s, loss_onset_s + loss_s)
    result = make_result(annotated.recording, times_s, [loss])
    expected = get_values(analyse(annotated, result))
    review_beats(Editor(annotated, "Ann"), result, (0, reviewed_s), accept_types)
    analysis = analyse(annotated, result)
    assert analysis.heart.scope.source.key == "reviewed"
    assert get_values(analysis) == expected


@settings(max_examples=8)
@given(SEEDS, st.sets(st.integers(0, 3), min_size=1), st.booleans())
def test_accepting_events_and_reviewing_changes_no_metric(seed, indices, is_reviewed):
    annotated = AnnotatedRecording(make_ctg(seed))
    analysis, editor = analyse(annotated), Editor(annotated, "Ann")
    events = [analysis.events[index] for index in indices]
    span_edits.accept_spans(editor, [event.span for event in events], events[0].source)
    set_reviewed(editor, SPANS, (0, 1200), is_reviewed)
    reviewed_analysis = analyse(annotated)
    assert get_values(reviewed_analysis) == get_values(analysis)
    assert len(reviewed_analysis.events.select_events(statuses=[Status.ACCEPTED])) == len(indices)


@settings(max_examples=15)
@given(SEEDS, st.floats(5, 150), st.floats(0.3, 9))
def test_metrics_can_be_recomputed_from_beats_and_exclusions(seed, onset_s, duration_s):
    recording = make_recording(180, spans=(Span(onset_s, duration_s, "BAD_movement"),))
    result = make_result(recording, make_beat_times(seed, 180, 3, 2))
    analysis = analyse(AnnotatedRecording(recording), result)
    document = json.loads(json.dumps(analysis.to_json()))
    (exclusion,) = (e for e in document["exclusions"] if e["reason"] == "BAD annotation")
    times_s, types = analysis.beats.times_s, analysis.beats.types
    rr_ms = 1000 * np.diff(times_s)
    stop_s = exclusion["onset_s"] + exclusion["duration_s"]
    rr_ms[(times_s[1:] > exclusion["onset_s"] + 1e-6) & (times_s[:-1] < stop_s - 1e-6)] = np.nan
    nn_ms = np.where((types[1:] == "normal") & (types[:-1] != "premature"), rr_ms, np.nan)
    expected = {
        "mean_bpm": 60_000 / np.nanmean(rr_ms),
        "lowest_bpm": 60_000 / np.nanmax(rr_ms),
        "premature_beats": np.sum(types == "premature"),
        "pauses": np.sum(types == "after a pause"),
        "sdnn_ms": np.nanstd(nn_ms, ddof=1),
        "rmssd_ms": np.sqrt(np.nanmean(np.diff(nn_ms) ** 2)),
    }
    assert {key: document["heart"][key] for key in expected} == pytest.approx(expected)


@pytest.mark.parametrize("is_reviewed", [False, True])
@pytest.mark.parametrize("has_beats", [False, True])
def test_accepting_a_possibly_maternal_interval_changes_no_metric(has_beats, is_reviewed):
    recording, result = make_maternal_switch(), None
    if has_beats:
        recording, result = make_maternal_lock()
    annotated = AnnotatedRecording(recording)
    analysis, editor = analyse(annotated, result), Editor(annotated, "Ann")
    expected = get_values(analysis)
    (event,) = analysis.events.select_events([POSSIBLY_MATERNAL])
    span_edits.accept_spans(editor, [event.span], event.source)
    set_reviewed(editor, SPANS, (0, recording.duration_s), is_reviewed)
    reviewed_analysis = analyse(annotated, result)
    assert len(reviewed_analysis.events.select_events(statuses=[Status.ACCEPTED])) == 1
    assert get_values(reviewed_analysis) == expected
