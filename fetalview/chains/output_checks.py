"""Validation of a step's return value, so that a mistake is reported at its cause."""

import numpy as np

from fetalview.core import Channel, FetalviewError, Floats, Heart, Stretch
from fetalview.methods.signals import Signals

# How far a time may lie outside its block.
_TIME_TOLERANCE_S = 1.0
# The fraction by which a channel's duration may differ from its block's, as after np.diff.
_DURATION_TOLERANCE = 0.05
# A larger median RR interval means that the times are not in seconds.
MAX_RR_S = 20.0


def check_user_output(input_signals: Signals, output_signals: Signals) -> Signals:
    """Raise if channels or beats are off the block's time axis; warn about such spans."""
    channels = input_signals.inputs or input_signals.channels
    if not channels:
        return output_signals
    block = min(c.start_s for c in channels), max(c.stop_s for c in channels)
    for channel in output_signals.channels:
        if channel not in input_signals.channels:
            _check_channel(channel, (*channels, *input_signals.channels), block)
    for heart, beats in output_signals.beats.items():
        if beats is not input_signals.beats.get(heart):
            _check_beats(heart, beats.times_s, block)
    onsets_s = np.array([span.onset_s for span in output_signals.spans[len(input_signals.spans) :]])
    if _is_block_relative(onsets_s, block):
        return output_signals.with_warning(
            "Events that start before their block were dropped; add the channel's start_s to "
            "onset_s."
        )
    return output_signals


def _check_channel(channel: Channel, input_channels: tuple[Channel, ...], block: Stretch) -> None:
    if not 0 < channel.fs_hz < np.inf:
        raise FetalviewError(f"channel {channel.label} has fs_hz={channel.fs_hz}; give a rate")
    duration_s = channel.stop_s - channel.start_s
    # Channels of one recording can differ in length.
    if not any(
        abs(duration_s - (expected_s := c.stop_s - c.start_s))
        <= max(_DURATION_TOLERANCE * expected_s, 2 / channel.fs_hz)
        for c in input_channels
    ):
        raise FetalviewError(
            f"channel {channel.label} has {channel.n_samples} samples at fs_hz={channel.fs_hz:g}, "
            f"which is {duration_s:g} s of a {block[1] - block[0]:g} s block; after resampling, "
            "pass the new rate, as in with_samples(x[::2], fs_hz=lead.fs_hz / 2)"
        )
    if channel.start_s < block[0] - max(_TIME_TOLERANCE_S, 1 / channel.fs_hz):
        raise FetalviewError(
            f"channel {channel.label} has start_s={channel.start_s:g}, and its block starts at "
            f"{block[0]:g} s; pass start_s=lead.start_s"
        )


def _check_beats(heart: Heart, times_s: Floats, block: Stretch) -> None:
    if heart not in tuple(Heart):
        raise FetalviewError(f"the beats have heart={heart!r}; use one of {', '.join(Heart)}")
    if not np.isfinite(times_s).all():
        raise FetalviewError(f"a {heart} beat time is NaN or infinite; remove it")
    if not len(times_s):
        return
    description = (
        f"the {heart} beats run from {times_s[0]:g} to {times_s[-1]:g}, and the block from "
        f"{block[0]:g} to {block[1]:g} s"
    )
    is_sparse = len(times_s) > 1 and np.median(np.diff(times_s)) > MAX_RR_S
    if times_s[-1] > block[1] + _TIME_TOLERANCE_S and (is_sparse or not (times_s % 1).any()):
        raise FetalviewError(
            f"{description}; convert sample numbers to seconds: lead.start_s + indices / lead.fs_hz"
        )
    if _is_block_relative(times_s, block):
        raise FetalviewError(f"{description}; add the channel's start_s to each time")


def _is_block_relative(times_s: Floats, block: Stretch) -> bool:
    """Return whether `times_s` count from the start of `block`, not that of the recording."""
    return bool(
        len(times_s)
        and times_s.min() < block[0] - _TIME_TOLERANCE_S
        and block[0] > _TIME_TOLERANCE_S
        and times_s.max() <= block[1] - block[0] + _TIME_TOLERANCE_S
    )
