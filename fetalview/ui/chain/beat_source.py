"""Combo box that selects the active beat source."""

from PySide6.QtWidgets import QComboBox

from fetalview.analysis.heart_sources import REVIEWED_SOURCE, TWIN_SUFFIX
from fetalview.core import Beats
from fetalview.session.session import Session
from fetalview.ui.widgets.combo_box import ComboBox, populate_combo_box
from fetalview.ui.widgets.text import format_tooltip


def create_beat_source_box(session: Session) -> QComboBox:
    def update_items() -> None:
        sources = (
            source for source in session.beats.list_sources(None) if isinstance(source.fetal, Beats)
        )
        sources = (
            source for source in sources if source.key.removesuffix(TWIN_SUFFIX) != REVIEWED_SOURCE
        )
        populate_combo_box(
            box,
            {"": "Beats: detected"} | {source.key: source.display_name for source in sources},
            session.beats.key,
        )

    box = ComboBox(min_characters=8)
    box.setAccessibleName("Beat source")
    box.setToolTip(
        format_tooltip(
            "Beats used by the steps, the heart rate and the report. A rater's corrected beats "
            "can be used for ECG removal; they are then not scored."
        )
    )
    box.activated.connect(lambda: session.beats.select_source(box.currentData()))
    session.beats.changed.connect(update_items)
    update_items()
    return box
