"""Shared message boxes and file dialogs."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QApplication, QFileDialog, QMessageBox, QWidget

from fetalview.core import FetalviewError
from fetalview.ui.settings import open_settings

SOURCE_PROPERTY = "recording_path"
"""The dynamic property of a widget that holds the path of the recording that it shows."""


def show_error(parent: QWidget | None, error: object, title: str = "fetalview") -> QMessageBox:
    """Show `error` as plain text in a non-blocking message box."""
    return show_info(parent, title, str(error), QMessageBox.Icon.Warning)


@contextmanager
def report_errors(parent: QWidget) -> Iterator[None]:
    """Catch `FetalviewError` and show it in a dialog."""
    try:
        yield
    except FetalviewError as error:
        show_error(parent.window(), error)


def show_info(
    parent: QWidget | None, title: str, text: str, icon: QMessageBox.Icon = QMessageBox.Icon.NoIcon
) -> QMessageBox:
    message_box = QMessageBox(icon, title, text, parent=parent)
    message_box.setTextFormat(Qt.TextFormat.PlainText)
    message_box.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
    message_box.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
    message_box.open()
    return message_box


def confirm_overwrite(parent: QWidget, paths_text: str, overwrite: Callable[[], object]) -> None:
    """Prompt without blocking; call `overwrite` if the user confirms replacing the files."""
    buttons = QMessageBox.StandardButton
    text = f"These files were modified or created elsewhere. Replace them?\n\n{paths_text}"
    message_box = QMessageBox(
        QMessageBox.Icon.Question, "fetalview", text, buttons.Yes | buttons.No, parent
    )
    message_box.setDefaultButton(buttons.No)
    message_box.setTextFormat(Qt.TextFormat.PlainText)
    message_box.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
    message_box.button(buttons.Yes).clicked.connect(lambda: overwrite())
    message_box.open()


def ask_open_path(parent: QWidget | None, title: str, filters: str) -> Path | None:
    return _save_last_directory(
        QFileDialog.getOpenFileName(parent, title, str(_load_last_directory()), filters)[0]
    )


def ask_directory(parent: QWidget | None, title: str) -> Path | None:
    return _save_last_directory(
        QFileDialog.getExistingDirectory(parent, title, str(_load_last_directory()))
    )


def ask_save_path(
    parent: QWidget | None, title: str, suggested_name: str, filters: str, command: str = ""
) -> Path | None:
    """Prompt for an output path; a name without a suffix gets that of the selected filter.

    The dialog asks before a file is replaced. A file of an open recording is refused, and so is an
    annotation file, unless it is an unmodified output of `command`.
    """
    from fetalview.formats.overwrite import OverwritePolicy

    name, selected_filter = QFileDialog.getSaveFileName(
        parent, title, str(_load_last_directory() / suggested_name), filters
    )
    if name and not Path(name).suffix and "*." in selected_filter:
        name += "." + selected_filter.split("*.")[1].strip(" )")
        if Path(name).exists():  # The overwrite check used another name.
            return ask_save_path(parent, title, name, filters, command)
    sources = (widget.property(SOURCE_PROPERTY) for widget in QApplication.allWidgets())
    policy = OverwritePolicy(command, True, [Path(source) for source in sources if source])
    try:
        policy.check_paths([Path(name)] if name else [])
    except FetalviewError as error:
        show_error(parent, error)
        return None
    return _save_last_directory(name)


def _load_last_directory() -> Path:
    return Path(str(open_settings().value("folder", str(Path.cwd()))))


def _save_last_directory(name: str) -> Path | None:
    if not name:
        return None
    open_settings().setValue("folder", str(Path(name).parent))
    return Path(name)
