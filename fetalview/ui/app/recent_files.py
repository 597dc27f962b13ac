"""The stored list of recently opened paths, and its menu."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from PySide6.QtWidgets import QMenu

from fetalview.ui.settings import load_setting, save_setting
from fetalview.ui.widgets.text import escape_mnemonics

_MAX_PATH_COUNT = 10


def save_recent_path(path: Path) -> None:
    recent_paths = [str(path.resolve()), *load_setting("recent", [])]
    save_setting("recent", list(dict.fromkeys(recent_paths))[:_MAX_PATH_COUNT])


def load_recent_paths() -> list[Path]:
    return [Path(name) for name in load_setting("recent", []) if isinstance(name, str)]


def populate_recent_menu(menu: QMenu, open_path: Callable[[Path], object]) -> None:
    menu.clear()
    for path in load_recent_paths():
        menu.addAction(escape_mnemonics(str(path)), partial(open_path, path))
    menu.setEnabled(not menu.isEmpty())
