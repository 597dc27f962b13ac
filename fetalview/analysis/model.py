"""`analyse_recording`, the single entry point that computes all reported metrics."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from fetalview.analysis.eeg import build_derived_eeg
from fetalview.analysis.eeg_summary import EegSummary, summarise_eeg
from fetalview.analysis.events import EventList, build_detection_tables, merge_events
from fetalview.analysis.exclusions import collect_annotated_exclusions, select_span_layer
from fetalview.analysis.heart_scope import HeartScope
from fetalview.analysis.heart_sources import list_heart_sources, select_heart_sources
from fetalview.analysis.heart_summary import HeartSummary, interval_to_json, summarise_heart
from fetalview.annotations.edits.ecg_markers import select_marker_layer
from fetalview.annotations.marks.layer import RaterLayer
from fetalview.chains.result import Result
from fetalview.core import Beats, Progress, Recording, Role, Stretch, no_progress
from fetalview.core.derivation import Derivation
from fetalview.core.exclusions import Exclusion, ExclusionReason, select_excluded_intervals
from fetalview.core.intervals import subtract_intervals


@dataclass(frozen=True, eq=False)
class Annotations:
    """A thread-safe snapshot of the annotations that an analysis may use."""

    layers: tuple[RaterLayer, ...] = ()
    # The beats in the file and its sidecar files, each with its heart.
    file_beats: tuple[Beats, ...] = ()


@dataclass(frozen=True, eq=False)
class AnalysisOptions:
    # Key of the heart-rate source; empty for the default.
    rate_from: str = ""
    montage: tuple[Derivation, ...] = ()
    # The interval that the metrics cover; None for the full recording.
    interval: Stretch | None = None
    # Labels of the EEG channels to analyse; empty for all.
    channels: tuple[str, ...] = ()
    # Set to False to skip the heart or the EEG analysis.
    include_heart: bool = True
    include_eeg: bool = True
    # Intermediate EEG results. Reuse it only while the recording, result and montage are the same.
    eeg_cache: dict[Any, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Analysis:
    recording: Recording
    annotations: Annotations
    result: Result | None
    interval: Stretch
    # The selected source's heart, then its twin's.
    hearts: tuple[HeartSummary, ...]
    eeg: EegSummary | None

    @property
    def heart(self) -> HeartSummary | None:
        return self.hearts[0] if self.hearts else None

    @cached_property
    def beats(self) -> Beats | None:
        """The first heart's beats, with the types that the metrics use."""
        return self.heart.scope.reading.beats_with_subtypes if self.heart else None

    @cached_property
    def exclusions(self) -> tuple[Exclusion, ...]:
        """All exclusions that overlap `interval`, sorted by time."""
        annotated_exclusions = collect_annotated_exclusions(
            self.recording, self.result, self.annotations.layers
        )
        # Fetal signal loss depends on the rate source, so it is taken from `scope.reading`.
        exclusions = [
            item
            for item in (*annotated_exclusions, *(self.eeg.eeg.damage if self.eeg else ()))
            if item.reason is not ExclusionReason.NO_HEART_RATE
        ]
        if self.heart:
            exclusions += (
                Exclusion(*interval, ExclusionReason.MATERNAL_RATE)
                for interval in self.heart.scope.reading.possibly_maternal
            )
            unexplained_loss = subtract_intervals(
                self.heart.scope.reading.signal_loss, select_excluded_intervals(exclusions)
            )
            exclusions += (Exclusion(*i, ExclusionReason.NO_HEART_RATE) for i in unexplained_loss)
        start_s, stop_s = self.interval
        exclusions = [e for e in exclusions if e.start_s < stop_s and e.stop_s >= start_s]
        return tuple(sorted(dict.fromkeys(exclusions), key=lambda item: item.interval))

    @cached_property
    def events(self) -> EventList:
        """The detections, the file's annotations and the raters' marks, in the full recording."""
        suggestions = self.heart.scope.reading.suggestions if self.heart else ()
        deciding_layer = select_span_layer(self.annotations.layers)
        if self.heart and (source := self.heart.scope.source):
            deciding_layer = deciding_layer if self.eeg else source.events_layer or deciding_layer
        layers = sorted(self.annotations.layers, key=lambda layer: layer is not deciding_layer)
        detections = build_detection_tables(self.result, suggestions)
        return merge_events(detections, self.recording.spans, layers)

    def to_json(self) -> dict[str, Any]:
        return {
            "heart": self.heart and self.heart.to_json(),
            "eeg": self.eeg and self.eeg.to_json(),
            "exclusions": [
                {
                    **interval_to_json((item.start_s, item.stop_s)),
                    "reason": str(item.reason),
                    "channel": item.channel,
                }
                for item in self.exclusions
            ],
        }


def analyse_recording(
    recording: Recording,
    annotations: Annotations,
    result: Result | None,
    options: AnalysisOptions | None = None,
    progress: Progress = no_progress,
) -> Analysis:
    """Analyse `recording`. `result` is a chain's output for all of it, or None without a chain."""
    options = options or AnalysisOptions()
    interval = options.interval or (0.0, recording.duration_s)
    hearts = tuple(
        _summarise_hearts(recording, annotations, result, options.rate_from, interval)
        if options.include_heart
        else ()
    )
    eeg_summary = None
    if options.include_eeg:
        eeg = build_derived_eeg(
            recording.select(options.channels) if options.channels else recording,
            result,
            annotations.layers,
            options.montage,
        )
        eeg = eeg.crop(*interval) if options.interval else eeg.with_cache(options.eeg_cache)
        if any(channel.n_samples for channel in eeg.sources):
            eeg_summary = summarise_eeg(eeg, progress)
    return Analysis(recording, annotations, result, interval, hearts, eeg_summary)


def _summarise_hearts(
    recording: Recording,
    annotations: Annotations,
    result: Result | None,
    rate_from: str,
    interval: Stretch,
) -> Iterable[HeartSummary]:
    sources = select_heart_sources(
        list_heart_sources(recording, result, annotations.layers, annotations.file_beats), rate_from
    )
    # EEG without a detectable heartbeat has no heart metrics; this is not signal loss.
    if recording.roles <= {Role.EEG, Role.OTHER} and not any(source.fetal for source in sources):
        return
    for source in sources:
        heart_analysis = source.analyse_heart(recording)
        marker_layer = select_marker_layer(annotations.layers)
        yield summarise_heart(
            HeartScope(heart_analysis, interval, source, recording, result, marker_layer)
        )
