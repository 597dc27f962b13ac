"""Undo and redo. Entries hold only differences, so their number is unlimited."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from psygnal import Signal

type ApplyChanges = Callable[[tuple[Any, ...]], tuple[Any, ...]]
"""Applies changes in order and returns the inverse changes."""


@dataclass(frozen=True)
class UndoEntry:
    title: str
    apply: ApplyChanges
    changes: tuple[Any, ...]


class History:
    """A single undo history for mark and tuning edits; each entry stores its apply callback."""

    changed = Signal()

    def __init__(self) -> None:
        self.undo_stack: list[UndoEntry] = []
        self.redo_stack: list[UndoEntry] = []
        self._gesture: object = None

    def record(
        self, title: str, apply: ApplyChanges, inverse_changes: tuple[Any, ...], gesture: object
    ) -> None:
        """Record an edit's `inverse_changes`. Consecutive edits of one `gesture` form one entry."""
        if gesture is not None and gesture == self._gesture:
            previous_entry = self.undo_stack.pop()
            title, inverse_changes = previous_entry.title, inverse_changes + previous_entry.changes
        self.undo_stack.append(UndoEntry(title, apply, inverse_changes))
        self.redo_stack.clear()
        self._gesture = gesture
        self.changed.emit()

    def clear(self) -> None:
        self.undo_stack.clear()
        self.redo_stack.clear()
        self._gesture = None
        self.changed.emit()

    def undo(self) -> None:
        self._apply_top_entry(self.undo_stack, self.redo_stack)

    def redo(self) -> None:
        self._apply_top_entry(self.redo_stack, self.undo_stack)

    def _apply_top_entry(self, source: list[UndoEntry], target: list[UndoEntry]) -> None:
        if source:
            entry = source[-1]
            target.append(UndoEntry(entry.title, entry.apply, entry.apply(entry.changes)))
            source.pop()
            self._gesture = None
            self.changed.emit()
