"""Agreement tab of the Annotations dock: inter-rater statistics and the consensus card."""

from collections.abc import Sequence
from typing import override

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QHeaderView, QPushButton, QSizePolicy

from fetalview.annotations.marks.agreement import Agreement, compute_agreements
from fetalview.annotations.marks.document import SPANS
from fetalview.ui.marks.adjudication import Adjudication
from fetalview.ui.marks.consensus_card import ConsensusCard
from fetalview.ui.marks.controls import build_action_button, build_column, build_row
from fetalview.ui.marks.marking import Marking
from fetalview.ui.services.jobs import Job
from fetalview.ui.widgets.agreement_table import (
    AGREEMENT_COLUMNS,
    AgreementTable,
    build_agreement_values,
    build_label_kappas,
)
from fetalview.ui.widgets.tab import Tab
from fetalview.ui.widgets.table import Cell, Table
from fetalview.ui.widgets.text import create_label
from fetalview.ui.widgets.theme import get_theme

_SCOPE_NOTE = "Compared where both raters have reviewed; without a review, wherever annotated."


class AgreementPanel(Tab):
    def __init__(self, marking: Marking, adjudication: Adjudication) -> None:
        super().__init__()
        self._marking, self._job = marking, Job(self)
        self.card = ConsensusCard(marking, adjudication)
        self._note_label = create_label(muted=True, wrap=True)
        # The dock is too narrow for a column per statistic, which only the export has.
        self.table, self._export_table = Table(["Statistic", "Value"]), AgreementTable()
        self._export_table.setParent(self)
        self._export_table.hide()
        self.table.setWordWrap(True)
        self.table.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.table.setVerticalScrollMode(Table.ScrollMode.ScrollPerPixel)
        self.table.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Ignored)
        self.table.horizontalHeader().hide()
        self.table.horizontalHeader().setSectionResizeMode(0, QHeaderView.ResizeMode.Stretch)
        self.table.verticalHeader().setSectionResizeMode(QHeaderView.ResizeMode.ResizeToContents)
        self.consensus_button = build_action_button(marking, "Build consensus", "raters.consensus")
        export_button = QPushButton("Export…")
        export_button.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        export_button.clicked.connect(self._export_table.prompt_export)
        button_row = build_row(self.consensus_button, export_button)
        layout = build_column(self, self.card, self.table, self._note_label, button_row)
        layout.setStretchFactor(self.table, 1)
        self.invalidate_on(marking.redrawn, marking.frame.theme_changed)

    @override
    def refresh(self) -> None:
        blinding, recording = self._marking.blinding, self._marking.session.recording
        visible_raters = {layer.rater for layer in blinding.visible_layers}
        layers = [layer for layer in blinding.layers if layer.rater in visible_raters]
        self._note_label.setText(_SCOPE_NOTE if len(layers) > 1 else "Show at least two raters.")
        self._job.start(lambda _: list(compute_agreements(layers, recording)), self._set_agreements)

    def _set_agreements(self, agreements: list[Agreement]) -> None:
        self._export_table.set_agreements(agreements)
        rows = [row for agreement in agreements for row in _list_rows(agreement)]
        self.table.clearSpans()
        self.table.set_rows(rows)
        for index, row in enumerate(rows):
            if len(row) == 1:
                self.table.setSpan(index, 0, 1, 2)
        self.table.setColumnWidth(1, self.fontMetrics().horizontalAdvance("00,000,000"))


def _list_rows(agreement: Agreement) -> list[Sequence[object]]:
    """Return a heading, a (name, value) row for each defined statistic, and the conditions."""
    values, (first, second) = build_agreement_values(agreement), agreement.raters
    names = {
        "Compared": "Seconds compared" if agreement.track == SPANS else "Both raters",
        "Only A": f"Only {first}",
        "Only B": f"Only {second}",
        "F1 %": "Agreement (F1 %)",
    }
    return [
        [Cell(f"{agreement.display_name}: {first}, {second}", colour=get_theme().accent)],
        *(
            [Cell(names.get(column, column), tip=AGREEMENT_COLUMNS[column]), value]
            for column, value in values.items()
            if not isinstance(value, str | None)
        ),
        *([f"Kappa, {name}", cell] for name, cell in build_label_kappas(agreement).items()),
        [Cell(f"Conditions: {agreement.conditions_note}", tip=AGREEMENT_COLUMNS["Conditions"])],
    ]
