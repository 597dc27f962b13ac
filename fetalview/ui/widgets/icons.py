"""Line icons tinted with the theme's colours."""

from functools import cache
from typing import override

from PySide6.QtCore import QRect, QRectF, QSize, Qt
from PySide6.QtGui import QIcon, QIconEngine, QPainter, QPixmap
from PySide6.QtSvg import QSvgRenderer
from PySide6.QtWidgets import QToolButton

from fetalview.core.paths import get_resource_path
from fetalview.ui.widgets import theme
from fetalview.ui.widgets.text import format_tooltip


@cache
def get_icon(name: str) -> QIcon:
    return QIcon(_TintedIconEngine(name))


def create_icon_button(name: str, text: str) -> QToolButton:
    """Return a small flat button with `text` as its tooltip and accessible name."""
    button = QToolButton(autoRaise=True)
    button.setIcon(get_icon(name))
    button.setIconSize(QSize(14, 14))
    button.setToolTip(format_tooltip(text))
    button.setAccessibleName(text)
    button.setFocusPolicy(Qt.FocusPolicy.TabFocus)
    return button


@cache
def _get_renderer(name: str, colour: str) -> QSvgRenderer:
    svg_bytes = get_resource_path("icons", f"{name}.svg").read_bytes()
    return QSvgRenderer(svg_bytes.replace(b"currentColor", colour.encode()))


class _TintedIconEngine(QIconEngine):
    def __init__(self, name: str) -> None:
        super().__init__()
        self._name = name

    @override
    def paint(self, painter: QPainter, rect: QRect, mode: QIcon.Mode, state: QIcon.State) -> None:
        colours = theme.get_theme()
        colour = colours.accent if state == QIcon.State.On else colours.foreground
        colour = colours.signal_loss if mode == QIcon.Mode.Disabled else colour
        _get_renderer(self._name, colour).render(painter, QRectF(rect))

    @override
    def pixmap(self, size: QSize, mode: QIcon.Mode, state: QIcon.State) -> QPixmap:
        pixmap = QPixmap(size.expandedTo(QSize(1, 1)))
        pixmap.fill(Qt.GlobalColor.transparent)
        with QPainter(pixmap) as painter:
            self.paint(painter, pixmap.rect(), mode, state)
        return pixmap

    @override
    def clone(self) -> QIconEngine:
        return _TintedIconEngine(self._name)
