"""Application of a rater's corrections to suggested CTG and rhythm events."""

from collections.abc import Container, Iterable, Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from fetalview.annotations.edits.span_edits import build_span_table, flag_open_suggestions
from fetalview.annotations.marks.document import REJECTED, SPANS
from fetalview.annotations.marks.exhaustive_reviews import get_exhaustive_reviews
from fetalview.annotations.marks.layer import CONSENSUS, RaterLayer
from fetalview.annotations.marks.table import MarkTable, Origin
from fetalview.core import LOST_LABELS, Floats, Heart, Span, Stretch
from fetalview.core.intervals import flag_contained_times, flag_overlaps
from fetalview.measures.ctg.baseline import BASELINE_RATE
from fetalview.measures.ctg.contractions import CONTRACTION
from fetalview.measures.ctg.events import parse_event_label
from fetalview.measures.heart.coincidence import POSSIBLY_MATERNAL
from fetalview.measures.heart.rhythm_events import BEAT_EVENT_LABELS, EPISODE_LABELS, RHYTHM_LABELS

CTG_ANALYSIS, RHYTHM_ANALYSIS = HEART_ANALYSES = "CTG analysis", "Rhythm analysis"
"""Sources of the suggestions derived from the heart rate, used instead of a chain name."""

FIGO_CLASSES = {f"figo {name}": name for name in ("normal", "suspicious", "pathological")}
"""The class that a rater assigns with a span, by the span's case-folded label."""

_EVENT_FAMILY, _RHYTHM_FAMILY = "event", "rhythm"
# The note of an irregular interval that was accepted with a heart's beat types.
_BEAT_TYPE_NOTES = {heart: f"{heart.caption} beats" for heart in Heart}


@lru_cache(maxsize=256)
def _get_label_family(label: str) -> str:
    """Return the family of `label` within which marks replace suggestions; "" if it has none."""
    if parse_event_label(label):
        return _EVENT_FAMILY
    if (label := label.casefold()) in EPISODE_LABELS:
        return _RHYTHM_FAMILY
    return label if label in (CONTRACTION, POSSIBLY_MATERNAL, *BEAT_EVENT_LABELS) else ""


def get_suggestion_source(span: Span) -> str:
    return RHYTHM_ANALYSIS if span.label.casefold() in RHYTHM_LABELS else CTG_ANALYSIS


def group_suggestions(spans: Sequence[Span]) -> dict[str, list[Span]]:
    """Return the heart analysis's `spans` by their source."""
    return {
        source: [span for span in spans if get_suggestion_source(span) == source]
        for source in HEART_ANALYSES
    }


def _select_ctg_marks(table: MarkTable, extra_labels: Container[str] = ()) -> MarkTable:
    """Return the CTG marks of `table`, except intervals stored with accepted beat types."""
    return table.take(
        table.match_tags(
            lambda t: (
                (bool(_get_label_family(t.label)) or t.label.casefold() in extra_labels)
                and t.note not in _BEAT_TYPE_NOTES.values()
            )
        )
    )


def get_marked_spans(layer: RaterLayer) -> list[Span]:
    """Return the rater's events, contractions, rhythms and possibly maternal intervals."""
    return [mark.span for mark in _select_ctg_marks(layer.get_table(SPANS)) if mark.duration_s]


def get_figo_marks(layer: RaterLayer) -> MarkTable:
    table = layer.get_table(SPANS)
    return table.take(table.match_tags(lambda tag: tag.label.casefold() in FIGO_CLASSES))


def apply_corrections(layer: RaterLayer | None, suggestions: Sequence[Span]) -> list[Span]:
    """Return the marks in `layer`, and the `suggestions` neither rejected nor replaced."""
    if layer is None:
        return list(suggestions)
    return [*get_marked_spans(layer), *select_open_events(layer, suggestions)]


