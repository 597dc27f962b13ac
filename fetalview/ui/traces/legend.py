"""The legend of the symbols in the marker rows."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from PySide6.QtCore import QPointF, QRectF
from PySide6.QtGui import QColor, QFont, QFontMetrics, QPainter

from fetalview.core import Heart
from fetalview.ui.widgets import drawing
from fetalview.ui.widgets.theme import Theme
from fetalview.ui.widgets.time_axis import TimeAxis

LINE_PX = 14
_FONT_PX, _INSET_PX, _SYMBOL_PX, _SPACING_PX = 10, 6, 15, 9


class Symbol(NamedTuple):
    """A legend entry. `style` is "band" or a style of `drawing.draw_beat_marks`."""

    name: str
    style: str = "plain"
    heart: Heart | None = None
    colour: str | None = None


@lru_cache(maxsize=32)
def lay_out_legend(symbols: tuple[Symbol, ...], width: float) -> dict[Symbol, QPointF]:
    """Return the top left corner of each entry, wrapping at `width` pixels."""
    font = QFont()
    font.setPixelSize(_FONT_PX)
    metrics, corners, x, y = QFontMetrics(font), dict[Symbol, QPointF](), _INSET_PX, 0
    for symbol in symbols:
        entry_px = _SYMBOL_PX + metrics.horizontalAdvance(symbol.name)
        if x + entry_px > width and corners:
            x, y = _INSET_PX, y + LINE_PX
        corners[symbol] = QPointF(x, y)
        x += entry_px + _SPACING_PX
    return corners


def paint_legend(painter: QPainter, corners: dict[Symbol, QPointF], theme: Theme) -> None:
    for symbol, corner in corners.items():
        rect = QRectF(corner.x(), corner.y(), _SYMBOL_PX - 1, LINE_PX)
        if symbol.style == "band":
            painter.fillRect(rect.adjusted(1, 5, -2, -5), QColor(symbol.colour or theme.muted))
        else:
            axis, y = TimeAxis(-1, 1, rect, theme), rect.center().y()
            drawing.draw_beat_marks(
                painter, axis, y, np.zeros(1), symbol.heart, symbol.colour, symbol.style
            )
        drawing.set_text_style(painter, theme.muted, _FONT_PX)
        painter.drawText(corner + QPointF(_SYMBOL_PX, LINE_PX - 3), symbol.name)
