import tracemalloc
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import butter, sosfiltfilt

from fetalview.chains.blocks import StepError
from fetalview.chains.chain import Chain
from fetalview.chains.chain_files import (
    chain_from_toml,
    chain_to_toml,
    list_built_in_chains,
    load_chain,
)
from fetalview.chains.runner import Runner, run_chain
from fetalview.core import Beats, Cancelled, Channel, Heart, Recording, Role, Span, UsageError
from fetalview.methods.filters.band_pass import BandPass
from fetalview.methods.filters.repair import Repair
from fetalview.methods.parameters import number
from fetalview.methods.registry import get_step_types
from fetalview.methods.step import Step

applied_jitters_s = []


@dataclass(frozen=True)
class PeriodicBeatStep(Step):
    """Step that emits one beat per second, with a block-dependent jitter of `jitter_s`."""

    name: ClassVar[str] = "metronome"
    title: ClassVar[str] = "Metronome"
    jitter_s: float = number(0.0, -1, 1, help="")

    @property
    def margin_s(self):
        return 2.0

    def apply(self, signals):
        applied_jitters_s.append(self.jitter_s)
        lead = signals.channels[0]
        jitter_s = self.jitter_s * (-1) ** (round(lead.start_s) // 10)
        times_s = np.arange(np.ceil(lead.start_s) + 1, lead.stop_s - 0.5) + jitter_s
        block_span = Span(lead.start_s, lead.stop_s - lead.start_s, "seen")
        return signals.with_beats(Beats(times_s, Heart.FETAL)).with_spans([block_span])


def make_noise_recording(duration_s=60, fs_hz=250.0):
    samples = np.random.default_rng(0).normal(size=round(duration_s * fs_hz))
    return Recording((Channel.from_samples("a", fs_hz, samples, role=Role.ABDOMINAL),))


@pytest.mark.parametrize("fs_hz", [250.0, 999.412])
def test_joined_blocks_equal_single_pass_filter_output(fs_hz):
    recording = make_noise_recording(fs_hz=fs_hz)
    (joined_channel,) = run_chain(
        Chain("c", block_s=10).add(BandPass(high_hz=40)), recording
    ).channels
    sections = np.vstack(
        [butter(2, f, kind, fs=fs_hz, output="sos") for f, kind in ((3, "high"), (40, "low"))]
    )
    expected = sosfiltfilt(sections, recording.channels[0].read())
    np.testing.assert_allclose(joined_channel.read()[1000:-1000], expected[1000:-1000], atol=1e-4)


@pytest.mark.parametrize("jitter_s", [-0.01, 0.0, 0.01])
def test_block_boundary_beats_appear_once_and_spans_are_merged(jitter_s):
    result = run_chain(
        Chain("c", block_s=10).add(PeriodicBeatStep(jitter_s)), make_noise_recording()
    )
    assert result.beats[Heart.FETAL].times_s.round().tolist() == list(range(1, 60))
    assert result.spans == (Span(0, 60, "seen"),)


def test_parameter_change_reruns_only_its_step_and_later_steps():
    runner = Runner(make_noise_recording())
    chain = (
        Chain("c").add(PeriodicBeatStep(0.1)).add(PeriodicBeatStep(0.2)).add(PeriodicBeatStep(0.3))
    )
    runner.run(chain)
    applied_jitters_s.clear()
    runner.run(chain.set("metronome-2.jitter_s", 0.25))
    assert applied_jitters_s == [0.25, 0.3]


def test_bypassed_steps_and_steps_after_selected_index_are_skipped():
    chain = (
        Chain("c")
        .add(PeriodicBeatStep(0.1))
        .add(PeriodicBeatStep(0.2))
        .add(PeriodicBeatStep(0.3))
        .bypass(0)
    )
    applied_jitters_s.clear()
    Runner(make_noise_recording()).run(chain, last_index=1)
    assert applied_jitters_s == [0.2]


def test_progress_can_cancel():
    def cancel_halfway(fraction):
        if fraction > 0.4:
            raise Cancelled

    applied_jitters_s.clear()
    with pytest.raises(Cancelled):
        run_chain(
            Chain("c", block_s=10).add(PeriodicBeatStep()),
            make_noise_recording(),
            progress=cancel_halfway,
        )
    assert len(applied_jitters_s) == 3


def test_step_error_reports_step_name_and_missing_role():
    with pytest.raises(StepError, match=r"step band-pass: low_hz=.* must be below high_hz"):
        run_chain(Chain("c").add(BandPass(low_hz=30, high_hz=10)), make_noise_recording())
    with pytest.raises(StepError, match="role eeg"):
        run_chain(Chain("c").add(BandPass(leads="eeg")), make_noise_recording())


def test_filter_state_does_not_cross_missing_samples():
    samples = np.r_[np.full(500, 1000.0), np.full(10, np.nan), np.zeros(500)]
    recording = Recording((Channel.from_samples("a", 250, samples, role=Role.ABDOMINAL),))
    output = run_chain(Chain("c").add(BandPass()), recording).channels[0].read()
    assert np.isnan(output[500:510]).all()
    assert not output[510:].any()


@given(st.lists(st.sampled_from(sorted(get_step_types())), max_size=5), st.text(), st.data())
def test_chain_toml_round_trip(names, description, data):
    chain = Chain("mine", description=description.replace("\r", ""))
    for index, name in enumerate(names):
        chain = chain.add(get_step_types()[name]()).bypass(index, data.draw(st.booleans()))
        for parameter in chain.links[index].step.parameters():
            if parameter.kind == "float":
                value = data.draw(st.floats(parameter.low, parameter.high))
                chain = chain.set(f"{chain.links[index].id}.{parameter.name}", value)
    assert chain_from_toml(chain_to_toml(chain)) == chain


def test_built_in_chain_names_match_loaded_names():
    assert [load_chain(name).name for name in list_built_in_chains()] == list_built_in_chains()


@pytest.mark.parametrize(
    ("text", "expected_message"),
    [
        ("steps = [", "not valid TOML"),
        ("version = 3\nsteps = []", "update fetalview"),
        ('[[steps]]\nname = "os.system"', "no step 'os.system'"),
        ('[[steps]]\nname = "band-pass"\nlow = 3', "no parameter 'low'"),
        ('[[steps]]\nname = "band-pass"\nlow_hz = nan', "band-pass.low_hz must be a number"),
    ],
)
def test_invalid_chain_file_raises_with_cause(text, expected_message):
    with pytest.raises(UsageError, match=expected_message):
        chain_from_toml(text)


def test_memory_does_not_grow_with_the_number_of_blocks():
    def measure_peak_bytes(duration_s):
        recording = make_noise_recording(duration_s, fs_hz=10_000.0)
        tracemalloc.start()
        run_chain(Chain("c", block_s=10).add(Repair()), recording)
        peak_size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak_size

    assert measure_peak_bytes(1200) < 1.2 * measure_peak_bytes(400)


@dataclass(frozen=True)
class OffsetBeatStep(Step):
    name: ClassVar[str] = "offset-beats"
    title: ClassVar[str] = "Offset beats"
    offset_s: float = number(0.0, 0, 1, help="")

    def apply(self, signals):
        return signals.with_beats(Beats(np.array([22.0, 23.0]) + self.offset_s, Heart.MATERNAL))


@pytest.mark.parametrize(("interval", "expected_run_count"), [((20, 30), 2), (None, 3)])
def test_only_a_preview_reuses_the_steps_after_unchanged_beats(interval, expected_run_count):
    runner = Runner(make_noise_recording())
    applied_jitters_s.clear()
    for offset_s in (0.0, 1e-9, 0.001):
        chain = Chain("c", block_s=60).add(OffsetBeatStep(offset_s)).add(PeriodicBeatStep())
        times_s = runner.run(chain, interval=interval).beats[Heart.MATERNAL].times_s
        assert times_s[0] == pytest.approx(22 + offset_s, abs=1e-6)
    assert len(applied_jitters_s) == expected_run_count
