"""Raters tab of the Annotations dock: the active rater, and layer visibility and locks."""

from collections.abc import Callable
from functools import partial
from typing import override

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QHeaderView, QInputDialog, QPushButton, QTreeWidget, QTreeWidgetItem

from fetalview.annotations.edits import raters
from fetalview.annotations.marks.layer import CONSENSUS
from fetalview.ui.marks.choice_prompt import prompt_choice
from fetalview.ui.marks.controls import (
    build_action_button,
    build_action_checkbox,
    build_column,
    build_row,
)
from fetalview.ui.marks.marking import Marking
from fetalview.ui.widgets.dialogs import report_errors
from fetalview.ui.widgets.tab import Tab
from fetalview.ui.widgets.text import format_tooltip

_NAME_COLUMN, _COUNT_COLUMN, _SHOW_COLUMN, _LOCK_COLUMN = range(4)


class RaterPanel(Tab):
    def __init__(self, marking: Marking) -> None:
        super().__init__()
        self._marking, self._annotated = marking, marking.annotated
        self._bold_rater = ""
        self.tree = QTreeWidget()
        self.tree.setRootIsDecorated(False)
        self.tree.setHeaderLabels(["Rater", "Count", "Show", "Lock"])
        self.tree.header().setStretchLastSection(False)
        self.tree.header().setSectionResizeMode(QHeaderView.ResizeMode.ResizeToContents)
        self.tree.header().setSectionResizeMode(_NAME_COLUMN, QHeaderView.ResizeMode.Stretch)
        self.tree.setToolTip(
            format_tooltip("The active layer is bold. Double-click another layer to edit it")
        )
        self.tree.itemChanged.connect(self._on_item_toggled)
        self.tree.itemActivated.connect(lambda item: self._edit_layer(item.text(_NAME_COLUMN)))
        self._blind_to_raters_box = build_action_checkbox(
            marking, "Blind to other raters", "mode.blind"
        )
        self._blind_to_chain_box = build_action_checkbox(
            marking, "Blind to the chain", "mode.blind-to-chain"
        )
        self._compare_box = build_action_checkbox(
            marking, "Flag differences from others", "mode.compare"
        )
        build_column(
            self,
            self.tree,
            build_row(
                self._build_button("Rename…", self._rename_rater),
                self._build_button("Remove", self._remove_rater),
            ),
            build_action_button(marking, "Rater and blinding…", "raters.person"),
            self._blind_to_raters_box,
            self._blind_to_chain_box,
            self._compare_box,
            build_row(
                build_action_button(marking, "Import…", "files.import"),
                build_action_button(marking, "Export…", "files.export"),
            ),
        )
        self.invalidate_on(marking.redrawn)

    @override
    def refresh(self) -> None:
        blinding = self._marking.blinding
        layers = {layer.rater: layer for layer in (*blinding.layers, self._marking.layer)}
        visible_raters = {layer.rater for layer in blinding.visible_layers}
        # Rename and Remove act on the selected row, so the selection follows the active rater.
        selected_rater = (
            self._get_selected_rater() if self._bold_rater == blinding.rater else blinding.rater
        )
        self._bold_rater = blinding.rater
        self.tree.blockSignals(True)
        self.tree.clear()
        for name, layer in layers.items():
            item = QTreeWidgetItem([name, f"{layer.mark_count:,}"])
            item.setToolTip(_NAME_COLUMN, format_tooltip(f"{name}\n{layer.conditions}".strip()))
            for index, is_checked in (
                (_SHOW_COLUMN, name in visible_raters),
                (_LOCK_COLUMN, layer.is_locked),
            ):
                item.setCheckState(
                    index, Qt.CheckState.Checked if is_checked else Qt.CheckState.Unchecked
                )
            font = self.font()
            font.setBold(name == blinding.rater)
            item.setFont(_NAME_COLUMN, font)
            self.tree.addTopLevelItem(item)

            item.setSelected(name == selected_rater)
        self.tree.blockSignals(False)
        self._blind_to_raters_box.setChecked(blinding.to_raters)
        self._blind_to_chain_box.setChecked(blinding.to_chain)
        self._compare_box.setChecked(self._marking.compare_with_others)

    def _get_selected_rater(self) -> str:
        return next(
            (item.text(_NAME_COLUMN) for item in self.tree.selectedItems()), self._marking.rater
        )

    def _build_button(self, text: str, command: Callable[[], object]) -> QPushButton:
        button = QPushButton(text)
        button.setMinimumWidth(40)
        button.clicked.connect(lambda: self._run_command(command))
        return button

    def _run_command(self, command: Callable[[], object]) -> None:
        with report_errors(self):
            command()
        self.invalidate()

    def _on_item_toggled(self, item: QTreeWidgetItem, index: int) -> None:
        name, is_checked = item.text(_NAME_COLUMN), item.checkState(index) == Qt.CheckState.Checked
        if index == _LOCK_COLUMN:
            self._run_command(lambda: raters.set_rater_locked(self._annotated, name, is_checked))
        else:
            self._marking.blinding.set_rater_visible(name, is_checked)

    def _edit_layer(self, name: str) -> None:
        blinding = self._marking.blinding
        if name in (blinding.user_name, CONSENSUS):
            blinding.edit_layer(name)
        elif name != blinding.rater:
            text = (
                f"This layer belongs to {name}. Your changes are credited to you, "
                f"{blinding.user_name}, and it is then no longer an independent reading."
            )
            prompt_choice(
                self, text, {f"Edit the layer of {name}": partial(blinding.edit_layer, name)}
            )

    def _rename_rater(self) -> None:
        old_name = self._get_selected_rater()
        new_name, is_confirmed = QInputDialog.getText(self, "Rename rater", "Name:", text=old_name)
        if is_confirmed and new_name != old_name:
            raters.rename_rater(self._annotated, old_name, new_name)

    def _remove_rater(self) -> None:
        name, annotated = self._get_selected_rater(), self._annotated

        def remove_layer() -> None:
            mark_count = raters.remove_rater(annotated, name).mark_count
            self._marking.frame.show_banner(
                f"Removed {name} with {mark_count:,} annotations. Ctrl+Z restores them"
            )

        if name in annotated.raters and name == self._marking.blinding.user_name:
            remove_layer()
        elif name in annotated.raters:
            prompt_choice(
                self,
                f"The layer {name} belongs to another rater.",
                {f"Remove {name}": remove_layer},
            )
