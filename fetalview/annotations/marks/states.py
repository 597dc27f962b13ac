"""Hashes of a layer's saved states, which identify the newer of two copies."""

import hashlib
import json
import zlib
from dataclasses import replace

import numpy as np

from fetalview.annotations.marks.document import ECG_MARKERS, TRACKS, Document


def compute_state_hash(document: Document, rater: str) -> str:
    """Return a hash of the layer's content; the random mark ids make it unique to the layer."""
    digest = hashlib.sha256()
    for track in TRACKS:
        table = document.table(rater, track).compact()
        if track == ECG_MARKERS and not len(table):
            continue  # Stored hashes that predate this track remain valid.
        tag_checksums = [zlib.crc32(json.dumps(tag).encode()) for tag in table.tags]
        table.rows["tag"] = np.array(tag_checksums, dtype=np.int64)[table.rows["tag"]]
        digest.update(track.encode() + table.rows.tobytes())
    return digest.hexdigest()[:12]


def get_state_history(document: Document, rater: str) -> tuple[str, ...]:
    return document.state_history.get(document.rater_id(rater), ())


def update_state_history(document: Document, saved_document: Document) -> Document:
    """Return `document` with the saved state of each changed layer added to its history."""
    state_history = dict(saved_document.state_history)
    for rater in dict.fromkeys(rater for rater, _ in saved_document.tables):
        if all(
            document.table(rater, track) is saved_document.table(rater, track) for track in TRACKS
        ):
            continue
        if (state := compute_state_hash(saved_document, rater)) not in (
            states := get_state_history(saved_document, rater)
        ):
            state_history[saved_document.rater_id(rater)] = (*states, state)
    return replace(document, state_history=state_history)
