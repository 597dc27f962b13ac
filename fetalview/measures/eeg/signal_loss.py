"""Masking of signal loss, which monitors store as NaN or as a constant."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable
from dataclasses import dataclass, replace
from operator import itemgetter

import numpy as np

from fetalview.core import Channel, Floats, Stretch
from fetalview.core.intervals import merge_intervals
from fetalview.dsp.missing import mask_flat_runs

# Even isoelectric EEG changes by one ADC step within this time.
_MIN_FLAT_S = 1.0


def mask_flat_segments(samples: Floats, fs_hz: float) -> Floats:
    """Return a copy with NaN where `samples` are non-finite or constant for a second."""
    return mask_flat_runs(samples, _MIN_FLAT_S * fs_hz - 1)


def mask_channel_intervals(channel: Channel, intervals: Iterable[Stretch]) -> Channel:
    """Return a lazy channel with NaN in `intervals`."""
    intervals = merge_intervals(intervals)
    return replace(channel, source=_MaskedSource(channel, intervals)) if intervals else channel


@dataclass(frozen=True)
class _MaskedSource:
    channel: Channel
    intervals: tuple[Stretch, ...]

    def __len__(self) -> int:
        return self.channel.n_samples

    def read(self, start: int, stop: int) -> Floats:
        channel, samples = self.channel, self.channel.read(start, stop).copy()
        start_s, stop_s = (channel.start_s + index / channel.fs_hz for index in (start, stop))
        first = bisect_left(self.intervals, start_s, key=itemgetter(1))
        last = bisect_right(self.intervals, stop_s, key=itemgetter(0))
        for interval in self.intervals[first:last]:
            # At least one sample, so that no window spans a discontinuity.
            from_index, to_index = (channel.index_at(time_s) - start for time_s in interval)
            samples[max(from_index, 0) : max(to_index, from_index + 1, 0)] = np.nan
        return samples
