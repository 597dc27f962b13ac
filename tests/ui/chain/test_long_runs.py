import multiprocessing
import os
from dataclasses import replace

import numpy as np
import pytest
from PySide6.QtWidgets import QToolButton

from fetalview.chains import runner
from fetalview.chains.chain import Chain
from fetalview.core import Channel, Heart, Recording, Role
from fetalview.formats.writing import write_recording
from fetalview.methods.fetal.beats import FetalBeats
from fetalview.methods.filters.band_pass import BandPass
from fetalview.runtime import workers
from fetalview.simulate.abdominal import simulate_abdominal
from fetalview.ui.chain.feature import ChainControls
from fetalview.ui.services.jobs import JobProgressBar
from tests.chains.probe_step import ProbeStep, make_ramp_recording

BLOCKING_CHAIN = replace(Chain.from_steps([ProbeStep("wait")] * 2, "waiting"), block_s=10)


@pytest.fixture
def context(open_window, tmp_path, monkeypatch):
    monkeypatch.setattr(workers, "get_core_count", lambda: 2)
    monkeypatch.setattr("fetalview.session.tuning.load_default_chain", lambda recording: None)
    yield open_window(make_ramp_recording(tmp_path)).context
    (tmp_path / "go").touch()


def wait_until(qtbot, condition):
    qtbot.waitUntil(lambda: bool(condition()), timeout=60_000)


def test_blocks_draw_incrementally_and_full_result_requires_all(
    context, qtbot, tmp_path, monkeypatch
):
    monkeypatch.setattr(runner, "MIN_PARALLEL_SAMPLE_COUNT", 0)
    results = context.results
    context.viewport.show_interval(100, 110)
    context.tuning.set_chain(BLOCKING_CHAIN)
    wait_until(qtbot, lambda: results.latest_run.is_partial)
    partial_result = results.latest_run.result
    assert len(partial_result.beats[Heart.FETAL].between(100, 110)) == 10
    assert len(partial_result.beats[Heart.FETAL].between(0, 50)) == 0
    assert partial_result.signal_loss[-1][1] == 400
    assert results.full_result is None
    assert results.current_run.result.interval == (100, 110)
    (tmp_path / "go").touch()
    wait_until(qtbot, lambda: context.frame.is_idle)
    assert len(results.full_result.beats[Heart.FETAL]) == 400
    assert str(os.getpid()) not in {span.label for span in results.full_result.spans}
    context.frame.window().close()
    assert not multiprocessing.active_children()


@pytest.mark.parametrize("n_workers", [0, 2])
def test_cancel_starts_no_step_and_does_not_wait_for_workers(
    context, qtbot, tmp_path, monkeypatch, n_workers
):
    monkeypatch.setattr(runner, "MIN_PARALLEL_SAMPLE_COUNT", 0 if n_workers else 10**9)
    context.tuning.set_chain(BLOCKING_CHAIN)
    wait_until(qtbot, lambda: (tmp_path / "starts").stat().st_size == max(n_workers, 1))
    (bar,) = (
        job_bar
        for job_bar in context.frame.window().findChildren(JobProgressBar)
        if job_bar.isVisible()
    )
    bar.findChild(QToolButton).click()
    if n_workers:
        wait_until(qtbot, lambda: not context.live_chain.is_busy)
    (tmp_path / "go").touch()
    wait_until(qtbot, lambda: context.frame.is_idle)
    assert (tmp_path / "starts").stat().st_size == max(n_workers, 1)
    assert context.results.full_result is None


def test_reopened_recording_loads_cached_beats(open_window, tmp_path, monkeypatch):
    write_recording(simulate_abdominal(duration_s=30, fs_hz=250), tmp_path / "a.edf")
    first_window = open_window(tmp_path / "a.edf")
    detected_s = first_window.context.results.full_result.beats[Heart.FETAL].times_s
    first_window.close()
    monkeypatch.setattr(FetalBeats, "apply", None)
    context = open_window(tmp_path / "a.edf").context
    assert len(detected_s) > 60
    np.testing.assert_array_equal(
        context.results.full_result.beats[Heart.FETAL].times_s, detected_s
    )
    assert context.traces.page.lanes[-1].label == "Fetal ECG"


def test_preview_processes_only_visible_eeg_channels(open_window, qtbot, monkeypatch):
    monkeypatch.setattr("fetalview.session.tuning.load_default_chain", lambda recording: None)
    samples = np.random.default_rng(0).normal(0, 20, (8, 20_000))
    eeg = (Channel.from_samples(f"e{n}", 100, samples[n], role=Role.EEG) for n in range(8))
    context = open_window(Recording(tuple(eeg))).context
    context.traces.restyle_lanes(context.traces.page_layout.lanes[2:], hidden=True)
    with qtbot.waitSignal(context.traces.painted):
        context.traces.update()
    runs = []
    context.results.changed.connect(lambda: runs.append(context.results.latest_run))
    context.tuning.set_chain(Chain("c").add(BandPass(leads="eeg", high_hz=30)))
    wait_until(qtbot, lambda: context.results.full_result)
    first_run, full_result = next(run for run in runs if run.result), context.results.full_result
    cleaned_by_label = {
        c.label: c.read() for c in first_run.result.channels if np.isfinite(c.read()).any()
    }
    assert first_run.is_partial
    assert list(cleaned_by_label) == ["e0", "e1"]
    np.testing.assert_allclose(
        cleaned_by_label["e1"],
        full_result.channels[1].read(0, len(cleaned_by_label["e1"])),
        atol=1e-3,
    )
    assert all(np.isfinite(channel.read()).all() for channel in full_result.channels)


def test_slow_preview_shows_busy_indicator_and_elapsed_time(context, qtbot, tmp_path):
    controls = context.frame.findChild(ChainControls)
    context.viewport.show_interval(300, 310)
    context.tuning.set_chain(BLOCKING_CHAIN)
    wait_until(qtbot, controls.busy_bar.isVisible)
    assert controls.status_label.text().startswith("Processing… ")
    (tmp_path / "go").touch()
    wait_until(qtbot, lambda: context.results.latest_run.result)
    assert not controls.busy_bar.isVisible()


def test_stale_preview_is_not_drawn(context, qtbot, tmp_path):
    results, drawn_intervals = context.results, []
    context.tuning.set_chain(BLOCKING_CHAIN)
    wait_until(qtbot, lambda: results.latest_run.result)
    results.changed.connect(lambda: drawn_intervals.append(results.latest_run.result.interval))
    wait_until(qtbot, lambda: (tmp_path / "starts").read_text() == ".")
    context.viewport.show_interval(300, 310)
    wait_until(qtbot, lambda: (tmp_path / "starts").read_text() == "..")
    context.viewport.show_interval(50, 60)
    (tmp_path / "go").touch()
    wait_until(qtbot, lambda: context.frame.is_idle)
    assert drawn_intervals[-1] == (0, 400)
    assert (300, 310) not in drawn_intervals
