from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from fetalview.analysis.eeg import build_derived_eeg
from fetalview.chains.chain import Chain
from fetalview.chains.chain_files import load_chain
from fetalview.chains.runner import Runner, run_chain
from fetalview.core import Beats, Channel, Heart, Recording, Role
from fetalview.core.derivation import Derivation
from fetalview.core.intervals import intersect_intervals, sum_durations_s
from fetalview.dsp.filtering import apply_band_pass
from fetalview.formats.reading import read_recording
from fetalview.measures.eeg.derivations import MONTAGE_TITLES, build_standard_montage
from fetalview.measures.eeg.discharges import RHYTHMIC_DISCHARGE
from fetalview.measures.eeg.patterns import BURST, LOW_VOLTAGE_PATTERNS, PATTERNS
from fetalview.measures.signal_damage import list_damage_exclusions
from fetalview.methods.scalp.eeg_patterns import EegPatterns
from fetalview.methods.signals import Signals
from fetalview.simulate.discharge import SpikeWave
from fetalview.simulate.scalp import simulate_scalp
from tests.measures.eeg.synthetic_eeg import (
    FS_HZ,
    make_background_eeg,
    make_burst_eeg,
    make_eeg_channels,
    make_interval_mask,
    make_spike_wave,
)

AUTO_CHAIN_NAME = "scalp-auto"
PATTERNS_CHAIN = Chain("patterns").add(EegPatterns())


@cache
def simulate_cached(**settings):
    return simulate_scalp(**{"seed": 7, "mains_uv": 0, "fs_hz": 250, **settings})


def get_intervals(result, *labels):
    return [span.stretch for span in result.spans if span.label in labels]


def suggest_spans(channels, *labels, supplied_beats=()):
    spans = EegPatterns().apply(Signals.of(channels, supplied_beats)).spans
    return [span for span in spans if span.label in labels]


def make_scalp_channels(samples):
    return [Channel.from_samples("EEG Scalp", FS_HZ, samples, role=Role.EEG)]


def test_pattern_accuracy_exceeds_90_percent_across_blocks():
    recording = simulate_cached(duration_s=840).recording
    result = run_chain(replace(load_chain(AUTO_CHAIN_NAME), block_s=200), recording)
    correct_s = sum(
        sum_durations_s(
            intersect_intervals(get_intervals(result, label), get_intervals(recording, label))
        )
        for label in PATTERNS
    )
    assert correct_s > 0.9 * 840
    assert all("µV" in span.note for span in result.spans if span.label in PATTERNS)


@pytest.mark.parametrize("is_declared", [True, False])
def test_filtered_eeg_gets_a_warning_and_no_low_voltage_pattern(is_declared):
    channel = simulate_cached(duration_s=840).truth.channels[0]
    samples = apply_band_pass(channel.read(), channel.fs_hz, 5, None)
    filtered_channel = channel.with_samples(samples, highpass_hz=5.0 if is_declared else None)
    result = run_chain(load_chain(AUTO_CHAIN_NAME), Recording((filtered_channel,)))
    assert not get_intervals(result, *LOW_VOLTAGE_PATTERNS)
    assert any("slow waves" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("name", "value", "label"),
    [
        ("isoelectric_uv", 1, "Isoelectric"),
        ("suppression_uv", 1, "Burst-suppression"),
        ("alternant_quiet_s", 2, "Tracé alternant"),
    ],
)
def test_strict_threshold_excludes_its_pattern(name, value, label):
    signals = Signals.of(simulate_cached(duration_s=840).truth.channels)
    assert get_intervals(EegPatterns().apply(signals), label)
    assert not get_intervals(EegPatterns(**{name: value}).apply(signals), label)


@pytest.mark.parametrize(
    ("interburst_uv", "interburst_s", "label"),
    [
        (3, 14, "Burst-suppression"),
        (7, 40, "Discontinuous"),
        (11, 6, "Discontinuous"),
        (21, 6, "Discontinuous"),
        (31, 6, "Tracé alternant"),
    ],
)
def test_interburst_voltage_determines_pattern(interburst_uv, interburst_s, label):
    bursts = [(start_s, start_s + 5) for start_s in np.arange(4, 130, 5 + interburst_s)]
    channels = make_eeg_channels(
        lambda seed: make_burst_eeg(140, bursts, interburst_uv, seed), "C3", "C4", "O1"
    )
    (span,) = suggest_spans(channels, *PATTERNS)
    assert (span.label, span.channel) == (label, None)
    length_s, voltage_uv = (
        float(span.note.split(separator)[1].split()[0]) for separator in (" of ", " at ")
    )
    assert (length_s, voltage_uv) == (
        pytest.approx(interburst_s, abs=1),
        pytest.approx(interburst_uv, 0.15),
    )


