"""Cached detection of clipping, gaps and other damage in the recorded leads of a block."""

from collections.abc import Iterable
from weakref import WeakKeyDictionary

import numpy as np

from fetalview.core import Channel, Floats, Stretch
from fetalview.core.exclusions import ExclusionReason
from fetalview.core.intervals import merge_intervals
from fetalview.measures.signal_damage import detect_damage

_cache: WeakKeyDictionary[Channel, dict[ExclusionReason, Floats]] = WeakKeyDictionary()


def get_damage_intervals(channel: Channel, *reasons: ExclusionReason) -> Floats:
    """Return a (start_s, stop_s) row for each run of `channel` with one of `reasons`.

    `channel` must be unfiltered, as those of `Signals.inputs` are.
    """
    if (intervals := _cache.get(channel)) is None:
        intervals = _cache[channel] = {
            reason: channel.start_s + runs / channel.fs_hz
            for reason, runs in detect_damage(channel.read(), channel.fs_hz).items()
        }
    return np.concatenate([intervals[reason] for reason in reasons])


def list_damaged_intervals(
    inputs: Iterable[Channel], leads: Iterable[Channel], *reasons: ExclusionReason
) -> tuple[Stretch, ...]:
    """Return the merged intervals in which any of `leads`, as recorded in `inputs`, is damaged."""
    labels = {lead.label for lead in leads}
    return merge_intervals(
        interval
        for channel in inputs
        if channel.label in labels
        for interval in get_damage_intervals(channel, *reasons).tolist()
    )


def mask_intervals(channel: Channel, intervals_s: Floats) -> Floats:
    """Return the samples of `channel`, with NaN in each (start_s, stop_s) row of `intervals_s`."""
    if not len(intervals_s):
        return channel.read()
    samples = channel.read().copy()
    for start_s, stop_s in intervals_s.tolist():
        samples[channel.index_at(start_s) : channel.index_at(stop_s)] = np.nan
    return samples
