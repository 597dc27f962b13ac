"""A script that uses only documented names. It needs rest.edf, and `plugin/` on the path."""

from datetime import UTC, datetime
from pathlib import Path

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from plugin_steps import Metronome

import fetalview
from fetalview import core
from fetalview.core import Beats, Channel, FetalviewError, Heart, Recording, Role, Span, UsageError

# read

recording = fetalview.read("rest.edf")
assert isinstance(recording, Recording)
assert [c.label for c in recording.channels][:3] == ["Abdomen_1", "Abdomen_2", "Thorax_1"]
assert (recording.duration_s, recording.start, recording.gaps) == (20, None, ())
assert (recording.spans, recording.warnings) == ((), ())
assert [c.label for c in recording.select(["Thorax_1"]).channels] == ["Thorax_1"]
lead = recording.channel("Abdomen_1")
assert (lead.fs_hz, lead.unit, lead.role) == (250, core.MICROVOLT, "abdominal")
assert (lead.n_samples, lead.start_s) == (5000, 0)
excerpt = lead.between(start_s=10, stop_s=12)
assert_array_equal(excerpt.read(), lead.read()[2500:3000])
assert_allclose(excerpt.times_s(), np.arange(2500, 3000) / 250)
truth_s = np.loadtxt("rest.fetal.csv", skiprows=1)
(reference_beats,) = (beats for beats in recording.beats if beats.heart == "fetal")
assert (len(reference_beats), reference_beats.confidence) == (len(truth_s), None)
assert_allclose(reference_beats.times_s, truth_s, atol=1e-3)
assert fetalview.read(Path("rest.edf"), roles={"Thorax_1": "eeg"}).channels[2].role == "eeg"

# Arrays, tables and MNE

leads = np.array([c.read() for c in recording.channels if c.role == "abdominal"])
from_array = fetalview.read(leads, fs_hz=250, unit="uV", roles="abdominal")
assert [(c.label, c.role) for c in from_array.channels] == [(f"ch{n}", "abdominal") for n in "12"]
transposed = fetalview.read(
    leads.T, fs_hz=250, unit="mV", labels=["a", "b"], roles=["eeg", "other"]
)
assert [(c.label, c.role) for c in transposed.channels] == [("a", "eeg"), ("b", "other")]
assert_allclose(transposed.channel("a").read(), 1000 * leads[0])

Path("table.csv").write_text("a;when\n" + "".join(f"{n % 7},5;{4 * n}\n" for n in range(50)))
table = fetalview.read("table.csv", time_column="when", time_unit="ms", decimal="comma", unit="uV")
assert table.channel("a").fs_hz == pytest.approx(250)
assert_array_equal(table.channel("a").read(), np.arange(50) % 7 + 0.5)
np.savez("arrays.npz", first=leads, second=leads[:1, :100])
assert fetalview.read("arrays.npz", variable="second", fs_hz=50).duration_s == 2

raw = mne.io.RawArray(leads * 1e-6, mne.create_info(2, 250, "ecg"), verbose="error")
raw.set_meas_date(datetime(2020, 1, 2, 3, 4, 5, tzinfo=UTC))
raw.set_annotations(mne.Annotations([1.5], [2.0], ["kick"]))
from_mne = fetalview.read(raw, roles="abdominal")
assert_allclose(from_mne.channels[0].read(), leads[0], atol=1e-9)
assert from_mne.start.timetuple()[:6] == (2020, 1, 2, 3, 4, 5)
(span,) = from_mne.spans
assert (span.onset_s, span.duration_s, span.label) == (1.5, 2, "kick")
assert (span.channel, span.note) == (None, "")

# Chain

