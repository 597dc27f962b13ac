import pickle

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import fetalview
from fetalview.core import Channel, FetalviewError, Recording, Span


def test_recording_and_result_survive_pickling_and_have_short_reprs(cohort):
    recording = fetalview.read(cohort / "a.edf")
    result = fetalview.Chain("plain").run(recording)
    for original in (recording, result):
        copy = pickle.loads(pickle.dumps(original))
        label = original.channels[0].label
        np.testing.assert_array_equal(copy.channel(label).read(), original.channel(label).read())
        assert copy.beats.to_data_frame().equals(original.beats.to_data_frame())
    for value in (recording, result, result.channels[0], result.beats["fetal"]):
        assert len(repr(value)) < 120
    frame = result.beats.to_data_frame()
    assert list(frame[frame.heart == "fetal"].time_s) == list(result.beats["fetal"].times_s)


def test_to_mne_keeps_volts_marks_gaps_and_slow_channels():
    channels = (
        Channel.from_samples("a", 100, np.arange(400), role="eeg"),
        Channel.from_samples("FHR", 1, [100, 120, 140, 160], unit="bpm"),
    )
    spans = (Span(1, 2, "kick", "a"),)
    recording = fetalview.read(Recording(channels, spans=spans, gaps=((3, 3.5),)))
    raw = recording.to_mne()
    assert raw.get_channel_types() == ["eeg", "misc"]
    assert raw.get_data()[:, 150] == pytest.approx([150e-6, 130])
    assert list(raw.annotations.description) == ["kick", "BAD_ACQ_SKIP"]
    assert fetalview.read(raw).spans[0] == spans[0]
    assert list(recording.spans.to_data_frame().iloc[0]) == [1, 2, "kick", "a", ""]


def test_save_protects_the_source_and_keeps_detections_out_of_the_signal_file(cohort, tmp_path):
    recording = fetalview.read(cohort / "a.edf")
    result = fetalview.Chain("plain").run(recording)
    for value in (recording, result):
        with pytest.raises(FetalviewError, match="source"):
            value.save(cohort / "a.edf", overwrite=True)
        with pytest.raises(FetalviewError, match=r"b\."):
            value.save(cohort / "b.edf")
    recording.save(tmp_path / "copy.bdf")
    assert len(fetalview.read(tmp_path / "copy.bdf").beats[0]) == len(recording.beats[0])
    result.save(tmp_path / "out.bdf")
    saved = fetalview.read(tmp_path / "out.bdf")
    assert saved.beats == ()
    np.testing.assert_allclose(saved.channels[0].read(), result.channels[0].read(), atol=0.01)
    times_s = np.loadtxt(tmp_path / "out.fetal.csv", skiprows=1, delimiter=",")[:, 0]
    np.testing.assert_allclose(times_s, result.beats["fetal"].times_s, atol=1e-6)


def test_plot_draws_the_requested_interval(cohort, pyplot):
    result = fetalview.Chain("plain").run(cohort / "a.edf")
    axes = result.plot(5, 2).axes[0]
    np.testing.assert_array_equal(axes.lines[0].get_ydata(), result.channels[0].read(1250, 1750))
    tick_count = sum(len(collection.get_segments()) for collection in axes.collections)
    assert tick_count == sum(len(beats.between(5, 7)) for beats in result.beats.values())


def test_run_limits_blas_threads_and_restores_them():
    import scipy.linalg  # noqa: F401

    def get_thread_counts():
        return {item["num_threads"] for item in threadpool_info() if item["user_api"] == "blas"}

    def record_threads(signals):
        return signals.with_figures({"threads": max(get_thread_counts())})

    with threadpool_limits(2, user_api="blas"):
        host_counts = get_thread_counts()
        if not host_counts:
            pytest.skip("this BLAS has no thread control")
        result = fetalview.Chain([record_threads]).run(np.ones(500), fs_hz=250)
        assert (result.figures["threads"], get_thread_counts()) == (1, host_counts)
