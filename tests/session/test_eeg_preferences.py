import numpy as np

from fetalview.core import Recording
from fetalview.session.display_filters import DisplayFilters
from fetalview.session.eeg_preferences import apply_preferences, extract_preferences
from fetalview.session.montage import LaneStyle, Montage
from tests.measures.eeg.synthetic_eeg import make_eeg_channels

ELECTRODES = ("Fp1", "Fp2", "C3", "C4", "T3", "T4", "O1", "O2", "Cz")


def make_recording(*electrodes):
    return Recording(tuple(make_eeg_channels(lambda seed: np.zeros(10), *electrodes)))


def get_lane_names(montage, recording):
    return [lane.display_name for lane in montage.get_eeg_lanes(recording)]


def test_hidden_lane_is_shown_for_the_next_patient():
    recording = make_recording(*ELECTRODES)
    default = Montage.from_recording(recording)
    edited = default.update_lanes(lambda lane: "T4" in lane.display_name, hidden=True)
    reordered = edited.move_lane("Fp1-C3", "Fp1-T3")
    for previous_montage, montage in ((default, edited), (edited, reordered)):
        preferences = extract_preferences(previous_montage, montage, recording)
        names = get_lane_names(apply_preferences(preferences, recording), recording)
        assert sorted(names) == sorted(get_lane_names(default, recording))


def test_custom_montage_needs_all_its_electrodes_but_filters_always_carry_over():
    recording, filters = make_recording(*ELECTRODES), DisplayFilters(0.5, 70, 50)
    default = Montage.from_recording(recording)
    lanes = [LaneStyle("EEG C3-REF", "EEG Cz-REF", per_mm=10, filters=filters)]
    preferences = extract_preferences(default, default.with_eeg_lanes(lanes, recording), recording)
    assert get_lane_names(apply_preferences(preferences, recording), recording) == ["C3-Cz"]
    reduced = make_recording(*ELECTRODES[:-1])
    montage = apply_preferences(preferences, reduced)
    default_names = get_lane_names(Montage.from_recording(reduced), reduced)
    assert get_lane_names(montage, reduced) == default_names
    assert {(s.per_mm, s.filters) for s in montage.get_eeg_lanes(reduced)} == {(10, filters)}
