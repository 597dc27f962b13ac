"""Base class of all dialogs."""

from typing import override

from PySide6.QtCore import QSize
from PySide6.QtWidgets import QDialog, QScrollArea, QWidget

from fetalview.ui.widgets.layouts import vbox

# Allowance for the title bar and the borders.
_WINDOW_FRAME_SIZE = QSize(8, 36)


class Dialog(QDialog):
    """A dialog limited to the screen size. Content that does not fit scrolls."""

    @override
    def setVisible(self, visible: bool) -> None:
        if visible and (layout := self.layout()) is not None:
            available_size, min_size = (
                self.screen().availableSize() - _WINDOW_FRAME_SIZE,
                self.minimumSizeHint(),
            )
            if min_size.boundedTo(available_size) != min_size:
                (content := QWidget()).setLayout(layout)
                scroll_area = QScrollArea(widgetResizable=True)
                scroll_area.setFrameShape(QScrollArea.Shape.NoFrame)
                scroll_area.setWidget(content)
                vbox(scroll_area, parent=self, margins=0)
                self.setMinimumSize(0, 0)
                self.resize(self.size().expandedTo(min_size + QSize(20, 20)))
            if self.size().boundedTo(available_size) != self.size():
                self.resize(self.size().boundedTo(available_size))
        super().setVisible(visible)
