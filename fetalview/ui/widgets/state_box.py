"""A combo box that can display text that is not one of its items."""

from typing import override

from PySide6.QtGui import QPaintEvent
from PySide6.QtWidgets import QComboBox

from fetalview.ui.widgets.combo_box import paint_combo_box


class StateBox(QComboBox):
    def __init__(self, tooltip: str, min_characters: int = 10) -> None:
        super().__init__()
        self.text = ""
        self.setToolTip(tooltip)
        self.setAccessibleName(tooltip)
        self.setMaxVisibleItems(40)
        self.setMinimumContentsLength(min_characters)
        self.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)

    def set_display_text(self, text: str) -> None:
        self.text = text
        self.setCurrentIndex(self.findText(text))
        self.update()

    @override
    def showPopup(self) -> None:
        self.view().setMinimumWidth(self.view().sizeHintForColumn(0) + 24)
        super().showPopup()

    @override
    def paintEvent(self, event: QPaintEvent) -> None:
        paint_combo_box(self, self.text)
