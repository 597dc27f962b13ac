"""The page shown while no recording is open."""

from collections.abc import Callable
from pathlib import Path

from PySide6.QtCore import Qt
from PySide6.QtGui import QIcon, QPalette
from PySide6.QtWidgets import (
    QCommandLinkButton,
    QGridLayout,
    QLabel,
    QLayout,
    QScrollArea,
    QWidget,
)

from fetalview.core.paths import get_resource_path
from fetalview.ui.services.actions import ActionTable
from fetalview.ui.widgets.icons import get_icon
from fetalview.ui.widgets.layouts import STRETCH, hbox, vbox
from fetalview.ui.widgets.text import create_label, escape_mnemonics, format_tooltip

_ACTION_ICONS = {
    "open.file": "open",
    "open.folder": "list",
    "open.physionet": "download",
    "demo.labour": "play",
    "demo.scalp": "play",
    "demo.custom": "add",
}
_MAX_RECENT_FILES = 5


class StartPage(QScrollArea):
    def __init__(
        self,
        action_table: ActionTable,
        recent_paths: list[Path],
        open_path: Callable[[Path], object],
    ) -> None:
        super().__init__()
        self.setBackgroundRole(QPalette.ColorRole.Base)
        self.setFrameShape(QScrollArea.Shape.NoFrame)
        self.setWidgetResizable(True)
        grid = QGridLayout()
        grid.setHorizontalSpacing(32)
        grid.addWidget(create_label("Start", muted=True), 0, 0)
        grid.addWidget(create_label("Recent", muted=True), 0, 1)
        for row, (name, icon_name) in enumerate(_ACTION_ICONS.items(), 1):
            button = _create_link_button(
                action_table[name].text(), action_table[name].statusTip(), icon_name
            )
            button.clicked.connect(action_table[name].trigger)
            grid.addWidget(button, row, 0)
        for row, path in enumerate(recent_paths[:_MAX_RECENT_FILES], 1):
            button = _create_link_button(
                escape_mnemonics(self._elide_text(path.name)),
                self._elide_text(str(path.parent)),
                "open",
            )
            button.setToolTip(format_tooltip(str(path)))
            button.clicked.connect(lambda _=False, path=path: open_path(path))
            grid.addWidget(button, row, 1)
        if not recent_paths:
            grid.addWidget(
                create_label("Recordings that you open will be listed here.", muted=True), 1, 1
            )
        column = vbox(
            (None, 2),
            _build_heading(),
            24,
            grid,
            16,
            create_label(
                "You can also drop a file or a folder anywhere on this window.", muted=True
            ),
            (None, 3),
        )
        hbox(STRETCH, column, STRETCH, parent=(page := QWidget()))
        self.setWidget(page)

    def _elide_text(self, text: str) -> str:
        return self.fontMetrics().elidedText(text, Qt.TextElideMode.ElideMiddle, 280)


def _create_link_button(text: str, description: str, icon_name: str) -> QCommandLinkButton:
    button = QCommandLinkButton(text, description)
    button.setIcon(get_icon(icon_name))
    button.setFixedSize(370, 58)
    return button


def _build_heading() -> QLayout:
    logo = QLabel()
    logo.setPixmap(QIcon(str(get_resource_path("icons", "fetalview.svg"))).pixmap(64, 64))
    title_label = create_label("fetalview")
    font = title_label.font()
    font.setPointSize(22)
    title_label.setFont(font)
    text_layout = vbox(
        title_label,
        create_label("Review and annotate fetal ECG, CTG, and fetal or neonatal EEG", muted=True),
        spacing=0,
    )
    return hbox(logo, (text_layout, 1), spacing=14)
