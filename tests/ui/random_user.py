"""Monkey tester that sends random mouse and key input through Qt's event system.

An action is a generator of input events. The caller runs the event loop between two events, so one
event may open a modal dialog and a later one may close it.
"""

from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from random import Random

from PySide6 import QtWidgets as widgets
from PySide6.QtCore import QPoint, QPointF, QRect, Qt
from PySide6.QtGui import QAction, QKeySequence
from PySide6.QtTest import QTest
from PySide6.QtWidgets import QApplication, QDialog, QFileDialog, QMenu, QMessageBox, QWidget
from shiboken6 import isValid

from fetalview.core import Role
from fetalview.ui.app.window import MainWindow
from fetalview.ui.chain.step_card import StepCard
from fetalview.ui.traces.context import TraceContext

type InputEvents = Iterator[Callable[[], object]]

_Button, _Modifier = Qt.MouseButton, Qt.KeyboardModifier
_MODIFIERS = (*[_Modifier.NoModifier] * 4, _Modifier.ShiftModifier, _Modifier.ControlModifier)
_KEYS = ("Up", "Down", "Left", "Right", "Return", "Space", "Tab", "Esc", "Del", "PgUp")
# None of these resolves outside the working directory when entered as a path.
_TEXTS = ("", "0", "1", "3", "12", "-4", "0.5", "0:07", "1e9", "nan", "ann", "<b>&", "band")
_CONTROLS = (
    widgets.QAbstractButton,
    widgets.QAbstractItemView,
    widgets.QAbstractSlider,
    widgets.QAbstractSpinBox,
    widgets.QComboBox,
    widgets.QGraphicsView,
    widgets.QLineEdit,
    widgets.QSplitterHandle,
    widgets.QTabBar,
)
_DISCARD = QMessageBox.StandardButton.Discard
_Role = widgets.QDialogButtonBox.ButtonRole
_ACCEPT_ROLES = (_Role.AcceptRole, _Role.YesRole, _Role.DestructiveRole)


