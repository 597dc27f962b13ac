"""Trains of sharp complexes in the EEG, and their classification as removable ECG."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fetalview.core import Beats, Channel, Heart, Span, Stretch
from fetalview.core.decisions import DECISION_LABELS, HEART_OR_BRAIN, IS_HEART, TrainSignature
from fetalview.core.intervals import flag_contained_times, merge_intervals, subtract_intervals
from fetalview.core.units import format_unit
from fetalview.methods.scalp.heart_evidence import (
    REASON_INTERMITTENT,
    AverageComplex,
    find_rejection_reasons,
)
from fetalview.methods.scalp.qrs_band import QrsBand
from fetalview.methods.scalp.spike_sorting import ShapeCluster, find_clusters, isolate_clusters
from fetalview.methods.scalp.train_detection import detect_train, track_beats
from fetalview.methods.signals import Signals

DECIDED_SUFFIX = "marked as a heart"


@dataclass(frozen=True)
class ReviewConfig:
    """Not tuned, but checked on the random discharges and the Helsinki clips."""

    # A train with a longer pause gets a separate review span for each part.
    max_pause_s: float = 15.0
    # This many complexes of this sharpness are flagged for review even if they are not rhythmic.
    min_irregular_count: int = 60
    min_irregular_sharpness: float = 0.4
    # A decision applies to a train within these factors of its rate and its amplitude.
    match_factors: tuple[float, float] = (1.6, 2.5)


_CONFIG = ReviewConfig()


@dataclass(frozen=True, eq=False)
class SpikeTrain:
    """Rhythmic complexes of one shape. The train is cardiac if `rejection_reasons` is empty."""

    channel: Channel
    beats: Beats
    # Peak to peak, in the channel's unit.
    amplitude: float
    rejection_reasons: tuple[str, ...]

    def compute_rate_bpm(self, interval: Stretch) -> float:
        times_s = self.beats.between(*interval).times_s
        return 60 / float(np.median(np.diff(times_s if len(times_s) > 2 else self.beats.times_s)))

    def build_review_spans(self, decided_intervals: Iterable[Stretch]) -> list[Span]:
        """Return a review span for each part of the train outside `decided_intervals`."""
        beat_intervals = ((t - 0.5, t + 0.5) for t in self.beats.times_s.tolist())
        intervals, spans = merge_intervals(beat_intervals, _CONFIG.max_pause_s), []
        for start_s, stop_s in subtract_intervals(intervals, decided_intervals):
            start_s, stop_s = max(start_s, self.channel.start_s), min(stop_s, self.channel.stop_s)
            if len(self.beats.between(start_s, stop_s)) >= 6:
                signature = TrainSignature(self.compute_rate_bpm((start_s, stop_s)), self.amplitude)
                note = f"{signature} {format_unit(self.channel.unit)} on {self.channel.label}. "
                note += f"Atypical for ECG: {'; '.join(self.rejection_reasons)}."
                spans.append(Span(start_s, stop_s - start_s, HEART_OR_BRAIN, note=note))
        return spans


@dataclass(frozen=True)
class TrainClassification:
    """The cardiac train, if any; review spans for the others; and the unused decisions."""

    heart: SpikeTrain | None
    review_spans: tuple[Span, ...]
    decisions: tuple[Span, ...]

    def apply_to(self, signals: Signals, heart: Heart, step_name: str) -> Signals:
        """Return `signals` with review spans, and the selected train as the beats of `heart`."""
        signals = replace(signals, decisions=self.decisions).with_spans(self.review_spans)
        if self.review_spans:
            signals = signals.with_warning(
                "Rhythmic activity that could be ECG or a discharge was not removed; "
                f'review the events "{HEART_OR_BRAIN}".'
            )
        if not (train := self.heart):
            return signals
        source = f"{step_name} on {train.channel.label}"
        source += f", {DECIDED_SUFFIX}" if train.rejection_reasons else ""
        return signals.with_beats(replace(train.beats, heart=heart, source=source))


def find_spike_trains(
    full_band: QrsBand,
    channels: Sequence[Channel],
    known_beats: Iterable[Beats],
    min_snr: float = 4.0,
    min_regularity: float = 0.6,
    first_heart_amplitude: float = np.inf,
) -> list[SpikeTrain]:
    """Return the trains in `full_band` not locked to `known_beats`, each tested as an ECG."""
    trains, known_beats = [], list(known_beats)
    subtracted_s = np.concatenate([[], *(beats.times_s for beats in known_beats)])
    for cluster, (band, beats) in _detect_cluster_beats(full_band, min_snr, min_regularity).items():
        peaks = cluster.peaks
        is_irregular = not beats and len(peaks) >= _CONFIG.min_irregular_count
        if is_irregular and band.compute_sharpness(peaks) >= _CONFIG.min_irregular_sharpness:
            beats = Beats(band.to_times_s(peaks), confidence=np.full(len(peaks), 0.5))
        if not beats or any(is_phase_locked(beats, other_beats) for other_beats in known_beats):
            continue
        peaks = band.to_indices(beats.times_s)
        average = AverageComplex(band, peaks)
        reasons = find_rejection_reasons(average, channels, first_heart_amplitude)
        if is_irregular:
            reasons = ("irregular rhythm", *reasons)
        elif REASON_INTERMITTENT not in reasons:
            match = band.match_template(band.compute_template(peaks))
            beats = track_beats(band, match, peaks, min_snr, subtracted_s)
        trains.append(SpikeTrain(band.channel, beats, average.amplitude, reasons))
        known_beats.append(beats)
    return trains


def _detect_cluster_beats(
    full_band: QrsBand, min_snr: float, min_regularity: float
) -> dict[ShapeCluster, tuple[QrsBand, Beats]]:
    """Return each cluster's isolated band and its rhythmic beats, which may be empty."""

    def detect_beats(clusters: list[ShapeCluster]) -> dict[ShapeCluster, tuple[QrsBand, Beats]]:
        return {
            cluster: (band, detect_train(band, min_snr, min_regularity, cluster.peaks))
            for cluster, band in zip(clusters, isolate_clusters(full_band, clusters), strict=True)
        }

    detections = detect_beats(find_clusters(full_band) if full_band.is_usable else [])
    # A small cluster without a rhythm is mostly noise. Its template also fits the low-SNR beats of
    # a larger train, so subtracting that cluster can fragment the train.
    min_energy = min((c.energy for c, (_, beats) in detections.items() if beats), default=0.0)
    if len(clusters := [c for c in detections if c.energy >= min_energy]) < len(detections):
        for cluster, (band, beats) in detect_beats(clusters).items():
            if len(beats) > len(detections[cluster][1]):
                detections[cluster] = band, beats
    return detections


