"""Detection of clipping, fill values and dead leads in a channel's samples, as recorded.

All three repeat one exact value, so they can only be detected before filtering or resampling.
"""

from itertools import pairwise
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from fetalview.core import Channel, Floats
from fetalview.core.exclusions import Exclusion, ExclusionReason
from fetalview.core.intervals import find_runs

# Minimum sample count of a saturation level or fill value, and its minimum ratio to the count of
# the comparison value. The quantised peak of a smooth wave reaches a ratio of 3.1.
_MIN_SAMPLE_COUNT, _MIN_COUNT_RATIO = 8, 5.0
# The step to a fill value exceeds this multiple of the quantisation step or the adjacent slope.
_MIN_STEP_RATIO = 2.5
# A long channel is scanned in blocks of about this size, to bound memory.
_BLOCK_SAMPLES = 1_000_000

_exclusions_by_channel = WeakKeyDictionary[Channel, tuple[Exclusion, ...]]()


def detect_damage(
    samples: Floats, fs_hz: float, min_dead_s: float = 2.0
) -> dict[ExclusionReason, NDArray[np.intp]]:
    """Return the (start, stop) sample indices of the damaged runs, one row per run, by reason.

    `SIGNAL_LOSS` is a dead lead: any value held for `min_dead_s`. `CLIPPING` is a minimum or
    maximum at which samples accumulate. `GAP` is a fill value, such as the zeros with which a
    recorder replaces lost packets. Non-finite samples are already missing, and are not reported.
    """
    samples = np.where(np.isfinite(samples), samples, np.nan)
    held_runs = find_runs(samples[1:] == samples[:-1]) + np.array([0, 1])
    dead_runs = held_runs[np.diff(held_runs)[:, 0] > min_dead_s * fs_hz]
    for start, stop in dead_runs:
        samples[start:stop] = np.nan
    clipped_mask, fill_mask = np.zeros((2, len(samples)), dtype=bool)
    for signed_samples in (samples, -samples):
        # A fill value outside the signal's range hides the saturation level on its side.
        while (extreme_mask := _flag_repeated_maximum(signed_samples)).any():
            edge_step, adjacent_step = _measure_edge_steps(samples, extreme_mask)
            if not edge_step > _MIN_STEP_RATIO * adjacent_step:
                clipped_mask |= extreme_mask
                break
            fill_mask |= extreme_mask
            signed_samples[extreme_mask] = np.nan
    samples[clipped_mask | fill_mask] = np.nan
    return {
        ExclusionReason.SIGNAL_LOSS: dead_runs,
        ExclusionReason.CLIPPING: find_runs(clipped_mask),
        ExclusionReason.GAP: find_runs(fill_mask | _flag_fill_value(samples, held_runs)),
    }


def list_damage_exclusions(channel: Channel) -> tuple[Exclusion, ...]:
    """Return the result of `detect_damage` on `channel` as exclusions, cached per channel."""
    if (exclusions := _exclusions_by_channel.get(channel)) is None:
        block_count = max(round(channel.n_samples / _BLOCK_SAMPLES), 1)
        edges = np.linspace(0, channel.n_samples, block_count + 1).astype(int).tolist()
        exclusions = _exclusions_by_channel[channel] = tuple(
            Exclusion(start_s, stop_s, reason, channel.label)
            for start, stop in pairwise(edges)
            for reason, runs in detect_damage(channel.read(start, stop), channel.fs_hz).items()
            for start_s, stop_s in (channel.start_s + (start + runs) / channel.fs_hz).tolist()
        )
    return exclusions


def _flag_repeated_maximum(samples: Floats) -> NDArray[np.bool_]:
    """Return a mask of the maximum if it is far more frequent than the values below it."""
    maximum_mask = samples == np.fmax.reduce(samples, initial=-np.inf)
    # A maximum in most samples is the baseline of a noiseless signal.
    if not _MIN_SAMPLE_COUNT <= (count := maximum_mask.sum()) < np.isfinite(samples).sum() / 2:
        return np.zeros_like(maximum_mask)
    # The next value may be a saturation level below a fill value, so two values are compared.
    level_counts = np.unique(samples[np.isfinite(samples)], return_counts=True)[1]
    return maximum_mask & (count > _MIN_COUNT_RATIO * level_counts[-3:-1].min())


def _flag_fill_value(samples: Floats, held_runs: NDArray[np.intp]) -> NDArray[np.bool_]:
    """Return a mask of the runs of one value within the signal's range that is held abnormally."""
    fill_mask = np.zeros(len(samples), dtype=bool)
    lengths = np.diff(held_runs)[:, 0]
    is_long = (lengths >= _MIN_SAMPLE_COUNT // 2) & np.isfinite(samples[held_runs[:, 0]])
    values, value_indices = np.unique(samples[held_runs[is_long, 0]], return_inverse=True)
    counts = np.bincount(value_indices, lengths[is_long], minlength=2)
    second_count, count = np.sort(counts)[-2:]
    if not max(_MIN_SAMPLE_COUNT, _MIN_COUNT_RATIO * second_count) <= count < len(samples) / 2:
        return fill_mask
    for start, stop in held_runs[samples[held_runs[:, 0]] == values[counts.argmax()]]:
        fill_mask[start:stop] = True
    # Require an abrupt edge: the baseline of a noiseless signal is also constant, but changes
    # gradually.
    edge_step, adjacent_step = _measure_edge_steps(samples, fill_mask)
    steps = np.abs(np.diff(samples))
    quantisation_step = steps[steps > 0].min(initial=np.inf)
    return fill_mask & (edge_step > max(_MIN_STEP_RATIO * quantisation_step, adjacent_step / 2))


def _measure_edge_steps(samples: Floats, mask: NDArray[np.bool_]) -> tuple[float, float]:
    """Return the median step at the edges of the runs of `mask`, and one sample further out."""
    starts, stops = find_runs(mask).T
    offsets = np.arange(3)[:, np.newaxis]
    edges = samples.take(np.hstack((starts - offsets, stops - 1 + offsets)), mode="clip")
    steps = np.abs(np.diff(edges, axis=0))
    steps = steps[:, np.isfinite(steps).all(axis=0)]
    edge_step, adjacent_step = np.median(steps, axis=1) if steps.size else (0.0, 0.0)
    return float(edge_step), float(adjacent_step)
