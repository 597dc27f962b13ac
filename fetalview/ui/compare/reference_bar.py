"""Combo boxes for the reference, its heart and the scoring scope."""

from pathlib import Path

from PySide6.QtWidgets import QInputDialog, QMenu, QWidget

from fetalview.annotations.references import NO_REFERENCE
from fetalview.core import Heart
from fetalview.ui.compare.controls import format_range, wrap_with_error_dialog
from fetalview.ui.traces.context import TraceContext
from fetalview.ui.widgets.combo_box import ComboBox, populate_combo_box
from fetalview.ui.widgets.dialogs import ask_open_path
from fetalview.ui.widgets.layouts import hbox
from fetalview.ui.widgets.text import create_label, format_tooltip

_AUTOMATIC, _PROMPT_BEATS, _PROMPT_TRUTH = "", "\0beats", "\0truth"


class ReferenceBar(QWidget):
    def __init__(self, context: TraceContext) -> None:
        super().__init__()
        self._context = context
        self._scoring = scoring = context.session.scoring
        self.source_box, self.heart_box, self.scope_box = (
            ComboBox(min_characters=22),
            ComboBox(min_characters=12),
            ComboBox(min_characters=12),
        )
        self.source_box.setMinimumWidth(110)  # It shrinks in a narrow window.
        layout = hbox(parent=self, margins=0, spacing=4)
        for display_name, box in (
            ("Reference", self.source_box),
            ("Heart", self.heart_box),
            ("Scope", self.scope_box),
        ):
            layout.addSpacing(4)
            layout.addWidget(create_label(display_name, muted=True))
            box.setAccessibleName(display_name)
            layout.addWidget(box)
        self.source_box.activated.connect(self._on_source_selected)
        self.heart_box.activated.connect(wrap_with_error_dialog(self, self._on_heart_selected))
        self.scope_box.activated.connect(lambda: scoring.set_scope(self.scope_box.currentData()))
        scoring.reference_changed.connect(self._show_reference)
        scoring.scope_changed.connect(self._show_scope)
        context.traces.clock_changed.connect(self._show_scope)
        context.viewport.selection_changed.connect(self._show_scope)
        self._show_reference()

    def populate_menu(self, menu: QMenu) -> None:
        selection, protocol = self._context.viewport.selection, self._scoring.protocol
        exclude_action = menu.addAction("Exclude the selection from the metrics")
        exclude_action.setEnabled(selection is not None)
        if selection is not None:
            exclude_action.triggered.connect(lambda: self._scoring.exclude_interval(selection))
        reset_action = menu.addAction(
            "Clear the exclusions", lambda: self._scoring.update_protocol(exclude=())
        )
        reset_action.setEnabled(bool(protocol.exclude))
        tolerance_ms = 1000 * protocol.tolerance_s
        menu.addAction(
            f"Tolerance: ±{tolerance_ms:g} ms…", lambda: self._prompt_tolerance(round(tolerance_ms))
        )

    def _prompt_tolerance(self, tolerance_ms: int) -> None:
        entered_ms, is_accepted = QInputDialog.getInt(
            self, "Tolerance", "Beats match within (ms)", tolerance_ms, 1, 1000
        )
        if is_accepted:
            self._scoring.update_protocol(tolerance_s=entered_ms / 1000)

    def _show_reference(self) -> None:
        scoring, ground_truth = self._scoring, self._scoring.resolved_reference.ground_truth
        reference = ground_truth and ground_truth.reference
        selected_source = scoring.protocol.reference or _AUTOMATIC
        automatic_label = "Automatic"
        if selected_source == _AUTOMATIC and ground_truth:
            automatic_label = "None available"
            if ground_truth.reference:
                source = ground_truth.reference.beats.source
                automatic_label = source[:1].upper() + source[1:] if " " in source else source
            elif ground_truth.truth:
                automatic_label = "Clean signal"
        sources = {
            _AUTOMATIC: automatic_label,
            **scoring.resolved_reference.sources,
            NO_REFERENCE: "No reference",
        }
        sources.setdefault(selected_source, Path(selected_source).name)
        file_prompts = {
            _PROMPT_BEATS: "Beats from a file…",
            _PROMPT_TRUTH: "Clean signal from a file…",
        }
        populate_combo_box(self.source_box, sources | file_prompts, selected_source)

        self.source_box.setToolTip(
            format_tooltip(f"Reference: {ground_truth.description}" if ground_truth else "")
        )
        declared_heart = self._context.session.annotated.reference_heart
        detected_label = (
            f"{reference.heart.caption} (detected)"
            if reference and not declared_heart
            else "Automatic"
        )
        hearts = {"": detected_label, Heart.FETAL: "Fetal", Heart.MATERNAL: "Maternal"}
        populate_combo_box(
            self.heart_box,
            {str(key): text for key, text in hearts.items()},
            str(declared_heart or ""),
        )
        self.heart_box.setEnabled(bool(reference or declared_heart))
        self.heart_box.setToolTip(
            format_tooltip(
                "The heart of the reference beats. The chain's beats of that heart are scored."
            )
        )
        self._show_scope()

    def _show_scope(self) -> None:
        kind, scope = self._scoring.scope_kind, self._scoring.scope
        scopes = {"whole": "Whole recording", "page": "This page"}
        if self._context.viewport.selection:
            scopes["selection"] = "Selection"
        populate_combo_box(self.scope_box, scopes, kind)
        self.scope_box.setToolTip(
            format_tooltip(
                format_range(self._context, scope)
                if scope
                else "Shift+drag on the traces makes a selection."
            )
        )

    def _on_source_selected(self) -> None:
        source = self.source_box.currentData()
        if source == _PROMPT_TRUTH:
            if path := ask_open_path(self, "The clean signal", "All files (*)"):
                self._scoring.update_protocol(truth=path)
        elif source == _PROMPT_BEATS:
            if path := ask_open_path(self, "Reference beats", "All files (*)"):
                self._scoring.update_protocol(reference=str(path))
        else:
            self._scoring.update_protocol(reference=source or None, truth=None)
            return
        self._show_reference()

    def _on_heart_selected(self) -> None:
        heart = self.heart_box.currentData()
        self._context.session.annotated.set_reference_heart(Heart(heart) if heart else None)
