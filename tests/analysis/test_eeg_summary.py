from dataclasses import replace

import numpy as np
import pytest

from fetalview.analysis.eeg_summary import summarise_eeg
from fetalview.core import UNCALIBRATED, Span
from fetalview.core.exclusions import build_exclusions
from fetalview.formats.reading import read_recording
from fetalview.measures.eeg.derived import DerivedEeg
from tests.measures.eeg.synthetic_eeg import (
    FS_HZ,
    make_background_eeg,
    make_burst_eeg,
    make_eeg_channels,
    make_spike_wave,
)

BURSTS = [(6, 10), (20, 24), (54, 58), (66, 70), (82, 86)]


def compute_summary(make_samples, electrodes=("C3", "C4"), **annotations):
    spans = [*annotations.get("suggested_spans", ()), *annotations.get("marked_spans", ())]
    exclusions = build_exclusions(spans, annotations.get("rejected_spans", ()))
    channels = make_eeg_channels(make_samples, *electrodes)
    return summarise_eeg(DerivedEeg(channels, exclusions=exclusions, **annotations))


def make_discontinuous_eeg(seed):
    return make_burst_eeg(92, BURSTS, 10, seed)


def test_interburst_intervals_match_ground_truth():
    summary = compute_summary(make_discontinuous_eeg)
    for metrics in (summary.head, *summary.channels.values()):
        values = metrics.values
        assert metrics.longest_interburst.interval == pytest.approx((24, 54), abs=0.6)
        assert values["median_interburst_s"] == pytest.approx(11, abs=0.8)
        assert values["interburst_uv"] == pytest.approx(10, rel=0.12)
        assert values["burst_share"] == pytest.approx(20 / 92, abs=0.03)
    assert summary.notes == ()


def test_long_burst_terminates_interburst_interval():
    summary = compute_summary(
        lambda seed: make_burst_eeg(120, [(5, 9), (24, 70), (82, 86), (96, 100)], 8, seed)
    )
    assert summary.head.values["longest_interburst_s"] == pytest.approx(15, abs=1.2)


@pytest.mark.parametrize(
    ("amplitude_uv", "burst_fraction", "longest_s"), [(60, 1, 0), (3, 0, None)]
)
def test_burst_fraction_is_1_for_continuous_and_0_for_isoelectric(
    amplitude_uv, burst_fraction, longest_s
):
    values = compute_summary(lambda seed: make_background_eeg(60, amplitude_uv, seed)).head.values
    assert (values["burst_share"], values["longest_interburst_s"]) == (burst_fraction, longest_s)


def test_truncated_interburst_interval_is_noted_but_not_counted():
    summary = compute_summary(lambda seed: make_burst_eeg(80, [(6, 10), (20, 24)], 8, seed))
    assert summary.head.values["longest_interburst_s"] == pytest.approx(10, abs=0.8)
    assert summary.to_json()["longest_quiet_s"] == pytest.approx(56, abs=0.8)
    assert "is not counted as an interburst interval" in summary.notes[0]


@pytest.mark.parametrize("fill_value", [np.nan, 0.0])
def test_interburst_interval_does_not_span_signal_loss(fill_value):
    def make_eeg_with_signal_loss(seed):
        samples = make_discontinuous_eeg(seed)
        samples[35 * FS_HZ : 40 * FS_HZ] = fill_value
        return samples

    assert compute_summary(make_eeg_with_signal_loss).head.values[
        "longest_interburst_s"
    ] == pytest.approx(12, abs=0.8)


@pytest.mark.parametrize(
    ("annotations", "longest_s"),
    [
        ({"rejected_spans": [Span(53.5, 5, "Burst")]}, 42),
        ({"marked_spans": [Span(38, 2, "Burst")]}, 14),
        ({"marked_spans": [Span(30, 2, "Artefact")]}, 12),
        ({"suggested_spans": [Span(30, 2, "Residual ECG")]}, 12),
        ({key: [Span(30, 2, "Residual ECG")] for key in ("suggested_spans", "rejected_spans")}, 30),
    ],
)
def test_rater_annotations_change_interburst_intervals(annotations, longest_s):
    actual_s = compute_summary(make_discontinuous_eeg, **annotations).head.values[
        "longest_interburst_s"
    ]
    assert actual_s == pytest.approx(longest_s, abs=0.8)


