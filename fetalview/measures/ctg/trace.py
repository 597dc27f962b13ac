"""A heart rate or uterine activity on the uniform grid of a CTG monitor."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from fetalview.core import Channel, Floats, Stretch
from fetalview.core.intervals import find_runs, flag_contained_times
from fetalview.dsp.sliding import split_blocks

TRACE_HZ = 4.0
EPOCH_S = 3.75


@dataclass(frozen=True, eq=False)
class RateTrace:
    """A 4 Hz trace. `values[i]` is the mean over 0.25 s from `start_s + i / 4`; NaN if missing."""

    values: Floats
    start_s: float = 0.0

    @property
    def times_s(self) -> Floats:
        return self.start_s + (np.arange(len(self.values)) + 0.5) / TRACE_HZ

    @property
    def valid_values(self) -> Floats:
        return self.values[np.isfinite(self.values)]

    @property
    def valid_s(self) -> float:
        return len(self.valid_values) / TRACE_HZ

    @property
    def duration_s(self) -> float:
        return len(self.values) / TRACE_HZ

    def crop(self, start_s: float, stop_s: float) -> RateTrace:
        edges = (np.array([start_s, stop_s]) - self.start_s) * TRACE_HZ
        start, stop = np.rint(edges.clip(0, len(self.values))).astype(int)
        return RateTrace(self.values[start:stop], self.start_s + start / TRACE_HZ)

    def mask_intervals(self, intervals: Iterable[Stretch]) -> RateTrace:
        return RateTrace(
            np.where(flag_contained_times(intervals, self.times_s), np.nan, self.values),
            self.start_s,
        )

    def find_intervals(self, mask: np.ndarray) -> tuple[Stretch, ...]:
        edges_s = self.start_s + find_runs(mask) / TRACE_HZ
        return tuple((float(start_s), float(stop_s)) for start_s, stop_s in edges_s)

    def compute_epoch_means(self) -> Floats:
        """Return the mean of each 3.75 s epoch; NaN where more than half is missing."""
        return compute_block_means(self.values, round(EPOCH_S * TRACE_HZ))


def compute_block_means(values: Floats, block_size: int) -> Floats:
    blocks = split_blocks(values, block_size)
    counts = np.isfinite(blocks).sum(axis=1)
    return np.where(
        2 * counts >= block_size, np.nansum(blocks, axis=1) / np.maximum(counts, 1), np.nan
    )


def resample_to_trace(channel: Channel, duration_s: float) -> RateTrace:
    """Resample `channel` to TRACE_HZ by averaging, or by zero-order hold if it is slower."""
    samples = np.append(channel.read(), np.nan)
    edges_s = np.arange(int(duration_s * TRACE_HZ) + 1) / TRACE_HZ
    index = np.floor((edges_s - channel.start_s) * channel.fs_hz + 1e-6).astype(np.intp)
    clipped_index = index.clip(0, channel.n_samples)
    means = np.add.reduceat(samples, clipped_index)[:-1] / np.maximum(np.diff(clipped_index), 1)
    return RateTrace(np.where(index[:-1] < 0, np.nan, means))
