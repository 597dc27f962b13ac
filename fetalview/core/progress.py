"""Progress reporting and cancellation for long computations."""

from collections.abc import Callable

type Progress = Callable[[float], None]
"""Called with the completed fraction, from 0 to 1. May raise `Cancelled`."""


def no_progress(fraction: float) -> None:
    """Ignore progress updates."""


def scale_progress(progress: Progress, start: float, stop: float) -> Progress:
    """Return a callback that maps 0..1 to the range `start`..`stop` of `progress`."""
    return lambda fraction: progress(start + fraction * (stop - start))


def split_progress(progress: Progress, index: int, count: int) -> Progress:
    """Return the callback for part `index` of `count` equal parts of `progress`."""
    return scale_progress(progress, index / count, (index + 1) / count)
