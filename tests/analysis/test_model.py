import shutil
from dataclasses import replace

import numpy as np
import pytest
from pypdf import PdfReader

import fetalview
from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.annotations.edits import beat_edits, consensus, span_edits
from fetalview.annotations.edits.editor import Editor
from fetalview.annotations.marks.heart_brain_decisions import collect_decisions
from fetalview.core import Channel, Recording, Role, Span
from fetalview.core.decisions import IS_HEART, format_decision_source
from fetalview.core.derivation import Derivation
from fetalview.formats.writing import write_recording
from fetalview.measures.eeg.activity import Activity
from fetalview.measures.eeg.continuity import measure_continuity
from fetalview.measures.eeg.limits import EegLimits
from fetalview.measures.eeg.patterns import suggest_patterns
from tests.analysis.cases import (
    FETAL,
    analyse,
    get_values,
    make_beat_times,
    make_recording,
    make_result,
    review_beats,
)
from tests.formats.instrument_files import SAMPLES, write_brainvision, write_eeglab
from tests.measures.eeg.synthetic_eeg import (
    FS_HZ,
    make_background_eeg,
    make_burst_eeg,
    make_eeg_channels,
)


def test_reviewing_an_arrhythmia_changes_no_metric(data, tmp_path):
    for source in (data / "nifeadb").glob("ARR_07.*"):
        shutil.copyfile(source, tmp_path / source.name)
    annotated = AnnotatedRecording.open(tmp_path / "ARR_07.hea")
    result = fetalview.Chain("auto").run(annotated.recording)
    expected = get_values(analyse(annotated, result))
    review_beats(Editor(annotated, "Ann"), result, (0, annotated.recording.duration_s))
    annotated.store.close()
    assert expected["heart", "premature_beats"] > 100
    assert get_values(analyse(annotated, result)) == expected


def test_beats_added_in_signal_loss_restore_it():
    annotated, times_s = AnnotatedRecording(make_recording(60)), make_beat_times(1, 60)
    result, editor = make_result(annotated.recording, times_s, [(20, 30)]), Editor(annotated, "Ann")
    review_beats(editor, result, (0, 60))
    assert analyse(annotated, result).heart.scope.loss_s > 10
    for time_s in times_s[(times_s > 20) & (times_s < 30)]:
        beat_edits.add_beat(editor, FETAL, time_s)
    assert analyse(annotated, result).heart.scope.rate.crop(10, 40).valid_s == 30


def test_a_rater_is_not_credited_with_suggested_types():
    annotated = AnnotatedRecording(make_recording(120))
    result = make_result(annotated.recording, make_beat_times(1, 120, 7))
    editor = Editor(annotated, "Ann")
    review_beats(editor, result, (0, 120), accept_types=False)
    analysis = analyse(annotated, result)
    assert analysis.heart.metrics["premature_beats"].text == "7 (7 suggested)"
    assert analysis.heart.to_json()["beats_typed_by"] is None
    first_id = editor.layer.get_table(FETAL).ids[analysis.beats.types == "premature"][0]
    beat_edits.set_beat_type(editor, FETAL, first_id, "premature")
    heart = analyse(annotated, result).heart
    assert heart.metrics["premature_beats"].text == "7 (1 typed by Ann, 6 suggested)"


def test_consensus_with_only_normal_beats_has_no_pauses():
    annotated = AnnotatedRecording(make_recording(120))
    result = make_result(annotated.recording, make_beat_times(1, 120, dropped_count=2))
    for rater in ("Ann", "Bob"):
        review_beats(Editor(annotated, rater), result, (0, 120), accept_types=False)
    assert analyse(annotated, result).heart.metrics["pauses"].value == 2
    consensus.start_consensus(annotated, ["Ann", "Bob"])
    heart = analyse(annotated, result).heart.to_json()
    assert (heart["pauses"], heart["beats_typed_by"]) == (0, "Consensus")
    assert heart["rmssd_ms"] == pytest.approx(4 * 2**0.5, abs=0.7)


def test_consensus_without_types_keeps_the_suggested_premature_beats():
    annotated = AnnotatedRecording(make_recording(120))
    result = make_result(annotated.recording, make_beat_times(1, 120, 7))
    expected = get_values(analyse(annotated, result))
    for rater in ("Ann", "Bob"):
        review_beats(Editor(annotated, rater), result, (0, 120), accept_types=False)
    consensus.start_consensus(annotated, ["Ann", "Bob"])
    analysis = analyse(annotated, result)
    assert analysis.heart.metrics["premature_beats"].text == "7 (7 suggested)"
    assert get_values(analysis) == expected


