"""Import and export of raters' layers."""

import re
import tempfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import lru_cache
from pathlib import Path

import numpy as np

from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.annotations.edits import raters
from fetalview.annotations.edits.consensus import BASIS_KEY
from fetalview.annotations.edits.editor import build_registration_changes
from fetalview.annotations.edits.merging import ImportSummary, merge_document
from fetalview.annotations.marks.document import (
    MARK_TRACKS,
    SPANS,
    Document,
    Splice,
    get_reviewed_track,
)
from fetalview.annotations.marks.layer import CONSENSUS, RaterLayer
from fetalview.annotations.marks.table import NO_CONFIDENCE, MarkTable, Origin, Tag
from fetalview.annotations.storage import locations
from fetalview.annotations.storage.mark_file import write_mark_file
from fetalview.core import FetalviewError, Heart, Recording, UsageError
from fetalview.core.marks import BEAT_TYPES, NORMAL, get_base_beat_type
from fetalview.formats.export.anonymisation import Anonymiser
from fetalview.formats.marks.mark_files import read_marks
from fetalview.formats.marks.mark_writing import list_mark_losses, write_marks
from fetalview.formats.marks.sidecars import read_all_marks
from fetalview.formats.marks.study_table import split_study_table
from fetalview.formats.overwrite import OverwritePolicy
from fetalview.formats.shared.mark_rows import BEAT_TYPE_NAMES, MarkRow, build_mark_rows

# Other formats store a reviewed interval as a span with one of these labels.
_REVIEWED_LABELS = {f"Reviewed: {track}": get_reviewed_track(track) for track in MARK_TRACKS}
_PROVENANCE = re.compile(
    r"(placed|accepted|adjusted|retyped|imported)(?: from (.+?))?"
    r"(?:, blind to (raters and chain|raters|chain))?",
    re.S,
)


class UnknownHeartError(FetalviewError):
    """The file has beats but does not specify their heart."""


@dataclass(frozen=True)
class PendingImport:
    """Marks read from a file and not yet applied: tables by rater, then by track."""

    layers: dict[str, dict[str, MarkTable]]
    warnings: tuple[str, ...] = ()
    # The full document, if the source is a native mark file.
    document: Document | None = None


def is_native_format(path: Path) -> bool:
    return path.suffix.lower() == ".json"


def list_export_losses(
    layers: Sequence[RaterLayer], path: Path, recording: Recording
) -> tuple[str, ...]:
    """Return the information that `export_marks` would lose."""
    return (
        ()
        if is_native_format(path)
        else list_mark_losses(mark_rows(layers, recording), path, recording)
    )


def export_marks(
    layers: Sequence[RaterLayer],
    path: Path,
    recording: Recording,
    overwrite: bool = False,
    anonymise: bool = False,
) -> tuple[str, ...]:
    """Write `layers` (the embedded marks if empty) to `path`; return the data-loss warnings."""
    if not is_native_format(path):
        rows = mark_rows(layers, recording)
        if anonymise:
            anonymiser = Anonymiser(recording, rater_aliases=(layer.rater for layer in layers))
            rows, recording = anonymiser.anonymise_rows(rows), anonymiser.anonymise_recording()
        return write_marks(rows, path, recording, OverwritePolicy("marks", overwrite).stage_files)
    if anonymise:
        raise UsageError(f"{path}: a mark file identifies its raters; anonymise to a .csv file")
    if not layers:
        raise FetalviewError(
            f"{path}: no rater has annotated this recording; choose another format"
        )
    names, full_document = [layer.rater for layer in layers], layers[0].document
    # Case details are omitted: this file is meant for another rater.
    exported_keys = ("labels", *(("consensus_of", BASIS_KEY) if CONSENSUS in names else ()))
    settings = {key: value for key, value in full_document.settings.items() if key in exported_keys}
    ids = {name: full_document.rater_id(name) for name in names}
    settings |= {"raters": names, "rater_ids": {n: i for n, i in ids.items() if n != i}}
    state_history = {
        rater: states
        for rater, states in full_document.state_history.items()
        if rater in ids.values()
    }
    tables = {key: table for key, table in full_document.tables.items() if key[0] in names}
    # Not registered as an output: a mark file may be in use, with unsaved edits in its journal.
    OverwritePolicy("marks", overwrite, [recording.path] if recording.path else []).check_paths(
        [path]
    )
    write_mark_file(path, Document(settings, tables, state_history), recording)
    return ()


