"""The calls and mistakes of a user who has read only `help()`."""

import numpy as np
import pytest

import fetalview
from fetalview.chains.runner import Runner
from fetalview.core import UsageError


def halve(signals):
    leads = signals.with_role("abdominal")
    return signals.with_channels(lead.with_samples(lead.read() / 2) for lead in leads)


def test_function_before_a_built_in_chain_feeds_that_chain(cohort):
    chain = fetalview.Chain([halve, "plain"], {"band-pass.low_hz": 5})
    plain = fetalview.Chain("plain", {"band-pass.low_hz": 5})
    assert chain.name == "halve+plain"
    assert chain.settings == plain.settings
    actual, expected = (c.run(cohort / "a.edf").channel("Abdomen_1").read() for c in (chain, plain))
    assert np.std(actual) == pytest.approx(np.std(expected) / 2, rel=0.02)


def test_steps_that_two_joined_chains_share_get_distinct_ids():
    chain = fetalview.Chain(["band-pass", fetalview.Chain("plain")], {"band-pass-2.low_hz": 7})
    assert chain.settings["band-pass-2.low_hz"] == 7 != chain.settings["band-pass.low_hz"]


def test_function_is_accepted_as_a_chain(cohort):
    def detect(signals):
        return signals.with_beats(fetalview.core.Beats(reference_s))

    reference_s = np.loadtxt(cohort / "a.fetal.csv", skiprows=1)
    assert fetalview.score(cohort / "a.edf", detect)["f1"] == 100


def test_wildcard_selects_recordings(cohort):
    (cohort / "b.edf").rename(cohort / "other.edf")
    table = fetalview.score(cohort / "?.edf", "plain")
    assert list(table.file) == [str(cohort / "a.edf"), str(cohort / "c.edf")]


def test_data_frame_has_a_column_per_channel_and_reads_back():
    samples = np.arange(200.0).reshape(2, 100)
    frame = fetalview.read(samples, fs_hz=50, labels=["a", "b"], unit="uV").to_data_frame()
    assert frame.index.name == "time_s"
    assert frame.loc[1.0].to_dict() == {"a": 50, "b": 150}
    assert list(fetalview.read(frame, fs_hz=50).channel("b").read()) == list(samples[1])


def test_sidecar_beats_can_be_loaded(tmp_path):
    fetalview.read(np.zeros((1, 1000)), fs_hz=100).save(tmp_path / "r.edf")
    (tmp_path / "r.fetal.csv").write_text("time_s\n1.0\n1.5\n2.0\n")
    frame = fetalview.read(tmp_path / "r.edf").load_annotations().beats.to_data_frame()
    assert list(frame.time_s) == [1.0, 1.5, 2.0]
    assert set(frame.heart) == {"fetal"}


def test_mistakes_are_named(cohort):
    result = fetalview.Chain("plain").run(cohort / "a.edf")
    with pytest.raises(UsageError, match=r"score\(recording, result\)"):
        fetalview.score(result)
    with pytest.raises(KeyError, match=r"'foetal'.*maternal, fetal"):
        result.beats["foetal"]
    with pytest.raises(TypeError, match="did you mean 'trim_s'"):
        fetalview.score(cohort, trim=2)
    with pytest.raises(TypeError, match="did you mean 'fs_hz'"):
        fetalview.Chain("plain").run(np.zeros(100), fs=100)


@pytest.mark.parametrize("command", ["score", "steps", "convert"])
def test_help_shows_no_python_type(cli, command):
    text = cli(command, "--help")[1]
    assert "Usage" in text
    assert not any(word in text for word in ("<list", "<str>", "<path>", "<bool>", "[[", "...}"))


@pytest.mark.parametrize("call", [fetalview.score, fetalview.measure])
def test_one_recording_receives_the_requested_worker_count(call, cohort, monkeypatch):
    pool_sizes, run = [], Runner.run

    def record_run(self, chain, **options):
        pool_sizes.append(options["workers"].size)
        return run(self, chain, **options)

    monkeypatch.setattr(Runner, "run", record_run)
    call(min(cohort.glob("?.edf")), "plain", jobs=3, fresh=True)
    assert pool_sizes == [3]