def test_background_excludes_a_seizure_until_it_is_rejected():
    def make_samples(seed):
        return make_discontinuous_eeg(seed) + (seed == 0) * make_spike_wave(
            92, 26, 52, 2, 0.02, 150
        )

    seizure_values, rejected_values = (
        compute_summary(make_samples, rated_discharges=spans).head.values
        for spans in ([Span(26, 26, "Seizure")], [])
    )
    assert seizure_values["longest_interburst_s"] == pytest.approx(12, abs=0.8)
    assert abs(seizure_values["asymmetry"]) < 0.1 < rejected_values["asymmetry"]
    assert rejected_values["judged_s"] - seizure_values["judged_s"] == pytest.approx(30, abs=1)


def test_powers_margins_asymmetry_and_minutes():
    sine = np.sin(2 * np.pi * 10 * np.arange(60 * FS_HZ) / FS_HZ)
    marked_spans = [
        Span(0, 30, "mixed"),
        Span(15, 30, "Mixed"),
        Span(0, 6, "Seizure", "EEG C4-REF"),
    ]
    summary = compute_summary(
        lambda seed: (8, 4, 6)[seed] * sine, ("C3", "C4", "Cz"), marked_spans=marked_spans
    )
    left, right, midline = summary.channels.values()
    assert (left.values["alpha_uv2"], right.values["alpha_uv2"]) == pytest.approx((32, 8), 0.01)
    assert [left.values[f"aeeg_{k}_uv"] for k in ("lower", "upper")] == pytest.approx(
        [16] * 2, 0.04
    )
    assert left.values["spectral_edge_hz"] == pytest.approx(10, abs=0.3)
    assert summary.head.values["asymmetry"] == pytest.approx(1 / 3, abs=0.005)
    assert midline.values["asymmetry"] is None
    assert (left.marked_min, right.marked_min) == ({"Mixed": 0.75}, {"Mixed": 0.75, "Seizure": 0.1})


def test_uncalibrated_channel_has_no_voltage_metrics():
    (channel,) = make_eeg_channels(make_discontinuous_eeg, "C3")
    summary = summarise_eeg(DerivedEeg([replace(channel, unit=UNCALIBRATED)]))
    assert {key for key, value in summary.head.values.items() if value is not None} == {"judged_s"}
    assert "unit is unknown" in summary.notes[0]


def test_neonatal_longest_interval_matches_visual_label(data):
    channels = read_recording(data / "eeg" / "neonatal_bursts.edf").channels
    summary = summarise_eeg(DerivedEeg(channels, "neonatal"))
    # Model-labelled from a plot of the bipolar montage: interburst interval from 23 to 58 s.
    assert summary.head.longest_interburst.interval == pytest.approx((23, 58), abs=1)


@pytest.mark.parametrize("voltages_uv", [(80, 3, 20, 80), (80, 8, 8, 80)])
def test_continuous_low_voltage_eeg_is_not_an_interburst_interval(voltages_uv):
    def make_samples(seed):
        return np.concatenate([make_background_eeg(130, uv, seed) for uv in voltages_uv])

    summary = compute_summary(make_samples)
    assert summary.head.longest_interburst is None
    assert summary.head.values["longest_quiet_s"] == pytest.approx(
        130 * sum(uv < 12 for uv in voltages_uv), abs=8
    )


@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_eeg_with_a_wrong_unit_has_no_metrics_without_any_chain(scale):
    channels = make_eeg_channels(lambda seed: scale * make_discontinuous_eeg(seed), "C3", "C4")
    summary = summarise_eeg(DerivedEeg(channels, recorded_sources=channels))
    assert {summary.head.values[key] for key in ("burst_share", "delta_uv2")} == {None}
    assert any("check its unit" in note for note in summary.notes)