@pytest.mark.parametrize("fill_value", [np.nan, 0.0])
def test_beats_hidden_by_brief_dropouts_do_not_lower_the_rate(data, fill_value):
    recording = fetalview.read(data / "scalp" / "qrs120uV.edf")
    channel = recording.with_role(Role.EEG)[0]
    length = round(0.02 * channel.fs_hz)
    samples = channel.read()[: channel.n_samples // length * length].reshape(-1, length).copy()
    samples[np.random.default_rng(0).random(len(samples)) < 0.1] = fill_value
    heart = fetalview.measure(Recording((channel.with_samples(samples.ravel()),)))["heart"]
    true_rr_s = np.diff(np.loadtxt(data / "scalp" / "qrs120uV.fetal.csv", skiprows=1))
    assert heart["mean_bpm"] == pytest.approx(60 / true_rr_s.mean(), abs=2)
    assert heart["lowest_bpm"] > 0.75 * 60 / true_rr_s.max()


@pytest.mark.parametrize(("first_beat_s", "loss_s"), [(0.3, 0), (1.0, 1.0)])
def test_only_a_start_long_enough_to_hide_a_beat_is_signal_loss(first_beat_s, loss_s):
    recording = make_recording(8)
    result = make_result(recording, np.arange(first_beat_s, 8, 0.45))
    heart = analyse(AnnotatedRecording(recording), result).heart
    assert heart.metrics["signal_lost_pct"].value == pytest.approx(100 * loss_s / 8)
    assert ("1.0 s without" if loss_s else "No signal was lost") in heart.scope.exclusion_text


def test_fragments_of_signal_do_not_widen_the_variability():
    times_s = np.arange(4800) / 4
    bpm = 140 + 5 * np.sin(times_s / 2.1) * np.cos(times_s / 0.9)
    fragmented_bpm = np.where(times_s % 20 < 4, bpm + 12 * (times_s // 20 % 3 - 1), 0)
    samples = np.r_[bpm[:1200], fragmented_bpm[1200:]]

    def measure_variability(values):
        channel = Channel.from_samples("FHR", 4, values, unit="bpm", role=Role.HEART_RATE)
        return analyse(AnnotatedRecording(Recording((channel,)))).heart.scope.bandwidths_bpm

    assert np.median(measure_variability(samples)) == pytest.approx(
        np.median(measure_variability(bpm)), abs=0.5
    )


@pytest.mark.parametrize("label", ["BAD_disconnected", "Artefact"])
def test_annotated_disconnection_is_no_interburst_interval(label):
    bursts = [(6, 10), (20, 24), (54, 58), (66, 70)]
    channels = make_eeg_channels(lambda seed: make_burst_eeg(76, bursts, 10, seed), "C3", "C4")
    annotated = AnnotatedRecording(Recording(tuple(channels), spans=(Span(26, 26, label),)))
    values = analyse(annotated).eeg.head.values
    assert values["longest_interburst_s"] == pytest.approx(10, abs=0.8)
    assert values["excluded_pct"] == pytest.approx(100 * 26 / 76, abs=4)


def test_clipped_samples_are_excluded():
    channel, *_ = make_eeg_channels(lambda seed: make_background_eeg(60, 40, seed), "C3")
    samples = channel.read().copy()
    samples[20 * FS_HZ : 30 * FS_HZ] = (900 * np.sin(np.arange(10 * FS_HZ) / 20)).clip(-500, 500)
    clean, clipped = (
        analyse(AnnotatedRecording(Recording((c,))))
        for c in (channel, channel.with_samples(samples))
    )
    assert {item.reason for item in clipped.exclusions} == {"clipping"}
    assert clipped.eeg.head.values["delta_uv2"] < 1.5 * clean.eeg.head.values["delta_uv2"]


def test_mne_bad_channel_is_excluded():
    import mne

    labels = ["C3", "C4", "P3", "P4"]
    samples = np.array([make_background_eeg(30, 40, seed) for seed in range(4)])
    samples[0] *= 10
    info = mne.create_info(labels, FS_HZ, "eeg")
    info["bads"] = ["C3"]
    recording = fetalview.read(mne.io.RawArray(1e-6 * samples, info, verbose="error"))
    eeg = analyse(
        AnnotatedRecording(recording), montage=tuple(map(Derivation, labels))
    ).eeg.to_json()
    assert (eeg["asymmetry"], eeg["bad_channels"]) == (pytest.approx(0, abs=0.1), ["C3"])


def test_brainvision_pause_is_a_gap(tmp_path):
    path = write_brainvision(tmp_path)
    with path.with_suffix(".vmrk").open("a") as file:
        file.write("Mk4=New Segment,,801,1,0,20210305102040000000\nMk5=Comment,after,901,1,0\n")
    recording = fetalview.read(path)
    assert (recording.duration_s, recording.gaps) == (10.4, ((1.6, 10.0),))
    assert recording.spans[-1] == Span(pytest.approx(10.2), 0, "after")
    samples = recording.channels[0].read()
    assert np.isnan(samples[800:5000]).all()
    assert samples[5000:] == pytest.approx(0.1 * SAMPLES[0, 800:])


@pytest.mark.parametrize("is_saved", [True, False])
def test_marks_made_without_the_pause_move_with_their_samples(tmp_path, is_saved):
    path = write_brainvision(tmp_path)
    joined = AnnotatedRecording.open(path)
    for onset_s in (1.0, 1.5, 1.75):
        span_edits.add_span(Editor(joined, "Ann"), Span(onset_s, 0.25, "Seizure"))
    if is_saved:
        joined.store.close()
    directory = shutil.copytree(tmp_path, tmp_path / "copy", ignore=shutil.ignore_patterns("*lock"))
    joined.store.close()
    with (directory / "x.vmrk").open("a") as file:
        file.write("Mk4=New Segment,,801,1,0,20210305102040000000\n")
    expected = [(1.0, 1.25), (1.5, 10.15), (10.15, 10.4)]
    for onset_s in (0.5, 0.25):
        annotated = AnnotatedRecording.open(directory / "x.vhdr")
        actual = np.array([span.stretch for span in annotated.get_layer("Ann").spans])
        assert actual == pytest.approx(np.array(expected))
        span_edits.add_span(Editor(annotated, "Ann"), Span(onset_s, 0.125, "Seizure"))
        expected.insert(0, (onset_s, onset_s + 0.125))
        annotated.store.close()


def test_no_rr_interval_crosses_an_eeglab_boundary(tmp_path):
    fields = [(name, object) for name in ("type", "latency", "duration")]
    write_eeglab(
        tmp_path / "x.set",
        SAMPLES.astype(float),
        event=np.array([("boundary", 500.5, 80.0)], fields),
    )
    recording = fetalview.read(tmp_path / "x.set")
    result = make_result(recording, np.array([0.6, 1.0, 1.4, 1.8, 2.3, 2.7, 3.1]))
    heart = analyse(AnnotatedRecording(recording), result).heart
    assert heart.scope.intervals.valid_s == pytest.approx([0.4] * 5)


def test_burst_suppression_is_never_reported_above_its_voltage_limit():
    rng, limits = np.random.default_rng(0), EegLimits()
    for _ in range(30):
        voltage_uv = np.concatenate(
            [np.r_[np.full(12, 80.0), np.full(40, uv)] for uv in rng.uniform(3, 7, 12)]
        )
        activity = Activity(0.0, voltage_uv, voltage_uv > 50, np.full(len(voltage_uv), 0.5))
        for span in suggest_patterns(measure_continuity(activity, limits), limits):
            level_uv = float(span.note.partition(" at ")[2].split()[0])
            assert level_uv <= 5 if span.label == "Burst-suppression" else level_uv >= 5


def test_pdf_has_rater_beat_rows_and_no_stale_measurement(cli, qapp, tmp_path):
    bursts, path = [(6, 10), (20, 24), (54, 58), (66, 70)], tmp_path / "eeg.edf"
    channels = make_eeg_channels(lambda seed: make_burst_eeg(76, bursts, 10, seed), "C3")
    write_recording(Recording(tuple(channels)), path)
    annotated = AnnotatedRecording.open(path)
    editor = Editor(annotated, "Ann")
    note = "Interburst intervals of 9.0 s (longest 14.8 s) at 9.9 µV; 4 bursts, 20% of the time"
    span_edits.add_span(editor, Span(6, 64, "Discontinuous", note=note), "scalp-auto")
    review_beats(editor, make_result(annotated.recording, make_beat_times(1, 76)), (0, 76))
    annotated.store.close()
    assert cli("report", path, "--out", tmp_path / "r.pdf")[0] == 0
    text = " ".join(" ".join(p.extract_text() for p in PdfReader(tmp_path / "r.pdf").pages).split())
    longest_s = fetalview.measure(path)["eeg"]["longest_interburst_s"]
    assert f"(longest {longest_s:.1f} s)" in text
    assert "14.8 s" not in text
    assert "Beats of Ann" in text


@pytest.mark.parametrize("is_version_1", [True, False])
def test_editing_the_note_of_a_decision_keeps_its_spike_train(is_version_1):
    annotated = AnnotatedRecording(make_recording(60))
    editor, span = (
        Editor(annotated, "Ann"),
        Span(5, 40, IS_HEART, note="90 a minute, 24.5 µV on C3."),
    )
    source = "" if is_version_1 else format_decision_source(span.note)
    mark_id = span_edits.add_span(editor, span, source)
    expected = (replace(span, note="90 a minute, 24.5"),)
    assert collect_decisions("Ann", [editor.layer]) == expected
    span_edits.update_span(editor, mark_id, replace(span, note="140 a minute, 9 by my count"))
    assert collect_decisions("Ann", [editor.layer]) == expected


def test_chain_run_applies_stored_decisions(tmp_path):
    path, decision = tmp_path / "eeg.edf", Span(5, 10, IS_HEART)
    channels = make_eeg_channels(lambda seed: make_background_eeg(20, 40, seed), "C3")
    write_recording(Recording(tuple(channels)), path)
    annotated = AnnotatedRecording.open(path)
    span_edits.add_span(Editor(annotated, "Ann"), decision)
    annotated.store.close()
    assert fetalview.Chain(["eeg-patterns"]).run(path).decisions == (decision,)
