"""Analysis of one fetal heart over a full recording, with maternal rate and contractions."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fetalview.core import Beats, Channel, Span, Stretch
from fetalview.core.intervals import flag_contained_times, merge_intervals
from fetalview.core.marks import DOUBTFUL
from fetalview.measures.ctg.baseline import find_baseline, fit_marked_baseline
from fetalview.measures.ctg.contractions import CONTRACTION, Contraction, build_marked_contraction
from fetalview.measures.ctg.episodes import (
    BaselineChange,
    Episode,
    find_baseline_changes,
    find_episodes,
)
from fetalview.measures.ctg.events import CtgEvent, compute_deviation, find_events, measure_events
from fetalview.measures.ctg.false_signals import find_false_signals
from fetalview.measures.ctg.trace import RateTrace
from fetalview.measures.ctg.uterine import UterineActivity
from fetalview.measures.heart.beat_types import SuggestedRhythm, suggest_rhythm
from fetalview.measures.heart.coincidence import POSSIBLY_MATERNAL, find_maternal_beats
from fetalview.measures.heart.rate import (
    RrIntervals,
    build_trace_from_rr,
    compute_rr_intervals,
    extend_to_edges,
    read_rate_trace,
)
from fetalview.measures.heart.rhythm_events import (
    FETAL_LIMITS_BPM,
    RHYTHM_LABELS,
    RhythmEvent,
    TypedBeats,
    detect_rhythm_events,
    flag_rejected_beats,
    measure_rhythm_events,
)
from fetalview.measures.heart.variability import select_nn_intervals


@dataclass(frozen=True, eq=False)
class HeartAnalysis:
    """Rate traces, beats and events used by the heart metrics, the CTG view and the report."""

    duration_s: float
    rate: RateTrace
    # The rate within `possibly_maternal`, which `rate` and every metric exclude.
    false_rate: RateTrace
    baseline: RateTrace
    # The rate over normal-to-normal intervals alone. For a recorded rate it is `rate`.
    normal_rate: RateTrace
    # The next four fields are None if the source is a recorded rate, which has no individual beats.
    beats: Beats | None
    rhythm: SuggestedRhythm | None
    intervals: RrIntervals | None
    nn_intervals: RrIntervals | None
    maternal_rate: RateTrace | None
    maternal_beats: Beats | None
    uterine: RateTrace | None
    uterine_unit: str
    # The reason that the abdominal leads yield no `uterine` trace; empty otherwise.
    uterine_missing_reason: str = ""
    events: tuple[CtgEvent, ...] = ()
    contractions: tuple[Contraction, ...] = ()
    possibly_maternal: tuple[Stretch, ...] = ()
    rhythm_events: tuple[RhythmEvent, ...] = ()
    # The four preceding fields as detected spans, before rater edits, with measurements as notes.
    suggestions: tuple[Span, ...] = ()

    @property
    def signal_loss(self) -> tuple[Stretch, ...]:
        return self.rate.find_intervals(np.isnan(self.rate.values))

    @property
    def last_signal_s(self) -> float:
        """The time of the last valid sample of `rate`; 0 if there is none."""
        return float(self.rate.times_s[np.isfinite(self.rate.values)].max(initial=0))

    @cached_property
    def episodes(self) -> tuple[Episode, ...]:
        return find_episodes(self.rate, self.baseline)

    @cached_property
    def baseline_changes(self) -> tuple[BaselineChange, ...]:
        return find_baseline_changes(self.rate, self.baseline)

    @cached_property
    def typed_beats(self) -> TypedBeats:
        """The beats with their base types; empty for a recorded rate."""
        if self.beats is None or self.intervals is None or self.rhythm is None:
            return TypedBeats(np.empty(0), np.empty(0), np.empty(0, object))
        return TypedBeats.from_rhythm(self.beats.times_s, self.intervals.rr_s, self.rhythm)

    @cached_property
    def beats_with_subtypes(self) -> Beats | None:
        """`beats` with the types that the metrics use, and the subtypes that a rater gave."""
        if self.beats is None or self.rhythm is None:
            return None
        types = self.rhythm.types
        if self.beats.types is not None:
            types = np.where(
                (self.beats.types == "") | (types == DOUBTFUL), types, self.beats.types
            )
        return replace(self.beats, types=types)

    def select_events(self, interval: Stretch) -> tuple[CtgEvent, ...]:
        """Return the events whose extreme lies in `interval`."""
        return tuple(event for event in self.events if interval[0] <= event.extreme_s < interval[1])

    def select_contractions(self, interval: Stretch) -> tuple[Contraction, ...]:
        return tuple(item for item in self.contractions if interval[0] <= item.peak_s < interval[1])

    def with_spans(self, spans: Iterable[Span]) -> HeartAnalysis:
        """Return a copy with `spans` as its events, contractions and rhythm events."""
        spans = sorted(spans, key=lambda span: span.stretch)
        contraction_by_interval = {item.interval: item for item in self.contractions}
        contractions = tuple(
            contraction_by_interval.get(interval)
            or build_marked_contraction(self.uterine, interval)
            for interval in (s.stretch for s in spans if s.label.casefold() == CONTRACTION)
        )
        return replace(
            self._with_rhythm_spans(spans),
            events=measure_events(spans, compute_deviation(self.rate, self.baseline), contractions),
            contractions=contractions,
        )

    def _with_rhythm_spans(self, spans: Iterable[Span]) -> HeartAnalysis:
        """Return a copy with the rhythm events in `spans`.

        Beats of a rejected premature beat, couplet, run or pause become `DOUBTFUL`.
        """
        labelled_intervals = [(s.label.casefold(), s.stretch) for s in spans]
        labelled_intervals = [item for item in labelled_intervals if item[0] in RHYTHM_LABELS]
        analysis = self
        if self.rhythm is not None:
            rejected_mask = flag_rejected_beats(
                self.typed_beats, self.rhythm_events, labelled_intervals
            )
            types = np.where(rejected_mask, DOUBTFUL, self.rhythm.types)
            analysis = replace(self, rhythm=replace(self.rhythm, types=types))
        return replace(
            analysis, rhythm_events=measure_rhythm_events(analysis.typed_beats, labelled_intervals)
        )


def analyse_heart(
    fetal_source: Beats | Channel,
    duration_s: float,
    signal_loss: Iterable[Stretch] = (),
    maternal_source: Beats | Channel | None = None,
    uterine: UterineActivity | None = None,
    gaps: Iterable[Stretch] = (),
    irregular_intervals: Iterable[Stretch] = (),
    baseline_intervals: Iterable[Stretch] = (),
    review_false_signals: Callable[[Sequence[Span]], Iterable[Span]] = list,
    limits_bpm: tuple[float, float] = FETAL_LIMITS_BPM,
) -> HeartAnalysis:
    """Analyse the fetal heart. Each source is a beat series or a recorded rate channel.

    `signal_loss` masks the fetal series, and `gaps` masks both. `irregular_intervals` and
    `baseline_intervals` are a rater's marks of irregular rhythm and of baseline rate.
    `review_false_signals` maps the detected false signals to the spans to exclude. A rate outside
    `limits_bpm` is a bradycardia or a tachycardia.
    """
    gaps = tuple(gaps)
    signal_loss = (*signal_loss, *gaps)
    uterine = uterine or UterineActivity()
    intervals, rate = _compute_rate(fetal_source, duration_s, signal_loss)
    maternal_rate = (
        None if maternal_source is None else _compute_rate(maternal_source, duration_s, gaps)[1]
    )
    maternal_beats = maternal_source if isinstance(maternal_source, Beats) else None
    if isinstance(fetal_source, Channel):
        detections = find_false_signals(rate, maternal_rate, uterine.trace)
    elif maternal_rate is not None:
        maternal_s = maternal_beats.times_s if maternal_beats else None
        detections = find_maternal_beats(fetal_source.times_s, rate, maternal_s, maternal_rate)
    else:
        detections = ()
    false_spans = [_build_span(interval, POSSIBLY_MATERNAL) for interval in detections]
    false_intervals = merge_intervals(span.stretch for span in review_false_signals(false_spans))
    false_rate = RateTrace(
        np.where(flag_contained_times(false_intervals, rate.times_s), rate.values, np.nan)
    )
    if false_intervals:
        signal_loss += false_intervals
        intervals, rate = _compute_rate(fetal_source, duration_s, signal_loss)
    irregular_intervals = tuple(irregular_intervals)
    rhythm, nn_intervals, normal_rate = None, None, rate.mask_intervals(irregular_intervals)
    rhythm_events: tuple[RhythmEvent, ...] = ()
    if isinstance(fetal_source, Beats) and intervals is not None:
        rhythm = suggest_rhythm(fetal_source, signal_loss)
        typed_beats = TypedBeats.from_rhythm(fetal_source.times_s, intervals.rr_s, rhythm)
        rhythm_events = detect_rhythm_events(typed_beats, rhythm.irregular_intervals, limits_bpm)
        irregular_intervals = merge_intervals((*rhythm.irregular_intervals, *irregular_intervals))
        rhythm = replace(rhythm, irregular_intervals=irregular_intervals)
        nn_intervals = select_nn_intervals(intervals, rhythm)
        normal_rate = build_trace_from_rr(nn_intervals, duration_s)
    baseline = fit_marked_baseline(find_baseline(rate, uterine.trace), rate, baseline_intervals)
    events = measure_events(
        find_events(rate, baseline), compute_deviation(rate, baseline), uterine.contractions
    )
    suggestions = (
        *(_build_span(event.interval, event.label, note=event.description) for event in events),
        *(
            _build_span(item.interval, CONTRACTION, uterine.channel_label, item.description)
            for item in uterine.contractions
        ),
        *false_spans,
        *(_build_span(item.interval, item.label, note=item.description) for item in rhythm_events),
    )
    return HeartAnalysis(
        duration_s=duration_s,
        rate=rate,
        false_rate=false_rate,
        baseline=baseline,
        normal_rate=normal_rate,
        beats=fetal_source if isinstance(fetal_source, Beats) else None,
        rhythm=rhythm,
        intervals=intervals,
        nn_intervals=nn_intervals,
        maternal_rate=maternal_rate,
        maternal_beats=maternal_beats,
        uterine=uterine.trace,
        uterine_unit=uterine.unit,
        uterine_missing_reason=uterine.missing_reason,
        events=events,
        contractions=uterine.contractions,
        possibly_maternal=false_intervals,
        rhythm_events=rhythm_events,
        suggestions=tuple(sorted(suggestions, key=lambda span: span.stretch)),
    )


def _compute_rate(
    source: Beats | Channel, duration_s: float, signal_loss: tuple[Stretch, ...]
) -> tuple[RrIntervals | None, RateTrace]:
    if isinstance(source, Channel):
        return None, read_rate_trace(source, duration_s).mask_intervals(signal_loss)
    intervals = compute_rr_intervals(source, signal_loss)
    rate = build_trace_from_rr(intervals, duration_s)
    edge_bpm = extend_to_edges(rate, intervals).mask_intervals(signal_loss).values
    return intervals, RateTrace(np.fmax(rate.values, edge_bpm))


def _build_span(interval: Stretch, label: str, channel: str | None = None, note: str = "") -> Span:
    return Span(interval[0], interval[1] - interval[0], label.capitalize(), channel, note)
