"""Persistence of per-recording viewport and display settings, and of shared EEG preferences."""

from contextlib import suppress

from PySide6.QtCore import QObject

from fetalview.core import FetalviewError, Role
from fetalview.session.eeg_preferences import (
    apply_preferences,
    extract_preferences,
    get_preference_key,
)
from fetalview.session.lanes import Placement
from fetalview.session.montage import Montage
from fetalview.ui.settings import load_setting, save_setting
from fetalview.ui.traces.context import TraceContext

_MAX_SAVED_VIEWS = 30
_OPTIONS = ("negative_up", "ecg_grid", "clip")


class EegPreferenceTracker(QObject):
    """Saves the user's EEG display preferences whenever the montage changes."""

    def __init__(self, context: TraceContext) -> None:
        super().__init__(context.frame)
        self._session, self._montage = context.session, context.session.montage
        context.session.montage_changed.connect(self._save_preferences)

    def _save_preferences(self) -> None:
        recording, montage = self._session.recording, self._session.montage
        if changes := extract_preferences(self._montage, montage, recording):
            key = get_preference_key(recording)
            save_setting(key, load_setting(key, {}) | changes)
        self._montage = montage


def save_view(context: TraceContext) -> bool:
    recording, traces = context.recording, context.traces
    if recording.path is not None:
        saved_views = load_setting("places", {})
        saved_views.pop(recording.fingerprint, None)
        saved_views[recording.fingerprint] = {
            "start_s": context.viewport.start_s,
            "page_s": context.viewport.page_s,
            "mm_per_s": traces.mm_per_s,
            "clock": traces.page_layout.origin is not None,
            "strips": traces.strip_visibility,
            "placements": {
                label: placement.name for label, placement in traces.lane_builder.placements.items()
            },
            "montage": ""
            if traces.session.montage == Montage.from_recording(recording)
            else traces.session.montage.to_json(),
        } | {option: getattr(traces.page_layout, option) for option in _OPTIONS}
        save_setting("places", dict(list(saved_views.items())[-_MAX_SAVED_VIEWS:]))
    return True


def restore_view(context: TraceContext) -> None:
    recording, traces = context.recording, context.traces
    # Preferences and a saved view are optional, so unreadable ones are ignored.
    with suppress(KeyError, TypeError, ValueError, FetalviewError):
        saved_view = load_setting("places", {}).get(recording.fingerprint)
        if saved_view is None:
            preferences = load_setting(get_preference_key(recording), {})
            if preferences and Role.EEG in recording.roles:
                traces.session.set_montage(apply_preferences(preferences, recording))
            return
        context.viewport.set_page(saved_view["start_s"], saved_view["page_s"])
        traces.mm_per_s = float(saved_view["mm_per_s"])
        traces.page_layout.origin = recording.start if saved_view["clock"] else None
        for option in _OPTIONS:
            setattr(traces.page_layout, option, bool(saved_view[option]))
        if saved_view["montage"]:
            traces.session.set_montage(
                Montage.from_json(saved_view["montage"]).adapt_to_recording(recording)[0]
            )
        traces.lane_builder.placements = {
            k: Placement[v] for k, v in dict(saved_view["placements"]).items()
        }
        traces.strip_visibility = {str(k): bool(v) for k, v in dict(saved_view["strips"]).items()}
        for strip in traces.page_layout.strips:
            strip.is_visible = traces.strip_visibility.get(strip.title, strip.is_visible)
