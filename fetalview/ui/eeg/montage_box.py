"""Toolbar selector for the EEG montage."""

from PySide6.QtCore import Qt

from fetalview.measures.eeg.derivations import (
    MONTAGE_TITLES,
    build_standard_montage,
    get_montage_title,
    resolve_derivations,
)
from fetalview.ui.services.context import Context
from fetalview.ui.widgets.state_box import StateBox


class MontageBox(StateBox):
    """Lists the standard montages for which the recording has electrodes."""

    def __init__(self, context: Context) -> None:
        super().__init__(
            "Montage. Load or save a custom one under Channels ▸ Montage", min_characters=13
        )
        self._context = context
        self.setFocusPolicy(Qt.FocusPolicy.TabFocus)
        self.activated.connect(self._on_activated)
        for signal in (
            context.session.montage_changed,
            context.session.annotated.recording_changed,
        ):
            signal.connect(self._populate_montages)
        self._populate_montages()

    def _on_activated(self) -> None:
        action_id = self.currentData()
        self._populate_montages()
        self._context.actions.trigger(action_id)

    def _populate_montages(self) -> None:
        channels = self._context.recording.channels
        visible_derivations = (
            lane.derivation for lane in self._context.session.montage.lanes if not lane.hidden
        )
        self.clear()
        for name, title in MONTAGE_TITLES.items():
            if build_standard_montage(name, channels):
                self.addItem(title, f"montage.{name}")
        self.addItem("Edit…", "montage-file.edit")
        self.set_display_text(
            get_montage_title(channels, resolve_derivations(channels, list(visible_derivations)))
        )
