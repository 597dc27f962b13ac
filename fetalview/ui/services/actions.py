"""The action registry, from which menus, key bindings and the shortcut sheet are built."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from PySide6.QtCore import QObject, Qt
from PySide6.QtGui import QAction, QKeyEvent, QKeySequence
from PySide6.QtWidgets import QMenu, QMenuBar, QWidget

from fetalview.ui.widgets.dialogs import report_errors
from fetalview.ui.widgets.icons import get_icon
from fetalview.ui.widgets.text import format_tooltip

MENUS = ("File", "Edit", "View", "Go", "Channels", "Chain", "Annotations", "Analyse", "Help")
# Titles whose mnemonic cannot be the first letter.
_MENU_TITLES = {"Channels": "Channe&ls", "Annotations": "A&nnotations"}
# Sort order of submenus that several features populate. A separator precedes each.
_SUBMENU_ORDER = {"File/Export": 1}


@dataclass(frozen=True)
class Action:
    """Declaration of a user command.

    `menu` is a path such as "File/Export". A separator is drawn between ids that differ before
    their last dot. A `FetalviewError` raised by `run` is shown in a dialog.
    """

    id: str
    menu: str
    text: str
    run: Callable[[], object]
    keys: tuple[str, ...] = ()
    checked: Callable[[], bool] | None = None
    enabled: Callable[[], bool] | None = None
    icon: str = ""
    tip: str = ""
    # Sort key within the menu; ties keep insertion order.
    order: int = 0


class ActionTable(QObject):
    """Action registry.

    It receives only key events that the focused widget ignores, so shortcuts do not interfere with
    text entry.
    """

    def __init__(self, owner: QWidget) -> None:
        super().__init__(owner)
        self._owner = owner
        self._entries: dict[str, tuple[Action, QAction]] = {}
        self._ids_by_key: dict[str, str] = {}

    def __iter__(self) -> Iterator[Action]:
        return (action for action, _ in self._entries.values())

    def list_visible_actions(self) -> list[Action]:
        return [action for action, qt_action in self._entries.values() if qt_action.isVisible()]

    def __getitem__(self, action_id: str) -> QAction:
        return self._entries[action_id][1]

    def add_action(self, action: Action) -> QAction:
        sequences = [QKeySequence(key) for key in action.keys]
        for key in (sequence.toString() for sequence in sequences):
            if self._ids_by_key.setdefault(key, action.id) != action.id:
                raise ValueError(f"{key} is bound to both {self._ids_by_key[key]} and {action.id}")
        qt_action = QAction(action.text, self)
        qt_action.setObjectName(action.id)
        qt_action.setShortcuts(sequences)
        qt_action.setShortcutContext(Qt.ShortcutContext.WidgetShortcut)
        qt_action.setCheckable(action.checked is not None)
        qt_action.setStatusTip(action.tip)
        shortcut_text = f" ({format_shortcut(action.keys[0])})" if action.keys else ""
        qt_action.setToolTip(
            format_tooltip(f"{qt_action.iconText()}{shortcut_text}\n{action.tip}".strip())
        )
        if action.icon:
            qt_action.setIcon(get_icon(action.icon))
            qt_action.setIconVisibleInMenu(False)
        qt_action.triggered.connect(lambda: self.trigger(action.id))
        self._entries[action.id] = (action, qt_action)
        return qt_action

    def is_checked(self, action_id: str) -> bool:
        predicate = self._entries[action_id][0].checked
        return predicate is not None and predicate()

    def set_text(self, action_id: str, text: str) -> None:
        action, qt_action = self._entries[action_id]
        self._entries[action_id] = (replace(action, text=text), qt_action)
        qt_action.setText(text)

    def trigger(self, action_id: str) -> bool:
        """Run the action if it is enabled, and return whether it ran."""
        action = self._entries[action_id][0]
        if action.enabled is not None and not action.enabled():
            return False
        with report_errors(self._owner):
            action.run()
        if action.checked is not None:
            self.sync_states()
        return True

    def handle_key_press(self, event: QKeyEvent) -> bool:
        """Trigger the action bound to the key of `event`, and return whether one is bound."""
        modifiers = event.modifiers() & ~Qt.KeyboardModifier.KeypadModifier
        key_code = int(Qt.Key.Key_Return) if event.key() == Qt.Key.Key_Enter else event.key()
        keys = [QKeySequence(key_code | modifiers.value)]
        if (
            key_code < 0x100 and not chr(key_code).isalpha()
        ):  # Some layouts need Shift for ?, + or digits.
            keys.append(
                QKeySequence(key_code | (modifiers & ~Qt.KeyboardModifier.ShiftModifier).value)
            )
        for key in keys:
            if action_id := self._ids_by_key.get(key.toString()):
                if self[action_id].isVisible():
                    self.trigger(action_id)
                return True
        return False

    def sync_states(self, include_menus: bool = False) -> None:
        """Update checked and enabled states of buttons, and of menu items if `include_menus`."""
        for action, qt_action in self._entries.values():
            if not (include_menus or action.icon):
                continue
            if action.enabled is not None:
                qt_action.setEnabled(bool(action.enabled()))
            if action.checked is not None:
                qt_action.setChecked(bool(action.checked()))


def format_shortcut(key: str) -> str:
    text = QKeySequence(key).toString(QKeySequence.SequenceFormat.NativeText)
    arrows = {"Left": "←", "Right": "→", "Up": "↑", "Down": "↓"}
    modifiers, separator, key_name = text.rpartition("+")
    return modifiers + separator + arrows.get(key_name, key_name)


def _get_sort_key(action: Action) -> tuple[int, int]:
    return _SUBMENU_ORDER.get(action.menu, action.order), action.order


class Menus(QObject):
    """The menu bar. Each menu is populated from the action tables when it opens."""

    def __init__(self, menu_bar: QMenuBar, get_tables: Callable[[], list[ActionTable]]) -> None:
        super().__init__(menu_bar)
        self._get_tables = get_tables
        self.menus = {name: menu_bar.addMenu(_MENU_TITLES.get(name, f"&{name}")) for name in MENUS}
        for name, menu in self.menus.items():
            menu.aboutToShow.connect(lambda name=name: self.populate_menu(name))

    def hide_empty_menus(self) -> None:
        actions = (
            action for table in self._get_tables() for action in table.list_visible_actions()
        )
        used_names = {action.menu.split("/")[0] for action in actions}
        for name, menu in self.menus.items():
            menu.menuAction().setVisible(name in used_names)

    def populate_menu(self, name: str) -> QMenu:
        top_menu = self.menus[name]
        for submenu in top_menu.findChildren(
            QMenu, options=Qt.FindChildOption.FindDirectChildrenOnly
        ):
            submenu.deleteLater()
        top_menu.clear()
        rows = []
        for table in self._get_tables():
            table.sync_states(include_menus=True)
            rows += [
                (row, table[row.id])
                for row in table.list_visible_actions()
                if row.menu.split("/")[0] == name
            ]
        menus, groups = {name: top_menu}, dict[str, str]()
        for row, qt_action in sorted(rows, key=lambda pair: _get_sort_key(pair[0])):
            if row.menu not in menus:
                if row.menu in _SUBMENU_ORDER:
                    top_menu.addSeparator()
                menus[row.menu] = top_menu.addMenu(row.menu.partition("/")[2])
            group = row.id.rpartition(".")[0]
            if groups.setdefault(row.menu, group) != group:
                menus[row.menu].addSeparator()
                groups[row.menu] = group
            menus[row.menu].addAction(qt_action)
        return top_menu
