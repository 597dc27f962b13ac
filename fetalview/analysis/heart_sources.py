"""Heart-rate sources: a chain, a rater, the file's annotations or a recorded channel."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

from fetalview.analysis.ctg_marks import (
    apply_corrections,
    get_figo_marks,
    get_marked_intervals,
    select_events_layer,
)
from fetalview.analysis.exclusions import (
    collect_rejected_file_spans,
    collect_sample_exclusions,
    find_dropout_intervals,
    select_beat_leads,
    select_common_intervals,
    select_span_layer,
)
from fetalview.analysis.newborn import is_neonatal
from fetalview.analysis.reviewed_beats import (
    ReviewedPart,
    assign_beat_types,
    assign_reviewed_parts,
    get_irregular_intervals,
    join_beats,
)
from fetalview.annotations.marks.layer import CONSENSUS, RaterLayer
from fetalview.annotations.references import CONSENSUS_SOURCE, EMBEDDED_SOURCE, RATER_SOURCE_PREFIX
from fetalview.chains.masking import get_file_mask
from fetalview.chains.result import Result
from fetalview.core import (
    LOST_LABELS,
    Beats,
    Channel,
    Heart,
    Recording,
    Role,
    Span,
    Stretch,
    UsageError,
)
from fetalview.core.exclusions import Exclusion, select_excluded_intervals
from fetalview.core.intervals import subtract_intervals, sum_durations_s
from fetalview.measures.ctg.baseline import BASELINE_RATE
from fetalview.measures.ctg.uterine import read_uterine_activity
from fetalview.measures.eeg.signal_loss import mask_channel_intervals
from fetalview.measures.heart.coincidence import POSSIBLY_MATERNAL
from fetalview.measures.heart.heart_analysis import HeartAnalysis, analyse_heart
from fetalview.measures.heart.rate import MIN_RR_S, read_rate_trace
from fetalview.measures.heart.rhythm_events import FETAL_LIMITS_BPM, NEONATAL_LIMITS_BPM

_MATERNAL_LABEL_PATTERN = re.compile(r"(?i)\bm[ _-]?(hr|p)(?![a-z])|mat(ern|\b|_)|mother|pulse")
CHAIN_SOURCE, REVIEWED_SOURCE = "chain", "reviewed"
UTERINE_SOURCE = "uterine"
"""Key of the source without beats, for a recording that can only give contractions."""
_MIN_ECG_RATE_HZ = 100.0
# A rate channel with less than this fraction of another's valid duration is an unused input.
_MIN_SIGNAL_FRACTION = 0.1
TWIN_SUFFIX = ":2"
_FETUSES = (Heart.FETAL, Heart.FETAL2)


@dataclass(frozen=True, eq=False)
class HeartSource:
    """A heart-rate source. `key` names it on the command line, and is stable across edits."""

    key: str
    display_name: str
    fetal: Beats | Channel
    signal_loss: tuple[Stretch, ...]
    maternal: Beats | Channel | None
    # The raters' parts that supply these beats, used for beat types.
    parts: tuple[ReviewedPart, ...] = ()
    # The layer whose corrections of the suggested events apply.
    events_layer: RaterLayer | None = None
    # Invalid data that apply to every source, in addition to its own `signal_loss`.
    exclusions: tuple[Exclusion, ...] = ()
    # Each rater's name with a span that assigns a FIGO class.
    figo_marks: tuple[tuple[str, Span], ...] = ()
    # The file's exclusions that a rater rejected.
    rejected_spans: tuple[Span, ...] = ()

    @property
    def provenance(self) -> str:
        """The display name, plus the rater who corrected the events, if any."""
        layer = self.events_layer
        return self.display_name + (f"; events corrected by {layer.rater}" if layer else "")

    def analyse_heart(self, recording: Recording) -> HeartAnalysis:
        """Analyse the heart rate outside the exclusions, with the raters' types and events."""
        fetal, heart, layer = self.fetal, Heart.FETAL, self.events_layer
        channels = get_file_mask(recording, self.rejected_spans).channels
        recording = replace(recording, channels=channels)
        leads = select_beat_leads(recording) if isinstance(fetal, Beats) else (fetal,)
        signal_loss = (*self.signal_loss, *select_common_intervals(self.exclusions, leads))
        if isinstance(fetal, Beats):
            heart = fetal.heart or heart
            signal_loss += find_dropout_intervals(fetal, leads)
            fetal = assign_beat_types(fetal, signal_loss, self.parts)
        maternal, rater_layers = self.maternal, (layer, *(part.layer for part in self.parts))
        uterine = read_uterine_activity(
            recording.channels,
            recording.duration_s,
            lambda channel: select_excluded_intervals(self.exclusions, {channel.label}),
        )
        heart_analysis = analyse_heart(
            self._mask_channel(fetal) if isinstance(fetal, Channel) else fetal,
            recording.duration_s,
            signal_loss,
            self._mask_channel(maternal) if isinstance(maternal, Channel) else maternal,
            uterine,
            select_excluded_intervals(self.exclusions),
            (
                i
                for rater in rater_layers
                for i in get_irregular_intervals(rater, heart, signal_loss)
            ),
            get_marked_intervals(layer, BASELINE_RATE),
            lambda spans: () if is_neonatal(recording) else self._review_false_signals(spans),
            NEONATAL_LIMITS_BPM if is_neonatal(recording) else FETAL_LIMITS_BPM,
        )
        if layer is None:
            return heart_analysis
        return heart_analysis.with_spans(apply_corrections(layer, heart_analysis.suggestions))

    def _review_false_signals(self, detections: Sequence[Span]) -> list[Span]:
        """Return the possibly maternal spans to exclude: marked, or detected and not rejected."""
        spans = apply_corrections(self.events_layer, detections)
        return [span for span in spans if span.label.casefold() == POSSIBLY_MATERNAL]

    def _mask_channel(self, channel: Channel) -> Channel:
        intervals = select_excluded_intervals(self.exclusions, {channel.label})
        return mask_channel_intervals(channel, intervals)


