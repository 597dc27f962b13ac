"""JSON encoding of documents and changes. Invalid input raises `CorruptDataError`."""

import base64
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fetalview.annotations.marks.case import Case
from fetalview.annotations.marks.document import TRACKS, Assign, Change, Document, Splice
from fetalview.annotations.marks.labels import LabelSet
from fetalview.annotations.marks.table import ROW_DTYPE, MarkTable, Origin, Tag
from fetalview.core import FetalviewError, Heart, Role

# Longer columns are packed: as decimals, 100,000 times take a tenth of a second to write.
_MAX_UNPACKED_LENGTH = 10_000
_MAX_COLUMN_BYTES = 400_000_000


class CorruptDataError(Exception):
    """Stored content is not in the expected format."""


@contextmanager
def translate_decode_errors() -> Iterator[None]:
    try:
        yield
    except KeyError as error:
        raise CorruptDataError(f"{error} is missing") from None
    except (
        ValueError,
        TypeError,
        AttributeError,
        OverflowError,
        RecursionError,
        zlib.error,
        FetalviewError,
    ) as error:
        raise CorruptDataError(str(error).partition(";")[0][:120]) from None


def encode_document(document: Document) -> dict[str, Any]:
    marks: dict[str, dict[str, Any]] = {}
    for (rater, track), table in document.tables.items():
        marks.setdefault(rater, {})[track] = _encode_table(table)
    return {
        "settings": dict(document.settings),
        "marks": marks,
        "earlier": dict(document.state_history),
    }


def decode_document(value: Mapping[str, Any]) -> Document:
    settings = {key: _validate_setting(key, entry) for key, entry in value["settings"].items()}
    tables = {
        (rater, _parse_track(track)): _decode_table(table)
        for rater, tracks in value["marks"].items()
        for track, table in tracks.items()
    }
    if unlisted_raters := {rater for rater, _ in tables} - set(settings.get("raters", ())):
        settings["raters"] = [*settings.get("raters", ()), *sorted(unlisted_raters)]
    state_history = {
        rater: tuple(_parse_names(state_hashes))
        for rater, state_hashes in value.get("earlier", {}).items()
    }
    return Document(
        settings, {key: table for key, table in tables.items() if len(table)}, state_history
    )


def encode_change(change: Change) -> dict[str, Any]:
    if isinstance(change, Assign):
        return {"set": change.key, "to": change.value}
    return {
        "rater": change.rater,
        "track": change.track,
        "remove": np.asarray(change.remove, dtype=np.int64).tolist(),
        "add": _encode_table(change.add),
    }


def decode_change(value: Mapping[str, Any]) -> Change:
    if "set" in value:
        key = _parse_text(value["set"])
        return Assign(key, None if value["to"] is None else _validate_setting(key, value["to"]))
    removed_ids = np.array(value["remove"], dtype=np.int64)
    return Splice(
        _parse_text(value["rater"]),
        _parse_track(value["track"]),
        removed_ids,
        _decode_table(value["add"]),
    )


def _encode_table(table: MarkTable) -> dict[str, Any]:
    """Encode `table`, with constant columns as scalars and ids as deltas."""
    table = table.compact()
    encoded_columns = {"time_s": _encode_column(table.times_s)}
    for name in ("duration_s", "confidence", "made", "tag"):
        column = table.rows[name]
        is_constant = len(column) and (column == column[0]).all()
        encoded_columns[name] = column[0].item() if is_constant else _encode_column(column)
    encoded_columns["id_step"] = _encode_column(np.diff(table.ids, prepend=0))
    return encoded_columns | {"tags": [tag._asdict() for tag in table.tags]}


def _encode_column(column: NDArray[Any]) -> Any:
    if len(column) <= _MAX_UNPACKED_LENGTH:
        return column.tolist()
    packed_bytes = column.astype(column.dtype.newbyteorder("<")).tobytes()
    return base64.b64encode(
        zlib.compress(packed_bytes, 1) if column.dtype.kind == "i" else packed_bytes
    ).decode()


