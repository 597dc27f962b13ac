"""Messages above the traces that stay until they are dismissed."""

from collections.abc import Callable
from typing import override

from PySide6.QtGui import QColor, QPainter, QPaintEvent
from PySide6.QtWidgets import QPushButton, QWidget

from fetalview.ui.widgets import theme
from fetalview.ui.widgets.icons import create_icon_button
from fetalview.ui.widgets.layouts import hbox
from fetalview.ui.widgets.text import create_label, escape_mnemonics


class Banner(QWidget):
    def __init__(self, text: str, button_text: str, on_click: Callable[[], object] | None) -> None:
        super().__init__()
        self.text = text
        layout = hbox((create_label(text, wrap=True), 1), parent=self, margins=(12, 2, 4, 2))
        if button_text and on_click:
            action_button = QPushButton(escape_mnemonics(button_text))
            action_button.clicked.connect(lambda: on_click())
            action_button.clicked.connect(self.dismiss)
            layout.addWidget(action_button)
        close_button = create_icon_button("close", "Dismiss")
        close_button.clicked.connect(self.dismiss)
        layout.addWidget(close_button)

    def dismiss(self) -> None:
        self.hide()
        self.deleteLater()

    @override
    def paintEvent(self, event: QPaintEvent) -> None:
        colour = theme.get_theme().warning
        with QPainter(self) as painter:
            painter.fillRect(self.rect(), theme.with_alpha(colour, 0.13))
            painter.fillRect(0, 0, 3, self.height(), QColor(colour))