def select_heart_sources(sources: Sequence[HeartSource], key: str = "") -> list[HeartSource]:
    """Return the source `key`, or the default if it is empty, followed by its twin's."""
    keys = [source.key for source in sources]
    requested_key = (
        RATER_SOURCE_PREFIX + CONSENSUS if key == CONSENSUS_SOURCE else key or next(iter(keys), "")
    )
    if key and requested_key not in keys:
        remedy = f"use one of {', '.join(keys)}" if keys else "this recording has none"
        raise UsageError(f"there is no heart rate from {key!r}; {remedy}")
    return [
        source for source in sources if source.key in (requested_key, requested_key + TWIN_SUFFIX)
    ]


def list_heart_sources(
    recording: Recording,
    result: Result | None,
    layers: Iterable[RaterLayer],
    file_beats: Iterable[Beats] = (),
) -> list[HeartSource]:
    """Return all sources, the default first: reviewed beats if any, or else the chain's.

    A source without a maternal series uses the chain's.
    """
    layers, full_intervals = tuple(layers), ((0.0, recording.duration_s),)
    rate_channels = recording.with_role(Role.HEART_RATE)
    maternal_channels = [
        channel for channel in rate_channels if _MATERNAL_LABEL_PATTERN.search(channel.label)
    ]
    detected_beats = dict(result.beats) if result else {}
    file_series = {beats.heart: beats for beats in file_beats}
    default_events_layer, span_layer = select_events_layer(layers), select_span_layer(layers)

    def select_maternal(*preferred_series: Beats | Channel | None) -> Beats | Channel | None:
        choices = (
            *preferred_series,
            detected_beats.get(Heart.MATERNAL),
            *maternal_channels,
            file_series.get(Heart.MATERNAL),
        )
        return next((choice for choice in choices if choice), None)

    def iter_sources() -> Iterator[HeartSource]:
        for heart in _FETUSES:
            if result and heart in detected_beats:
                is_supplied = heart in result.supplied_hearts
                name = (
                    "supplied to the chain" if is_supplied else f"detected by {result.chain.name}"
                )
                loss = (*result.signal_loss, *(span_layer.signal_loss if span_layer else ()))
                beats = detected_beats[heart]
                beats = beats if beats.heart is heart else replace(beats, heart=heart)
                yield _build_beat_source(CHAIN_SOURCE, name, beats, loss, select_maternal())
        for layer, heart in product(layers, _FETUSES):
            if beats := layer.get_beats(heart):
                yield _build_beat_source(
                    RATER_SOURCE_PREFIX + layer.rater,
                    f"annotated by {layer.rater}",
                    beats,
                    layer.signal_loss,
                    select_maternal(layer.get_beats(Heart.MATERNAL)),
                    (ReviewedPart(layer, full_intervals),),
                    select_events_layer([layer]),
                )
        for channel in _sort_unused_last([c for c in rate_channels if c not in maternal_channels]):
            key, name = f"channel:{channel.label}", f"Recorded {channel.label}"
            rate_layer = select_events_layer(layers, is_recorded_rate=True)
            loss = rate_layer.signal_loss if rate_layer else ()
            maternal = select_maternal(*maternal_channels)
            yield HeartSource(key, name, channel, loss, maternal, (), rate_layer)
        loss = tuple(s.stretch for s in recording.spans if s.label in LOST_LABELS and not s.channel)
        maternal = select_maternal(file_series.get(Heart.MATERNAL))
        for beats in filter(None, map(file_series.get, _FETUSES)):
            yield _build_beat_source(EMBEDDED_SOURCE, "in the file", beats, loss, maternal)

    base_sources = list(iter_sources())
    ordered_sources = _build_reviewed_sources(recording, layers, base_sources) + base_sources
    if result and result.supplied_hearts:  # Supplied beats make the chain the default source.
        ordered_sources.sort(
            key=lambda source: source.key.removesuffix(TWIN_SUFFIX) != CHAIN_SOURCE
        )
    exclusions = collect_sample_exclusions(recording, result, layers)
    if not ordered_sources and _has_only_uterine_activity(recording):
        ordered_sources = [
            HeartSource(UTERINE_SOURCE, "Uterine activity only", Beats((), Heart.FETAL), (), None)
        ]
    figo_marks = tuple((item.rater, mark.span) for item in layers for mark in get_figo_marks(item))
    sources = []
    for source in ordered_sources:
        # Spans have no fetus identifier, so a rater's marks apply to the first fetus only.
        is_twin = isinstance(source.fetal, Beats) and source.fetal.heart is Heart.FETAL2
        sources.append(
            replace(
                source,
                exclusions=exclusions,
                rejected_spans=collect_rejected_file_spans(layers),
                events_layer=None if is_twin else source.events_layer or default_events_layer,
                figo_marks=() if is_twin else figo_marks,
            )
        )
    return sources


