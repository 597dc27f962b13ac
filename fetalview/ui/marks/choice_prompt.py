"""Message box with one button per option."""

from collections.abc import Callable, Mapping

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QMessageBox, QWidget

from fetalview.ui.widgets.dialogs import report_errors
from fetalview.ui.widgets.text import escape_mnemonics


def prompt_choice(
    parent: QWidget,
    text: str,
    callbacks: Mapping[str, Callable[[], object]],
    cancel_text: str = "Cancel",
) -> QMessageBox:
    """Open and return a non-blocking message box with one button per entry of `callbacks`.

    The selected callback runs after the box closes.
    """
    message_box = QMessageBox(QMessageBox.Icon.Question, "fetalview", text, parent=parent)
    message_box.setTextFormat(Qt.TextFormat.PlainText)
    message_box.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
    roles = QMessageBox.ButtonRole
    callback_by_button = {
        message_box.addButton(escape_mnemonics(button_text), roles.AcceptRole): callback
        for button_text, callback in callbacks.items()
    }
    message_box.setEscapeButton(message_box.addButton(cancel_text, roles.RejectRole))

    def on_finished() -> None:
        with report_errors(parent):
            callback_by_button.get(message_box.clickedButton(), lambda: None)()  # type: ignore[call-overload]

    message_box.finished.connect(on_finished)
    message_box.open()
    return message_box
