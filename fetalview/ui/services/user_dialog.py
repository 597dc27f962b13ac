"""Dialog for the rater name and the blinding settings."""

from collections.abc import Callable, Sequence

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QCheckBox, QDialogButtonBox, QLineEdit, QWidget

from fetalview.annotations.edits.raters import normalize_rater_name
from fetalview.core import FetalviewError
from fetalview.ui.services.user_profile import UserProfile
from fetalview.ui.widgets.dialog import Dialog
from fetalview.ui.widgets.layouts import hbox, vbox
from fetalview.ui.widgets.text import create_label, escape_mnemonics

_MAX_NAME_LENGTH = 60


class UserDialog(Dialog):
    """Dialog that edits a `UserProfile`.

    The name is typed, not selected from a list, so that an accidental click cannot switch rater.
    """

    def __init__(
        self,
        parent: QWidget,
        profile: UserProfile,
        raters: Sequence[str],
        on_accept: Callable[[UserProfile], object],
    ) -> None:
        super().__init__(parent)
        self.setWindowTitle("Rater")
        self.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        self._initial_profile, self._raters = profile, raters
        self.name = QLineEdit(profile.name, maxLength=_MAX_NAME_LENGTH)
        self.name.setPlaceholderText("Use one name throughout a study")
        self.name.selectAll()
        self.raters_checkbox = QCheckBox("Blind to other raters and the file's annotations")
        self.chain_checkbox = QCheckBox("Blind to the chain's beats and suggestions")
        self.raters_checkbox.setChecked(profile.blind_to_raters)
        self.chain_checkbox.setChecked(profile.blind_to_chain)
        self.note = create_label(muted=True, wrap=True)
        self.note.setAlignment(Qt.AlignmentFlag.AlignTop)
        self.note.setMinimumSize(380, 2 * self.fontMetrics().lineSpacing() + 2)
        button_type = QDialogButtonBox.StandardButton
        buttons = QDialogButtonBox(button_type.Ok | button_type.Cancel)
        self.ok_button = buttons.button(button_type.Ok)
        name_row = hbox(create_label("Your name"), self.name)
        vbox(
            name_row, self.note, self.raters_checkbox, self.chain_checkbox, 6, buttons, parent=self
        )
        buttons.accepted.connect(self.accept)
        buttons.rejected.connect(self.reject)
        self.name.textChanged.connect(self._update_note)
        self.accepted.connect(lambda: on_accept(self._read_profile()))
        self._update_note()

    def _read_profile(self) -> UserProfile:
        name = normalize_rater_name(self.name.text(), self._raters)
        return UserProfile(name, self.raters_checkbox.isChecked(), self.chain_checkbox.isChecked())

    def _update_note(self) -> None:
        try:
            name = self._read_profile().name
        except FetalviewError as error:
            name, note = "", str(error) if self.name.text().strip() else ""
        else:
            note = f"Your edits are attributed to {name}, in this and later recordings."
        is_other_rater = name in self._raters and name != self._initial_profile.name
        if is_other_rater:
            note = f"{name} has annotations here. Continue only if you are {name}."
        self.note.setText(note)
        self.ok_button.setText(escape_mnemonics(f"I am {name}") if is_other_rater else "OK")
        self.ok_button.setEnabled(bool(name))
