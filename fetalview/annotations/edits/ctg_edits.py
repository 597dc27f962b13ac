"""CTG edits that change several marks in one undo step."""

from collections.abc import Collection, Sequence
from dataclasses import replace

from fetalview.annotations.edits.editor import Editor
from fetalview.annotations.edits.span_edits import build_span_table
from fetalview.annotations.marks.document import REJECTED, SPANS, Splice
from fetalview.annotations.marks.table import MarkTable
from fetalview.core import Span, Stretch
from fetalview.core.intervals import subtract_intervals

_EPSILON_S = 1e-6


def set_interval_class(
    editor: Editor, interval: Stretch, label: str | None, class_labels: Collection[str]
) -> None:
    """Replace the marks of `class_labels` in `interval` with `label`; None only removes them.

    `class_labels` are case-folded. The parts of a previous mark outside `interval` remain.
    """
    layer = editor.get_editable_layer()
    previous_marks = _select_marks(layer.get_table(SPANS), interval, class_labels)
    spans = [
        replace(mark.span, onset_s=start_s, duration_s=stop_s - start_s)
        for mark in previous_marks
        for start_s, stop_s in subtract_intervals([mark.span.stretch], [interval])
    ]
    spans += [Span(interval[0], interval[1] - interval[0], label)] if label else []
    table = build_span_table(spans, layer.rater)
    editor.commit("Classify CTG", [Splice(layer.rater, SPANS, previous_marks.ids, table)])


def restore_rate(
    editor: Editor, interval: Stretch, label: str, suggestions: Sequence[Span], source: str
) -> None:
    """Reject the `suggestions` and delete the marks that have `label` and overlap `interval`."""
    layer, labels = editor.get_editable_layer(), {label.casefold()}
    marks = _select_marks(layer.get_table(SPANS), interval, labels)
    rejections = _select_marks(
        build_span_table(suggestions, layer.rater, source=source), interval, labels
    )
    editor.commit(
        "Restore excluded rate",
        [Splice(layer.rater, SPANS, marks.ids), Splice(layer.rater, REJECTED, add=rejections)],
    )


def _select_marks(table: MarkTable, interval: Stretch, labels: Collection[str]) -> MarkTable:
    table = table.select_overlapping(interval[0] + _EPSILON_S, interval[1] - _EPSILON_S)
    return table.take(table.match_tags(lambda tag: tag.label.casefold() in labels))