def _decode_column(value: Any, dtype: np.dtype) -> NDArray[Any]:
    if not isinstance(value, str):
        return np.array(value, dtype)
    packed_bytes = base64.b64decode(value)
    if dtype.kind == "i":
        packed_bytes = zlib.decompressobj().decompress(packed_bytes, _MAX_COLUMN_BYTES)
    return np.frombuffer(packed_bytes, dtype.newbyteorder("<"))


def _decode_table(value: Mapping[str, Any]) -> MarkTable:
    times = _decode_column(value["time_s"], ROW_DTYPE["time_s"])
    rows = np.zeros(len(times), ROW_DTYPE)
    rows["time_s"] = times
    for key in ("duration_s", "confidence", "made", "tag", "id_step"):
        name = key.removesuffix("_step")
        column = _decode_column(value[key], ROW_DTYPE[name])
        if column.shape not in ((), rows.shape):
            raise ValueError(f"the column {key} has the wrong length")
        rows[name] = column
    rows["id"] = np.cumsum(rows["id"])
    tags = [
        Tag(
            _parse_text(tag["label"]),
            None if tag["channel"] is None else _parse_text(tag["channel"]),
            _parse_text(tag["note"]),
            _parse_text(tag["author"]),
            Origin(tag["origin"]),
            _parse_text(tag["source"]),
            _parse_text(tag.get("blind", "")),
        )
        for tag in value["tags"]
    ]
    valid_mask = (np.abs(rows["time_s"]) < 1e12) & np.isfinite(rows["confidence"])
    valid_mask &= (rows["duration_s"] >= 0) & (rows["duration_s"] < 1e12)
    valid_mask &= (rows["tag"] >= 0) & (rows["tag"] < len(tags))
    valid_mask &= (rows["made"] >= 0) & (rows["made"] < 2**35)
    if not valid_mask.all():
        raise ValueError(f"row {np.argmin(valid_mask) + 1} of a table has a value out of range")
    if not np.diff(np.sort(rows["id"])).all():
        raise ValueError("two rows of a table have the same id")
    return MarkTable.from_unsorted_rows(rows, tags)


def _parse_text(value: object) -> str:
    if not isinstance(value, str):
        raise TypeError(f"{value!r} is not text")
    return value


def _parse_track(name: str) -> str:
    if name not in TRACKS:
        raise ValueError(f"{name!r} is not a track name")
    return name


def _parse_names(value: object) -> list[str]:
    if not isinstance(value, list):
        raise TypeError(f"{value!r} is not a list of names")
    return list(map(_parse_text, value))


def _validate_consensus_basis(basis: Mapping[str, Any]) -> None:
    _parse_text(basis["raters"])
    if not (0 <= basis["beat_s"] < 1e6 and 0 <= basis["edge_s"] < 1e6):
        raise ValueError(f"invalid tolerances beat_s={basis['beat_s']}, edge_s={basis['edge_s']}")


_SETTING_VALIDATORS: dict[str, Callable[[Any], object]] = {
    "roles": lambda roles: list(map(Role, roles.values())),
    # Tuning is read-only here: a fallback for a user with no tuning for the recording.
    "chain": lambda chain: chain.keys(),
    "pinned": lambda pinned: [chain.keys() for chain in pinned.values()],
    "reference_heart": Heart,
    "raters": _parse_names,
    "locked": _parse_names,
    "consensus_of": _parse_names,
    "consensus_basis": _validate_consensus_basis,
    "rater": _parse_text,
    "rater_ids": lambda ids: list(map(_parse_text, ids.values())),
    "case": Case.from_json,
    "labels": LabelSet.from_json,
}


def _validate_setting(key: str, value: Any) -> Any:
    """Validate and return `value`. An unknown setting is passed through unchanged."""
    if key in _SETTING_VALIDATORS:
        _SETTING_VALIDATORS[key](value)
    return value
