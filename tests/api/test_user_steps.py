import json
import pickle
import sys

import numpy as np
import pytest

import fetalview
from fetalview.core import Beats, Channel, FetalviewError, Span
from fetalview.methods.parameters import number

FS_HZ = 10


def run_function(function, settings=None):
    """Run on three blocks."""
    samples = np.zeros(900 * FS_HZ)
    samples[5::FS_HZ] = 1
    return fetalview.Chain([function], settings).run(samples, fs_hz=FS_HZ, roles="abdominal")


def find_indices(signals):
    return np.flatnonzero(signals.channels[0].read())


def test_function_is_a_step_with_parameters():
    def detect(signals, delay_s=number(0.0, 0, 0.2, help="Added to each time"), gain=2.0):
        lead = signals.channels[0]
        beats = Beats(lead.start_s + find_indices(signals) / FS_HZ + delay_s)
        decimated = lead.with_samples(gain * lead.read()[1::2], fs_hz=FS_HZ / 2)
        return signals.with_beats(beats).with_channels([decimated])

    result = run_function(detect, {"detect.delay_s": 0.1, "detect.gain": 3})
    result = pickle.loads(pickle.dumps(result))
    np.testing.assert_allclose(result.beats["fetal"].times_s, np.arange(900) + 0.6)
    assert result.channels[0].read().sum() == 3 * 900


@pytest.mark.parametrize(
    ("function", "expected_message"),
    [
        (lambda s: s.with_beats(Beats(find_indices(s) / FS_HZ)), "add the channel's start_s"),
        (lambda s: s.with_beats(Beats(find_indices(s))), "sample numbers"),
        (lambda s: s.with_beats(Beats([np.nan])), "NaN"),
        (lambda s: s.with_beats(Beats([1], "foetus")), "heart='foetus'"),
        (lambda s: s.with_beats(find_indices(s)), r"pass Beats\("),
        (lambda s: s.with_channels([s.channels[0].read()]), "list of Channel"),
        (lambda s: s.with_channels(c.with_samples(c.read()[::2]) for c in s.channels), "new rate"),
        (
            lambda s: s.with_channels([Channel.from_samples("x", FS_HZ, s.channels[0].read())]),
            "pass start_s",
        ),
        (lambda samples: 2 * samples, "takes Signals, not an array"),
    ],
)
def test_mistake_in_a_step_is_named(function, expected_message):
    with pytest.raises(FetalviewError, match=expected_message):
        run_function(function)


def test_beats_of_the_full_recording_are_accepted_in_every_block():
    times_s = np.arange(900) + 0.5
    result = run_function(lambda signals: signals.with_beats(Beats(times_s)))
    np.testing.assert_array_equal(result.beats["fetal"].times_s, times_s)


def test_block_relative_spans_give_a_warning():
    result = run_function(lambda signals: signals.with_spans([Span(20, 1, "event")]))
    assert "start_s" in result.warnings[0]


def test_function_in_a_file_is_listed_and_runs_on_workers(cli, cohort, tmp_path):
    path = tmp_path / "mine.py"
    path.write_text(
        "def scale(signals, gain=2.0):\n    return signals.with_figures({'gain': gain})\n"
    )
    (description,) = json.loads(cli("steps", path, "--json")[1])
    assert (description["name"], description["parameters"][0]["default"]) == ("scale", 2)
    table = fetalview.score(
        cohort, "plain", swap={"mains": path}, settings={"scale.gain": 5}, jobs=2
    )
    assert list(table[table.chain == "plain with scale"].gain) == [5] * 3


def test_run_time_excludes_imports_and_compilation(tmp_path, monkeypatch):
    """The clock advances only while a module is imported or a kernel is compiled."""
    from numba.core.dispatcher import Dispatcher

    from fetalview.methods.kernel import kernel

    clock_s, compile_kernel = [0.0], Dispatcher.compile

    def compile_slowly(self, signature):
        clock_s[0] += 10
        return compile_kernel(self, signature)

    (tmp_path / "slow_module.py").write_text("import time\ntime.clock_s[0] += 100\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("time.clock_s", clock_s, raising=False)
    monkeypatch.setattr("time.perf_counter", lambda: clock_s[0])
    monkeypatch.setattr(Dispatcher, "compile", compile_slowly)
    increment = kernel(lambda value: value + 1)

    def work(signals):
        import slow_module  # noqa: F401

        elapsed_s = increment(0)
        clock_s[0] += elapsed_s
        return signals

    result = run_function(work)
    del sys.modules["slow_module"]
    assert (result.compute_s, clock_s[0]) == (3, 113)
