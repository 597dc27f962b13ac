"""Built-in containers that convert to pandas data frames."""

from collections.abc import Iterable, Sequence

import numpy as np

from fetalview.core import Beats, Floats, Heart, Recording, Span
from fetalview.core.marks import PandasFrame

_SPAN_COLUMNS = ("onset_s", "duration_s", "label", "channel", "note")


def build_data_frame(header: Sequence[str], rows: Iterable[Sequence[object]]) -> PandasFrame:
    """Return a frame in which None is NaN, so that a column of numbers has a numeric dtype."""
    from pandas import DataFrame

    cells = [[float("nan") if cell is None else cell for cell in row] for row in rows]
    return DataFrame(cells, columns=list(header))


def resample_channels(recording: Recording) -> tuple[Floats, Floats]:
    """Return the times and the (channel, time) samples, interpolated to the highest rate."""
    fs_hz = max(channel.fs_hz for channel in recording.channels)
    times_s = np.arange(round(recording.duration_s * fs_hz)) / fs_hz
    samples = np.full((len(recording.channels), len(times_s)), np.nan)
    for row, channel in zip(samples, recording.channels, strict=True):
        if channel.fs_hz == fs_hz and not channel.start_s:
            row[: channel.n_samples] = channel.read()
        elif channel.n_samples:
            index_range = slice(*np.searchsorted(times_s, (channel.start_s, channel.stop_s)))
            row[index_range] = np.interp(times_s[index_range], channel.times_s(), channel.read())
    return times_s, samples


class SpanTuple(tuple[Span, ...]):
    def to_data_frame(self) -> PandasFrame:
        """Return one row per span. `channel` is missing where a span applies to all."""
        rows = ([getattr(span, column) for column in _SPAN_COLUMNS] for span in self)
        return build_data_frame(_SPAN_COLUMNS, rows)


class BeatsTuple(tuple[Beats, ...]):
    def to_data_frame(self) -> PandasFrame:
        """Return one row per beat of any heart, in time order."""
        from pandas import concat

        frames = [beats.to_data_frame() for beats in self or [Beats()]]
        return concat(frames).sort_values("time_s", kind="stable", ignore_index=True)


class BeatsByHeart(dict[Heart, Beats]):
    def __missing__(self, heart: object) -> Beats:
        raise KeyError(f"no {heart!r} beats; the result has {', '.join(self) or 'none'}")

    def to_data_frame(self) -> PandasFrame:
        """Return one row per beat of any heart, in time order."""
        return BeatsTuple(self.values()).to_data_frame()


class ScoreDict(dict[str, float | None]):
    def to_data_frame(self) -> PandasFrame:
        """Return one row, with a column per metric."""
        return build_data_frame(list(self), [list(self.values())])
