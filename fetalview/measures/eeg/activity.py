"""The voltage, bursts and rhythms of each channel of a montage, on one time grid."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fetalview.core import Floats, Stretch
from fetalview.core.intervals import find_runs
from fetalview.dsp.missing import compute_nanmedian
from fetalview.measures.eeg.activity_blocks import GRID_HZ, ActivityBlock
from fetalview.measures.eeg.asymmetry import (
    AsymmetricEpisode,
    compute_asymmetry_trend,
    find_asymmetric_episodes,
)
from fetalview.measures.eeg.derivations import get_label_side
from fetalview.measures.eeg.discharges import RHYTHMIC_DISCHARGE
from fetalview.measures.eeg.limits import EegLimits
from fetalview.measures.eeg.seizure_model import SMOOTHING_S
from fetalview.measures.eeg.seizures import (
    CARDIAC,
    RhythmicEvent,
    SeizureDetection,
    merge_detections,
)

__all__ = ["GRID_HZ"]

_MEDIAN_CHUNK_S = 600
_TRANSIENT_S = 2
# Minimum duration for the persistence test; one seizure can span a shorter recording.
_MIN_PERSISTENCE_S = 60

type Mask = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Activity:
    """Per-channel EEG activity. Element i covers 0.25 s from `start_s + i / GRID_HZ`."""

    start_s: float
    # Peak to peak over 2 s. NaN where the background is not assessable.
    voltage_uv: Floats
    in_burst: Mask
    # Fraction of the 0.5-30 Hz power that is below 4 Hz.
    slow_fraction: Floats

    @classmethod
    def from_blocks(cls, blocks: Sequence[ActivityBlock], times_s: Floats) -> Activity:
        voltage_uv: NDArray[Any] = np.full(len(times_s), np.nan, np.float32)
        slow_fraction, in_burst = voltage_uv.copy(), np.zeros(len(times_s), bool)
        for block in blocks:
            block_slice = slice(block.start, block.start + len(block.in_burst))
            voltage_uv[block_slice], in_burst[block_slice] = block.voltage_uv, block.in_burst
            slow_fraction[block_slice] = block.slow_fraction.repeat(GRID_HZ)[: len(block.in_burst)]
        return cls(float(times_s[0]) - 0.5 / GRID_HZ, voltage_uv, in_burst, slow_fraction)

    @property
    def times_s(self) -> Floats:
        return self.start_s + (np.arange(len(self.voltage_uv)) + 0.5) / GRID_HZ

    def get_interval(self, start: int, stop: int) -> Stretch:
        return self.start_s + float(start) / GRID_HZ, self.start_s + float(stop) / GRID_HZ

    def mask_intervals(self, intervals: Iterable[Stretch]) -> Activity:
        if not (intervals := list(intervals)):
            return self
        excluded_mask = _flag_cells(intervals, self.start_s, len(self.in_burst))
        voltage_uv = np.where(excluded_mask, np.nan, self.voltage_uv)
        return replace(self, voltage_uv=voltage_uv, in_burst=self.in_burst & ~excluded_mask)


@dataclass(frozen=True, eq=False)
class SeizureActivity:
    """The seizure detector's output for the head."""

    # Discharges, brief discharges, low-voltage rhythms and rhythmic artefacts.
    rhythms: Sequence[RhythmicEvent]
    detections: Mapping[str, Sequence[SeizureDetection]]
    # Maximum over channels, at `GRID_HZ`. NaN where all are missing.
    probability: Floats

    @classmethod
    def from_blocks(
        cls, blocks: Mapping[str, Sequence[ActivityBlock]], times_s: Floats, limits: EegLimits
    ) -> SeizureActivity:
        """Join the `blocks` of each channel, whose time grid is `times_s`."""
        detections, head_logits = {}, np.full(len(times_s), np.nan, np.float32)
        for label, channel_blocks in blocks.items():
            detections[label], logits = _join_seizure_blocks(channel_blocks, times_s)
            head_logits = np.fmax(head_logits, logits)
        probability = (1 + np.tanh(head_logits / 2, dtype=float)) / 2
        return cls(merge_detections(detections, limits), detections, probability)

    @property
    def discharge_intervals(self) -> list[Stretch]:
        return [item.interval for item in self.rhythms if item.label == RHYTHMIC_DISCHARGE]


