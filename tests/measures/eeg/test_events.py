import numpy as np
import pytest

from fetalview.core import Channel, FetalviewError, Role
from fetalview.measures.eeg.classifier import classify_epochs
from fetalview.measures.eeg.derived import DerivedEeg
from fetalview.measures.eeg.epochs import HEAD_FEATURES, HeadEpochs, compute_head_epochs
from fetalview.measures.eeg.event_average import LabelledEpochs, compute_event_average
from fetalview.simulate.scalp import simulate_scalp
from fetalview.simulate.st_episodes import RAISED_T_WAVE
from tests.measures.eeg.synthetic_eeg import FS_HZ, make_background_eeg, make_interval_mask

FEATURE_NAMES = list(HEAD_FEATURES)


def make_labelled_epochs(seed, effect, n_events=4, offset=0.0):
    """Return random-walk features, with the third increased by `effect` during events."""
    rng = np.random.default_rng(seed)
    values = 0.1 * np.cumsum(rng.normal(size=(200, len(FEATURE_NAMES))), axis=0) + offset
    onset_indices = np.sort(rng.choice(np.arange(10, 190, 20), n_events, replace=False))
    for onset_index in onset_indices:
        values[onset_index : onset_index + 6, 2] += effect
    events = [(10.0 * onset_index, 10.0 * onset_index + 60) for onset_index in onset_indices]
    return LabelledEpochs(HeadEpochs(0.0, 10.0, values), events)


def test_event_average_changes_only_in_affected_feature_and_lags():
    average = compute_event_average([make_labelled_epochs(seed, np.log(2)) for seed in range(8)])
    assert average.n_events == 32
    assert average.change.mean[2] == pytest.approx(2, rel=0.08)
    assert average.significant_mask[2]
    assert average.significant_mask.sum() <= 2
    event_mask = (average.lags_s > 0) & (average.lags_s < 60)
    for curve, expected_ratio in ((average.around, 2), (average.control, 1)):
        ratio = curve.mean[event_mask, 2].mean() / curve.mean[~event_mask, 2].mean()
        assert ratio == pytest.approx(expected_ratio, rel=0.15)


def test_one_event_has_no_average():
    assert compute_event_average([make_labelled_epochs(0, 1, n_events=1)]) is None


def test_between_recording_offset_is_not_an_association():
    recordings = [
        make_labelled_epochs(seed, 0, 7 - 6 * (seed % 2), offset=5 * (seed % 2))
        for seed in range(6)
    ]
    assert not classify_epochs(recordings, shift_count=30).is_significant


def test_effect_with_inconsistent_sign_does_not_generalise():
    assert (
        classify_epochs(
            [make_labelled_epochs(seed, (-1) ** seed * 3) for seed in range(4)], shift_count=2
        ).auc
        < 0.5
    )


def test_too_few_recordings_are_rejected():
    with pytest.raises(FetalviewError, match="2 of the 3 recordings"):
        classify_epochs(
            [
                make_labelled_epochs(0, 1),
                make_labelled_epochs(1, 1),
                make_labelled_epochs(2, 1, n_events=0),
            ]
        )


@pytest.mark.parametrize("slowing", [0.7, 0.0])
def test_association_is_detected_only_when_simulated(slowing):
    recordings = []
    for seed in range(4):
        simulation = simulate_scalp(
            seed=seed, duration_s=1200, fs_hz=80, t_qrs_rise=0.2, eeg_slowing=slowing
        )
        events = [s.stretch for s in simulation.recording.spans if s.label == RAISED_T_WAVE]
        epochs = compute_head_epochs(DerivedEeg(simulation.truth.channels), 10)
        recordings.append(LabelledEpochs(epochs, events))
    classification = classify_epochs(recordings, shift_count=30)
    assert classification.is_significant == bool(slowing)
    if slowing:
        assert classification.features[0].feature in (
            "alpha_share",
            "beta_share",
            "spectral_edge_hz",
        )
        assert classification.features[0].auc_alone < 0.5


@pytest.mark.parametrize(("height_std_uv", "bridge_t"), [(0, False), (15, True)])
def test_residual_t_wave_does_not_change_eeg_features(height_std_uv, bridge_t):
    beats_s = np.cumsum(np.random.default_rng(0).normal(0.43, 0.005, 280))
    offsets_s = np.arange(120 * FS_HZ) / FS_HZ - beats_s[:, None]
    heights_uv = np.random.default_rng(1).normal(30, height_std_uv, len(beats_s))
    t_waves = heights_uv @ np.exp(-0.5 * ((offsets_s - 0.15) / 0.025) ** 2)
    samples = make_background_eeg(120, 20) + make_interval_mask(120, [(60, 120)]) * t_waves
    eeg = DerivedEeg(
        [Channel.from_samples("EEG", FS_HZ, samples, role=Role.EEG)], beat_series_s=[beats_s]
    )
    amplitudes_uv = np.exp(
        compute_head_epochs(eeg, 10, interpolate_t_waves=bridge_t).values[
            :, FEATURE_NAMES.index("peak_to_peak")
        ]
    )
    assert amplitudes_uv[7:].mean() == pytest.approx(amplitudes_uv[:5].mean(), rel=0.12)
