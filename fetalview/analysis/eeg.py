"""Construction of the derived EEG (cleaned, re-referenced, annotated) and event lookup."""

import re
from collections import ChainMap
from collections.abc import Iterable, Sequence
from dataclasses import replace

from fetalview.analysis.events import merge_events
from fetalview.analysis.exclusions import (
    collect_annotated_exclusions,
    collect_rejected_file_spans,
    select_span_layer,
)
from fetalview.analysis.fetal_ecg import FetalEcg
from fetalview.analysis.heart_sources import HeartSource
from fetalview.annotations.marks.document import REJECTED
from fetalview.annotations.marks.layer import RaterLayer
from fetalview.chains.masking import get_file_mask
from fetalview.chains.result import Result
from fetalview.core import Beats, Heart, Progress, Recording, Role, Span, Stretch, no_progress
from fetalview.core.derivation import Derivation
from fetalview.measures.ctg.events import DECELERATION
from fetalview.measures.ctg.uterine import read_uterine_activity
from fetalview.measures.eeg.derived import DerivedEeg
from fetalview.measures.eeg.limits import EegLimits
from fetalview.measures.eeg.patterns import PATTERNS
from fetalview.measures.eeg.seizures import DISCHARGE_LABELS
from fetalview.measures.heart.heart_analysis import HeartAnalysis, analyse_heart
from fetalview.methods.scalp.eeg_patterns import EegPatterns

T_QRS_RISE = "T/QRS rise"
MEASURED_EVENTS = (T_QRS_RISE, DECELERATION.capitalize())
_STATES = ("Awake", "Active sleep", "Quiet sleep", "Indeterminate sleep")
_BACKGROUND_LABELS = frozenset(label.casefold() for label in (*PATTERNS, *_STATES))


def is_background_label(label: str) -> bool:
    """Return whether `label` names a background pattern or a state, which can last for hours."""
    return label.casefold() in _BACKGROUND_LABELS


def build_derived_eeg(
    recording: Recording,
    result: Result | None,
    layers: Iterable[RaterLayer],
    montage: Sequence[Derivation] = (),
) -> DerivedEeg:
    """Build the EEG with the limits and the measurements of the chain's `eeg-patterns` step."""
    cleaned_channels = {channel.label: channel for channel in result.channels} if result else {}
    steps = [link.step for link in (result.chain.active_links if result else ())]
    patterns_step = next((step for step in steps if isinstance(step, EegPatterns)), None)
    # A later step may have changed the samples that `eeg-patterns` measured.
    step_cache = result.eeg_cache if result and steps[-1:] == [patterns_step] else {}
    layers = tuple(layers)
    layer = select_span_layer(layers)
    file_mask = get_file_mask(recording, collect_rejected_file_spans(layers))
    recording = replace(recording, channels=file_mask.channels)
    return DerivedEeg(
        [cleaned_channels.get(channel.label, channel) for channel in recording.with_role(Role.EEG)],
        tuple(montage),
        patterns_step.limits if patterns_step else EegLimits(),
        result.spans if result else (),
        layer.spans if layer else (),
        [mark.span for mark in layer.get_table(REJECTED)] if layer else (),
        [result.beats[h].times_s for h in Heart if h in result.beats] if result else (),
        layer.rater if layer else "",
        collect_annotated_exclusions(recording, result, layers),
        recording.with_role(Role.EEG),
        recording.channels,
        _select_discharges(recording, result if patterns_step else None, layer),
        ChainMap({}, step_cache),
    )


def _select_discharges(
    recording: Recording, result: Result | None, layer: RaterLayer | None
) -> list[Span] | None:
    """Return the unrejected discharges; None if there are none and no `result` to detect them."""
    detections = (
        {result.chain.name: [s for s in result.spans if s.label in DISCHARGE_LABELS]}
        if result
        else {}
    )
    events = merge_events(detections, recording.spans, [layer] if layer else [])
    spans = [event.span for event in events.unrejected.select_events(DISCHARGE_LABELS)]
    return spans if spans or result else None


def analyse_labour(recording: Recording, source: HeartSource | None) -> HeartAnalysis:
    """Analyse heart rate and contractions; only contractions if `source` is None."""
    if source:
        return source.analyse_heart(recording)
    uterine = read_uterine_activity(recording.channels, recording.duration_s)
    return analyse_heart(Beats(), recording.duration_s, uterine=uterine)


def is_st_event(label: str) -> bool:
    """Return whether `label` refers to the ST segment or the T wave."""
    return bool(re.search(r"(?i)\b(t\W?qrs|st|t\W?wave)\b", label))


def find_event_intervals(
    label: str,
    eeg: DerivedEeg,
    recording: Recording,
    result: Result | None,
    source: HeartSource | None,
    progress: Progress = no_progress,
) -> tuple[list[Stretch], str]:
    """Return the intervals of the events labelled `label`, and their source.

    The source is the first of: the rater, the heart measurements, the file and the chain.
    Decelerations come from the heart-rate metrics, which include the rater's corrections.
    """
    requested_label = label.strip().casefold()

    def select_intervals(spans: Iterable[Span]) -> list[Stretch]:
        return sorted({span.stretch for span in spans if span.label.casefold() == requested_label})

    if source and requested_label == DECELERATION:
        events = source.analyse_heart(recording).events
        return [e.interval for e in events if e.label == DECELERATION], source.provenance
    if marked_intervals := select_intervals(eeg.marked_spans):
        return marked_intervals, f"Annotations of {eeg.rater}"
    if source and requested_label == T_QRS_RISE.casefold():
        heart_analysis, interval = source.analyse_heart(recording), (0.0, recording.duration_s)
        ecg = FetalEcg(recording, result, heart_analysis, interval, source.exclusions)
        if trend := ecg.compute_t_qrs_trend(progress=progress):
            return [span.stretch for span in trend.rises], f"T/QRS of {trend.lead_label}"
    if file_intervals := select_intervals(recording.spans):
        return file_intervals, "The file's annotations"
    rejected_spans = {replace(span, note="") for span in eeg.rejected_spans}
    if suggested_intervals := select_intervals(
        span for span in eeg.suggested_spans if replace(span, note="") not in rejected_spans
    ):
        return suggested_intervals, "The chain's suggestions"
    return [], ""