def read_pending_import(
    path: Path,
    recording: Recording,
    *,
    heart: Heart | None = None,
    unit: str | None = None,
    allow_other_recording: bool = False,
    allow_empty: bool = False,
) -> PendingImport:
    """Read the marks in `path`. `heart` applies to beats for which the file specifies none.

    A mark file of another recording raises an error unless `allow_other_recording`.
    """
    if is_native_format(path):
        return _read_native_format(
            path, None if allow_other_recording else recording.fingerprint, allow_empty
        )
    if len(texts := split_study_table(path) or {}) > 1:
        recording_names = {
            recording.name.casefold(),
            recording.path and recording.path.name.casefold(),
        }
        matching_texts = [
            text for name, text in texts.items() if Path(name).name.casefold() in recording_names
        ]
        if len(matching_texts) != 1:
            raise FetalviewError(
                f"{path}: holds {len(texts)} recordings, and {len(matching_texts) or 'none'} "
                f"called {recording.name}; import it into the whole study"
            )
        return read_table_text(matching_texts[0], path, recording, heart, unit)
    if texts:
        return read_table_text(texts.popitem()[1], path, recording, heart, unit)
    return _import_rows(*read_marks(path, recording, unit), path, recording, heart)


def read_table_text(
    text: str, path: Path, recording: Recording, heart: Heart | None, unit: str | None
) -> PendingImport:
    """Parse `text`, one recording's part of the table at `path`."""
    with tempfile.TemporaryDirectory() as directory:
        (temporary_path := Path(directory, path.name)).write_bytes(text.encode("utf-8-sig"))
        try:
            return _import_rows(
                *read_marks(temporary_path, recording, unit), path, recording, heart
            )
        except FetalviewError as error:
            error.args = (str(error).replace(str(temporary_path), str(path)),)
            raise


def apply_import(
    annotated: AnnotatedRecording,
    pending_import: PendingImport,
    name: str | None = None,
    only_new: bool = False,
) -> ImportSummary:
    """Merge a native mark file; otherwise add a new layer per rater, changing no mark.

    `name` applies to a file with one rater. `only_new` skips layers that already exist.
    """
    name = name if len(pending_import.layers) == 1 else None
    if pending_import.document and name in (None, *pending_import.layers):
        summary = merge_document(annotated, pending_import.document)
        return replace(summary, warnings=[*pending_import.warnings, *summary.warnings])
    annotated.store.refresh()
    names, splices = list(annotated.raters), []
    for source_name, tables in pending_import.layers.items():
        requested_name = name or source_name
        same_name_layers = (
            annotated.get_layer(n)
            for n in annotated.raters
            if requested_name in (n, n.rpartition(" (")[0])
        )
        if not (only_new and any(_has_same_marks(layer, tables) for layer in same_name_layers)):
            names.append(raters.make_unique_name(names, requested_name))
            splices += [
                Splice(names[-1], track, add=t.with_new_ids()) for track, t in tables.items()
            ]
    added_names = names[len(annotated.raters) :]
    annotated.apply_edit(
        "Import annotations", [*build_registration_changes(annotated, *added_names), *splices]
    )
    return ImportSummary(added_names, warnings=list(pending_import.warnings))


def _has_same_marks(layer: RaterLayer, tables: dict[str, MarkTable]) -> bool:
    """Return whether `layer` equals `tables`, ignoring authors and creation times."""

    def list_mark_values(rater_layer: RaterLayer) -> list[tuple[float, float, str]]:
        rows = iter_layer_rows(rater_layer)
        return sorted((round(r.onset_s, 6), round(r.duration_s, 6), str(r[2:7])) for r in rows)

    return list_mark_values(layer) == list_mark_values(
        RaterLayer(Document({}, {("", k): t for k, t in tables.items()}), "")
    )


def _read_native_format(path: Path, fingerprint: str | None, allow_empty: bool) -> PendingImport:
    if not path.exists():
        raise FetalviewError(f"{path}: no such file; check the path")
    stored_marks = locations.read_stored_marks(path, fingerprint)
    if stored_marks.load_error:
        raise stored_marks.load_error
    layers: dict[str, dict[str, MarkTable]] = defaultdict(dict)
    for (rater, track), table in stored_marks.content.document.tables.items():
        layers[rater][track] = table
    document = stored_marks.content.document
    if not (document.tables or allow_empty):
        raise FetalviewError(f"{path}: holds no annotations; choose another file")
    if fingerprint is None:  # Drop the other recording's case details and roles.
        document = Document({"raters": list(document.raters)}, document.tables)
    return PendingImport(dict(layers), stored_marks.notices, document)


