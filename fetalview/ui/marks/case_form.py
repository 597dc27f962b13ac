"""Dialog for editing the case details."""

from typing import Any, override

from PySide6.QtWidgets import QFormLayout, QLineEdit, QPlainTextEdit

from fetalview.annotations.marks.case import MEDICATION_FIELDS, TEXT_FIELDS, Case, Medication
from fetalview.annotations.marks.case_checks import check_case
from fetalview.core import FetalviewError
from fetalview.ui.marks.form import Form
from fetalview.ui.marks.marking import Marking
from fetalview.ui.marks.text_grid import TextGrid
from fetalview.ui.widgets import theme
from fetalview.ui.widgets.layouts import hbox, vbox
from fetalview.ui.widgets.text import create_label, format_tooltip, parse_time


class CaseForm(Form):
    def __init__(self, marking: Marking) -> None:
        super().__init__(marking.frame, "Case details")
        self._blinding, case = marking.blinding, marking.blinding.case
        self._origin, self._position_s = marking.clock_origin, marking.position_s
        # An unedited time retains its value, since a clock time does not name its day.
        self._stored_times_s = {
            (m.drug, marking.format_time(m.time_s)): m.time_s for m in case.medications
        }
        form = QFormLayout()
        self.entries: dict[str, QLineEdit] = {}
        for entry in TEXT_FIELDS:
            if entry.name != "comments":
                line_edit = QLineEdit(
                    getattr(case, entry.name), placeholderText=entry.metadata["example"]
                )
                line_edit.setMinimumWidth(250)
                form.addRow(entry.metadata["caption"], line_edit)
                line_edit.editingFinished.connect(self._validate_entries)
                self.entries[entry.name] = line_edit
        self._reported_warnings = self._validate_entries()
        self.medication = _build_medication_grid(marking, case.labour_medication)
        self.infant_medication = _build_medication_grid(marking, case.infant_medication)
        self.comments = QPlainTextEdit(case.comments, tabChangesFocus=True)
        for name in self._blinding.hidden_case_entries:
            if editor := self.comments if name == "comments" else self.entries.get(name):
                editor.setPlaceholderText("Hidden while you are blinded")
                editor.setEnabled(False)
        hint = "Time from the start of the recording, as h:mm:ss; negative if before it."
        hint = "Time of day, as h:mm or h:mm:ss." if self._origin else hint
        side_layout = vbox(
            create_label(MEDICATION_FIELDS["labour_medication"]),
            (self.medication, 3),
            create_label(MEDICATION_FIELDS["infant_medication"]),
            (self.infant_medication, 3),
            create_label(hint, muted=True, wrap=True),
            create_label("Comments"),
            (self.comments, 2),
        )
        columns_layout = hbox((form, 1), 16, (side_layout, 1))
        self.body.addLayout(columns_layout)
        self.resize(860, min(520, marking.frame.height() - 40))

    @override
    def apply(self) -> None:
        case = Case(
            **self._get_entry_texts(),
            comments=self.comments.toPlainText(),
            labour_medication=self._read_medications(self.medication),
            infant_medication=self._read_medications(self.infant_medication),
            conclusion=self._blinding.case.conclusion,
        )
        if case == self._blinding.case:
            return
        field_warnings = self._validate_entries()
        if field_warnings and field_warnings != self._reported_warnings:
            self._reported_warnings = field_warnings
            self.entries[next(iter(field_warnings))].setFocus()
            raise FetalviewError(
                f"{' '.join(field_warnings.values())} Correct it, or press OK again to keep it as "
                "typed."
            )
        self._blinding.set_case(case)

    def _read_medications(self, grid: TextGrid) -> tuple[Medication, ...]:
        medications = (
            Medication(drug, dose, self._parse_time(drug, time_text))
            for drug, dose, time_text in grid.get_rows()
            if drug or dose
        )
        return tuple(sorted(medications, key=lambda medication: medication.time_s))

    def _validate_entries(self) -> dict[str, str]:
        """Highlight implausible entries and return their warnings by field name."""
        field_warnings = check_case(Case(**self._get_entry_texts()))
        for name, line_edit in self.entries.items():
            border = f"QLineEdit {{ border: 2px solid {theme.get_theme().warning} }}"
            line_edit.setStyleSheet(border if name in field_warnings else "")
            line_edit.setToolTip(format_tooltip(field_warnings.get(name, "")))
        return field_warnings

    def _get_entry_texts(self) -> dict[str, Any]:
        return {name: line_edit.text().strip() for name, line_edit in self.entries.items()}

    def _parse_time(self, drug: str, text: str) -> float:
        if (drug, text) in self._stored_times_s:
            return self._stored_times_s[drug, text]
        if text.startswith(("-", "−")):
            return -parse_time(text[1:])
        return parse_time(text, self._origin, self._position_s)


def _build_medication_grid(marking: Marking, medications: tuple[Medication, ...]) -> TextGrid:
    grid = TextGrid(
        ("Drug", "Dose", "Time"), lambda: ("", "", marking.format_time(marking.position_s))
    )
    grid.set_rows((m.drug, m.dose, marking.format_time(m.time_s)) for m in medications)
    return grid