assert fetalview.Chain().name == "auto"
chain = fetalview.Chain(name="auto", settings={"band-pass.low_hz": 4})
assert chain.settings["band-pass.low_hz"] == 4
Path("mine.toml").write_text(chain.to_toml(), encoding="utf-8")
assert fetalview.Chain(Path("mine.toml")).settings == chain.settings
result = chain.run(leads, fs_hz=250, unit="uV", roles="abdominal")
fetal = result.beats["fetal"]
assert 130 < 60 / np.median(np.diff(fetal.times_s)) < 150
assert 70 < 60 / np.median(np.diff(result.beats["maternal"].times_s)) < 90
assert (fetal.heart, fetal.confidence.shape) == ("fetal", (len(fetal),))
assert {(c.fs_hz, c.n_samples) for c in result.channels} == {(250, 5000)}
supplied_result = fetalview.Chain("template").run(
    "rest.edf", beats={"fetal": truth_s, "fetal2": [1, 2]}
)
assert_array_equal(supplied_result.beats["fetal"].times_s, truth_s)
assert_array_equal(supplied_result.beats["fetal2"].times_s, [1, 2])

# score

assert fetalview.score("rest.edf")["f1"] > 95
assert fetalview.score(from_mne, "template", reference="rest.fetal.csv")["f1"] > 80
assert fetalview.score(raw, chain=chain, reference=truth_s, roles="abdominal")["f1"] > 95
delayed_s = fetal.times_s + 0.03
assert fetalview.score(from_array, result, reference=delayed_s)["timing_ms"] == pytest.approx(30)
strict_score = fetalview.score(from_array, result, reference=delayed_s, tolerance_s=0.01)
assert (strict_score["f1"], strict_score["timing_ms"]) == (0, None)
partial_score = fetalview.score(from_array, result, reference=fetal.times_s, exclude=[(0, 10)])
assert partial_score["tp"] == pytest.approx(np.sum(fetal.times_s > 10), abs=1)
maternal_score = fetalview.score(
    from_array, result, reference=Path("rest.maternal.csv"), heart="maternal"
)
assert maternal_score["f1"] > 95

# Errors

with pytest.raises(FetalviewError, match=r"absent\.edf"):
    fetalview.read("absent.edf")
with pytest.raises(UsageError, match="low_hz"):
    fetalview.Chain("auto", {"band-pass.low_hz": -1})
assert issubclass(UsageError, FetalviewError)
assert not issubclass(core.Cancelled, FetalviewError)

# fetalview.core

assert core.LOST_LABELS[:2] == (core.NO_FETAL_SIGNAL, core.SIGNAL_LOST)
assert (core.NO_FETAL_SIGNAL, core.SIGNAL_LOST) == ("no fetal signal", "signal lost")
assert (core.MICROVOLT, core.UNCALIBRATED) == ("uV", "uncalibrated")
assert {"fetal", "maternal", "fetal2"} <= set(Heart)
assert {"abdominal", "thoracic", "fetal-ecg", "eeg", "uterine", "heart-rate", "other"} <= set(Role)
assert core.no_progress(0.5) is None


channel = Channel.from_samples("ramp", 2, np.arange(10), role=Role.ABDOMINAL)
assert list(channel.between(1, 2).read()) == [2, 3]
assert channel.with_samples([1, 2]).n_samples == 2
beats = Beats([3, 1, 2], Heart.FETAL, confidence=[0.3, 0.1, 0.2])
assert (list(beats.times_s), list(beats.confidence)) == ([1, 2, 3], [0.1, 0.2, 0.3])

# Parameter validation

assert Metronome(limit_uv="4").limit_uv == 4
with pytest.raises(UsageError, match="rate_bpm"):
    Metronome(rate_bpm=60.5)

# A step loaded through its entry point

Path("plugin.toml").write_text('[[steps]]\nname = "metronome"\nwarn = true\n')
plugin_chain = fetalview.Chain("plugin.toml", {"metronome.limit_uv": 5, "metronome.source": "ch2"})
result = plugin_chain.run(from_array)
assert_allclose(result.channels[0].read(), leads[1].clip(-5, 5), atol=1e-5)
assert_allclose(result.beats["fetal"].times_s, np.arange(0.25, 20, 0.5))
assert Span(1, 2, "clipped", "ch2", "a note") in result.spans
assert "The beats are synthetic." in result.warnings
assert result.figures["limit"] == 5

print("finished with", fetalview.__version__)
