"""Collapsible widget that displays and edits one step in the chain panel."""

import inspect
from collections.abc import Mapping, Sequence
from functools import partial
from typing import override

from PySide6.QtCore import QRectF, Qt, Signal
from PySide6.QtGui import QColor, QMouseEvent, QPainter, QPaintEvent, QPalette
from PySide6.QtWidgets import QCheckBox, QMenu, QVBoxLayout, QWidget

from fetalview.chains.chain import Link
from fetalview.core import Channel
from fetalview.methods.parameters import Value
from fetalview.methods.user_steps import UnloadedStep
from fetalview.ui.chain.parameter_row import ParameterRow
from fetalview.ui.widgets import theme
from fetalview.ui.widgets.dialogs import show_info
from fetalview.ui.widgets.icons import create_icon_button, get_icon
from fetalview.ui.widgets.layouts import hbox, vbox
from fetalview.ui.widgets.text import ElidedLabel, create_label, format_tooltip, set_text_colour

_DRAG_THRESHOLD_PX = 12
# Inherited, and therefore declared first, but rarely edited, so shown last.
_INPUT_PARAMETERS = ("leads", "reference")


class StepCard(QWidget):
    edited = Signal(str, object, object)
    clicked = Signal()
    bypassed = Signal(bool)
    moved = Signal(int)
    dropped = Signal(int)
    removed = Signal()
    # True to compare with a replacement step, False to compare with the step removed.
    compare_requested = Signal(bool)

    def __init__(
        self, link: Link, defaults: Mapping[str, Value], channels: Sequence[Channel]
    ) -> None:
        super().__init__()
        self.link = link
        self.rows: dict[str, ParameterRow] = {}
        self._defaults, self._channels = defaults, channels
        self._is_selected = False
        self._pressed_y: float | None = None
        self.expand_button = create_icon_button("right", "Show or hide the parameters")
        self.expand_button.clicked.connect(lambda: self.set_expanded(not self.is_expanded))
        self.title = ElidedLabel(link.title)
        self.title.setToolTip(
            format_tooltip(
                f"{link.step.summary()}\nClick to see its output; drag to reorder. ({link.id})"
            )
        )
        self.enabled_checkbox = QCheckBox()
        self.enabled_checkbox.setToolTip("Untick to bypass this step")
        self.enabled_checkbox.setAccessibleName(f"Use {link.title}")
        self.enabled_checkbox.clicked.connect(lambda is_checked: self.bypassed.emit(not is_checked))
        self.menu = QMenu(self)
        self.menu.addAction("Show its output", self.clicked.emit)
        self.menu.addAction("About this step", self._show_about)
        self.menu.addSeparator()
        self.menu.addAction(
            "Compare with another step…", partial(self.compare_requested.emit, True)
        )
        self.menu.addAction(
            "Compare without this step", partial(self.compare_requested.emit, False)
        )
        self.menu.addSeparator()
        self.menu.addAction("Move up", partial(self.moved.emit, -1))
        self.menu.addAction("Move down", partial(self.moved.emit, 1))
        self.menu.addAction("Remove", self.removed.emit)
        menu_button = create_icon_button("more", "Compare, move, remove or read about this step")
        menu_button.clicked.connect(
            lambda: self.menu.popup(menu_button.mapToGlobal(menu_button.rect().bottomLeft()))
        )
        header = hbox(spacing=2)
        for widget in (self.expand_button, self.title, self.enabled_checkbox, menu_button):
            header.addWidget(widget, int(widget is self.title))
        self.message_label = create_label(wrap=True)
        self.message_label.setContentsMargins(6, 0, 4, 3)
        self.message_label.hide()
        self.body = QWidget()
        self.body.hide()
        QVBoxLayout(self.body).setContentsMargins(6, 0, 0, 4)
        vbox(header, self.message_label, self.body, parent=self, margins=(4, 2, 4, 2), spacing=1)
        self.show_link(link)

    @property
    def is_expanded(self) -> bool:
        return not self.body.isHidden()

    def set_expanded(self, is_expanded: bool = True) -> None:
        layout = self.body.layout()
        if is_expanded and layout is not None and not layout.count():
            layout.setSpacing(3)
            parameters = sorted(
                self.link.step.parameters(), key=lambda p: p.name in _INPUT_PARAMETERS
            )
            for parameter in parameters:
                default = self._defaults.get(parameter.name, parameter.default)
                self.rows[parameter.name] = row = ParameterRow(parameter, default, self._channels)
                row.edited.connect(partial(self.edited.emit, parameter.name))
                layout.addWidget(row)
            if not parameters and not isinstance(self.link.step, UnloadedStep):
                layout.addWidget(create_label("This step has no parameters.", muted=True))
            self.show_link(self.link)
        self.body.setVisible(is_expanded)
        self.expand_button.setIcon(get_icon("down" if is_expanded else "right"))

    def show_link(self, link: Link) -> None:
        self.link = link
        self.enabled_checkbox.setChecked(not link.bypassed)
        role = QPalette.ColorRole
        self.title.setForegroundRole(role.PlaceholderText if link.bypassed else role.WindowText)
        for name, row in self.rows.items():
            row.show_value(getattr(link.step, name))

    def show_state(self, is_selected: bool, failure: str, warnings: Sequence[str]) -> None:
        if is_selected != self._is_selected:
            self._is_selected = is_selected
            self.update()
        text = f"Failed: {failure}" if failure else "\n".join(warnings[:3])
        if text:
            set_text_colour(
                self.message_label,
                theme.get_theme().error if failure else theme.get_theme().warning,
            )
        self.message_label.setText(text)
        self.message_label.setVisible(bool(text))

    @override
    def paintEvent(self, event: QPaintEvent) -> None:
        colours = theme.get_theme()
        with QPainter(self) as painter:
            painter.setRenderHint(QPainter.RenderHint.Antialiasing)
            painter.setPen(QColor(colours.accent if self._is_selected else colours.border))
            painter.setBrush(
                theme.with_alpha(colours.accent, 0.1)
                if self._is_selected
                else QColor(colours.background)
            )
            painter.drawRoundedRect(QRectF(self.rect()).adjusted(0.5, 0.5, -0.5, -0.5), 4, 4)

    @override
    def mousePressEvent(self, event: QMouseEvent) -> None:
        is_on_header = event.position().y() <= self.expand_button.geometry().bottom() + 2
        is_left_button = event.button() == Qt.MouseButton.LeftButton
        self._pressed_y = event.position().y() if is_on_header and is_left_button else None

    @override
    def mouseMoveEvent(self, event: QMouseEvent) -> None:
        if (
            self._pressed_y is not None
            and abs(event.position().y() - self._pressed_y) > _DRAG_THRESHOLD_PX
        ):
            self.setCursor(Qt.CursorShape.ClosedHandCursor)

    @override
    def mouseReleaseEvent(self, event: QMouseEvent) -> None:
        pressed_y, self._pressed_y = self._pressed_y, None
        self.unsetCursor()
        if pressed_y is None:
            return
        if abs(event.position().y() - pressed_y) > _DRAG_THRESHOLD_PX:
            self.dropped.emit(self.y() + round(event.position().y()))
        else:
            self.clicked.emit()

    def _show_about(self) -> None:
        paragraphs = (inspect.getdoc(self.link.step) or "").split("\n\n")
        show_info(
            self,
            self.link.step.title,
            "\n\n".join(p if p.startswith("- ") else " ".join(p.split()) for p in paragraphs),
        )
