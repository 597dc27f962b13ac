import os
import threading
from dataclasses import dataclass, replace

import numpy as np
import pytest

from fetalview.chains import runner
from fetalview.chains.blocks import StepError
from fetalview.chains.chain import Chain
from fetalview.chains.chain_files import load_chain
from fetalview.chains.runner import Runner, run_chain
from fetalview.core import FetalviewError, Heart
from fetalview.core.intervals import flag_contained_times, sum_durations_s
from fetalview.measures.eeg import activity_blocks
from fetalview.methods.scalp.eeg_patterns import EegPatterns
from fetalview.runtime.workers import WorkerPool
from fetalview.simulate.abdominal import simulate_abdominal
from fetalview.simulate.scalp import simulate_scalp
from tests.chains.probe_step import ProbeStep, make_ramp_recording

USER_STEP_SOURCE = """
import os
from dataclasses import dataclass
from fetalview.methods.step import Step

@dataclass(frozen=True)
class Double(Step):
    name, title = "double", "Double"

    def apply(self, signals):
        doubled = (each.with_samples(2 * each.read()) for each in signals.channels)
        return signals.with_channels(doubled).with_warning(str(os.getpid()))
"""


@pytest.fixture(scope="module")
def workers():
    with WorkerPool(2) as pool:
        yield pool


@pytest.fixture(autouse=True)
def no_parallel_threshold(monkeypatch):
    monkeypatch.setattr(runner, "MIN_PARALLEL_SAMPLE_COUNT", 0)


@pytest.fixture
def ramp_recording(tmp_path):
    return make_ramp_recording(tmp_path)


class FakeObserver:
    def __init__(self, page):
        self._page, self.partial_results = page, []

    def get_page(self):
        return self._page

    def on_block_finished(self, blocks):
        self.partial_results.append(blocks.build_result())


def test_parallel_result_equals_serial_for_any_block_order(workers):
    recording = simulate_abdominal(duration_s=60, fs_hz=250, chest_leads=0, seed=5)
    chain = replace(load_chain("auto"), block_s=15)
    observer = FakeObserver((50, 60))
    serial_result = run_chain(chain, recording)
    parallel_result = Runner(recording).run(chain, workers=workers, observer=observer)
    assert len(observer.partial_results) == 3
    assert len(serial_result.beats[Heart.FETAL]) > 100
    for heart, beats in serial_result.beats.items():
        np.testing.assert_array_equal(parallel_result.beats[heart].times_s, beats.times_s)
        np.testing.assert_array_equal(parallel_result.beats[heart].confidence, beats.confidence)
    for serial_channel, parallel_channel in zip(
        serial_result.channels, parallel_result.channels, strict=True
    ):
        np.testing.assert_array_equal(parallel_channel.read(), serial_channel.read())
    for name in ("spans", "step_warnings", "figures", "gaps"):
        assert getattr(parallel_result, name) == getattr(serial_result, name)


def test_parallel_eeg_patterns_equal_serial_for_any_partition(workers, monkeypatch):
    recording = simulate_scalp(duration_s=700, fs_hz=128, eeg_channels=3, seed=5).truth
    chain = Chain("c", block_s=200).add(EegPatterns())
    serial_result = run_chain(chain, recording)
    monkeypatch.setattr(activity_blocks, "_MAX_JOB_SAMPLES", 1)
    parallel_result = run_chain(chain, recording, workers=workers)
    assert len({span.label for span in serial_result.spans}) > 4
    assert (parallel_result.spans, parallel_result.figures) == (
        serial_result.spans,
        serial_result.figures,
    )


def test_visible_page_runs_first_and_pending_blocks_are_gaps(workers, ramp_recording):
    observer = FakeObserver((203, 205))
    chain = Chain("c", block_s=10).add(ProbeStep())
    result = Runner(ramp_recording).run(chain, workers=workers, observer=observer)
    assert not flag_contained_times(observer.partial_results[0].gaps, [205, 215]).all()
    assert [
        sum_durations_s(partial_result.gaps) for partial_result in observer.partial_results
    ] == list(range(390, 0, -10))
    assert result.gaps == ()
    assert str(os.getpid()) not in {span.label for span in result.spans}


def test_user_step_runs_on_workers(workers, ramp_recording, tmp_path):
    (tmp_path / "double.py").write_text(USER_STEP_SOURCE)
    chain = replace(load_chain(str(tmp_path / "double.py")), block_s=100)
    result = run_chain(chain, ramp_recording, workers=workers)
    np.testing.assert_array_equal(result.channels[0].read(), 2 * np.arange(400_000))
    assert result.warnings
    assert str(os.getpid()) not in result.warnings


def test_unpicklable_step_runs_in_parent_process(workers, ramp_recording):
    lock = threading.Lock()

    @dataclass(frozen=True)
    class UnpicklableStep(ProbeStep):
        def apply(self, signals):
            with lock:
                return super().apply(signals)

    result = run_chain(
        Chain("c", block_s=100).add(UnpicklableStep()), ramp_recording, workers=workers
    )
    assert {span.label for span in result.spans} == {str(os.getpid())}


def test_worker_step_error_has_step_id(workers, ramp_recording):
    with pytest.raises(StepError, match="no good") as exc_info:
        run_chain(Chain("c", block_s=10).add(ProbeStep("fail")), ramp_recording, workers=workers)
    assert exc_info.value.step_id == "witness"


def test_worker_crash_raises_and_next_run_succeeds(workers, ramp_recording):
    chain = Chain("c", block_s=10).add(ProbeStep("die"))
    with pytest.raises(FetalviewError, match=r"30-40 s: its worker process died \(exit status 3\)"):
        run_chain(chain, ramp_recording, workers=workers)
    assert (
        len(run_chain(chain.set("witness.then", "nothing"), ramp_recording, workers=workers).spans)
        == 40
    )
