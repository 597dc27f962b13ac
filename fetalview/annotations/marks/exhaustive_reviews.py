"""Reviewed span intervals of earlier mark files, which also rejected suggestions.

In those files, a reviewed interval states that the rater marked every CTG event of the families
that they used. Its tag has no label. The first later edit of the spans stores the labels then in
use, so that accepting one more suggestion rejects no other.
"""

from collections.abc import Iterator

from fetalview.annotations.marks.document import SPANS, Splice, get_reviewed_track
from fetalview.annotations.marks.layer import RaterLayer
from fetalview.core import Stretch

REVIEWED = "reviewed"
"""The label of a reviewed interval that decides no suggestion."""
_EXHAUSTIVE = "exhaustive"
_TRACK = get_reviewed_track(SPANS)


def get_exhaustive_reviews(layer: RaterLayer) -> Iterator[tuple[list[str], tuple[Stretch, ...]]]:
    """Yield (labels, intervals) for each exhaustive review in `layer`."""
    table = layer.get_table(_TRACK)
    for tag in set(table.used_tags):
        if tag.label in ("", _EXHAUSTIVE):
            labels = tag.note.split("\n") if tag.label else _list_span_labels(layer)
            yield labels, table.take(table.match_tags(tag.__eq__)).intervals


def build_migration_splices(layer: RaterLayer) -> list[Splice]:
    """Return the change that stores the labels in use with each unlabelled reviewed interval."""
    table = layer.get_table(_TRACK)
    old_marks = table.take(table.match_tags(lambda tag: not tag.label))
    if not len(old_marks):
        return []
    note = "\n".join(_list_span_labels(layer))
    new_marks = old_marks.with_changes(lambda tag: tag._replace(label=_EXHAUSTIVE, note=note))
    return [Splice(layer.rater, _TRACK, old_marks.ids, new_marks)]


def _list_span_labels(layer: RaterLayer) -> list[str]:
    spans = layer.get_table(SPANS)
    return sorted({tag.label for tag in spans.take(spans.rows["duration_s"] > 0).used_tags})