@dataclass(frozen=True, eq=False)
class MontageActivity:
    """The background activity of each montage channel, and the head's rhythms."""

    channels: Mapping[str, Activity]
    seizures: SeizureActivity
    # Set if most channels lack slow waves, which makes low voltages unreliable.
    passband_warning: str

    @cached_property
    def asymmetry(self) -> Floats:
        voltages_uv = {label: activity.voltage_uv for label, activity in self.channels.items()}
        return compute_asymmetry_trend(voltages_uv, GRID_HZ)

    @cached_property
    def asymmetric_episodes(self) -> list[AsymmetricEpisode]:
        start_s = next(iter(self.channels.values())).start_s
        return find_asymmetric_episodes(self.asymmetry, start_s, GRID_HZ)

    def combine_channels(self) -> Activity:
        """Return the median activity over channels; a burst must occur in a third of them at once.

        An attenuated side is masked, since a generalised pattern must be present on the other side.
        """
        activities = [
            activity.mask_intervals(
                episode.interval
                for episode in self.asymmetric_episodes
                if episode.lower_side is get_label_side(label)
            )
            for label, activity in self.channels.items()
        ]
        if len(activities) == 1:
            return activities[0]
        valid_count, burst_count = np.zeros((2, len(activities[0].in_burst)), int)
        for activity in activities:
            valid_count += (valid_mask := np.isfinite(activity.voltage_uv))
            burst_count += activity.in_burst & valid_mask
        has_coverage = 4 * valid_count >= len(activities)
        in_burst = has_coverage & (3 * burst_count >= valid_count)
        for start, stop in find_runs(in_burst):
            # A brief transient over part of the head does not end an interburst interval.
            if stop - start < _TRANSIENT_S * GRID_HZ:
                in_burst[start:stop] = (
                    3 * burst_count[start:stop] >= 2 * valid_count[start:stop]
                ).any()
        voltage_uv, slow_fraction = np.empty((2, len(valid_count)))
        for start in range(0, len(valid_count), _MEDIAN_CHUNK_S * GRID_HZ):
            block_slice = slice(start, start + _MEDIAN_CHUNK_S * GRID_HZ)
            voltages_uv = np.array([activity.voltage_uv[block_slice] for activity in activities])
            slow_fractions = [activity.slow_fraction[block_slice] for activity in activities]
            voltage_uv[block_slice] = compute_nanmedian(voltages_uv)
            slow_fraction[block_slice] = compute_nanmedian(
                np.where(np.isfinite(voltages_uv), slow_fractions, np.nan)
            )
        return Activity(
            activities[0].start_s,
            np.where(has_coverage, voltage_uv, np.nan),
            in_burst,
            slow_fraction,
        )


def _flag_cells(intervals: Iterable[Stretch], start_s: float, cell_count: int) -> Mask:
    """Return a mask of the grid cells from `start_s` that overlap or touch `intervals`."""
    mask = np.zeros(cell_count, bool)
    positions = np.clip(
        (np.reshape(list(intervals), (-1, 2)) - start_s) * GRID_HZ, -1, cell_count + 1
    )
    for start, stop in positions.tolist():
        mask[max(math.ceil(start) - 1, 0) : math.floor(stop) + 1] = True
    return mask


def _join_seizure_blocks(
    blocks: Sequence[ActivityBlock], times_s: Floats
) -> tuple[list[SeizureDetection], NDArray[np.float32]]:
    """Return one channel's detections, and its log-odds without those of rejected candidates.

    Without known beats, ECG is recognised as waves that are as narrow as a QRS and whose amplitude
    occurs throughout the recording.
    """
    detections, (logits, fast_uv) = [], np.full((2, len(times_s)), np.nan, np.float32)
    for block in blocks:
        assert block.seizures
        block_slice = slice(block.start, block.start + len(block.in_burst))
        logits[block_slice] = block.seizures.logits
        fast_uv[block_slice][::GRID_HZ] = block.seizures.fast_uv
        detections += block.seizures.detections
    valid_mask = np.isfinite(fast_uv)
    valid_times_s, valid_uv = times_s[valid_mask], fast_uv[valid_mask]
    floor_uv = np.percentile(valid_uv, 10) if len(valid_uv) >= _MIN_PERSISTENCE_S else 0

    def is_persistent(interval: Stretch) -> bool:
        interval_uv = valid_uv[slice(*valid_times_s.searchsorted(interval))]
        return bool(len(interval_uv) and floor_uv > np.median(interval_uv) / 2)

    detections = [
        replace(item, label=CARDIAC) if item.is_ecg_like and is_persistent(item.interval) else item
        for item in detections
    ]
    discharge_mask, rejected_mask = (
        _flag_cells(
            (
                (item.interval[0] - margin_s, item.interval[1] + margin_s)
                for item in detections
                if (item.label == RHYTHMIC_DISCHARGE) == is_discharge
            ),
            float(times_s[0]) - 0.5 / GRID_HZ,
            len(times_s),
        )
        for is_discharge, margin_s in ((True, 0.0), (False, SMOOTHING_S))
    )
    logits[rejected_mask & ~discharge_mask & np.isfinite(logits)] = -np.inf
    return detections, logits