class RandomUser:
    """Random input source that opens and saves only in `directory`, logging to `action_log`."""

    def __init__(
        self, window: MainWindow, directory: Path, rng: Random, action_log: deque[str]
    ) -> None:
        self._window, self._directory, self._rng, self._action_log = (
            window,
            directory,
            rng,
            action_log,
        )
        self._unused_actions: list[str] = []

    @property
    def _context(self) -> TraceContext:
        assert self._window.context
        return self._window.context

    def generate_action(self) -> InputEvents:
        """Return the events of one random action on the topmost popup, dialog or window."""
        dialogs = get_visible_dialogs()
        if popup := QApplication.activePopupWidget():
            return self._operate_popup(popup)
        if dialogs:
            return self._operate_dialog(QApplication.activeModalWidget() or dialogs[-1])
        if self._window.context is None:
            return self._open_recording()
        weights = {
            self._run_action: 24,
            self._use_control: 32,
            self._use_traces: 20,
            self._use_any_widget: 6,
            self._select_step: 2,
            self._press_key: 4,
            self._undo_or_redo: 5,
            self._change_workspace: 4,
            self._change_tab: 3,
            self._change_role: 1,
            self._resize_window: 1,
            self._open_recording: 0.5,
        }
        return self._rng.choices(list(weights), list(weights.values()))[0]()

    def dismiss_dialogs(self) -> InputEvents:
        """Close every menu and dialog, discarding marks that have no save path."""
        while top_widget := (
            QApplication.activePopupWidget()
            or QApplication.activeModalWidget()
            or next(iter(get_visible_dialogs()), None)
        ):
            self._log_action("dismiss", top_widget)
            if isinstance(top_widget, QMessageBox) and (
                discard_button := top_widget.button(_DISCARD)
            ):
                yield discard_button.click
            else:
                yield top_widget.reject if isinstance(top_widget, QDialog) else top_widget.close

    def _log_action(self, verb: str, widget: QWidget) -> None:
        owner = widget
        while not type(owner).__module__.startswith("fetalview") and owner.parentWidget():
            owner = owner.parentWidget() or owner
        text = widget.text() if isinstance(widget, widgets.QAbstractButton) else ""
        self._action_log.append(f"{verb}: {type(widget).__name__} {text} in {type(owner).__name__}")

    def _open_recording(self) -> InputEvents:
        path = self._rng.choice(sorted(self._directory.glob("*.edf")))
        self._action_log.append(f"open {path.name}")
        yield partial(self._window.open_source, path)

    def _run_action(self) -> InputEvents:
        """Trigger a menu action, sampled without replacement so that all are covered."""
        rows = {row.id: (table, row) for table in self._window.get_action_tables() for row in table}
        if not self._unused_actions:
            self._unused_actions = self._rng.sample(sorted(rows), len(rows))
        if (action_id := self._unused_actions.pop()) not in rows:
            return
        table, row = rows[action_id]
        self._action_log.append(f"action {action_id}")
        if row.keys and self._window.context and self._rng.random() < 0.7:
            yield self._window.context.traces.setFocus
            yield partial(_send_key, self._window, self._rng.choice(row.keys))
        else:
            yield partial(self._window.menus.populate_menu, row.menu.split("/")[0])
            yield _call_if_valid(table, table[action_id].trigger)

    def _undo_or_redo(self) -> InputEvents:
        key = self._rng.choice(("Ctrl+Z", "Ctrl+Z", "Ctrl+Y"))
        self._action_log.append(key)
        for _ in range(self._rng.randint(1, 4)):
            yield partial(_send_key, self._window, key)

    def _change_workspace(self) -> InputEvents:
        key = self._rng.choice(("Ctrl+1", "Ctrl+2", "Ctrl+2", "Ctrl+3", "Ctrl+3", "Ctrl+3"))
        self._action_log.append(key)
        yield partial(_send_key, self._window, key)

    def _change_tab(self) -> InputEvents:
        context = self._context
        if tab_count := context.frame.result_tabs.count():
            title = context.frame.result_tabs.tabText(self._rng.randrange(tab_count))
            self._action_log.append(f"tab {title}")
            yield _call_if_valid(context.frame, context.frame.show_tab, title)

    def _change_role(self) -> InputEvents:
        context = self._context
        label = self._rng.choice(context.recording.channels).label
        role = self._rng.choice(list(Role))
        self._action_log.append(f"role of {label}: {role}")
        yield _call_if_valid(context.frame, context.session.annotated.set_role, label, role)

    def _select_step(self) -> InputEvents:
        context = self._context
        if cards := [card for card in context.frame.findChildren(StepCard) if card.isVisible()]:
            card = self._rng.choice(cards)
            self._action_log.append(f"select the step {card.link.id}")
            _scroll_to(card.title)
            yield _make_mouse_event(QTest.mouseClick, card.title, card.title.rect().center())

    def _resize_window(self) -> InputEvents:
        size = self._rng.randint(700, 1600), self._rng.randint(450, 1000)
        self._action_log.append(f"resize to {size}")
        yield partial(self._window.resize, *size)

    def _press_key(self) -> InputEvents:
        key = self._rng.choice(_KEYS)
        self._log_action(key, QApplication.focusWidget() or self._window)
        yield partial(_send_key, self._window, key)

    def _use_traces(self) -> InputEvents:
        return self._use_mouse(self._context.traces)

    def _use_any_widget(self) -> InputEvents:
        widget_types = self._rng.choice(((QWidget,), (StepCard,)))
        return self._use_mouse(self._pick_widget(self._context.frame, widget_types))

    def _use_control(self) -> InputEvents:
        context = self._context
        docks = [
            dock for dock in context.frame.findChildren(widgets.QDockWidget) if dock.isVisible()
        ]
        return self._operate_control(
            self._pick_widget(self._rng.choice([context.frame, *docks, *docks]), _CONTROLS)
        )

    def _pick_widget(self, root: QWidget, widget_types: tuple[type[QWidget], ...]) -> QWidget:
        candidates = [
            w for w in root.findChildren(QWidget) if isinstance(w, widget_types) and w.isVisible()
        ]
        return self._rng.choice([w for w in candidates if w.isEnabled()] or [root])

    def _operate_control(self, control: QWidget) -> InputEvents:
        rng = self._rng
        _scroll_to(control)
        if isinstance(control, widgets.QAbstractButton | widgets.QComboBox):
            self._log_action("click", control)
            position = QPoint(min(10, control.width() // 2), control.height() // 2)
            if isinstance(control, widgets.QComboBox):
                position.setX(control.width() - 8)
            yield _make_mouse_event(QTest.mouseClick, control, position)
        elif isinstance(control, widgets.QLineEdit) and not control.isReadOnly():
            text = rng.choice(_TEXTS)
            self._log_action(f"type {text!r}", control)
            yield _call_if_valid(control, _type_text, control, text)
        elif rng.random() < 0.3:
            key = rng.choice(_KEYS)
            self._log_action(key, control)
            yield _call_if_valid(control, control.setFocus)
            yield partial(_send_key, control.window(), key)
        else:
            yield from self._use_mouse(control)

    def _use_mouse(self, widget: QWidget) -> InputEvents:
        rng, modifier = self._rng, self._rng.choice(_MODIFIERS)
        if (area := _get_visible_rect(widget)).isEmpty():
            return
        start, *drag_path = (
            area.topLeft()
            + QPoint(int(rng.random() * area.width()), int(rng.random() * area.height()))
            for _ in range(4)
        )
        verb = rng.choice(("click",) * 3 + ("drag",) * 3 + ("double-click", "menu", "wheel"))
        self._log_action(f"{verb} at {start.toTuple()} with {modifier.name}", widget)
        top_window = widget.window()
        start, *drag_path = (widget.mapTo(top_window, point) for point in (start, *drag_path))
        yield partial(_move_mouse, top_window, start)
        if not isValid(top_window):  # A dialog may close when its job ends.
            return
        if verb == "wheel":
            wheel_delta = QPoint(0, rng.choice((-600, -120, -30, 120, 600)))
            handle = top_window.windowHandle()
            yield _call_if_valid(
                top_window,
                QTest.wheelEvent,
                handle,
                QPointF(start),
                wheel_delta,
                QPoint(),
                modifier,
            )
        elif verb == "drag":
            yield _make_mouse_event(QTest.mousePress, top_window, start, modifier)
            for point in drag_path:
                yield partial(_move_mouse, top_window, point)
                if rng.random() < 0.05:  # Keys can be pressed during a drag.
                    key = rng.choice(("Esc", "Ctrl+Z", "Del", "Right"))
                    self._action_log.append(f"{key} during the drag")
                    yield partial(_send_key, top_window, key)
            top_window = (
                top_window if isValid(top_window) else self._window
            )  # Esc may have closed a dialog.
            yield _make_mouse_event(QTest.mouseRelease, top_window, drag_path[-1], modifier)
        elif verb == "menu":
            yield _make_mouse_event(QTest.mouseClick, top_window, start, button=_Button.RightButton)
        else:
            click = QTest.mouseClick if verb == "click" else QTest.mouseDClick
            yield _make_mouse_event(click, top_window, start, modifier)

    def _operate_popup(self, popup: QWidget) -> InputEvents:
        if isinstance(popup, QMenu):
            items = [a for a in popup.actions() if a.isEnabled() and a.isVisible() and a.text()]
            if items and self._rng.random() < 0.9:
                item = self._rng.choice(items)
                self._action_log.append(f"menu item {item.text()}")
                yield _call_if_valid(item, _activate_menu_item, popup, item)
                return
        elif (view := popup.findChild(widgets.QAbstractItemView)) and view.model().rowCount():
            row = view.model().index(self._rng.randrange(view.model().rowCount()), 0)
            self._log_action(f"choose {row.data()}", popup)
            view.setCurrentIndex(row)
            yield partial(_send_key, popup, "Return")
        yield _call_if_valid(popup, popup.close)

    def _operate_dialog(self, dialog: QWidget) -> InputEvents:
        random_value = self._rng.random()
        accept_buttons = [
            button
            for box in dialog.findChildren(widgets.QDialogButtonBox)
            for button in box.buttons()
            if box.buttonRole(button) in _ACCEPT_ROLES and button.isEnabled()
        ]
        if random_value < 0.15:
            self._log_action("close", dialog)
            yield _call_if_valid(dialog, dialog.close)
        elif isinstance(dialog, QFileDialog):
            yield from self._enter_path(dialog)
        elif random_value < 0.4 and accept_buttons:
            yield from self._operate_control(self._rng.choice(accept_buttons))
        elif isinstance(dialog, widgets.QColorDialog):  # Its buttons sample the screen.
            yield _call_if_valid(dialog, dialog.accept)
        else:
            yield from self._operate_control(self._pick_widget(dialog, _CONTROLS))

    def _enter_path(self, dialog: QFileDialog) -> InputEvents:
        if dialog.fileMode() == QFileDialog.FileMode.Directory:
            path = self._directory
        elif dialog.acceptMode() == QFileDialog.AcceptMode.AcceptSave:
            dialog.selectNameFilter(self._rng.choice(dialog.nameFilters()))
            path = self._directory / f"saved{self._rng.randrange(10**6)}"
        else:
            path = self._rng.choice(sorted(p for p in self._directory.iterdir() if p.is_file()))
        self._action_log.append(f"answer {dialog.windowTitle()!r} with {path.name}")
        dialog.findChildren(widgets.QLineEdit, "fileNameEdit")[0].setText(str(path))
        yield _call_if_valid(dialog, dialog.accept)


def get_visible_dialogs() -> list[QWidget]:
    return [w for w in QApplication.topLevelWidgets() if isinstance(w, QDialog) and w.isVisible()]


def _call_if_valid(target: object, callback: Callable[..., object], *arguments: object) -> Callable:
    """Wrap `callback` to run only if no earlier event or finished job has deleted `target`."""
    return lambda: isValid(target) and callback(*arguments)


def _make_mouse_event(
    send_event: Callable[..., None],
    widget: QWidget,
    position: QPoint,
    modifier: _Modifier = _Modifier.NoModifier,
    button: _Button = _Button.LeftButton,
) -> Callable:
    top_window = widget.window()
    position = widget.mapTo(top_window, position)
    return lambda: (
        isValid(top_window)
        and top_window.isVisible()
        and top_window.rect().contains(position)
        and send_event(top_window.windowHandle(), button, modifier, position)
    )


def _move_mouse(top_window: QWidget, position: QPoint) -> None:
    if isValid(top_window) and top_window.rect().contains(position):
        QTest.mouseMove(top_window.windowHandle(), position)


def _send_key(top_window: QWidget, key: str) -> None:
    if isValid(top_window) and top_window.isVisible():
        combination = QKeySequence(key)[0]  # type: ignore[index]
        QTest.keyClick(
            top_window.windowHandle(), combination.key(), combination.keyboardModifiers()
        )


def _type_text(box: widgets.QLineEdit, text: str) -> None:
    top_window = box.window()
    box.setFocus()
    box.selectAll()
    QTest.keyClick(box, Qt.Key.Key_Backspace)
    if isValid(box):
        QTest.keyClicks(box, text)
    _send_key(top_window, "Tab")


def _activate_menu_item(menu: QMenu, item: QAction) -> None:
    menu.setActiveAction(item)
    _send_key(menu, "Return")


def _get_visible_rect(widget: QWidget) -> QRect:
    area, parent = widget.rect(), widget
    while not parent.isWindow():
        parent = parent.parentWidget() or widget.window()
        area &= parent.rect().translated(widget.mapFrom(parent, QPoint()))
    return area


def _scroll_to(widget: QWidget) -> None:
    parent = widget.parentWidget()
    while parent is not None:
        if isinstance(parent, widgets.QScrollArea):
            parent.ensureWidgetVisible(widget, 0, 0)
        parent = parent.parentWidget()
