"""Persistence of import options, per file and per table layout."""

import hashlib
import json
import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from fetalview.core import FetalviewError, Recording
from fetalview.core.atomic import write_text
from fetalview.core.paths import get_user_directory
from fetalview.formats.reading import is_table_file
from fetalview.formats.shared.options import NO_OPTIONS, ReadOptions
from fetalview.formats.shared.random_access import RandomAccessFile

_FORMAT_VERSION = 1
_LAST_KEY, _LAYOUTS_KEY = "last", "layouts"
_MAX_LAYOUT_COUNT = 50
_LOAD_ERRORS = (OSError, ValueError, LookupError, TypeError, RecursionError, FetalviewError)


def _compute_content_key(path: Path) -> str:
    """Return a hash of the content, so that options follow a move but not a replacement."""
    file = RandomAccessFile(path)
    return hashlib.sha256(b"%d" % file.size + file.read_probes(0, file.size)).hexdigest()[:32]


def _get_store_path(key: str) -> Path:
    # This directory name and the key "answers" are part of the stored format.
    return get_user_directory("config") / "import-answers" / f"{key}.json"


def _load_options(key: str) -> ReadOptions:
    with suppress(*_LOAD_ERRORS):
        document = json.loads(_get_store_path(key).read_bytes())
        if document["version"] == _FORMAT_VERSION:
            return ReadOptions.from_json(document["answers"])
    return NO_OPTIONS


def load_saved_options(path: str | os.PathLike[str]) -> ReadOptions:
    """Return the options saved for this file, or else for a table with the same column names."""
    if _get_store_path(_LAST_KEY).exists():
        with suppress(OSError, FetalviewError):
            file_options = _load_options(_compute_content_key(Path(path)))
            return (
                file_options
                if file_options != NO_OPTIONS
                else find_saved_layout(Path(path), require_names=True)
            )
    return NO_OPTIONS


def find_saved_layout(path: Path, require_names: bool) -> ReadOptions:
    """Return the row and column options saved for a similar table, never its sampling rate.

    Tables match by their row of names, at any position. Unless `require_names`, a table without
    names matches by the cell count of its first data row, which is only reliable enough for a
    suggestion.
    """
    with suppress(*_LOAD_ERRORS):
        if not (layouts := _load_layouts()) or not is_table_file(path):
            return NO_OPTIONS
        for layout in layouts:
            options = ReadOptions.from_json(layout["options"])
            if not options.names_row and require_names:
                continue
            rows = _read_first_rows(path, options)
            if not options.names_row:
                if _compute_table_shape(rows, options) == layout["shape"]:
                    return options
            elif layout["names"] in rows:
                row_offset = rows.index(layout["names"]) + 1 - options.names_row
                units_row = options.units_row and options.units_row + row_offset
                first_row = options.first_row and options.first_row + row_offset
                shifted_options = replace(
                    options,
                    names_row=options.names_row + row_offset,
                    units_row=units_row,
                    first_row=first_row,
                )
                if _compute_table_shape(rows, shifted_options) == layout["shape"]:
                    return shifted_options
    return NO_OPTIONS


def load_last_options() -> ReadOptions:
    """Return the most recently saved options, for any file."""
    return _load_options(_LAST_KEY)


def save_options(path: Path, options: ReadOptions) -> None:
    """Save `options` for `path`. Write errors are ignored: the user is prompted again."""
    text = json.dumps({"version": _FORMAT_VERSION, "answers": options.to_json()})
    with suppress(OSError, FetalviewError):
        _get_store_path(_LAST_KEY).parent.mkdir(parents=True, exist_ok=True)
        for key in (_compute_content_key(path), _LAST_KEY):
            write_text(_get_store_path(key), text)
        if options.first_row and is_table_file(path):
            _save_layout(path, options)


def _save_layout(path: Path, options: ReadOptions) -> None:
    rows = _read_first_rows(path, options)
    names = next(iter(rows[options.names_row - 1 :]), None) if options.names_row else None
    signature = {"names": names, "shape": _compute_table_shape(rows, options)}
    other_layouts = [
        stored_layout
        for stored_layout in _load_layouts()
        if any(stored_layout.get(key) != signature[key] for key in signature)
    ]
    # Omit the rate and unit: a different value in the next file would be undetectable.
    layout = signature | {"options": replace(options, fs_hz=None, unit=None, roles={}).to_json()}
    layouts = [layout, *other_layouts][:_MAX_LAYOUT_COUNT]
    write_text(
        _get_store_path(_LAYOUTS_KEY), json.dumps({"version": _FORMAT_VERSION, "layouts": layouts})
    )


def _load_layouts() -> list[dict[str, Any]]:
    with suppress(*_LOAD_ERRORS):
        document = json.loads(_get_store_path(_LAYOUTS_KEY).read_bytes())
        if document["version"] == _FORMAT_VERSION:
            return [dict(layout) for layout in document["layouts"]]
    return []


def _read_first_rows(path: Path, options: ReadOptions) -> list[list[str]]:
    from fetalview.formats.tables.table_file import read_first_rows

    return read_first_rows(path, options, (options.first_row or 0) + 200)


def _compute_table_shape(rows: list[list[str]], options: ReadOptions) -> list[int]:
    """Return the cell count of the first data row and the value count of the row above it."""
    from fetalview.formats.tables.cells import is_value

    row_index = (options.first_row or 1) - 1
    previous_row = rows[row_index - 1] if 0 < row_index <= len(rows) else []
    return [len(rows[row_index]) if row_index < len(rows) else 0, sum(map(is_value, previous_row))]


def discard_changed_roles(recording: Recording) -> None:
    """Discard saved roles that differ from those of `recording`.

    A role changed in the window is stored with the marks, and must take precedence on reload.
    """
    if recording.path is None:
        return
    options = load_saved_options(recording.path)
    current_roles = {channel.label: channel.role for channel in recording.channels}
    retained_roles = {
        label: role for label, role in options.roles.items() if current_roles.get(label) == role
    }
    if retained_roles != options.roles:
        save_options(recording.path, replace(options, roles=retained_roles))