def get_marked_intervals(
    layer: RaterLayer | None, label: str, heart: Heart = Heart.FETAL
) -> tuple[Stretch, ...]:
    """Return the intervals marked `label`, except those accepted for another heart's beats."""
    if layer is None:
        return ()
    table = layer.get_table(SPANS)
    other_heart_notes = {_BEAT_TYPE_NOTES[h] for h in Heart if h is not heart}
    label_mask = table.match_tags(
        lambda tag: tag.label.casefold() == label and tag.note not in other_heart_notes
    )
    return table.take(label_mask).intervals


def select_events_layer(
    layers: Iterable[RaterLayer], is_recorded_rate: bool = False
) -> RaterLayer | None:
    """Return the layer whose corrections apply: the consensus, or else the last corrected.

    Signal-loss marks count as corrections only if `is_recorded_rate`; beats have their own.
    """
    extra_labels = (BASELINE_RATE, *(LOST_LABELS if is_recorded_rate else ()))

    def get_corrections(layer: RaterLayer) -> MarkTable:
        rater_marks = _select_ctg_marks(layer.get_table(SPANS), extra_labels)
        return rater_marks.merge_table(_select_ctg_marks(layer.get_table(REJECTED)))

    ranked_layers = [
        ((layer.rater == CONSENSUS, table.rows["made"].max()), layer)
        for layer in layers
        if len(table := get_corrections(layer))
    ]
    return max(ranked_layers, key=lambda pair: pair[0])[1] if ranked_layers else None


def select_open_events(layer: RaterLayer, suggestions: Sequence[Span]) -> list[Span]:
    """Return the `suggestions` that the rater has neither rejected nor replaced."""
    table = build_span_table(suggestions, "")
    closed_mask = flag_replaced_events(layer, table) | flag_implied_rejections(layer, table)
    open_marks = table.take(flag_open_suggestions(layer, table) & ~closed_mask)
    return sorted((mark.span for mark in open_marks), key=lambda span: span.stretch)


def flag_replaced_events(layer: RaterLayer, suggestions: MarkTable) -> NDArray[np.bool_]:
    """Return a mask of the `suggestions` that a marked span of their family replaces.

    One of the two must contain the other's midpoint. A suggestion that was accepted unchanged
    replaces only itself.
    """
    marks = _select_ctg_marks(layer.get_table(SPANS))
    marks = marks.take(marks.rows["duration_s"] > 0)
    replaced_mask = np.zeros(len(suggestions), dtype=bool)
    for family in {_get_label_family(tag.label) for tag in marks.used_tags}:
        family_marks = marks.take(_flag_family(marks, family))
        family_mask = _flag_family(suggestions, family)
        is_unchanged = family_marks.match_tags(lambda tag: tag.origin is Origin.ACCEPTED) & np.isin(
            _get_midpoints_s(family_marks), _get_midpoints_s(suggestions)
        )
        family_marks = family_marks.take(~is_unchanged)
        midpoints = [(time_s, time_s + 1e-6) for time_s in _get_midpoints_s(family_marks).tolist()]
        replaced_mask |= family_mask & (
            flag_contained_times(family_marks.intervals, _get_midpoints_s(suggestions))
            | flag_overlaps(suggestions.times_s, suggestions.stops_s, midpoints)
        )
    return replaced_mask


def flag_implied_rejections(layer: RaterLayer, suggestions: MarkTable) -> NDArray[np.bool_]:
    """Return a mask of the `suggestions` that an exhaustive review rejected."""
    rejected_mask = np.zeros(len(suggestions), dtype=bool)
    for labels, intervals in get_exhaustive_reviews(layer):
        for family in set(map(_get_label_family, labels)) - {""}:
            rejected_mask |= _flag_family(suggestions, family) & flag_contained_times(
                intervals, _get_midpoints_s(suggestions)
            )
    return rejected_mask


def _flag_family(table: MarkTable, family: str) -> NDArray[np.bool_]:
    return table.match_tags(lambda tag: _get_label_family(tag.label) == family)


def _get_midpoints_s(table: MarkTable) -> Floats:
    return (table.times_s + table.stops_s) / 2
