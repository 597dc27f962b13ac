"""A rater's corrections of the wave markers of a signal-averaged ECG.

Each is a mark in the track `ECG_MARKERS`. Its label is the marker's name, its note the key of the
average, and its time is relative to the R wave. A confidence of 0 means "not measurable".
"""

from collections.abc import Iterable

from fetalview.annotations.edits.editor import Editor
from fetalview.annotations.marks.document import ECG_MARKERS, Splice
from fetalview.annotations.marks.layer import CONSENSUS, RaterLayer
from fetalview.annotations.marks.table import MarkTable, Tag


def get_marker_corrections(layer: RaterLayer | None, average_key: str) -> dict[str, float | None]:
    """Return each corrected marker's time in seconds from R; None if it is not measurable."""
    marks = _select_marks(layer, average_key) if layer else ()
    return {
        mark.tag.label: None if mark.confidence == 0 else mark.time_s
        for mark in sorted(marks, key=lambda mark: mark.made)
    }


def select_marker_layer(layers: Iterable[RaterLayer]) -> RaterLayer | None:
    """Return the layer whose corrections apply: the consensus, or else the last corrected."""
    return max(
        (layer for layer in layers if len(layer.get_table(ECG_MARKERS))),
        key=lambda layer: (
            layer.rater == CONSENSUS,
            layer.get_table(ECG_MARKERS).rows["made"].max(),
        ),
        default=None,
    )


def set_marker(editor: Editor, average_key: str, name: str, time_s: float | None) -> None:
    """Move marker `name` to `time_s` from R, or with None mark it as not measurable."""
    layer = editor.get_editable_layer()
    marks = _select_marks(layer, average_key)
    splice = Splice(
        layer.rater,
        ECG_MARKERS,
        marks.take(marks.match_tags(lambda tag: tag.label == name)).ids,
        MarkTable.from_times(
            time_s or 0.0, Tag(name, note=average_key), confidence=0.0 if time_s is None else None
        ),
    )
    editor.commit(f"{'Reject' if time_s is None else 'Move'} {name}", [splice])


def reset_markers(editor: Editor, average_key: str) -> None:
    """Remove the rater's corrections of one average."""
    layer = editor.get_editable_layer()
    editor.commit(
        "Reset ECG markers",
        [Splice(layer.rater, ECG_MARKERS, _select_marks(layer, average_key).ids)],
    )


def _select_marks(layer: RaterLayer, average_key: str) -> MarkTable:
    table = layer.get_table(ECG_MARKERS)
    return table.take(table.match_tags(lambda tag: tag.note == average_key))
