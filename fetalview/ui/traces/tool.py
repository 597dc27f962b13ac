"""Base class of the mouse and keyboard tools of the trace view."""

from PySide6.QtCore import Qt
from PySide6.QtGui import QKeyEvent, QPainter
from PySide6.QtWidgets import QMenu

from fetalview.ui.traces.page import Page, Pointer


class Tool:
    """Handler of mouse and key events on the traces. One tool is active at a time."""

    id = ""
    title = ""
    icon = ""
    shortcut = ""
    hint = ""
    cursor = Qt.CursorShape.CrossCursor

    def on_press(self, pointer: Pointer) -> bool:
        """Return True to capture the gesture; otherwise dragging pans the page."""
        return False

    def on_drag(self, pointer: Pointer) -> None: ...

    def on_release(self, pointer: Pointer) -> None: ...

    def on_hover(self, pointer: Pointer) -> None: ...

    def on_double_click(self, pointer: Pointer) -> None:
        """Handle the second click of a double click, which replaces `on_press`."""

    def on_key(self, event: QKeyEvent) -> bool:
        """Return True to consume the key before it reaches the action table."""
        return False

    def cancel(self) -> None:
        """Abort the gesture in progress, after Esc or a change of tool."""

    def populate_menu(self, pointer: Pointer, menu: QMenu) -> None:
        """Add the tool's actions to the context menu."""

    def paint(self, painter: QPainter, page: Page) -> None:
        """Paint an overlay on the rendered page. It is not exported."""
