import numpy as np
import pytest

import fetalview
from fetalview.analysis.model import AnalysisOptions, Annotations, analyse_recording
from fetalview.core import Channel, Recording, Role
from fetalview.dsp.filtering import apply_band_pass

TIMES_S = np.arange(4 * 3600) / 4
CONTRACTION_ONSETS_S = range(100, 3500, 180)


def make_variability(bandwidth_bpm, seed=0):
    """Return smooth noise; 96 % of a Gaussian's samples lie within a band of 4.1 SD."""
    noise = np.random.default_rng(seed).normal(size=len(TIMES_S))
    noise = np.convolve(noise, np.hanning(15), "same")
    return bandwidth_bpm / 4.1 * noise / noise.std()


def make_pulses(onsets_s, duration_s, times_s=TIMES_S):
    return sum(np.sin(np.pi * ((times_s - s) / duration_s).clip(0, 1)) ** 2 for s in onsets_s)


def make_recording(**samples_by_label):
    return Recording(
        tuple(
            Channel.from_samples(label, 4, samples, unit="mmHg", role=Role.UTERINE)
            if label == "UC"
            else Channel.from_samples(label, 4, samples, unit="bpm", role=Role.HEART_RATE)
            for label, samples in samples_by_label.items()
        )
    )


def measure_heart(recording, interval=None):
    options = AnalysisOptions(interval=interval)
    return analyse_recording(recording, Annotations(), None, options).heart.to_json()


def make_maternal_switch():
    """Return a recording whose FHR channel follows the MHR from 1200 s to 1500 s."""
    maternal_bpm, bpm = 85 + make_variability(12, seed=1), 140 + make_variability(10)
    bpm[4800:6000] = maternal_bpm[4800:6000]
    return make_recording(FHR=bpm, MHR=maternal_bpm)


@pytest.mark.parametrize(("bandwidth_bpm", "depth_bpm", "count"), [(1.5, 13, 19), (1.5, 7, 0)])
def test_flat_trace_counts_late_decelerations_from_10_bpm(bandwidth_bpm, depth_bpm, count):
    dips_bpm = depth_bpm * make_pulses((s + 30 for s in CONTRACTION_ONSETS_S), 90)
    heart = measure_heart(
        make_recording(
            FHR=150 + make_variability(bandwidth_bpm) - dips_bpm,
            UC=10 + 60 * make_pulses(CONTRACTION_ONSETS_S, 90),
        )
    )
    assert heart["decelerations"] == heart["late_decelerations"] == count
    if count:
        assert heart["variability_bpm"] == pytest.approx(bandwidth_bpm, abs=0.5)
        assert heart["contractions_with_deceleration_pct"] == 100


def test_shallow_decrease_with_normal_variability_is_no_deceleration():
    bpm = 140 + 4 * np.sin(2 * np.pi * TIMES_S / 7) - 9 * make_pulses(range(100, 3500, 400), 90)
    heart = measure_heart(make_recording(FHR=bpm))
    assert heart["decelerations"] == 0


def test_variability_is_the_bandwidth_of_the_signal_itself():
    heart = measure_heart(make_recording(FHR=140 + 4 * np.sin(2 * np.pi * TIMES_S / 6.1)))
    assert heart["variability_bpm"] == pytest.approx(8, abs=0.2)


@pytest.mark.parametrize(
    ("onset_s", "stop_s", "level_bpm", "bradycardia_s", "tachycardia_s"),
    [
        (2900, 3700, 80, 700, 0),
        (1000, 2500, 90, 1500, 0),
        (-100, 3700, 60, 3600, 0),
        (2900, 3700, 180, 0, 700),
        (3100, 3700, 80, 0, 0),
    ],
)
def test_sustained_level_is_measured_up_to_the_end(
    onset_s, stop_s, level_bpm, bradycardia_s, tachycardia_s
):
    knots_s = (onset_s - 15, onset_s + 15, stop_s - 15, stop_s + 15)
    bpm = np.interp(TIMES_S, knots_s, (140, level_bpm, level_bpm, 140)) + make_variability(8)
    heart = measure_heart(make_recording(FHR=bpm), (max(onset_s, 0), min(stop_s, 3600)))
    assert heart["bradycardia_s"] == pytest.approx(bradycardia_s, abs=20)
    assert heart["tachycardia_s"] == pytest.approx(tachycardia_s, abs=20)
    assert heart["possibly_maternal"] == []
    if bradycardia_s or tachycardia_s:
        assert heart["baseline_bpm"] == pytest.approx(level_bpm, abs=3)
    else:
        assert heart["prolonged_decelerations"] == 1


def test_real_terminal_bradycardia_is_reported_with_its_baseline(data):
    recording = fetalview.read(data / "ctg_experts" / "train07.hea")
    heart, final_heart = measure_heart(recording), measure_heart(recording, (3060, 3780))
    assert heart["bradycardia_s"] == pytest.approx(12.5 * 60, abs=20)
    assert heart["baseline_changes"][-1]["new_bpm"] == pytest.approx(80, abs=3)
    assert heart["baseline_changes"][-1]["previous_bpm"] == pytest.approx(157, abs=3)
    assert final_heart["baseline_bpm"] == pytest.approx(80, abs=3)
    assert final_heart["variability_bpm"] > 0