def classify_trains(trains: Sequence[SpikeTrain], decisions: Sequence[Span]) -> TrainClassification:
    """Select the largest train that passes the tests or, failing that, is marked as a heart.

    Beats that a decision marks as cerebral are excluded.
    """
    matches = {t: [d for d in decisions if t in _match_decision(d, trains)] for t in trains}
    hearts = {t: heart for t in trains if (heart := _select_cardiac_beats(t, matches[t]))}
    review_spans = tuple(
        span
        for train in trains
        if train.rejection_reasons
        for span in train.build_review_spans(d.stretch for d in matches[train])
    )
    if not hearts:
        return TrainClassification(None, review_spans, tuple(decisions))
    train = max(hearts, key=lambda t: (not t.rejection_reasons, t.amplitude))
    unused_decisions = (d for d in decisions if d.label != IS_HEART or d not in matches[train])
    return TrainClassification(hearts[train], review_spans, tuple(unused_decisions))


def has_heart_decision(trains: Sequence[SpikeTrain], decisions: Iterable[Span]) -> bool:
    """Return whether a decision marks one of the rejected `trains` as a heart."""
    matches = (_match_decision(d, trains) for d in decisions if d.label == IS_HEART)
    return any(train.rejection_reasons for match in matches for train in match)


def is_phase_locked(beats: Beats, other_beats: Beats) -> bool:
    """Return whether `beats` have a fixed phase in `other_beats`, and thus the same source."""
    if len(beats) < 2 or len(other_beats) < 2:
        return False
    other_s = other_beats.times_s
    cycles = np.interp(beats.times_s, other_s, np.arange(len(other_s)), np.nan, np.nan)
    return bool(np.abs(np.nansum(np.exp(2j * np.pi * cycles))) > 0.6 * len(beats))


def _select_cardiac_beats(train: SpikeTrain, decisions: Sequence[Span]) -> SpikeTrain | None:
    times_s = train.beats.times_s
    is_heart = flag_contained_times((d.stretch for d in decisions if d.label == IS_HEART), times_s)
    is_brain = flag_contained_times((d.stretch for d in decisions if d.label != IS_HEART), times_s)
    beats = train.beats.take((is_heart | (not train.rejection_reasons)) & ~is_brain)
    return replace(train, beats=beats) if beats else None


def _match_decision(decision: Span, trains: Sequence[SpikeTrain]) -> list[SpikeTrain]:
    """Return the `trains` to which `decision` refers.

    `decision.note` is the train signature from `collect_decisions`, never user text. A manually
    drawn decision has no signature: it matches the largest rejected train if labelled `IS_HEART`,
    otherwise every overlapping train.
    """
    if decision.label not in DECISION_LABELS:
        return []
    trains = [train for train in trains if train.beats.between(*decision.stretch)]
    if not (signature := TrainSignature.from_text(decision.note)):
        rejected = sorted((t for t in trains if t.rejection_reasons), key=lambda t: t.amplitude)
        return rejected[-1:] if decision.label == IS_HEART else trains

    def compute_distance(train: SpikeTrain) -> float:
        rate_ratio = train.compute_rate_bpm(decision.stretch) / signature.rate_bpm
        ratios = rate_ratio, (train.amplitude + 0.1) / (signature.amplitude + 0.1)
        return float(np.linalg.norm(np.log(ratios) / np.log(_CONFIG.match_factors)))

    return [t for t in sorted(trains, key=compute_distance)[:1] if compute_distance(t) < 1]
