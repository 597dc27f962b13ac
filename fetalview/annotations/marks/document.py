"""The mark document of one recording, and the two change types that make up every edit."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fetalview.annotations.marks.table import NO_MARKS, MarkTable, Tag
from fetalview.core import Heart
from fetalview.core.marks import NORMAL, format_beat_type

_MAX_LOCAL_MARK_COUNT = 50

SPANS = "spans"
REJECTED = "rejected"
"""Track of a method's suggestions that the rater rejected."""
ECG_MARKERS = "ecg-markers"
"""Track of corrected wave markers, whose times are relative to the R wave of an average."""
DELETED = "deleted"
"""Label of the record that a deleted beat or span leaves in its resolved track."""
TYPED = "typed"
"""Label of a resolved position at which the rater classified a beat as normal."""
EDITED = "edited"
"""Label of a resolved position at which the consensus was edited manually."""
DECISION_KEYS = "decision_keys"
"""The setting with (mark id, disagreement key) of each decision whose id is not its key."""


def get_reviewed_track(track: str) -> str:
    """Return the name of the track that holds the reviewed intervals of `track`."""
    return f"{track}-reviewed"


def get_resolved_track(track: str) -> str:
    """Return the name of the track of resolved review flags and disagreements of `track`."""
    return f"{track}-settled"


def format_track_name(track: str) -> str:
    return "Events" if track == SPANS else f"{Heart(track).caption} beats"


def format_mark_name(track: str, tag: Tag) -> str:
    if track == SPANS:
        return tag.label
    type_suffix = "" if tag.label == NORMAL else f", {format_beat_type(tag.label)}"
    return f"{Heart(track).caption} beat{type_suffix}"


MARK_TRACKS: tuple[str, ...] = (*Heart, SPANS)
TRACKS = (
    *MARK_TRACKS,
    *map(get_reviewed_track, MARK_TRACKS),
    *map(get_resolved_track, MARK_TRACKS),
    REJECTED,
    ECG_MARKERS,
)


@dataclass(frozen=True, eq=False)
class Splice:
    """A removal and insertion of marks in one track of one rater."""

    rater: str
    track: str
    remove: ArrayLike = ()
    add: MarkTable = field(default_factory=MarkTable)


@dataclass(frozen=True)
class Assign:
    """An assignment of a JSON-serializable `value` to a setting. None removes it."""

    key: str
    value: Any
    # The change that this one reverts. Not stored.
    reverted_change: Assign | None = field(default=None, compare=False)


type Change = Splice | Assign


@dataclass(frozen=True, eq=False)
class Document:
    """Immutable marks and settings. `tables` is keyed by (rater, track) and has no empty table."""

    settings: Mapping[str, Any] = field(default_factory=dict)
    tables: Mapping[tuple[str, str], MarkTable] = field(default_factory=dict)
    # Hashes of each layer's previously saved states, by rater id: see `states`.
    state_history: Mapping[str, tuple[str, ...]] = field(default_factory=dict)

    @property
    def raters(self) -> tuple[str, ...]:
        return tuple(self.settings.get("raters", ()))

    def rater_id(self, name: str) -> str:
        return str(self.settings.get("rater_ids", {}).get(name, name))

    def table(self, rater: str, track: str) -> MarkTable:
        return self.tables.get((rater, track), NO_MARKS)

    def apply(self, changes: Iterable[Change]) -> tuple[Document, tuple[Change, ...]]:
        """Return the changed document and the inverse changes, empty if nothing changed."""
        settings, tables = dict(self.settings), dict(self.tables)
        inverse_changes: list[Change] = []
        for change in changes:
            if isinstance(change, Assign):
                if settings.get(change.key) != change.value:
                    old_value = settings.pop(change.key, None)
                    inverse_changes.append(
                        Assign(change.key, old_value, Assign(change.key, change.value))
                    )
                    if change.value is not None:
                        settings[change.key] = change.value
                continue
            key = (change.rater, str(change.track))
            old_table = tables.pop(key, NO_MARKS)
            # A mark that another window has already restored is replaced, never duplicated.
            ids = np.append(np.asarray(change.remove, dtype=np.int64), change.add.ids)
            removed_marks = old_table.select_ids(ids).compact()
            if len(new_table := old_table.drop_ids(removed_marks.ids).merge_table(change.add)):
                tables[key] = new_table
            if len(removed_marks) or len(change.add):
                inverse_changes.append(Splice(*key, change.add.ids.copy(), removed_marks))
        return Document(settings, tables, self.state_history), tuple(reversed(inverse_changes))


def get_change_time_s(changes: tuple[Change, ...]) -> float | None:
    """Return the midpoint of the first added mark; None if `changes` add no mark or more than
    `_MAX_LOCAL_MARK_COUNT`.
    """
    added_tables = [
        change.add
        for change in changes
        if isinstance(change, Splice) and len(change.add) and change.track != ECG_MARKERS
    ]
    if not added_tables or sum(map(len, added_tables)) > _MAX_LOCAL_MARK_COUNT:
        return None
    return added_tables[0][0].time_s + added_tables[0][0].duration_s / 2
