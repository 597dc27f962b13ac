"""Toolbar button that displays the user, the layer being edited and the blinding state."""

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QToolButton

from fetalview.annotations.marks.layer import CONSENSUS, is_consensus
from fetalview.ui.marks.marking import Marking
from fetalview.ui.widgets import theme
from fetalview.ui.widgets.icons import get_icon
from fetalview.ui.widgets.text import escape_mnemonics, format_tooltip, set_text_colour

_MAX_NAME_WIDTH_PX = 84


class RaterButton(QToolButton):
    def __init__(self, marking: Marking) -> None:
        super().__init__(autoRaise=True)
        self._marking, blinding = marking, marking.blinding
        self.setFocusPolicy(Qt.FocusPolicy.TabFocus)
        self.setToolButtonStyle(Qt.ToolButtonStyle.ToolButtonTextBesideIcon)
        self.setAccessibleName("Rater and blinding")
        self.clicked.connect(self._on_clicked)
        marking.redrawn.connect(self._update_button)
        marking.frame.theme_changed.connect(self._update_button)
        self._update_button()
        other_raters = [
            n for n in marking.annotated.raters if n != blinding.user_name and not is_consensus(n)
        ]
        if (
            other_raters
            and not blinding.is_named
            and blinding.user_name not in marking.annotated.raters
        ):
            text = (
                f"Annotated by {', '.join(other_raters)}. You have entered no name, so your edits "
                f"go to a new layer, {blinding.user_name}."
            )
            marking.frame.show_banner(text, "Enter your name…", self._on_clicked)
        elif not blinding.is_off:
            marking.frame.show_status(
                f"{blinding.user_name} is blind to {self._describe_blinding()}"
            )

    def _describe_blinding(self) -> str:
        blinding = self._marking.blinding
        parts = {"other raters": blinding.to_raters, "the chain": blinding.to_chain}
        return " and ".join(text for text, is_hidden in parts.items() if is_hidden)

    def _on_clicked(self) -> None:
        blinding = self._marking.blinding
        action = "person" if blinding.rater == blinding.user_name else "own"
        self._marking.actions.trigger(f"marks.raters.{action}")

    def _update_button(self) -> None:
        blinding, colours = self._marking.blinding, theme.get_theme()
        rater, user = blinding.rater, blinding.user_name
        name = self.fontMetrics().elidedText(rater, Qt.TextElideMode.ElideRight, _MAX_NAME_WIDTH_PX)
        if rater == user:
            text = name if blinding.is_off else f"{name}, blind"
            blinding_text = "" if blinding.is_off else f", blind to {self._describe_blinding()}"
            help_text = f"Rater: {user}{blinding_text}. Click to change"
        else:
            text = name if rater == CONSENSUS else f"Editing {name}"
            help_text = f"{user} is editing the layer {rater}. Click to return to your layer"
        self.setText(escape_mnemonics(text))
        self.setIcon(get_icon("person" if blinding.is_off else "blind"))
        self.setToolTip(format_tooltip(help_text))
        set_text_colour(self, colours.foreground if rater == user else colours.warning)
