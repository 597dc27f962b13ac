"""The status label below a dialog's form."""

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QLabel

from fetalview.ui.widgets import theme
from fetalview.ui.widgets.text import set_text_colour


class NoticeLabel(QLabel):
    def __init__(self, line_count: int = 2) -> None:
        super().__init__()
        self.setTextFormat(Qt.TextFormat.PlainText)
        self.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.setAlignment(Qt.AlignmentFlag.AlignTop)
        self.setWordWrap(True)
        self.setMinimumHeight(line_count * self.fontMetrics().lineSpacing() + 2)

    def show_text(self, text: str, colour: str | None = None) -> None:
        set_text_colour(self, colour or theme.get_theme().foreground)
        self.setText(text)


def format_sentence(text: str) -> str:
    """Return a command-line message as a sentence; a leading name is not capitalised."""
    first_word = text.partition(" ")[0].rstrip(":")
    is_word = first_word.isalpha() and first_word.islower()
    return f"{text[0].upper()}{text[1:]}." if is_word else f"{text}."
