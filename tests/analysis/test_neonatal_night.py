"""The made night of `neonatal_night.py`, and the Helsinki newborns."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from fetalview.analysis.eeg import build_derived_eeg
from fetalview.analysis.eeg_summary import summarise_eeg
from fetalview.chains.chain import Chain
from fetalview.chains.runner import run_chain
from fetalview.core import Span
from fetalview.core.exclusions import build_exclusions
from fetalview.core.intervals import flag_contained_times
from fetalview.formats.reading import read_recording
from fetalview.measures.eeg import activity_blocks
from fetalview.measures.eeg.bad_electrodes import detect_bad_electrodes
from fetalview.methods.scalp.ecg_beats import EcgBeats
from fetalview.methods.scalp.eeg_patterns import EegPatterns
from tests.analysis.neonatal_night import MIN_DURATION_S, generate_night, read_helsinki_labels

CHAIN = Chain("night").add(EcgBeats()).add(EegPatterns())


@cache
def analyse_night(data):
    night = generate_night(read_recording(data / "eeg" / "neonatal_bursts.edf"), MIN_DURATION_S)
    result = run_chain(CHAIN, night.recording)
    return night, result, summarise_eeg(build_derived_eeg(night.recording, result, ()))


def test_seizure_table_lists_both_seizures_and_no_artefact(data):
    night, result, summary = analyse_night(data)
    left, right = summary.seizure_table.seizures
    assert np.array([left.interval, right.interval]) == pytest.approx(
        np.array(night.seizures), abs=2
    )
    assert left.spread[0] in ("F3-C3", "C3-P3")
    assert {"F7-T3", "T3-T5"} < set(left.spread[2:])
    assert (left.first_rate_hz, left.last_rate_hz) == pytest.approx((1.85, 1.2), abs=0.1)
    assert set(right.spread) == {"F4-C4", "C4-P4"}
    assert not [span for span in result.spans if span.label == "Brief rhythmic discharge"]
    document = summary.to_json()
    assert document["seizure_count"] == 2
    # 150 s of seizure in 1,176 s of valid EEG.
    assert document["seizure_burden_min_per_h"] == pytest.approx(7.65, abs=0.2)
    assert document["worst_hour_seizure_min"] == pytest.approx(2.5, abs=0.06)


def test_notes_equal_the_table_and_the_analysis_reuses_the_detection_pass(data, monkeypatch):
    night, result, summary = analyse_night(data)
    spans = [span for span in result.spans if span.label == "Rhythmic discharge"]
    notes = [span.note for span in spans]
    assert notes == list(map(str, summary.seizure_table.seizures))
    assert notes == list(map(summary.describe_span, spans))

    measured_labels, measure_block = [], activity_blocks._measure_block

    def record_block(task, *arguments):
        measured_labels.append(task.channel.label)
        return measure_block(task, *arguments)

    monkeypatch.setattr(activity_blocks, "_measure_block", record_block)
    # The step sees a gap only as missing samples, and so has no exclusion for it.
    eeg = build_derived_eeg(replace(night.recording, gaps=()), result, ())
    exclusions = (*eeg.exclusions, *build_exclusions([Span(20, 5, "Artefact", "EEG Fz-Ref")]))
    eeg.compute_activity()
    assert not measured_labels
    replace(eeg, exclusions=exclusions).compute_activity()
    assert measured_labels == ["Fz-Cz"]


def test_probability_trend_is_high_in_the_seizures_only(data):
    night, _, summary = analyse_night(data)
    trend = summary.trends.seizure_probability
    times_s = trend.start_s + (np.arange(len(trend.values)) + 0.5) * trend.hop_s
    for event, interval in night.truth.items():
        probability = trend.values[flag_contained_times([interval], times_s)]
        if event == "gap":
            assert np.isnan(probability).all()
        else:
            assert np.median(probability) == pytest.approx(float("seizure" in event), abs=0.1)


@pytest.mark.parametrize(
    ("event", "label", "electrodes"),
    [
        ("patting", "Artefact", {"O1", "O2"}),
        ("respiration", "Artefact", {"O2"}),
        ("loose T4", "Loose electrode", {"T4"}),
        ("flat P3", "Flat electrode", {"P3"}),
        ("bridged F3 and F7", "Bridged electrodes", {"F3", "F7"}),
    ],
)
def test_artefact_is_suggested_on_its_electrodes(data, event, label, electrodes):
    night, result, _ = analyse_night(data)
    expected = pytest.approx(night.truth[event], abs=10)
    (span,) = (s for s in result.spans if s.label == label and s.stretch == expected)
    assert {f"EEG {name}-Ref" for name in electrodes} <= set(span.channels)


def test_rejecting_a_bad_electrode_restores_it(data):
    _, result, summary = analyse_night(data)
    assert summary.bad_channels == [f"EEG {name}-Ref" for name in ("F3", "P3", "F7", "T4")]
    rejected_spans = [span for span in result.spans if span.label == "Loose electrode"]
    eeg = replace(summary.eeg, exclusions=build_exclusions(result.spans, rejected_spans))
    assert "EEG T4-Ref" not in replace(summary, eeg=eeg).bad_channels


def test_attenuated_side_is_named_and_is_not_burst_suppression(data):
    night, result, summary = analyse_night(data)
    (episode,) = summary.asymmetric_episodes
    assert episode.interval == pytest.approx(night.truth["right attenuation"], abs=20)
    assert (episode.lower_side, episode.voltage_ratio) == ("right", pytest.approx(0.25, abs=0.05))
    assert summary.head.values["asymmetry"] > 0
    assert any("right side is attenuated" in note for note in summary.notes)
    assert "Burst-suppression" not in {span.label for span in result.spans}


# Irregular spikes, a 10 µV seizure in isoelectric EEG, slow waves under muscle, and respiration.
@pytest.mark.parametrize("name", ["eeg19", "eeg69", "eeg77", "eeg55", "eeg72"])
def test_detection_agrees_with_three_experts(data, name):
    recording = read_recording(data / "helsinki" / f"{name}.edf")
    spans = run_chain(CHAIN, recording).spans
    detected_s = sum(span.duration_s for span in spans if "discharge" in span.label)
    marked_s = np.sum(read_helsinki_labels(data / "helsinki")[name] == 3)
    assert detected_s >= 10 if marked_s else detected_s == 0


def test_no_real_seizure_is_taken_for_a_loose_electrode(data):
    for path in sorted((data / "helsinki").glob("*.edf")):
        labels = {span.label for span in detect_bad_electrodes(read_recording(path).channels)}
        assert not labels & {"Loose electrode", "Flat electrode"}, path.name
