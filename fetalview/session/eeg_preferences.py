"""The user's montage, filter and sensitivity preferences, persisted across EEG recordings."""

from collections.abc import Mapping
from dataclasses import replace

from fetalview.core import MICROVOLT, Recording, Role
from fetalview.measures.eeg.derivations import (
    MONTAGE_TITLES,
    build_standard_montage,
    match_derivation,
    parse_scalp_sites,
)
from fetalview.session.montage import LaneStyle, Montage


def get_preference_key(recording: Recording) -> str:
    """Return the settings key for `recording`; 10-20 and other EEGs have separate preferences."""
    has_sites = any(parse_scalp_sites(c.label) for c in recording.with_role(Role.EEG))
    return f"eeg-display/{'10-20' if has_sites else 'other'}"


def extract_preferences(
    previous_montage: Montage, montage: Montage, recording: Recording
) -> dict[str, str]:
    """Return the preferences that the change from `previous_montage` to `montage` sets.

    `style` is a one-lane montage with the scale and filters of most EEG lanes. `montage` is a
    standard montage's name, or a custom montage's JSON. Hiding a lane sets neither: the next
    patient's electrode is not faulty, and a hidden lane is not searched for seizures.
    """
    previous_lanes, lanes = (m.get_eeg_lanes(recording) for m in (previous_montage, montage))
    if not lanes:
        return {}
    styles = [LaneStyle("", per_mm=lane.per_mm, filters=lane.filters) for lane in lanes]
    preferences = {"style": Montage((max(styles, key=styles.count),)).to_json()}
    derivations = [lane.derivation for lane in lanes]
    previous_derivations = [lane.derivation for lane in previous_lanes]
    if derivations == previous_derivations:
        return preferences
    for name in MONTAGE_TITLES:
        if derivations == list(build_standard_montage(name, recording.channels)):
            return preferences | {"montage": name}
    previous_order, order = (
        [lane.derivation for lane in m.lanes] for m in (previous_montage, montage)
    )
    if previous_order == order:
        return preferences
    all_lanes = (
        replace(lane, hidden=False)
        for lane in montage.lanes
        if lane in lanes or (lane.minus and recording.channel(lane.label).role is Role.EEG)
    )
    return preferences | {"montage": Montage(tuple(all_lanes)).to_json()}


def apply_preferences(preferences: Mapping[str, str], recording: Recording) -> Montage:
    """Return the initial montage with `preferences` applied, skipping a preferred montage whose
    electrodes `recording` lacks.
    """
    montage, channels = Montage.from_recording(recording), recording.with_role(Role.EEG)
    if (choice := preferences.get("montage")) in MONTAGE_TITLES:
        if build_standard_montage(choice, channels):
            montage = montage.with_eeg(choice, recording)
    elif choice:
        lanes = Montage.from_json(choice).lanes
        if all(match_derivation(lane.derivation, channels) for lane in lanes):
            montage = montage.with_eeg_lanes(lanes, recording)
    if "style" in preferences:
        (style,) = Montage.from_json(preferences["style"]).lanes
        labels = {channel.label for channel in channels}
        voltage_labels = {channel.label for channel in channels if channel.unit == MICROVOLT}
        montage = montage.update_lanes(lambda s: s.label in labels, filters=style.filters)
        montage = montage.update_lanes(lambda s: s.label in voltage_labels, per_mm=style.per_mm)
    return montage
