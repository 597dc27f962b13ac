"""Dialog that stays open and displays the error until its input is valid."""

from typing import override

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QDialogButtonBox, QVBoxLayout, QWidget

from fetalview.core import FetalviewError
from fetalview.ui.widgets import theme
from fetalview.ui.widgets.dialog import Dialog
from fetalview.ui.widgets.layouts import vbox
from fetalview.ui.widgets.text import create_label, set_text_colour


class Form(Dialog):
    def __init__(self, parent: QWidget, title: str) -> None:
        super().__init__(parent)
        self.setWindowTitle(title)
        self.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        self.error_label = create_label(wrap=True)
        set_text_colour(self.error_label, theme.get_theme().error)
        button_type = QDialogButtonBox.StandardButton
        self.buttons = QDialogButtonBox(button_type.Ok | button_type.Cancel)
        self.buttons.accepted.connect(self.accept)
        self.buttons.rejected.connect(self.reject)
        self.body = QVBoxLayout()
        vbox((self.body, 1), self.error_label, self.buttons, parent=self)
        self.error_label.hide()

    def apply(self) -> None:
        """Apply the input, or raise `FetalviewError`."""
        raise NotImplementedError

    def show_error(self, error: object) -> None:
        self.error_label.setText(str(error))
        self.error_label.show()

    @override
    def accept(self) -> None:
        # A table cell that is being edited commits its text when it loses focus.
        self.setFocus()
        try:
            self.apply()
        except FetalviewError as error:
            self.show_error(error)
        else:
            super().accept()
