"""Undo, redo and save actions, and the banner for the file reader's warnings."""

from collections.abc import Callable

from PySide6.QtGui import QAction

from fetalview.annotations.history import UndoEntry
from fetalview.ui.services.actions import Action
from fetalview.ui.services.context import Context
from fetalview.ui.widgets.dialogs import show_info


def add_edit_actions(context: Context, open_action: QAction) -> None:
    annotated, action_table = context.session.annotated, context.actions
    history = annotated.history

    def add_history_action(
        text: str,
        status_prefix: str,
        entries: list[UndoEntry],
        callback: Callable[[], None],
        *keys: str,
    ) -> QAction:
        def run_action() -> None:
            context.frame.show_status(f"{status_prefix}: {entries[-1].title}")
            callback()

        name, is_enabled = text.lower(), lambda: bool(entries)
        return action_table.add_action(
            Action(
                f"history.{name}", "Edit", text, run_action, keys, None, is_enabled, name, order=-1
            )
        )

    undo_action = add_history_action("Undo", "Undone", history.undo_stack, history.undo, "Ctrl+Z")
    redo_action = add_history_action(
        "Redo", "Redone", history.redo_stack, history.redo, "Ctrl+Shift+Z", "Ctrl+Y"
    )
    action_table.add_action(
        Action(
            "save.marks",
            "File",
            "Save annotations",
            context.session.save,
            ("Ctrl+S",),
            enabled=lambda: annotated.recording.path is not None,
            tip="Each edit is saved as you make it; this updates the mark file now",
        )
    )
    first_action = context.frame.toolbar.actions()[0]
    context.frame.toolbar.insertActions(first_action, [open_action, undo_action, redo_action])
    context.frame.toolbar.insertSeparator(first_action)
    history.changed.connect(action_table.sync_states)
    action_table.sync_states()

    warnings = annotated.recording.warnings
    if len(warnings) == 1:
        context.frame.show_banner(f"About this file: {warnings[0]}")
    elif warnings:
        text = f"About this file: {warnings[0]} (and {len(warnings) - 1} more)"
        context.frame.show_banner(
            text,
            "Show all",
            lambda: show_info(context.frame, "About this file", "\n\n".join(warnings)),
        )
