"""The exclusions of a recording: from its file, the chain, a rater and the samples themselves."""

from collections.abc import Iterable, Sequence
from functools import reduce

import numpy as np

from fetalview.analysis.events import FILE_SOURCE
from fetalview.annotations.marks.document import REJECTED, SPANS
from fetalview.annotations.marks.layer import CONSENSUS, RaterLayer
from fetalview.annotations.marks.table import MarkTable
from fetalview.chains.result import Result
from fetalview.core import Beats, Channel, Recording, Role, Span, Stretch
from fetalview.core.exclusions import (
    Exclusion,
    ExclusionReason,
    build_exclusions,
    get_exclusion_reason,
    select_excluded_intervals,
)
from fetalview.core.intervals import flag_overlaps, intersect_intervals
from fetalview.measures.heart.rate import flag_long_intervals
from fetalview.measures.signal_damage import list_damage_exclusions


def select_span_layer(layers: Iterable[RaterLayer]) -> RaterLayer | None:
    """Return the layer whose spans the metrics use: the consensus, or else the last edited."""
    ranked_layers = [
        ((layer.rater == CONSENSUS, max(table.rows["made"].max() for table in tables)), layer)
        for layer in layers
        if (
            tables := [table for track in (SPANS, REJECTED) if len(table := layer.get_table(track))]
        )
    ]
    return max(ranked_layers, key=lambda pair: pair[0])[1] if ranked_layers else None


def collect_annotated_exclusions(
    recording: Recording, result: Result | None, layers: Iterable[RaterLayer]
) -> tuple[Exclusion, ...]:
    """Return the gaps and the spans that mark invalid data. Reads no samples."""
    layer = select_span_layer(layers)
    marked_spans, rejected_spans = (
        _select_excluding_spans(layer.get_table(track)) if layer else []
        for track in (SPANS, REJECTED)
    )
    return (
        *(Exclusion(*gap, ExclusionReason.GAP) for gap in recording.gaps),
        *build_exclusions((*recording.spans, *(result.spans if result else ())), rejected_spans),
        *build_exclusions(marked_spans),
    )


def collect_sample_exclusions(
    recording: Recording, result: Result | None, layers: Iterable[RaterLayer]
) -> tuple[Exclusion, ...]:
    """Return the annotated exclusions that invalidate samples, for every heart-rate source."""
    exclusions = collect_annotated_exclusions(recording, result, layers)
    return tuple(item for item in exclusions if item.invalidates_samples)


def collect_rejected_file_spans(layers: Iterable[RaterLayer]) -> tuple[Span, ...]:
    """Return the file's exclusions that a rater rejected, for `chains.masking.get_file_mask`."""
    if (layer := select_span_layer(layers)) is None:
        return ()
    table = layer.get_table(REJECTED)
    table = table.take(table.match_tags(lambda tag: tag.source == FILE_SOURCE))
    return tuple(_select_excluding_spans(table))


def select_beat_leads(recording: Recording) -> tuple[Channel, ...]:
    """Return the leads in which the fetal or neonatal beats are detected."""
    return recording.with_role(Role.ABDOMINAL, Role.FETAL_ECG) or recording.with_role(Role.EEG)


def select_common_intervals(
    exclusions: Sequence[Exclusion], leads: Iterable[Channel]
) -> tuple[Stretch, ...]:
    """Return the intervals excluded on every one of `leads`: one valid lead suffices for beats."""
    lead_intervals = [select_excluded_intervals(exclusions, {lead.label}) for lead in leads]
    return reduce(intersect_intervals, lead_intervals or [select_excluded_intervals(exclusions)])


def find_dropout_intervals(beats: Beats, leads: Sequence[Channel]) -> tuple[Stretch, ...]:
    """Return the RR intervals that may contain a missed beat and are damaged on all `leads`.

    A few missing or clipped samples can erase a QRS complex, but do not invalidate an interval of
    normal length.
    """
    indices = np.flatnonzero(flag_long_intervals(beats.times_s))
    edges_s = np.column_stack((beats.times_s[indices], beats.times_s[indices + 1]))
    for lead in leads:
        if len(edges_s):
            damage = (item.interval for item in list_damage_exclusions(lead))
            missing_mask = [_has_missing_samples(lead.between(*edges)) for edges in edges_s]
            edges_s = edges_s[flag_overlaps(edges_s[:, 0], edges_s[:, 1], damage) | missing_mask]
    return tuple(map(tuple, edges_s.tolist())) if leads else ()


def _has_missing_samples(channel: Channel) -> bool:
    # A long gap between beats is signal loss in any case, and must not be read into memory.
    return bool(np.isnan(channel.read(0, round(10 * channel.fs_hz))).any())


def _select_excluding_spans(table: MarkTable) -> list[Span]:
    marks = table.take(table.match_tags(lambda tag: bool(get_exclusion_reason(tag.label))))
    return [mark.span for mark in marks]
