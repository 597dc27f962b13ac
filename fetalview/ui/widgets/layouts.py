"""Constructors for horizontal and vertical box layouts."""

from functools import partial

from PySide6.QtWidgets import QBoxLayout, QLayout, QWidget

type LayoutItem = QWidget | QLayout | tuple[QWidget | QLayout | None, int] | int
"""An int is spacing in pixels. A pair is (item, stretch factor), with None for empty space."""

STRETCH = (None, 1)


def _build_box_layout(
    direction: QBoxLayout.Direction,
    *items: LayoutItem,
    parent: QWidget | None = None,
    margins: int | tuple[int, int, int, int] | None = None,
    spacing: int = -1,
) -> QBoxLayout:
    layout = QBoxLayout(direction, parent)
    layout.setSpacing(spacing)
    if margins is not None:
        layout.setContentsMargins(*((margins,) * 4 if isinstance(margins, int) else margins))
    for entry in items:
        item, stretch = entry if isinstance(entry, tuple) else (entry, 0)
        if isinstance(item, QWidget):
            layout.addWidget(item, stretch)
        elif isinstance(item, QLayout):
            layout.addLayout(item, stretch)
        elif item is None:
            layout.addStretch(stretch)
        else:
            layout.addSpacing(item)
    return layout


hbox = partial(_build_box_layout, QBoxLayout.Direction.LeftToRight)
vbox = partial(_build_box_layout, QBoxLayout.Direction.TopToBottom)
