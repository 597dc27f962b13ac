"""Dock controls that leave the keyboard focus on the traces."""

import math
from functools import partial

from PySide6.QtCore import Qt
from PySide6.QtGui import QColor, QIcon, QPixmap
from PySide6.QtWidgets import QBoxLayout, QCheckBox, QMenu, QProgressBar, QPushButton, QWidget

from fetalview.annotations.edits.reviewed_intervals import (
    compute_reviewed_fraction,
    find_unreviewed_intervals,
)
from fetalview.core.intervals import sum_durations_s
from fetalview.ui.marks.marking import Marking
from fetalview.ui.widgets.layouts import hbox, vbox
from fetalview.ui.widgets.text import format_time, format_tooltip


def build_action_button(marking: Marking, text: str, action_id: str) -> QPushButton:
    """Return a button that triggers `action_id` and shows its shortcut in the tooltip."""
    action_table = marking.actions
    button = QPushButton(text)
    button.setFocusPolicy(Qt.FocusPolicy.NoFocus)
    button.setMinimumWidth(40)
    button.setToolTip(action_table[f"marks.{action_id}"].toolTip())
    button.clicked.connect(lambda: action_table.trigger(f"marks.{action_id}"))
    return button


def build_action_checkbox(marking: Marking, text: str, action_id: str) -> QCheckBox:
    action_table = marking.actions
    checkbox = QCheckBox(text)
    checkbox.setFocusPolicy(Qt.FocusPolicy.NoFocus)
    checkbox.setToolTip(action_table[f"marks.{action_id}"].toolTip())
    checkbox.clicked.connect(lambda: action_table.trigger(f"marks.{action_id}"))
    return checkbox


def build_row(*widgets: QWidget) -> QWidget:
    hbox(*widgets, parent=(container := QWidget()), margins=0, spacing=4)
    return container


def build_column(container: QWidget, *widgets: QWidget, margin: int = 6) -> QBoxLayout:
    return vbox(*widgets, parent=container, margins=margin, spacing=4)


def build_swatch(colour: str) -> QIcon:
    pixmap = QPixmap(12, 12)
    pixmap.fill(QColor(colour))
    icon = QIcon(pixmap)
    icon.addPixmap(pixmap, QIcon.Mode.Selected)
    return icon


class ReviewProgress(QWidget):
    def __init__(self, marking: Marking) -> None:
        super().__init__()
        self._marking = marking
        self.bar = QProgressBar(format="%p % reviewed")
        self.bar.setMinimumWidth(100)
        button = QPushButton("Mark as reviewed")
        button.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        tooltip = "Changes no annotation or measurement. Only reviewed intervals are a reference"
        button.setToolTip(format_tooltip(tooltip))
        button.setMenu(menu := QMenu(button))
        for text, name in (
            ("This page\tR", "page"),
            ("Up to this page\tAlt+R", "so-far"),
            ("Whole recording\tCtrl+Shift+R", "all"),
        ):
            menu.addAction(text, partial(marking.actions.trigger, f"marks.review.{name}"))
        hbox((self.bar, 1), button, parent=self, margins=0, spacing=4)

    def refresh(self) -> None:
        marking = self._marking
        arguments = (marking.layer, marking.track, marking.session.recording)
        self.bar.setValue(int(100 * compute_reviewed_fraction(*arguments) + 1e-6))
        remaining_s = sum_durations_s(find_unreviewed_intervals(*arguments))
        self.bar.setToolTip(f"{format_time(math.ceil(remaining_s))} remaining")
