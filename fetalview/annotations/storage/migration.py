"""Conversion of documents that earlier releases stored, applied when they are read."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from fetalview.annotations.disagreements.comparison import compare_raters
from fetalview.annotations.disagreements.disagreement import (
    Disagreement,
    DisagreementKind,
    Tolerances,
)
from fetalview.annotations.marks.document import (
    DECISION_KEYS,
    MARK_TRACKS,
    SPANS,
    Assign,
    Document,
    get_resolved_track,
)
from fetalview.annotations.marks.layer import CONSENSUS, RaterLayer, is_consensus
from fetalview.core import Stretch
from fetalview.core.intervals import flag_contained_times


def migrate_document(document: Document) -> Document:
    """Derive `DECISION_KEYS` for the first release's consensus decisions, which have no key.

    Those decisions never covered beat types. No mark changes, so state hashes stay valid.
    """
    decisions = [
        (track, mark)
        for track in MARK_TRACKS
        for table in [document.table(CONSENSUS, get_resolved_track(track))]
        for mark in table.take(table.match_tags(lambda t: not t.label and t.author == CONSENSUS))
    ]
    pairs = []
    if decisions:
        disagreements = _find_disagreements(document)
        times_s = np.array([_get_time_s(item) for item in disagreements])
        for track, mark in decisions:
            mask = flag_contained_times([(mark.time_s, mark.time_s + mark.duration_s)], times_s)
            pairs += [[mark.id, d.key] for d in compress(disagreements, mask) if d.track == track]
    return document.apply([Assign(DECISION_KEYS, pairs or None)])[0]


def _find_disagreements(document: Document) -> list[Disagreement]:
    names = document.settings.get("consensus_of") or document.raters
    layers = [
        RaterLayer(document, n) for n in names if n in document.raters and not is_consensus(n)
    ]
    basis = document.settings.get("consensus_basis")
    tolerances = Tolerances(basis["beat_s"], basis["edge_s"]) if basis else Tolerances()
    comparison = compare_raters(layers if len(layers) > 1 else [], None, tolerances)
    return [item for item in comparison.disagreements if item.kind is not DisagreementKind.TYPE]


def _get_time_s(disagreement: Disagreement) -> float:
    marks = (mark for version in disagreement.versions for mark in version)
    return disagreement.midpoint_s if disagreement.track == SPANS else next(marks).time_s


def insert_pauses_into_marks(document: Document, pauses: Sequence[Stretch]) -> Document:
    """Shift the marks of `document` by `pauses`, from concatenated-segment time to elapsed time."""
    tables = {}
    for key, table in document.tables.items():
        onsets_s, stops_s = table.times_s.copy(), table.stops_s.copy()
        for start_s, stop_s in pauses:
            stops_s[(stops_s > start_s) | (onsets_s >= start_s)] += stop_s - start_s
            onsets_s[onsets_s >= start_s] += stop_s - start_s
        tables[key] = table.with_changes(time_s=onsets_s, duration_s=stops_s - onsets_s)
    return replace(document, tables=tables)
