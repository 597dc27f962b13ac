"""Persistent window settings, in one INI file in the user's configuration directory."""

import json
from typing import Any

from PySide6.QtCore import QSettings

from fetalview.core.paths import get_user_directory

FORMAT_VERSION = 1


def open_settings() -> QSettings:
    store = QSettings(
        str(get_user_directory("config") / "settings.ini"), QSettings.Format.IniFormat
    )
    if not store.contains("version"):
        store.setValue("version", FORMAT_VERSION)
    return store


def load_setting(key: str, default: Any) -> Any:
    """Return the JSON value under `key`, or `default` if it is missing or of another type."""
    try:
        value = json.loads(str(open_settings().value(key, "null")))
    except ValueError:
        return default
    return value if type(value) is type(default) else default


def save_setting(key: str, value: Any) -> None:
    open_settings().setValue(key, json.dumps(value))
