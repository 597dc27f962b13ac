"""Multi-resolution minima and maxima of a channel, so that drawing cost is zoom-independent."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from fetalview.core import Channel, Floats, Progress

CHUNK_SIZE = 1 << 18
_MAX_BUCKET_SIZE = 1 << 16
# (maximum sample count, finest bucket size) pairs. A day at 1 kHz takes 7 MB per channel.
_MIN_BUCKET_SIZES = ((1 << 24, 16), (1 << 26, 64), (math.inf, 128))
# A page that needs at most this many chunks builds them synchronously.
_MAX_SYNCHRONOUS_CHUNKS = 2
# Columns of up to this many values are reduced in parallel, in a third of the time of `reduceat`.
_MAX_NARROW_COLUMN_WIDTH = 16

type _Level = NDArray[np.float32]


class Pyramid:
    """A min/max pyramid of a channel, built in chunks in any order.

    One thread may build it while another reads it.
    """

    def __init__(self, channel: Channel) -> None:
        self.channel = channel
        self._built_mask = np.zeros(math.ceil(channel.n_samples / CHUNK_SIZE), dtype=bool)
        self._levels: dict[int, _Level] = {}
        bucket_size = next(
            size
            for max_sample_count, size in _MIN_BUCKET_SIZES
            if channel.n_samples <= max_sample_count
        )
        while bucket_size <= _MAX_BUCKET_SIZE:
            # Uninitialized, so that opening a long file commits no memory.
            self._levels[bucket_size] = np.empty(
                (2, math.ceil(channel.n_samples / bucket_size)), np.float32
            )
            bucket_size *= 4

    @property
    def is_complete(self) -> bool:
        """Whether any page can be drawn without waiting for the background build."""
        return len(self._built_mask) <= _MAX_SYNCHRONOUS_CHUNKS or bool(self._built_mask.all())

    def list_missing_chunks(self) -> list[int]:
        return np.flatnonzero(~self._built_mask).tolist()

    def build_chunk(self, chunk: int) -> None:
        samples = self.channel.read(chunk * CHUNK_SIZE, (chunk + 1) * CHUNK_SIZE)
        minima = maxima = np.full(CHUNK_SIZE, np.nan, np.float32)
        with np.errstate(over="ignore"):
            minima[: len(samples)] = samples
        bucket_size = 1
        while bucket_size < _MAX_BUCKET_SIZE:
            # fmin and fmax ignore NaN, so a spike next to a missing sample is preserved.
            minima, maxima = np.fmin(minima[::2], minima[1::2]), np.fmax(maxima[::2], maxima[1::2])
            bucket_size *= 2
            if bucket_size in self._levels:
                level_slice = self._levels[bucket_size][
                    :, chunk * len(minima) : (chunk + 1) * len(minima)
                ]
                level_slice[0] = minima[: level_slice.shape[1]]
                level_slice[1] = maxima[: level_slice.shape[1]]
        self._built_mask[chunk] = True

    def compute_envelope(
        self, start_s: float, stop_s: float, column_count: int
    ) -> tuple[Floats, Floats, Floats]:
        """Return times, minima and maxima of about `column_count` columns; NaN if unavailable.

        With under two samples per column, the samples are returned as both minima and maxima.
        Columns are aligned to time zero, not to the page, so that scrolling does not flicker.
        """
        channel = self.channel
        column_s = (stop_s - start_s) / column_count
        samples_per_column = column_s * channel.fs_hz
        if samples_per_column < 2:
            start_index = max(channel.index_at(start_s) - 1, 0)
            samples = channel.read(start_index, channel.index_at(stop_s) + 1)
            times_s = (
                channel.start_s + np.arange(start_index, start_index + len(samples)) / channel.fs_hz
            )
            return times_s, samples, samples
        bucket_size = max((size for size in self._levels if size <= samples_per_column), default=1)
        first_column = math.floor(max(start_s, channel.start_s) / column_s)
        last_column = math.ceil(min(stop_s, channel.stop_s) / column_s)
        edges_s = np.arange(first_column, last_column + 1) * column_s
        edges = np.ceil((edges_s - channel.start_s) * (channel.fs_hz / bucket_size)).astype(np.intp)
        np.clip(edges, 0, math.ceil(channel.n_samples / bucket_size), out=edges)
        nonempty_columns = np.flatnonzero(edges[1:] > edges[:-1])
        if not len(nonempty_columns):
            return np.empty(0), np.empty(0), np.empty(0)
        minima, maxima = self._read_extrema(bucket_size, int(edges[0]), int(edges[-1]))
        minima, maxima = _reduce_columns(
            minima,
            maxima,
            edges[nonempty_columns] - edges[0],
            edges[nonempty_columns + 1] - edges[0],
        )
        return (
            edges_s[nonempty_columns] + column_s / 2,
            np.asarray(minima, float),
            np.asarray(maxima, float),
        )

    def _read_extrema(
        self, bucket_size: int, start_index: int, stop_index: int
    ) -> tuple[NDArray, NDArray]:
        if bucket_size == 1:
            samples = self.channel.read(start_index, stop_index)
            return samples, samples
        buckets_per_chunk = CHUNK_SIZE // bucket_size
        chunks = slice(start_index // buckets_per_chunk, (stop_index - 1) // buckets_per_chunk + 1)
        missing_chunks = np.flatnonzero(~self._built_mask[chunks]) + chunks.start
        if len(missing_chunks) <= _MAX_SYNCHRONOUS_CHUNKS:
            for chunk in missing_chunks.tolist():
                self.build_chunk(chunk)
            return self._levels[bucket_size][0, start_index:stop_index], self._levels[bucket_size][
                1, start_index:stop_index
            ]
        built_mask = self._built_mask[np.arange(start_index, stop_index) // buckets_per_chunk]
        minima, maxima = np.where(
            built_mask, self._levels[bucket_size][:, start_index:stop_index], np.float32(np.nan)
        )
        return minima, maxima


def _reduce_columns(
    minima: NDArray, maxima: NDArray, starts: NDArray[np.intp], stops: NDArray[np.intp]
) -> tuple[NDArray, NDArray]:
    """Return the minimum of `minima` and maximum of `maxima` in each contiguous column."""
    if (max_width := (stops - starts).max()) > _MAX_NARROW_COLUMN_WIDTH:
        return np.fmin.reduceat(minima, starts), np.fmax.reduceat(maxima, starts)
    rows = np.minimum(starts + np.arange(max_width)[:, np.newaxis], stops - 1)
    return np.fmin.reduce(minima.take(rows)), np.fmax.reduce(maxima.take(rows))


def build_pyramids(
    pyramids: Sequence[Pyramid], get_focus_s: Callable[[], float], progress: Progress
) -> None:
    """Build the missing chunks of `pyramids`, in order of distance from `get_focus_s()`."""
    pending_chunks = [
        (pyramid, chunk) for pyramid in pyramids for chunk in pyramid.list_missing_chunks()
    ]
    chunk_count = len(pending_chunks)
    focus_s = math.nan

    def compute_distance_s(item: tuple[Pyramid, int]) -> float:
        return abs((item[1] + 0.5) * CHUNK_SIZE / item[0].channel.fs_hz - focus_s)

    while pending_chunks:
        if len(pending_chunks) % 32 == 0 or math.isnan(focus_s):
            focus_s = get_focus_s()
            pending_chunks.sort(key=compute_distance_s, reverse=True)
        progress(1 - len(pending_chunks) / chunk_count)
        pyramid, chunk = pending_chunks.pop()
        pyramid.build_chunk(chunk)