def _build_beat_source(key: str, description: str, beats: Beats, *fields: Any) -> HeartSource:
    """Return a source named for the fetus of `beats`; `fields` follow `HeartSource.fetal`."""
    is_twin = beats.heart is Heart.FETAL2
    name = f"Beats {description}" + ", second fetus" * is_twin
    return HeartSource(key + TWIN_SUFFIX * is_twin, name, beats, *fields)


def _sort_unused_last(channels: Sequence[Channel]) -> list[Channel]:
    """Return `channels` stably sorted, with those below `_MIN_SIGNAL_FRACTION` last."""
    if len(channels) < 2:
        return list(channels)
    valid_s = {channel: read_rate_trace(channel, channel.stop_s).valid_s for channel in channels}
    min_valid_s = _MIN_SIGNAL_FRACTION * max(valid_s.values())
    return sorted(channels, key=lambda channel: valid_s[channel] < min_valid_s)


def _has_only_uterine_activity(recording: Recording) -> bool:
    """Return whether `recording` has a uterine signal but no lead sampled fast enough for ECG."""
    return bool(recording.with_role(Role.UTERINE, Role.ABDOMINAL)) and all(
        lead.fs_hz < _MIN_ECG_RATE_HZ for lead in select_beat_leads(recording)
    )


def _build_reviewed_sources(
    recording: Recording, layers: Sequence[RaterLayer], base_sources: Sequence[HeartSource]
) -> list[HeartSource]:
    """For each fetus, combine the reviewed beats with the first of `base_sources` elsewhere."""
    parts_by_heart = {heart: assign_reviewed_parts(layers, heart) for heart in _FETUSES}
    sources = []
    for heart, parts in parts_by_heart.items() if any(parts_by_heart.values()) else ():
        series = ((s, s.fetal) for s in base_sources if isinstance(s.fetal, Beats))
        base, beats = next(
            ((s, b) for s, b in series if b.heart is heart), (None, Beats((), heart))
        )
        # A review without any beats must not displace a recorded rate.
        if not parts or (base is None and Role.HEART_RATE in recording.roles):
            key = REVIEWED_SOURCE + TWIN_SUFFIX * (heart is Heart.FETAL2)
            sources += [replace(base, key=key)] if base else []
            continue
        beats, loss = join_beats(
            parts, beats, base.signal_loss if base else (), recording.duration_s
        )
        recorded_intervals = subtract_intervals([(0.0, recording.duration_s)], recording.gaps)
        unreviewed_intervals = subtract_intervals(
            recorded_intervals, (interval for part in parts for interval in part.intervals)
        )
        name = f"reviewed by {' and '.join(part.layer.rater for part in parts)}"
        if (unreviewed_s := sum_durations_s(unreviewed_intervals)) > MIN_RR_S:
            reviewed_pct = 100 - 100 * unreviewed_s / sum_durations_s(recorded_intervals)
            name += f" ({min(reviewed_pct, 99):.0f} %)"
            if base:
                base_name = base.display_name.removeprefix("Beats ").removesuffix(", second fetus")
                name += f", elsewhere {base_name}"
        base_parts = [
            replace(p, intervals=unreviewed_intervals) for p in (base.parts if base else ())
        ]
        maternal = base.maternal if base else None
        if maternal_parts := assign_reviewed_parts(layers, Heart.MATERNAL):
            base_maternal = maternal if isinstance(maternal, Beats) else Beats((), Heart.MATERNAL)
            joined_beats, _ = join_beats(maternal_parts, base_maternal, (), recording.duration_s)
            maternal = joined_beats or maternal
        sources.append(
            _build_beat_source(REVIEWED_SOURCE, name, beats, loss, maternal, (*parts, *base_parts))
        )
    return sources
