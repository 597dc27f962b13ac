"""Pixel-level inspection of rendered widgets."""

import numpy as np
from PySide6.QtGui import QColor, QImage


def grab_pixels(widget):
    """Return the rendered `widget` as an array of shape (rows, columns, RGB)."""
    image = widget.grab().toImage().convertToFormat(QImage.Format.Format_RGBX8888)
    values = np.frombuffer(image.constBits(), np.uint8).reshape(image.height(), image.width(), 4)
    return values[..., :3].astype(int)


def compute_colour_mask(widget, rect, colour):
    """Return a mask of the pixels inside `rect` that are close to `colour`."""
    region = grab_pixels(widget)[
        int(rect.top()) + 1 : int(rect.bottom()), int(rect.left()) + 1 : int(rect.right())
    ]
    return np.abs(region - QColor(colour).getRgb()[:3]).max(axis=2) < 110
