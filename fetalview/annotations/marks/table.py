"""Marks as sorted columns, for fast range queries and single-mark edits."""

import secrets
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property
from operator import attrgetter
from typing import Any, NamedTuple, override

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fetalview.core import Floats, Span, Stretch
from fetalview.core.intervals import merge_intervals
from fetalview.core.marks import get_base_beat_type, get_selectable_beat_type

type Ids = NDArray[np.int64]
ROW_DTYPE = np.dtype(
    [
        ("id", np.int64),
        ("time_s", np.float64),
        ("duration_s", np.float64),
        ("confidence", np.float64),
        ("made", np.int64),
        ("tag", np.int64),
    ]
)
# Copying rows as raw bytes is several times faster than copying field by field.
_RAW_ROW_DTYPE = np.dtype((np.void, ROW_DTYPE.itemsize))
NO_CONFIDENCE = -1.0
"""Sentinel confidence of a mark that no method has scored."""


class Origin(StrEnum):
    PLACED = "placed"
    ACCEPTED = "accepted"  # from a method, unchanged
    ADJUSTED = "adjusted"  # from a method, then moved by the rater
    RETYPED = "retyped"  # a method's beat, at its time, with a type that the rater set
    IMPORTED = "imported"

    @property
    def has_method_time(self) -> bool:
        return self in (Origin.ACCEPTED, Origin.RETYPED)


class Tag(NamedTuple):
    """The text attributes of a mark, shared by many marks. A beat's label is its type."""

    label: str = ""
    channel: str | None = None
    note: str = ""
    author: str = ""
    origin: Origin = Origin.PLACED
    # The chain or the file that the mark came from.
    source: str = ""
    # Blinding of the author: "raters", "chain", "raters and chain" or "".
    blind: str = ""

    @property
    def provenance(self) -> str:
        """The origin and blinding as text, such as "accepted from auto, blind to raters"."""
        has_external_source = self.source and self.origin is not Origin.PLACED
        origin = f"{self.origin} from {self.source}" if has_external_source else str(self.origin)
        return f"{origin}, blind to {self.blind}" if self.blind else origin


class TagList(tuple[Tag, ...]):
    """The tags of a table, shared with its subsets so that `groups` is computed once."""

    @cached_property
    def groups(self) -> tuple[list[Tag], NDArray[np.intp]]:
        """The distinct tags without their notes, and each tag's index among them."""
        indices: dict[tuple[Any, ...], int] = {}
        codes = [indices.setdefault(tag[:2] + tag[3:], len(indices)) for tag in self]
        return [Tag._make((*key[:2], "", *key[2:])) for key in indices], np.array(codes, np.intp)


@dataclass(frozen=True)
class Mark:
    """One row of a table. `made` is the creation time in Unix seconds."""

    id: int
    time_s: float
    duration_s: float
    confidence: float
    made: int
    tag: Tag

    @property
    def stop_s(self) -> float:
        return self.time_s + self.duration_s

    @property
    def span(self) -> Span:
        return Span(self.time_s, self.duration_s, self.tag.label, self.tag.channel, self.tag.note)


