"""Labels and text formatting. Text from users or files is never interpreted as markup."""

import html
import re
from datetime import datetime
from typing import override

from PySide6.QtCore import QSize, Qt
from PySide6.QtGui import QColor, QPainter, QPaintEvent, QPalette
from PySide6.QtWidgets import QLabel, QSizePolicy, QWidget

from fetalview.core import FetalviewError


def create_label(text: str = "", muted: bool = False, wrap: bool = False) -> QLabel:
    widget = QLabel(text)
    widget.setTextFormat(Qt.TextFormat.PlainText)
    widget.setWordWrap(wrap)
    if muted:
        widget.setForegroundRole(QPalette.ColorRole.PlaceholderText)
    return widget


def set_text_colour(widget: QWidget, colour: str) -> None:
    palette, role = QPalette(), QPalette.ColorRole
    for text_role in (role.WindowText, role.Text, role.ButtonText):
        palette.setColor(text_role, QColor(colour))
    widget.setPalette(palette)


def format_tooltip(text: str) -> str:
    """Return `text` escaped as a word-wrapped tooltip."""
    return f"<qt>{html.escape(text).replace(chr(10), '<br>')}</qt>" if text else ""


def escape_mnemonics(text: str) -> str:
    """Escape `text` for a menu or a button, where a single & marks a mnemonic."""
    return text.replace("&", "&&")


class ElidedLabel(QLabel):
    """A single-line label that is elided when space is short, with the full text as its tooltip."""

    def __init__(self, text: str = "", muted: bool = False, parent: QWidget | None = None) -> None:
        super().__init__(parent)
        self.setTextFormat(Qt.TextFormat.PlainText)
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Fixed)
        if muted:
            self.setForegroundRole(QPalette.ColorRole.PlaceholderText)
        self.setText(text)

    @override
    def setText(self, text: str) -> None:
        super().setText(text)
        self.setToolTip(format_tooltip(text))

    @override
    def minimumSizeHint(self) -> QSize:
        return QSize(20, super().minimumSizeHint().height())

    @override
    def paintEvent(self, event: QPaintEvent) -> None:
        rect = self.contentsRect()
        text = self.fontMetrics().elidedText(self.text(), Qt.TextElideMode.ElideRight, rect.width())
        with QPainter(self) as painter:
            painter.drawText(rect, self.alignment(), text)


def get_clock_offset_s(origin: datetime | None) -> float:
    """Return the seconds from midnight to `origin`, or 0 without one."""
    if origin is None:
        return 0.0
    return origin.hour * 3600 + origin.minute * 60 + origin.second + origin.microsecond / 1e6


def format_time(seconds: float, decimals: int = 0, origin: datetime | None = None) -> str:
    """Format elapsed time as m:ss or h:mm:ss, or as time of day given the start time `origin`."""
    seconds += get_clock_offset_s(origin)
    integer_s, fraction = divmod(round(abs(seconds) * 10**decimals), 10**decimals)
    hours, minutes, seconds_text = integer_s // 3600, integer_s // 60 % 60, f"{integer_s % 60:02d}"
    if decimals:
        seconds_text += f".{fraction:0{decimals}d}"
    if origin is not None:
        return f"{hours % 24:02d}:{minutes:02d}:{seconds_text}"
    sign = "−" if seconds < 0 else ""
    return (
        f"{sign}{hours}:{minutes:02d}:{seconds_text}"
        if hours
        else f"{sign}{minutes}:{seconds_text}"
    )


def parse_time(text: str, origin: datetime | None = None, near_s: float = 43_200) -> float:
    """Parse "90", "1:30" or "0:01:30" to seconds. With `origin`, "14:05" is a time of day.

    A time of day falls on the day that puts it nearest to `near_s`; by default, the first.
    """
    text = text.strip().replace(",", ".")
    if not re.fullmatch(r"([0-9]{1,9}:){0,2}[0-9]{1,9}(\.[0-9]*)?", text):
        raise FetalviewError(f"{text!r} is not a valid time; enter seconds, m:ss or h:mm:ss")
    parts = [float(part) for part in text.split(":")]
    if origin is None or len(parts) == 1:
        return sum(part * 60**power for power, part in enumerate(reversed(parts)))
    time_of_day_s = sum(part * unit_s for part, unit_s in zip(parts, (3600, 60, 1), strict=False))
    elapsed_s = time_of_day_s - origin.hour * 3600 - origin.minute * 60 - origin.second
    return elapsed_s - 86_400 * ((elapsed_s - near_s + 43_200) // 86_400) - origin.microsecond / 1e6


def format_number(value: float) -> str:
    """Format `value` to three significant digits, without an exponent at common magnitudes."""
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.3g}"