@pytest.mark.parametrize(("cycles_per_min", "expected_s"), [(3, 2400), (5, 2400), (1, 0), (9, 0)])
def test_sinusoidal_pattern_needs_3_to_5_cycles_a_minute(cycles_per_min, expected_s):
    wave_bpm = 5 * np.sin(2 * np.pi * cycles_per_min * TIMES_S / 60) + make_variability(2)
    bpm = 140 + np.where(TIMES_S > 1200, wave_bpm, make_variability(10))
    heart = measure_heart(make_recording(FHR=bpm))
    assert heart["sinusoidal_s"] == pytest.approx(expected_s, abs=45)


def test_oxford_variation_excludes_decelerations_and_finds_episodes():
    step_ms = np.where(TIMES_S < 1800, 40, 10)
    bpm = 60_000 / (420 + step_ms * (TIMES_S // 3.75 % 2))
    heart = measure_heart(make_recording(FHR=bpm))
    assert (heart["stv_ms"], heart["ltv_ms"]) == pytest.approx((25, 25), abs=0.1)
    assert (heart["high_variation_s"], heart["low_variation_s"]) == (1800, 1800)
    with_deceleration = make_recording(FHR=bpm - 60 * make_pulses([2400], 100))
    assert measure_heart(with_deceleration, (1800, 3600))["stv_ms"] == pytest.approx(10, abs=0.1)


def test_deceleration_capacity_of_a_triangular_wave_follows_from_its_slope():
    # The means of two adjacent 11.25 s windows on a slope of 0.04 bpm/s differ by 0.45 bpm.
    bpm = 130 + 0.04 * np.abs(TIMES_S % 1200 - 600)
    capacity_bpm = measure_heart(make_recording(FHR=bpm))["deceleration_capacity_bpm"]
    assert capacity_bpm == pytest.approx(0.45 / 2, rel=0.03)


def test_maternal_rate_is_excluded_from_every_metric():
    analysis = analyse_recording(make_maternal_switch(), Annotations(), None)
    heart = analysis.heart.to_json()
    assert heart["possibly_maternal"] == [{"onset_s": 1200, "duration_s": 300}]
    assert (heart["decelerations"], heart["lowest_bpm"] > 125) == (0, True)
    assert [(e.interval, e.reason) for e in analysis.exclusions] == [
        ((1200, 1500), "maternal rate")
    ]


def test_gradual_bradycardia_at_the_maternal_level_is_retained():
    bpm = np.interp(TIMES_S, (2800, 2820), (140, 80)) + make_variability(6)
    heart = measure_heart(make_recording(FHR=bpm, MHR=82 + make_variability(12, seed=1)))
    assert heart["bradycardia_s"] == pytest.approx(790, abs=20)


def test_second_input_is_measured_if_the_first_is_empty():
    bpm = 140 + make_variability(10)
    assert measure_heart(make_recording(FHR1=0 * bpm, FHR2=bpm))["rate_from"] == "channel:FHR2"
    assert measure_heart(make_recording(FHR1=bpm, FHR2=bpm))["rate_from"] == "channel:FHR1"


def test_figo_table_has_one_row_per_30_min_and_computes_no_class():
    bpm = np.where(TIMES_S < 1800, 140 + make_variability(10), 140 + make_variability(2))
    first, second = measure_heart(make_recording(FHR=bpm))["figo"]
    assert (first["reduced_variability_s"], second["reduced_variability_s"]) == (0, 1800)
    assert first["classes"] == second["classes"] == []


@pytest.mark.parametrize(("label", "role"), [("EHG", Role.UTERINE), ("Abdomen", Role.ABDOMINAL)])
@pytest.mark.parametrize("highpass_hz", [None, 3.0])
def test_contractions_come_from_leads_unless_their_band_is_filtered_out(label, role, highpass_hz):
    rng, times_s = np.random.default_rng(0), np.arange(20 * 1200) / 20
    gain = 1 + 4 * make_pulses((200, 500, 800), 90, times_s)
    leads = []
    for index in range(2):
        burst = apply_band_pass(rng.normal(0, 20, len(times_s)), 20, 0.3, 1, use_kernel=False)
        samples = gain * burst + rng.normal(0, 2, len(times_s))
        samples = apply_band_pass(samples, 20, highpass_hz, None, use_kernel=False)
        leads.append(Channel.from_samples(f"{label}{index}", 20, samples, role=role))
    heart = measure_heart(Recording(tuple(leads)))
    peaks_s = [event["peak_s"] for event in heart["events"]]
    if highpass_hz:
        assert (peaks_s, heart["contractions_per_10_min"]) == ([], None)
        assert "high-pass" in heart["notes"]["contractions_per_10_min"]
    else:
        assert peaks_s == pytest.approx([245, 545, 845], abs=10)
