"""Per-epoch table of EEG features, heart rate and uterine activity."""

from collections.abc import Iterator, Sequence

import numpy as np

from fetalview.core import Floats, Progress, Span, no_progress
from fetalview.dsp.missing import compute_nanmean
from fetalview.measures.eeg.derived import DerivedEeg, select_derivation_spans
from fetalview.measures.eeg.epochs import EPOCH_FEATURES, ChannelEpochs, compute_channel_epochs
from fetalview.measures.eeg.patterns import PATTERNS
from fetalview.measures.eeg.residue import RESIDUAL_ECG
from fetalview.measures.heart.heart_analysis import HeartAnalysis

DEFAULT_EPOCH_S = 30.0
FEATURES_HEADER = (
    "channel",
    "unit",
    "onset_s",
    "duration_s",
    "lost_share",
    "residual_ecg_share",
    *EPOCH_FEATURES,
    "suggested_pattern",
    "marked_pattern",
    "heart_rate_bpm",
    "uterine_activity",
    "contraction_peaks",
)

type Cell = str | float | None


def iter_feature_rows(
    eeg: DerivedEeg, epoch_s: float, heart: HeartAnalysis, progress: Progress = no_progress
) -> Iterator[list[Cell]]:
    """Yield one `FEATURES_HEADER` row per channel and complete epoch; None if unavailable."""
    for epochs in compute_channel_epochs(eeg, epoch_s, progress):
        suggested_spans, marked_spans = (
            select_derivation_spans(epochs.derivation, s)
            for s in (eeg.suggested_spans, eeg.marked_spans)
        )
        residue_intervals = [
            span.stretch for span in (*suggested_spans, *marked_spans) if span.label == RESIDUAL_ECG
        ]
        feature_values = np.column_stack(
            [
                epochs.values["lost_share"],
                epochs.compute_coverage(residue_intervals),
                *(epochs.values[name] for name in EPOCH_FEATURES),
            ]
        )
        patterns = zip(
            _find_dominant_patterns(epochs, suggested_spans),
            _find_dominant_patterns(epochs, marked_spans),
            strict=True,
        )
        for onset_s, row, pattern_labels in zip(
            epochs.onsets_s.tolist(), feature_values, patterns, strict=True
        ):
            yield [
                epochs.channel.label,
                epochs.channel.unit,
                round(onset_s, 3),
                *map(_round_value, (epochs.length_s, *row)),
                *pattern_labels,
                *map(
                    _round_value, _compute_ctg_features(heart, onset_s, onset_s + epochs.length_s)
                ),
            ]


def _compute_ctg_features(heart: HeartAnalysis, start_s: float, stop_s: float) -> tuple[float, ...]:
    mean_bpm = float(compute_nanmean(heart.rate.crop(start_s, stop_s).values, axis=0))
    if heart.uterine is None:
        return mean_bpm, np.nan, np.nan
    activity = float(compute_nanmean(heart.uterine.crop(start_s, stop_s).values, axis=0))
    return mean_bpm, activity, len(heart.select_contractions((start_s, stop_s)))


def _find_dominant_patterns(epochs: ChannelEpochs, spans: Sequence[Span]) -> list[str]:
    """Return the pattern that covers more than half of each epoch, or ""."""
    pattern_masks = [
        epochs.compute_coverage([s.stretch for s in spans if s.label == p]) > 0.5 for p in PATTERNS
    ]
    return np.select(pattern_masks, PATTERNS, "").tolist()


def _round_value(value: float | Floats) -> float | None:
    return float(f"{value:.5g}") if np.isfinite(value) else None
