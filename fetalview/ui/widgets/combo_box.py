"""Combo boxes that are narrow enough for a dock."""

from collections.abc import Iterable, Mapping
from typing import override

from PySide6.QtCore import QSignalBlocker, Qt
from PySide6.QtGui import QPaintEvent
from PySide6.QtWidgets import QComboBox, QStyle, QStyleOptionComboBox, QStylePainter


class ComboBox(QComboBox):
    def __init__(self, texts: Iterable[str] = (), min_characters: int = 6) -> None:
        super().__init__(maxVisibleItems=24, minimumContentsLength=min_characters)
        self.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        # Arrow keys go to the traces unless the box was focused with Tab.
        self.setFocusPolicy(Qt.FocusPolicy.TabFocus)
        populate_combo_box(self, texts)

    @override
    def paintEvent(self, event: QPaintEvent) -> None:
        paint_combo_box(self, self.currentText())


def paint_combo_box(box: QComboBox, text: str) -> None:
    """Paint `box` with `text`, elided if it does not fit."""
    option, control = QStyleOptionComboBox(), QStyle.ComplexControl.CC_ComboBox
    box.initStyleOption(option)
    field_rect = box.style().subControlRect(
        control, option, QStyle.SubControl.SC_ComboBoxEditField, box
    )
    icon_px = 0 if option.currentIcon.isNull() else option.iconSize.width() + 4
    option.currentText = box.fontMetrics().elidedText(
        text, Qt.TextElideMode.ElideRight, field_rect.width() - icon_px
    )
    painter = QStylePainter(box)
    painter.drawComplexControl(control, option)
    painter.drawControl(QStyle.ControlElement.CE_ComboBoxLabel, option)
    painter.end()


def populate_combo_box(
    box: QComboBox, choices: Iterable[str], selected_key: str | None = None
) -> None:
    """Set the items to `choices`: texts, or display names by key.

    The selection is preserved if it is still available. An unchanged list is not rebuilt, because
    its popup may be open.
    """
    display_names = choices if isinstance(choices, Mapping) else {text: text for text in choices}
    selected_key = box.currentData() if selected_key is None else selected_key
    with QSignalBlocker(box):
        if [*display_names.items()] != [
            (box.itemData(i), box.itemText(i)) for i in range(box.count())
        ]:
            box.clear()
            for key, display_name in display_names.items():
                box.addItem(display_name, key)
            box.view().setMinimumWidth(box.view().sizeHintForColumn(0) + 24)
        box.setCurrentIndex(max(box.findData(selected_key), 0))
