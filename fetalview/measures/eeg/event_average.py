"""Event-locked averages of EEG features, with averages around event-free control times."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fetalview.core import Floats, Stretch
from fetalview.dsp.missing import compute_nanmean
from fetalview.measures.eeg.epochs import HEAD_FEATURES, IS_LOGARITHMIC, HeadEpochs

_BEFORE_S, _AFTER_S, _MAX_EVENT_S = 60.0, 60.0, 600.0


@dataclass(frozen=True, eq=False)
class LabelledEpochs:
    """One recording's epochs, and the events of one label in it."""

    epochs: HeadEpochs
    events: list[Stretch]


@dataclass(frozen=True, eq=False)
class ConfidenceBand:
    """Means with their 95 % interval, in the features' own units. The last axis is the feature."""

    mean: Floats
    low: Floats
    high: Floats


@dataclass(frozen=True, eq=False)
class EventAverage:
    """Event-locked averages; geometric except the burst fraction. `lags_s` are epoch centres."""

    n_events: int
    lags_s: Floats
    around: ConfidenceBand
    control: ConfidenceBand
    during: ConfidenceBand
    without: ConfidenceBand
    # `during / without`; for the burst fraction, `during - without`.
    change: ConfidenceBand

    @property
    def significant_mask(self) -> np.ndarray:
        """Per feature, whether the confidence interval of `change` excludes the null value."""
        null_value = IS_LOGARITHMIC.astype(float)
        return (self.change.low > null_value) | (self.change.high < null_value)

    def format_change(self, column: int) -> str:
        mean, lower_bound, upper_bound = (
            v[column] for v in (self.change.mean, self.change.low, self.change.high)
        )
        text = (
            "×{:.2f} ({:.2f} to {:.2f})"
            if IS_LOGARITHMIC[column]
            else "{:+.2f} ({:+.2f} to {:+.2f})"
        )
        return text.format(mean, lower_bound, upper_bound) if np.isfinite(lower_bound) else "–"

    def to_json(self) -> dict[str, Any]:
        def serialise_band(band: ConfidenceBand, column: int) -> dict[str, Any]:
            values = {name: np.ma.masked_invalid(v[..., column]) for name, v in vars(band).items()}
            return {name: array.tolist() for name, array in values.items()}

        bands = {
            name: band for name, band in vars(self).items() if isinstance(band, ConfidenceBand)
        }
        return {
            "n_events": self.n_events,
            "lags_s": self.lags_s.tolist(),
            "features": {
                feature: {name: serialise_band(band, column) for name, band in bands.items()}
                for column, feature in enumerate(HEAD_FEATURES)
            },
        }


def compute_event_average(recordings: Sequence[LabelledEpochs]) -> EventAverage | None:
    """Average the features around events; None if fewer than two have valid event and control EEG.

    An event's control is the event-free time in the same recording nearest the midpoint to the next
    event. Epochs that contain an event are excluded from all controls.
    """
    events = [event for recording in recordings for event in recording.events]
    if not events:
        return None
    length_s = recordings[0].epochs.length_s
    median_duration_s = min(float(np.median(np.diff(events))), _MAX_EVENT_S)
    lags = np.arange(
        -np.ceil(_BEFORE_S / length_s), np.ceil((median_duration_s + _AFTER_S) / length_s)
    )
    event_windows, control_windows, event_means, control_means = [], [], [], []
    for recording in recordings:
        epochs = recording.epochs
        is_event_free = epochs.compute_coverage(recording.events) < 1e-6
        control_values = np.where(is_event_free[:, None], epochs.values, np.nan)
        candidates = np.flatnonzero(np.isfinite(control_values).any(axis=1))
        sorted_events = sorted(recording.events)
        next_onsets_s = [*(start_s for start_s, _ in sorted_events[1:]), epochs.onsets_s[-1]]
        for event, next_onset_s in zip(sorted_events, next_onsets_s, strict=False):
            event_values = epochs.values[epochs.compute_coverage([event]) >= 0.5]
            if not len(candidates) or not np.isfinite(event_values).any():
                continue
            duration_s = event[1] - event[0]
            target_index = ((event[1] + next_onset_s - duration_s) / 2 - epochs.start_s) / length_s
            control_index = candidates[np.abs(candidates - target_index).argmin()]
            event_windows.append(
                _take_rows(epochs.values, round((event[0] - epochs.start_s) / length_s) + lags)
            )
            control_windows.append(_take_rows(control_values, control_index + lags))
            event_means.append(compute_nanmean(event_values, axis=0))
            # Use the nearest event-free EEG of equal duration, since the sleep state drifts.
            centre_index = (sum(event) / 2 - epochs.start_s) / length_s - 0.5
            nearest_indices = np.argsort(np.abs(candidates - centre_index), kind="stable")[
                : max(len(event_values), 2)
            ]
            control_means.append(
                compute_nanmean(control_values[candidates[nearest_indices]], axis=0)
            )
    if len(event_means) < 2:
        return None
    bands = map(
        _compute_confidence_band,
        (
            event_windows,
            control_windows,
            event_means,
            control_means,
            np.subtract(event_means, control_means),
        ),
    )
    return EventAverage(len(event_means), (lags + 0.5) * length_s, *bands)


def _take_rows(values: Floats, rows: Floats) -> Floats:
    in_bounds = (rows >= 0) & (rows < len(values))
    return np.where(
        in_bounds[:, None], np.take(values, rows.astype(np.intp), 0, mode="clip"), np.nan
    )


def _compute_confidence_band(events: Any) -> ConfidenceBand:
    from scipy.stats import t as student

    values = np.asarray(events)
    mean, valid_count = compute_nanmean(values, axis=0), np.isfinite(values).sum(axis=0)
    dof = np.where(valid_count > 1, valid_count - 1, np.nan)
    half_width = student.isf(0.025, dof) * np.sqrt(compute_nanmean((values - mean) ** 2, 0) / dof)
    edges = (mean, mean - half_width, mean + half_width)
    return ConfidenceBand(
        *(np.where(IS_LOGARITHMIC, np.exp(np.minimum(edge, 50)), edge) for edge in edges)
    )