class MarkTable:
    """Immutable rows sorted by time, then id. The `tag` column indexes `tags`."""

    def __init__(self, rows: NDArray[Any] | None = None, tags: Sequence[Tag] = ()) -> None:
        self.rows = np.empty(0, ROW_DTYPE) if rows is None else rows
        self.tags = tags if isinstance(tags, TagList) else TagList(tags)

    @classmethod
    def from_times(
        cls,
        times_s: ArrayLike,
        tags: Tag | Sequence[Tag],
        durations_s: ArrayLike = 0.0,
        confidence: ArrayLike | None = None,
    ) -> MarkTable:
        """Create marks at `times_s` with new ids; `tags` is one shared tag or one per mark."""
        times = np.asarray(times_s, dtype=float).reshape(-1)
        rows = np.zeros(len(times), ROW_DTYPE)
        rows["id"] = _generate_ids(len(rows))
        rows["time_s"], rows["duration_s"], rows["made"] = times, durations_s, int(time.time())
        confidence_values = np.asarray(
            NO_CONFIDENCE if confidence is None else confidence, dtype=float
        )
        rows["confidence"] = np.where(
            np.isfinite(confidence_values), confidence_values, NO_CONFIDENCE
        )
        codes: dict[Tag, int] = {}
        rows["tag"] = [
            codes.setdefault(tag, len(codes)) for tag in ([tags] if isinstance(tags, Tag) else tags)
        ]
        return cls.from_unsorted_rows(rows, tuple(codes))

    @classmethod
    def from_marks(cls, marks: Iterable[Mark]) -> MarkTable:
        """Build a table from `marks`, preserving their ids and creation times."""
        codes: dict[Tag, int] = {}
        get_columns = attrgetter("id", "time_s", "duration_s", "confidence", "made")
        rows = [(*get_columns(m), codes.setdefault(m.tag, len(codes))) for m in marks]
        return cls.from_unsorted_rows(np.array(rows, ROW_DTYPE), tuple(codes))

    @classmethod
    def from_unsorted_rows(cls, rows: NDArray[Any], tags: Sequence[Tag]) -> MarkTable:
        if not (np.diff(rows["time_s"]) > 0).all():
            rows = rows.take(np.argsort(_get_sort_keys(rows), kind="stable"))
        return cls(rows, tags)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: int) -> Mark:
        mark_id, time_s, duration_s, confidence, created_s, tag = self.rows[index].item()
        return Mark(mark_id, time_s, duration_s, confidence, created_s, self.tags[tag])

    def __iter__(self) -> Iterator[Mark]:
        return map(self.__getitem__, range(len(self)))

    @override
    def __eq__(self, other: object) -> bool:
        return isinstance(other, MarkTable) and list(self) == list(other)

    @override
    def __repr__(self) -> str:
        return f"MarkTable({list(self.take(slice(5)))}, {len(self)} in all)"

    @property
    def ids(self) -> Ids:
        return self.rows["id"]

    @cached_property
    def times_s(self) -> Floats:
        return np.ascontiguousarray(self.rows["time_s"])

    @cached_property
    def stops_s(self) -> Floats:
        return self.times_s + self.rows["duration_s"]

    @cached_property
    def intervals(self) -> tuple[Stretch, ...]:
        """The intervals that the marks cover. Adjacent marks merge despite rounding errors."""
        return merge_intervals(zip(self.times_s.tolist(), self.stops_s.tolist(), strict=True), 1e-6)

    @cached_property
    def _cumulative_max_stop_s(self) -> Floats:
        return np.maximum.accumulate(self.stops_s)

    @cached_property
    def used_tags(self) -> list[Tag]:
        return [self.tags[code] for code in np.flatnonzero(np.bincount(self.rows["tag"]))]

    def take(self, selector: slice | NDArray[Any]) -> MarkTable:
        if isinstance(selector, slice):
            return MarkTable(self.rows[selector], self.tags)
        indices = np.flatnonzero(selector) if selector.dtype == bool else selector
        return MarkTable(self.rows.take(indices), self.tags)

    def select_ids(self, ids: ArrayLike) -> MarkTable:
        return self.take(np.isin(self.ids, ids))

    def find_mark(self, mark_id: int) -> Mark | None:
        return next(iter(self.take(self.ids == mark_id)), None)

    def select_overlapping(self, start_s: float, stop_s: float) -> MarkTable:
        """Return the marks that overlap [`start_s`, `stop_s`]."""
        if not len(self):
            return self
        start_index = np.searchsorted(self._cumulative_max_stop_s, start_s, "left")
        candidates = self.take(slice(start_index, np.searchsorted(self.times_s, stop_s, "right")))
        return candidates.take(candidates.stops_s >= start_s)

    def find_nearest(self, time_s: float) -> Mark | None:
        next_index = int(np.searchsorted(self.times_s, time_s))
        neighbours = self.take(slice(max(next_index - 1, 0), next_index + 1))
        return min(neighbours, key=lambda mark: abs(mark.time_s - time_s), default=None)

    @property
    def base_types(self) -> NDArray[np.object_]:
        """Each beat's type, with subtypes such as "premature atrial" reduced to the base type."""
        return np.array([get_base_beat_type(tag.label) for tag in self.tags], object)[
            self.rows["tag"]
        ]

    @property
    def selectable_types(self) -> NDArray[np.object_]:
        """Each beat's entry of `SELECTABLE_BEAT_TYPES`."""
        types = [get_selectable_beat_type(tag.label, tag.note) for tag in self.tags]
        return np.array(types, object)[self.rows["tag"]]

    def match_tags(self, predicate: Callable[[Tag], bool]) -> NDArray[np.bool_]:
        """Return a mask of the rows whose tag satisfies `predicate`."""
        table = self.compact() if len(self.tags) > 2 * len(self) else self
        return np.array([predicate(tag) for tag in table.tags], dtype=bool)[table.rows["tag"]]

    def with_changes(
        self, tag_transform: Callable[[Tag], Tag] | None = None, **columns: ArrayLike
    ) -> MarkTable:
        """Return a copy with `tag_transform` applied to the tags and `columns` replaced."""
        table = self.compact()
        rows = table.rows.copy()
        for name, values in columns.items():
            rows[name] = values
        return MarkTable.from_unsorted_rows(
            rows, tuple(map(tag_transform, table.tags)) if tag_transform else table.tags
        )

    def with_new_ids(self) -> MarkTable:
        return self.with_changes(id=_generate_ids(len(self)))

    def compact(self) -> MarkTable:
        """Return a copy without unused tags."""
        used_mask = np.bincount(self.rows["tag"], minlength=len(self.tags)) > 0
        rows = self.rows.view(_RAW_ROW_DTYPE).copy().view(ROW_DTYPE)
        rows["tag"] = (np.cumsum(used_mask) - 1)[rows["tag"]]
        return MarkTable(rows, [self.tags[code] for code in np.flatnonzero(used_mask).tolist()])

    def drop_ids(self, ids: ArrayLike) -> MarkTable:
        return self.take(~np.isin(self.ids, ids)) if np.size(ids) else self

    def merge_table(self, other: MarkTable) -> MarkTable:
        if not len(other) or not len(self):
            return self if len(self) else other
        other = other.compact()
        tags = list(self.tags)
        code_by_tag = {tag: code for code, tag in enumerate(tags)}
        for tag in other.tags:
            if tag not in code_by_tag:
                code_by_tag[tag] = len(tags)
                tags.append(tag)
        other.rows["tag"] = np.array([code_by_tag[tag] for tag in other.tags])[other.rows["tag"]]
        insert_indices = np.searchsorted(_get_sort_keys(self.rows), _get_sort_keys(other.rows))
        return MarkTable(
            np.insert(
                self.rows.view(_RAW_ROW_DTYPE), insert_indices, other.rows.view(_RAW_ROW_DTYPE)
            ).view(ROW_DTYPE),
            tags,
        )


def _get_sort_keys(rows: NDArray[Any]) -> NDArray[np.complex128]:
    """Return `time_s + 1j * id`, which sorts `rows` by time and then by id."""
    return rows["time_s"] + 1j * rows["id"]


def _generate_ids(count: int) -> Ids:
    """Return `count` consecutive ids from a random base of 52 bits, which floats hold exactly."""
    return secrets.randbits(52) + np.arange(count, dtype=np.int64)


NO_MARKS = MarkTable()