def test_single_outlier_electrode_does_not_determine_global_pattern():
    channels = make_eeg_channels(
        lambda seed: make_background_eeg(60, 70, seed), "Fp1", "C3", "C4", "O1", "O2"
    )
    channels[0] = channels[0].with_samples(make_burst_eeg(60, [(10, 14), (30, 34)], 6))
    assert not suggest_spans(channels, *LOW_VOLTAGE_PATTERNS, BURST)
    single_channel_output = EegPatterns(channel=channels[0].label).apply(Signals.of(channels))
    assert get_intervals(single_channel_output, "Discontinuous")


def test_depression_is_never_suggested_over_a_burst():
    spans = suggest_spans(
        make_scalp_channels(make_burst_eeg(300, [(100, 104), (200, 203)], 8)), *PATTERNS
    )
    assert {span.label for span in spans} == {"Voltage depression"}
    assert (
        sum_durations_s(
            intersect_intervals([s.stretch for s in spans], [(100.5, 103.5), (200.5, 202.5)])
        )
        == 0
    )


def test_neonatal_recording_is_classified_as_discontinuous(data):
    recording = read_recording(data / "eeg" / "neonatal_bursts.edf")
    spans = suggest_spans(recording.channels, *PATTERNS, RHYTHMIC_DISCHARGE)
    assert [(span.label, span.stretch) for span in spans] == [("Discontinuous", (0, 211))]


def test_rhythms_do_not_depend_on_the_viewed_montage(data):
    recording = read_recording(data / "eeg" / "neonatal_bursts.edf")
    rhythms = set()
    for name in MONTAGE_TITLES:
        montage = build_standard_montage(name, recording.channels)
        spans = run_chain(PATTERNS_CHAIN, recording, montage=montage).spans
        rhythms.add(tuple(span for span in spans if "rhythm" in span.label.casefold()))
    (spans,) = rhythms
    assert {span.label for span in spans} == {"Low-voltage rhythm"}


@pytest.mark.parametrize(("spike_uv", "seizure_count"), [(14, 0), (200, 1)])
def test_rhythm_during_an_artefact_is_a_seizure_only_by_its_own_amplitude(spike_uv, seizure_count):
    breathing = 12 * np.sin(2 * np.pi * 0.8 * np.arange(200 * FS_HZ) / FS_HZ)
    o2, o1 = make_eeg_channels(
        lambda seed: make_burst_eeg(200, [(20, 26), (60, 66), (160, 166)], 4, seed), "O2", "O1"
    )
    spikes = make_spike_wave(200, 90, 120, 1.55, 0.03, spike_uv)
    channels = (
        o2.with_samples(o2.read() + breathing + spikes),
        o1.with_samples(o1.read() + 2 * breathing),
        Channel.from_samples("Resp", FS_HZ, breathing),
    )
    recording = Recording(channels)
    result = run_chain(PATTERNS_CHAIN, recording)
    assert sum_durations_s(get_intervals(result, "Artefact")) > 150
    assert len(get_intervals(result, RHYTHMIC_DISCHARGE)) == seizure_count
    assert len(build_derived_eeg(recording, result, ()).seizure_intervals) == seizure_count


def test_seizure_that_is_clipped_in_every_wave_is_detected():
    samples = make_background_eeg(90, 45) + make_spike_wave(90, 30, 60, 2, 0.03, 400)
    channels = make_scalp_channels(np.clip(samples, -200, 200))
    assert len(list_damage_exclusions(channels[0])) >= 55
    (span,) = suggest_spans(channels, RHYTHMIC_DISCHARGE)
    assert span.stretch == pytest.approx((30, 60), abs=1.5)
    assert span.note.startswith("2.0 Hz")


def test_suggestions_use_montage_and_span_block_boundaries():
    samples = make_burst_eeg(200, [(20, 24), (40, 44), (85, 89), (130, 134), (160, 164)], 9)
    channels = make_eeg_channels(
        lambda seed: samples + make_background_eeg(200, 1.5, seed), "C3", "C4"
    )
    runner, chain = Runner(Recording(tuple(channels))), replace(PATTERNS_CHAIN, block_s=50)
    (span,) = (candidate for candidate in runner.run(chain).spans if candidate.label in PATTERNS)
    assert float(span.note.split("longest ")[1].split()[0]) == pytest.approx(41, abs=1)
    pair = [Derivation(*(channel.label for channel in channels))]
    for candidate in (chain, PATTERNS_CHAIN):
        assert get_intervals(runner.run(candidate), "Discontinuous")
        assert [span.label for span in runner.with_montage(pair).run(candidate).spans] == [
            "Isoelectric"
        ]


