"""The form, notes and findings at the left of a results tab."""

from collections.abc import Iterable
from html import escape

from PySide6.QtWidgets import QFormLayout, QFrame, QPlainTextEdit, QTextEdit, QWidget

from fetalview.ui.widgets import theme
from fetalview.ui.widgets.layouts import vbox
from fetalview.ui.widgets.text import set_text_colour


class NoteView(QPlainTextEdit):
    """Frameless text that wraps and scrolls. A word-wrapped label would enlarge the dock."""

    def __init__(self) -> None:
        super().__init__(readOnly=True)
        self.setFrameShape(QFrame.Shape.NoFrame)
        self.viewport().setAutoFillBackground(False)
        self.document().setDocumentMargin(0)
        self.setMinimumHeight(1)

    def show_text(self, text: str, is_warning: bool = False) -> None:
        colours = theme.get_theme()
        set_text_colour(self, colours.warning if is_warning else colours.muted)
        self.setPlainText(text)


class FindingsView(QTextEdit):
    def __init__(self) -> None:
        super().__init__(readOnly=True)
        self.setFrameShape(QFrame.Shape.NoFrame)
        self.setMinimumSize(240, 1)
        self.setMaximumWidth(520)

    def show_findings(self, findings: Iterable[tuple[str, bool]]) -> None:
        """Display one paragraph for each (text, is_emphasised) pair."""
        emphasis_css = f"font-weight: bold; color: {theme.get_theme().warning}"
        self.setHtml(
            "".join(
                f'<p style="margin: 0 0 3px; {emphasis_css * is_emphasised}">{escape(text)}</p>'
                for text, is_emphasised in findings
            )
        )


class ControlPanel(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.form, self.note_view = QFormLayout(verticalSpacing=2), NoteView()
        self.setFixedWidth(228)
        vbox(self.form, (self.note_view, 1), parent=self, margins=(6, 4, 2, 0), spacing=3)
