"""Adjudication card of the Agreement tab: the current disagreement and the tolerances."""

from functools import partial

from PySide6.QtCore import QSignalBlocker, Qt
from PySide6.QtWidgets import (
    QDoubleSpinBox,
    QFormLayout,
    QGridLayout,
    QPushButton,
    QSizePolicy,
    QWidget,
)

from fetalview.annotations.disagreements.disagreement import DisagreementKind, Tolerances
from fetalview.ui.marks.adjudication import Adjudication
from fetalview.ui.marks.marking import Marking
from fetalview.ui.widgets.layouts import vbox
from fetalview.ui.widgets.text import create_label, escape_mnemonics, format_tooltip

_PROMPTS = {
    DisagreementKind.PRESENCE: "Present or absent?",
    DisagreementKind.TYPE: "Which beat type?",
    DisagreementKind.TIME: "Which time?",
    DisagreementKind.LABEL: "Which label?",
    DisagreementKind.EDGE: "Which boundary?",
}
_APPLY_ALL_WIDTH_PX = 72


class ConsensusCard(QWidget):
    """Two buttons per option: for the current disagreement, and for all similar ones."""

    def __init__(self, marking: Marking, adjudication: Adjudication) -> None:
        super().__init__()
        self._marking, self._adjudication = marking, adjudication
        self.heading = create_label(wrap=True)
        self.counts_label = create_label(muted=True, wrap=True)
        font = self.heading.font()
        font.setBold(True)
        self.heading.setFont(font)
        self.buttons: list[tuple[QPushButton, QPushButton]] = []
        self._grid = QGridLayout()
        self._grid.setSpacing(3)
        self._grid.setColumnStretch(0, 1)
        self.beat_tolerance_box = self._build_tolerance_box("Beat tolerance", " ms", 100, 0, 5)
        self.edge_tolerance_box = self._build_tolerance_box(
            "Event boundary tolerance", " s", 600, 1, 0.5
        )
        self._tolerance_form = QFormLayout(verticalSpacing=2)
        for box in (self.beat_tolerance_box, self.edge_tolerance_box):
            self._tolerance_form.addRow(box.accessibleName(), box)
        vbox(
            self.heading,
            self.counts_label,
            self._grid,
            self._tolerance_form,
            parent=self,
            margins=0,
            spacing=4,
        )
        marking.changed.connect(self._update_card)
        marking.viewport.selection_changed.connect(self._update_card)
        self._update_card()

    def _build_tolerance_box(
        self, name: str, unit: str, maximum: int, decimals: int, step: float
    ) -> QDoubleSpinBox:
        box = QDoubleSpinBox(suffix=unit, decimals=decimals, maximum=maximum, singleStep=step)
        box.setKeyboardTracking(False)
        box.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
        box.setAccessibleName(name)
        box.setToolTip(format_tooltip("Annotations this close agree, and are placed midway"))
        box.valueChanged.connect(self._set_tolerances)
        return box

    def _set_tolerances(self) -> None:
        tolerances = Tolerances(
            self.beat_tolerance_box.value() / 1000, self.edge_tolerance_box.value()
        )
        self._marking.try_edit(partial(self._adjudication.set_tolerances, tolerances))
        # Return focus so that the next digit key selects an option.
        self._marking.traces.setFocus()

    def _update_card(self) -> None:
        adjudication = self._adjudication
        self.setVisible(adjudication.is_active)
        self._tolerance_form.setRowVisible(self.beat_tolerance_box, self._marking.has_beats)
        if not adjudication.is_active:
            return
        kinds = [disagreement.kind for disagreement in adjudication.unresolved]
        current_disagreement = adjudication.current_disagreement
        prompt = (
            _PROMPTS[current_disagreement.kind]
            if current_disagreement
            else "N goes to the next disagreement"
        )
        self.heading.setText(prompt if kinds else adjudication.outcome_text)
        counts = [f"{kinds.count(kind):,} on {kind}" for kind in DisagreementKind if kind in kinds]
        self.counts_label.setText(f"Open disagreements: {', '.join(counts)}")
        self.counts_label.setVisible(bool(kinds))
        with QSignalBlocker(self.beat_tolerance_box), QSignalBlocker(self.edge_tolerance_box):
            self.beat_tolerance_box.setValue(1000 * adjudication.tolerances.beat_s)
            self.edge_tolerance_box.setValue(adjudication.tolerances.edge_s)
        option_texts = (
            adjudication.format_options(current_disagreement) if current_disagreement else []
        )
        similar_count = len(adjudication.similar_disagreements)
        while len(self.buttons) < len(option_texts):
            self._add_row(len(self.buttons))
        for option_index, (apply_button, apply_all_button) in enumerate(self.buttons):
            apply_button.setVisible(option_index < len(option_texts))
            apply_all_button.setVisible(option_index < len(option_texts) and similar_count > 1)
            if option_index < len(option_texts):
                available_px = (
                    max(self.width(), 250) - 20 - _APPLY_ALL_WIDTH_PX * (similar_count > 1)
                )
                text = f"{option_index}   {option_texts[option_index]}"
                elide_mode = Qt.TextElideMode.ElideRight
                apply_button.setText(
                    escape_mnemonics(self.fontMetrics().elidedText(text, elide_mode, available_px))
                )
                apply_button.setToolTip(format_tooltip(option_texts[option_index]))
                apply_all_button.setText(f"All {similar_count:,}")

    def _add_row(self, option_index: int) -> None:
        apply_button, apply_all_button = QPushButton(), QPushButton()
        apply_button.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        apply_all_button.setFixedWidth(_APPLY_ALL_WIDTH_PX)
        apply_all_button.setToolTip(
            format_tooltip(f"Apply to all similar disagreements (Alt+{option_index})")
        )
        for column, button in enumerate((apply_button, apply_all_button)):
            apply_option = partial(
                self._adjudication.apply_option,
                option_index,
                apply_to_similar=button is apply_all_button,
            )
            button.setFocusPolicy(Qt.FocusPolicy.NoFocus)
            button.clicked.connect(
                lambda _=False, apply_option=apply_option: self._marking.try_edit(apply_option)
            )
            # Option 0 is listed last, as on the keyboard.
            self._grid.addWidget(button, option_index or 99, column)
        self.buttons.append((apply_button, apply_all_button))