@pytest.mark.parametrize(
    ("rate_hz", "width_s", "length_s"),
    [(0.5, 0.03, 20), (1.4, 0.005, 11), (3, 0.02, 10), (6, 0.01, 40)],
)
def test_discharge_is_detected_with_channel_rate_and_duration(rate_hz, width_s, length_s):
    channels = make_eeg_channels(lambda seed: make_background_eeg(90, 45, seed), "C3", "C4", "O1")
    discharge = make_spike_wave(90, 30, 30 + length_s, rate_hz, width_s, 120)
    channels[1] = channels[1].with_samples(channels[1].read() + discharge)
    (span,) = suggest_spans(channels, RHYTHMIC_DISCHARGE)
    assert span.stretch == pytest.approx((30, 30 + length_s), abs=0.6 + 1 / rate_hz)
    assert float(span.note.split()[0]) == pytest.approx(rate_hz, rel=0.07)
    assert span.note.endswith("in EEG C4-REF")


def test_six_second_spike_train_is_not_a_discharge():
    assert not suggest_spans(
        make_scalp_channels(
            make_background_eeg(60, 20) + make_spike_wave(60, 20, 26, 3, 0.02, 150)
        ),
        RHYTHMIC_DISCHARGE,
    )


def test_full_length_discharge_is_detected():
    (span,) = suggest_spans(
        make_scalp_channels(make_background_eeg(60, 20) + make_spike_wave(60, 0, 60, 2, 0.02, 150)),
        RHYTHMIC_DISCHARGE,
    )
    assert span.duration_s > 57


@pytest.mark.parametrize(("fetal_uv", "maternal_uv"), [(300, 20), (40, 0), (0, 150)])
@pytest.mark.parametrize("has_beats", [True, False])
def test_residual_ecg_is_not_a_discharge(fetal_uv, maternal_uv, has_beats):
    recording = simulate_cached(
        duration_s=140, fetal_uv=fetal_uv, maternal_uv=maternal_uv
    ).recording
    supplied_beats = recording.beats if has_beats else ()
    assert not suggest_spans(recording.channels, RHYTHMIC_DISCHARGE, supplied_beats=supplied_beats)


def test_transient_beat_locked_artefact_is_not_a_discharge():
    beats_s = np.cumsum(np.random.default_rng(0).normal(0.45, 0.012, 135))
    pulse = 40 * np.sin(2 * np.pi * np.interp(np.arange(60 * FS_HZ) / FS_HZ, beats_s, range(135)))
    channels = make_scalp_channels(
        make_background_eeg(60, 20) + pulse * make_interval_mask(60, [(20, 45)])
    )
    assert suggest_spans(channels, RHYTHMIC_DISCHARGE)
    assert not suggest_spans(
        channels, RHYTHMIC_DISCHARGE, supplied_beats=[Beats(beats_s, Heart.FETAL)]
    )


def test_the_irregular_real_discharge_is_found(data):
    recording = read_recording(data / "seizures" / "delhi_35_repeated_fecg.truth.edf")
    (span,) = suggest_spans(recording.channels, RHYTHMIC_DISCHARGE)
    assert span.stretch == pytest.approx((40, 100), abs=2)


def test_strong_six_second_train_is_a_brief_discharge():
    samples = make_background_eeg(60, 20) + make_spike_wave(60, 20, 26, 3, 0.02, 150)
    (span,) = suggest_spans(make_scalp_channels(samples), "Brief rhythmic discharge")
    assert span.stretch == pytest.approx((20, 26), abs=1)


@pytest.mark.parametrize("rate_ratio", [0.98, 0.99, 1.01])
def test_discharge_near_the_heart_rate_is_detected(rate_ratio):
    beats = Beats(np.arange(0.2, 120, 0.5), Heart.FETAL)
    discharge = make_spike_wave(120, 30, 90, 2 * rate_ratio, 0.03, 120)
    channels = make_scalp_channels(make_background_eeg(120, 30) + discharge)
    (span,) = suggest_spans(channels, RHYTHMIC_DISCHARGE, supplied_beats=[beats])
    assert span.stretch == pytest.approx((30, 90), abs=2)


def test_frequency_does_not_depend_on_recording_length_or_block_boundary():
    times_s = np.arange(120 * FS_HZ) / FS_HZ
    discharge = SpikeWave(30, 60, 1.5, slowing=0.3).render(np.random.default_rng(0), times_s)
    samples = make_background_eeg(120, 30) + discharge
    for prefix_s in (2, 546):
        channels = make_scalp_channels(np.append(make_background_eeg(prefix_s, 30, 1), samples))
        (span,) = suggest_spans(channels, RHYTHMIC_DISCHARGE)
        assert span.note.startswith("1.5 Hz (from 1.7 to 1.3)")