def _import_rows(
    rows: Sequence[MarkRow],
    warnings: tuple[str, ...],
    path: Path,
    recording: Recording,
    heart: Heart | None,
) -> PendingImport:
    rows_by_track: dict[tuple[str, str], list[MarkRow]] = defaultdict(list)
    end_s = recording.duration_s
    for row in rows:
        track = (row.heart or heart) if row.is_beat else _REVIEWED_LABELS.get(row.label, SPANS)
        if track is None:
            raise UnknownHeartError(
                f"{path}: does not say which heart its beats belong to; name it with --heart"
            )
        if row.duration_s >= 0 and row.onset_s <= end_s and 0 <= row.onset_s + row.duration_s < 1e9:
            rows_by_track[row.rater or path.name, str(track)].append(row)
    if not rows_by_track:
        raise FetalviewError(
            f"{path}: holds no annotations within this recording; choose another file"
        )
    layers: dict[str, dict[str, MarkTable]] = defaultdict(dict)
    for (rater, track), track_rows in rows_by_track.items():
        track_rows.sort(key=lambda row: row.onset_s)
        table = MarkTable.from_times(
            [row.onset_s for row in track_rows],
            [_build_tag(row, rater, path.name) for row in track_rows],
            [row.duration_s for row in track_rows],
            np.array([row.confidence for row in track_rows], dtype=float),
        )
        default_timestamp = table[0].made
        layers[rater][track] = table.with_changes(
            made=[_parse_timestamp(row.created) or default_timestamp for row in track_rows]
        )
    return PendingImport(dict(layers), warnings)


def _build_tag(row: MarkRow, rater: str, file_name: str) -> Tag:
    provenance_match = _PROVENANCE.fullmatch(row.origin)
    origin, source = (
        (Origin(provenance_match[1]), provenance_match[2] or "")
        if provenance_match
        else (Origin.IMPORTED, file_name)
    )
    label, note = (get_base_beat_type(row.label) or NORMAL) if row.is_beat else row.label, row.note
    if row.is_beat and row.label in BEAT_TYPE_NAMES and row.label not in BEAT_TYPES:
        note = f"{row.label}; {note}" if note else row.label  # See `_get_label_and_note`.
    return Tag(
        label,
        row.channel,
        note,
        rater,
        origin,
        source,
        (provenance_match and provenance_match[3]) or "",
    )


def _get_label_and_note(tag: Tag) -> tuple[str, str]:
    """Restore a beat subtype stored in the note, if it still matches the rater's type."""
    type_label, _, remaining_note = tag.note.partition("; ")
    is_subtype = (
        type_label in BEAT_TYPE_NAMES
        and type_label not in BEAT_TYPES
        and get_base_beat_type(type_label) == tag.label
    )
    return (type_label, remaining_note) if is_subtype else (tag.label, tag.note)


def mark_rows(layers: Sequence[RaterLayer], recording: Recording) -> list[MarkRow]:
    if not layers:
        return build_mark_rows(
            *read_all_marks(recording)[:2], recording.path.name if recording.path else None
        )
    return sorted(
        (row for layer in layers for row in iter_layer_rows(layer)), key=lambda r: r.onset_s
    )


def iter_layer_rows(layer: RaterLayer) -> Iterator[MarkRow]:
    for track in MARK_TRACKS:
        heart = None if track == SPANS else Heart(track)
        for mark in layer.get_table(track):
            tag = mark.tag
            label, note = _get_label_and_note(tag) if heart else (tag.label, tag.note)
            yield MarkRow(
                *(mark.time_s, mark.duration_s, label, tag.channel, note),
                is_beat=heart is not None,
                heart=heart,
                rater=layer.rater,
                origin=tag.provenance,
                created=_format_timestamp(mark.made),
                confidence=None if mark.confidence == NO_CONFIDENCE else mark.confidence,
            )
    for track in MARK_TRACKS:
        # A table has no row for a deletion or rejection, so the reviewed intervals carry the
        # blinding of the entire track.
        blind = " and ".join(t for t in ("raters", "chain") if layer.was_blind(t, track))
        origin = Tag(blind=blind).provenance if blind else ""
        for start_s, stop_s in layer.get_reviewed_intervals(track):
            label = f"Reviewed: {track}"
            yield MarkRow(start_s, stop_s - start_s, label, rater=layer.rater, origin=origin)


@lru_cache(maxsize=16)
def _format_timestamp(epoch_s: int) -> str:
    return datetime.fromtimestamp(epoch_s, UTC).isoformat()


@lru_cache(maxsize=16)
def _parse_timestamp(text: str) -> int:
    with suppress(ValueError, OverflowError, OSError):
        epoch_s = int(datetime.fromisoformat(text).timestamp())
        return epoch_s if 0 < epoch_s < 2**35 else 0
    return 0
